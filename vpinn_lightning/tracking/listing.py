"""A store's runs as flat rows, for comparing them."""

from collections.abc import Mapping
from datetime import datetime
from typing import TYPE_CHECKING

from vpinn_lightning.errors import InputError, VpinnError, printable
from vpinn_lightning.tracking.owner import close_abandoned
from vpinn_lightning.tracking.records import CHANGED, safe_text
from vpinn_lightning.tracking.store import Store, experiments, search_runs

if TYPE_CHECKING:
    from mlflow.entities import Run

Cell = str | float | None
Row = dict[str, Cell]

# Each short name takes the first of these that a run has.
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
COLUMNS = ("run_id", "name", "experiment", "status", "started", *_SHORT_NAMES)
"""What every row has. A run's own `params.*`, `metrics.*` and `tags.*` follow."""


def list_runs(store: Store, experiment: str | None = None) -> list[Row]:
    """Newest first. Runs that a dead process of this machine left running are closed first."""
    try:
        client = store.connect()
        known = experiments(client)
        chosen = [e for e in known if experiment is None or e.name == safe_text(experiment, 200)]
        close_abandoned(client)
        runs = search_runs(client, chosen)
    except Exception as error:
        raise VpinnError(
            f"Cannot read the runs in {store.where}: {store.explain(error)}. "
            "Check the store, or MLFLOW_TRACKING_URI."
        ) from None
    names = {each.experiment_id: each.name for each in known}
    if experiment is not None and not chosen:
        listed = printable(", ".join(sorted(names.values())))
        raise InputError(f"There is no experiment '{printable(experiment)}'. Known: {listed}.")
    return [_row(run, names[run.info.experiment_id]) for run in runs]


def _row(run: "Run", experiment: str) -> Row:
    info, tags = run.info, run.data.tags
    params = {key: tags.get(CHANGED + key, value) for key, value in run.data.params.items()}
    groups: dict[str, Mapping[str, Cell]] = {
        "params": params,
        "metrics": run.data.metrics,
        "tags": tags,
    }
    full = {f"{group}.{key}": held[key] for group, held in groups.items() for key in held}
    started = datetime.fromtimestamp((info.start_time or 0) / 1000).astimezone()
    row: Row = {
        "run_id": info.run_id,
        "name": info.run_name,
        "experiment": experiment,
        "status": "PRUNED" if tags.get("vpinn.state") == "PRUNED" else info.status,
        "started": started.isoformat(timespec="milliseconds"),
    }
    for name, sources in _SHORT_NAMES.items():
        row[name] = next((full[source] for source in sources if source in full), None)
    return row | full
