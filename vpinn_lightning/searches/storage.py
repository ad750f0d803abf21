"""This module opens a study's storage, and the lock under which trials are counted and drawn.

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

HEARTBEAT_SECONDS = 10
"""A running trial reports to the database this often, to show that its worker is alive."""

GRACE_SECONDS = 60
"""A trial on another machine counts as dead once it has been silent for this long.

That spans several heartbeats, so one late heartbeat does not end a live trial.
"""

POSTGRES = "postgresql+psycopg://"
"""A PostgreSQL URL begins with this scheme, which selects the psycopg driver."""

CONNECT_ARGS = {"connect_timeout": 10}
"""Connecting gives up after this many seconds, so that an unreachable server is soon reported."""

ADVISORY_KEY = int.from_bytes(b"vpinn")
"""Every worker takes the PostgreSQL advisory lock that has this number."""

Lock = Callable[[], AbstractContextManager[Any]]
"""A lock is a function whose result holds the lock for the length of a `with` block."""


def study_lock(folder: Path, url: str | None) -> Lock:
    """Return the lock for the study at `url`, or for the journal in `folder` if `url` is None.

    PostgreSQL's advisory lock reaches every machine. Any other storage gets a lock file in the
    folder.
    """
    if url is None or not (url := _with_driver(url)).startswith(POSTGRES):
        return lambda: FileLock(folder / ".trials.lock")
    engine = create_engine(url, poolclass=NullPool, connect_args=CONNECT_ARGS)

    @contextmanager
    def advisory() -> Iterator[None]:
        with engine.begin() as connection:
            connection.execute(text(f"SELECT pg_advisory_xact_lock({ADVISORY_KEY})"))
            yield

    return advisory


def open_storage(folder: Path, url: str | None, closing: ExitStack) -> BaseStorage:
    """Return Optuna's storage: the database at `url`, or with no `url` a journal in `folder`.

    A database's connections are closed when `closing` exits.
    """
    if url is None:
        journal = folder / "journal.log"
        lock: Any = FileLock(folder / ".journal.lock")  # Optuna's own outlives a killed holder
        with lock:
            _drop_torn_line(journal)
        return JournalStorage(JournalFileBackend(str(journal), lock_obj=lock))
    url = _with_driver(url)
    options = {"pool_pre_ping": True, "connect_args": CONNECT_ARGS if POSTGRES in url else {}}
    storage = RDBStorage(
        url, options, heartbeat_interval=HEARTBEAT_SECONDS, grace_period=GRACE_SECONDS
    )
    closing.callback(storage.engine.dispose)
    closing.callback(storage.remove_session)
    return storage


def _with_driver(url: str) -> str:
    """Return `url`, with the psycopg driver named if it is a PostgreSQL URL that names none."""
    scheme, _, rest = url.partition("://")
    return POSTGRES + rest if scheme in ("postgresql", "postgres") else url


def _drop_torn_line(journal: Path) -> None:
    """Cut an unfinished last line off `journal`.

    A full disk or a kill can leave half a line, which the next one would be glued to.
    """
    if journal.exists() and not (content := journal.read_bytes()).endswith(b"\n"):
        with journal.open("rb+") as file:
            file.truncate(content.rfind(b"\n") + 1)
