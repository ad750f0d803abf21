"""This module reads a store's runs as flat rows, so that they can be compared."""

from collections.abc import Mapping
from datetime import datetime
from typing import TYPE_CHECKING

from vpinn_lightning.errors import InputError, VpinnError, printable
from vpinn_lightning.tracking.owner import close_abandoned
from vpinn_lightning.tracking.records import CHANGED, NAME_LENGTH, safe_text
from vpinn_lightning.tracking.store import Store, experiments, search_runs

if TYPE_CHECKING:
    from mlflow.entities import Run

Cell = str | float | None
Row = dict[str, Cell]

_SHORT_NAMES = {
    "parent": ["tags.mlflow.parentRunId"],
    "command": ["tags.vpinn.command"],
    "problem": ["tags.vpinn.problem"],
    "state": ["tags.vpinn.state"],
    "stop_reason": ["tags.vpinn.stop_reason"],
    "width": ["params.model.width"],
    "depth": ["params.model.depth"],
    "activation": ["params.model.activation"],
    "trial": ["params.model.trial"],
    "optimizer": ["params.training.optimizer"],
    "seed": ["params.training.seed"],
    "epochs": ["metrics.final/epochs"],
    "seconds": ["metrics.final/train_seconds"],
    "loss": ["metrics.final/loss", "metrics.loss"],
    "eta": ["metrics.final/eta", "metrics.eta/total"],
    "error": ["metrics.final/error_h1", "metrics.error/h1"],
    "bound": ["metrics.bound/upper"],
}
"""Each short column name takes its value from the first of its keys that a run has."""

COLUMNS = ("run_id", "name", "experiment", "status", "started", *_SHORT_NAMES)
"""Every row has these columns. The run's own `params.*`, `metrics.*` and `tags.*` follow them."""


def list_runs(store: Store, experiment: str | None = None) -> list[Row]:
    """Return a row for each run in `store`, or in its named `experiment`, with the newest first.

    Runs that a dead process of this machine left running are closed first. An unknown experiment
    raises InputError, and a store that cannot be read raises VpinnError.
    """
    try:
        client = store.connect()
        known = experiments(client)
        wanted = None if experiment is None else safe_text(experiment, NAME_LENGTH)
        chosen = [each for each in known if wanted is None or each.name == wanted]
        close_abandoned(client)
        runs = search_runs(client, chosen)
    except Exception as error:
        has_remedy = isinstance(error, VpinnError)
        remedy = "" if has_remedy else " Check the store, or MLFLOW_TRACKING_URI."
        raise VpinnError(
            f"Cannot read the runs in {store.where}: {store.explain(error)}.{remedy}"
        ) from None
    names = {each.experiment_id: each.name for each in known}
    if experiment is not None and not chosen:
        listed = printable(", ".join(sorted(names.values())))
        raise InputError(f"There is no experiment '{printable(experiment)}'. Known: {listed}.")
    return [_row(run, names[run.info.experiment_id]) for run in runs]


def _row(run: "Run", experiment: str) -> Row:
    """Return the run's row: the `COLUMNS`, then every parameter, metric and tag.

    A parameter that was changed after it was first logged shows its latest value.
    """
    info, tags = run.info, run.data.tags
    params = {key: tags.get(CHANGED + key, value) for key, value in run.data.params.items()}
    groups: dict[str, Mapping[str, Cell]] = {
        "params": params,
        "metrics": run.data.metrics,
        "tags": tags,
    }
    prefixed = {f"{group}.{key}": values[key] for group, values in groups.items() for key in values}
    started = datetime.fromtimestamp((info.start_time or 0) / 1000).astimezone()
    row: Row = {
        "run_id": info.run_id,
        "name": info.run_name,
        "experiment": experiment,
        "status": "PRUNED" if tags.get("vpinn.state") == "PRUNED" else info.status,
        "started": started.isoformat(timespec="milliseconds"),
    }
    for name, sources in _SHORT_NAMES.items():
        row[name] = next((prefixed[source] for source in sources if source in prefixed), None)
    return row | prefixed
