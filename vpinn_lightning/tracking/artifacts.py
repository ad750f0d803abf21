"""Copying files into a run."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from vpinn_lightning.tracking.deadline import in_time
from vpinn_lightning.tracking.model import write_model
from vpinn_lightning.tracking.store import Store

if TYPE_CHECKING:
    from mlflow import MlflowClient

_SLOWEST_BYTES_PER_SECOND = 2e5


def upload_file(client: "MlflowClient", run_id: str, path: Path, into: Path = Path()) -> None:
    upload = partial(client.log_artifact, run_id, str(path), "/".join(into.parts) or None)
    in_time(upload, extra_seconds=path.stat().st_size / _SLOWEST_BYTES_PER_SECOND)


def upload_folder(
    client: "MlflowClient", run_id: str, folder: Path, into: Path = Path(), *, store: Store
) -> None:
    """All but hidden files, such as locks and half-written ones, and the store if it is inside."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.resolve() in (store.location, store.artifacts):
            continue
        if path.is_file():
            upload_file(client, run_id, path, into)
        elif path.is_dir() and not path.is_symlink():
            upload_folder(client, run_id, path, into / path.name, store=store)


def upload_model(client: "MlflowClient", run_id: str, result: Path, *, store: Store) -> None:
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        write_model(result, Path(folder), run_id)
        upload_folder(client, run_id, Path(folder), Path("model"), store=store)
