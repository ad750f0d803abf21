"""MLflow's records beside a run's numbers: its source, its datasets and its logged model."""

import getpass
import json
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from vpinn_lightning.tracking.bulk import Point
from vpinn_lightning.tracking.deadline import in_time
from vpinn_lightning.tracking.records import NAME_LENGTH, safe_text

if TYPE_CHECKING:
    from mlflow import MlflowClient

MODEL_METRICS = ("final/", "bound/", "estimate/", "output/")
"""A logged model gets those of its run's metrics whose names begin like this."""


class DatasetEntry(NamedTuple):
    """Some data that a run used, with its `context` and any file that it came from."""

    context: str
    name: str
    digest: str
    path: Path | None
    profile: Mapping[str, int]


def source_tags() -> dict[str, str]:
    """Return the tags by which MLflow shows what started a run, and who. They hold no arguments."""
    tags = {"mlflow.source.name": (sys.argv or [""])[0] or "python", "mlflow.source.type": "LOCAL"}
    with suppress(Exception):  # as for a user that the system has no name for
        tags["mlflow.user"] = getpass.getuser()
    return tags


def log_datasets(client: "MlflowClient", run_id: str, entries: Sequence[DatasetEntry]) -> None:
    """Record some data as the inputs of a run."""
    from mlflow.entities import Dataset, DatasetInput, InputTag
    from mlflow.exceptions import MlflowException

    inputs = []
    for context, name, digest, path, profile in entries:
        kind = "code" if path is None else "local"
        source: dict[str, Any] = {"tags": {}} if path is None else {"uri": str(path)}
        dataset = Dataset(
            safe_text(name, NAME_LENGTH),
            digest,
            kind,
            json.dumps(source),
            profile=json.dumps(profile),
        )
        inputs.append(DatasetInput(dataset, [InputTag("mlflow.data.context", context)]))
    log = partial(client.log_inputs, run_id, inputs)
    try:
        in_time(log)
    except MlflowException:  # Another run may have added the same data at the same moment.
        in_time(log)


def log_as_model(
    client: "MlflowClient",
    run_id: str,
    folder: Path,
    metrics: Sequence[Point],
    params: Mapping[str, str],
) -> None:
    """Make a model's folder a logged model of a run, with its final metrics and its settings."""
    from mlflow.entities import LoggedModelOutput, Metric

    run = client.get_run(run_id)
    step = max((step for *_, step in metrics), default=0)
    if not metrics and run.outputs and run.outputs.model_outputs:
        return  # A finished result that is only opened again has its model already.
    of_model = {key: value for key, value in params.items() if key.startswith("model.")}
    tags = {"vpinn.run_name": run.info.run_name}
    model = client.create_logged_model(run.info.experiment_id, "model", run_id, tags, of_model)
    client.log_model_artifacts(model.model_id, str(folder))
    client.log_outputs(run_id, [LoggedModelOutput(model.model_id, step)])
    # The run has these very points, and MLflow keeps each of them once.
    points = [Metric(*point, model_id=model.model_id) for point in metrics]
    client.log_batch(run_id, points, synchronous=True)
    client.finalize_logged_model(model.model_id, "READY")


def system_monitor(run_id: str, tracking_uri: str) -> Any:
    """Start MLflow's monitor of the processor and the memory and return it, if it is asked for."""
    if os.environ.get("MLFLOW_ENABLE_SYSTEM_METRICS_LOGGING", "").lower() not in ("true", "1"):
        return None
    from mlflow.system_metrics.system_metrics_monitor import SystemMetricsMonitor

    monitor = SystemMetricsMonitor(run_id, resume_logging=True, tracking_uri=tracking_uri)
    monitor.start()
    return monitor
