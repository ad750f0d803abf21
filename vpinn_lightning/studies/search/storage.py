"""Where a study is kept, and the lock under which its trials are counted and drawn.

The system or the server releases each lock here when its holder is killed.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from sqlalchemy import NullPool, create_engine, text

HEARTBEAT_SECONDS, GRACE_SECONDS = 10, 60
"""A trial on another machine counts as dead once it has been silent for the second of these."""
POSTGRES = "postgresql+psycopg://"
CONNECTING = {"connect_timeout": 10}
ADVISORY_KEY = int.from_bytes(b"vpinn")

Lock = Callable[[], AbstractContextManager[Any]]


def study_lock(folder: Path, url: str | None) -> Lock:
    """PostgreSQL's reaches every machine. Any other storage gets a file in the folder."""
    if url is None or not (url := _with_driver(url)).startswith(POSTGRES):
        return lambda: FileLock(folder / ".trials.lock")
    engine = create_engine(url, poolclass=NullPool, connect_args=CONNECTING)

    @contextmanager
    def advisory() -> Iterator[None]:
        with engine.begin() as connection:
            connection.execute(text(f"SELECT pg_advisory_xact_lock({ADVISORY_KEY})"))
            yield

    return advisory


def open_storage(folder: Path, url: str | None, closing: ExitStack) -> BaseStorage:
    """A journal file in the folder, or the database at `url`."""
    if url is None:
        journal = folder / "journal.log"
        lock: Any = FileLock(folder / ".journal.lock")  # Optuna's own outlives a killed holder
        with lock:
            _drop_torn_line(journal)
        return JournalStorage(JournalFileBackend(str(journal), lock_obj=lock))
    url = _with_driver(url)
    options = {"pool_pre_ping": True, "connect_args": CONNECTING if POSTGRES in url else {}}
    storage = RDBStorage(
        url, options, heartbeat_interval=HEARTBEAT_SECONDS, grace_period=GRACE_SECONDS
    )
    closing.callback(storage.engine.dispose)
    closing.callback(storage.remove_session)
    return storage


def _with_driver(url: str) -> str:
    scheme, _, rest = url.partition("://")
    return POSTGRES + rest if scheme in ("postgresql", "postgres") else url


def _drop_torn_line(journal: Path) -> None:
    """A full disk or a kill can leave half a line, which the next one would be glued to."""
    if journal.exists() and not (content := journal.read_bytes()).endswith(b"\n"):
        with journal.open("rb+") as file:
            file.truncate(content.rfind(b"\n") + 1)
