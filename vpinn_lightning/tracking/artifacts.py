"""These functions copy files into an MLflow run, and out of one."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from vpinn_lightning.errors import warn
from vpinn_lightning.tracking.bulk import Point
from vpinn_lightning.tracking.deadline import in_time
from vpinn_lightning.tracking.entities import log_as_model
from vpinn_lightning.tracking.model import write_model
from vpinn_lightning.tracking.store import Store

if TYPE_CHECKING:
    from mlflow import MlflowClient

_SLOWEST_BYTES_PER_SECOND = 2e5
"""A transfer gets the extra time that this rate needs, so that a large file does not time out."""


def upload_file(client: "MlflowClient", run_id: str, path: Path, into: Path = Path()) -> None:
    """Copy the file `path` into the folder `into` of the run's artifacts, or raise."""
    upload = partial(client.log_artifact, run_id, str(path), "/".join(into.parts) or None)
    in_time(upload, extra_seconds=path.stat().st_size / _SLOWEST_BYTES_PER_SECOND)


def upload_model(
    client: "MlflowClient",
    run_id: str,
    result: Path,
    metrics: Sequence[Point],
    params: Mapping[str, str],
) -> None:
    """Upload the solution in the result folder `result` as a logged model with these numbers.

    The run's artifacts get it too, as `model/`, where any MLflow finds it.
    """
    with TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        write_model(result, folder, run_id)
        files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
        for path in files:
            upload_file(client, run_id, path, "model" / path.parent.relative_to(folder))
        seconds = sum(path.stat().st_size for path in files) / _SLOWEST_BYTES_PER_SECOND
        in_time(
            partial(log_as_model, client, run_id, folder, metrics, params), extra_seconds=seconds
        )


def download_files(run_id: str, names: Sequence[str], folder: Path) -> None:
    """Download into `folder` those of `names` that the run has, in that order.

    Each file arrives whole or not at all. A failure gives a warning and ends the download.
    """
    store = Store.locate(run_id)
    try:
        client = store.connect()
        artifacts = in_time(partial(client.list_artifacts, run_id))
        sizes = {artifact.path: artifact.file_size for artifact in artifacts}
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".", dir=folder, ignore_cleanup_errors=True) as temporary:
            for name in filter(sizes.__contains__, names):
                download = partial(client.download_artifacts, run_id, name, temporary)
                in_time(download, extra_seconds=(sizes[name] or 0) / _SLOWEST_BYTES_PER_SECOND)
                Path(temporary, name).replace(folder / name)
    except Exception as error:
        warn(f"Files were not fetched from {store.where}: {store.explain(error)}.")
