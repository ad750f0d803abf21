"""Copying files into a run, and out of one."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from vpinn_lightning.errors import warn
from vpinn_lightning.tracking.deadline import in_time
from vpinn_lightning.tracking.model import write_model
from vpinn_lightning.tracking.store import Store

if TYPE_CHECKING:
    from mlflow import MlflowClient

_SLOWEST_BYTES_PER_SECOND = 2e5


def upload_file(client: "MlflowClient", run_id: str, path: Path, into: Path = Path()) -> None:
    upload = partial(client.log_artifact, run_id, str(path), "/".join(into.parts) or None)
    in_time(upload, extra_seconds=path.stat().st_size / _SLOWEST_BYTES_PER_SECOND)


def upload_model(client: "MlflowClient", run_id: str, result: Path) -> None:
    with TemporaryDirectory(ignore_cleanup_errors=True) as name:
        write_model(result, folder := Path(name), run_id)
        for path in sorted(folder.rglob("*")):
            if path.is_file():
                upload_file(client, run_id, path, "model" / path.parent.relative_to(folder))


def download_files(run_id: str, names: Sequence[str], folder: Path) -> None:
    """Those of `names` that the run has, in that order. A failure is a warning."""
    store = Store.locate()
    try:
        client = store.connect()
        sizes = {it.path: it.file_size for it in in_time(partial(client.list_artifacts, run_id))}
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".", dir=folder, ignore_cleanup_errors=True) as temporary:
            for name in filter(sizes.__contains__, names):
                download = partial(client.download_artifacts, run_id, name, temporary)
                in_time(download, extra_seconds=(sizes[name] or 0) / _SLOWEST_BYTES_PER_SECOND)
                Path(temporary, name).replace(folder / name)
    except Exception as error:
        warn(f"Files were not fetched from {store.where}: {store.explain(error)}.")
