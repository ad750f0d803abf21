"""This module brings a SQLite store to the installed MLflow's schema, wholly or not at all.

MLflow creates and migrates a store in place as it opens it, and that survives neither an interrupt
nor a second process. So the work is done here first, under a lock and on a copy.

The finished copy is written over the store in one SQLite transaction, which the next reader rolls
back if it was cut short. Unlike a renamed file, the store then keeps its owner, permissions and
links, still matches its journal or write-ahead log, and is the file that other programs have open.
"""

import glob
import os
import re
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory

from filelock import FileLock, Timeout

from vpinn_lightning.errors import VpinnError
from vpinn_lightning.tracking import deadline

_LOCK_SECONDS = 300
"""A process waits this long for another to create or migrate the store."""

_GLANCE_SECONDS = 1
"""A quick look at a store waits this long for a writer, who may be migrating it."""

_CAUSE_LENGTH = 120
"""The cause of a failed migration is cut to this length, since it may quote a whole statement."""

_empty_store = bytearray()
"""The contents of a new store's file, if `prepare_schema` has made them ahead of time."""


def sqlite_uri(database: Path) -> str:
    """Return the URI of the file `database`, or raise OSError if SQLAlchemy would misread it."""
    from sqlalchemy import URL, make_url

    # An older MLflow makes a folder of the path as it stands in the URI, so plain text comes first.
    for uri in (
        f"sqlite:///{database}",
        URL.create("sqlite", database=str(database)).render_as_string(),
    ):
        if make_url(uri).database == str(database):
            return uri
    raise OSError("a path with ? in it needs SQLAlchemy 2.1 or later")


def open_existing(database: PurePath, seconds: float = 5.0) -> closing[sqlite3.Connection]:
    """Open a file that exists. It is opened for writing, so that a cut transaction is undone."""
    # SQLite refuses the host of a network folder, unless it is part of the path.
    uri = re.sub("^file://(?!/)", "file:////", database.as_uri())
    return closing(sqlite3.connect(f"{uri}?mode=rw", timeout=seconds, uri=True))


def has_run(database: Path, run_id: str) -> bool:
    """Return whether the file `database` is a store with that run. Nothing is migrated."""
    try:
        with open_existing(database, deadline.PATIENCE) as connection:
            query = "SELECT 1 FROM runs WHERE run_uuid = ?"
            return connection.execute(query, (run_id,)).fetchone() is not None
    except sqlite3.Error:
        return False


def make_current(database: Path, fill: Callable[[str], None]) -> bool:
    """Create or migrate the store `database` if it needs that, and return whether it did.

    For a new store, `fill` is called with the URI of the copy, to add what a store starts with.
    After any failure the store is as it was.
    """
    with suppress(sqlite3.OperationalError):  # It is missing, or another process is migrating it.
        if _is_current(database, _GLANCE_SECONDS):
            return False
    database.parent.mkdir(parents=True, exist_ok=True)
    with _our_lock(database):
        if database.exists() and _is_current(database, deadline.PATIENCE):
            return False
        with _held_alone(database) as original, _scratch_file(database) as path:
            with closing(sqlite3.connect(path)) as copy:
                original.backup(copy)
                tables = _tables(copy)
            if _empty_store and not tables:
                path.write_bytes(_empty_store)
            else:
                _migrate(path)
            if "experiments" not in tables:
                fill(sqlite_uri(path))
            with closing(sqlite3.connect(path)) as copy:
                copy.backup(original)
    return True


def prepare_schema(*, is_new: bool) -> None:
    """Read MLflow's revisions, and for a new store run its migrations on a temporary file."""
    _revisions()
    if is_new:
        with TemporaryDirectory() as folder:
            _migrate(path := Path(folder, "mlflow.db"))
            _empty_store[:] = path.read_bytes()


def _is_current(database: Path, seconds: float) -> bool:
    """Return whether the store has the installed MLflow's schema, or raise if it has a newer one.

    A writer is awaited for `seconds`.
    """
    with open_existing(database, seconds) as connection:
        if "alembic_version" not in _tables(connection):
            return False
        stored = connection.execute("SELECT version_num FROM alembic_version").fetchone()
    if stored is None:
        return False
    if stored[0] not in _revisions():
        raise VpinnError("a newer MLflow wrote it. Upgrade mlflow to open it")
    return stored[0] == _revisions()[0]


@cache
def _revisions() -> list[str]:
    """Return the revisions of the schema that the installed MLflow knows, with the newest first."""
    from alembic.script import ScriptDirectory
    from mlflow.store.db.utils import _get_alembic_config

    scripts = ScriptDirectory.from_config(_get_alembic_config(""))
    return [script.revision for script in scripts.walk_revisions()]


def _migrate(copy: Path) -> None:
    """Run on `copy` the migrations that MLflow would run as it opened the file."""
    from mlflow.store.db.utils import _initialize_tables, create_sqlalchemy_engine

    engine = create_sqlalchemy_engine(sqlite_uri(copy))
    try:
        _initialize_tables(engine)
    except Exception as error:
        *_, cause = deadline.causes(error)
        raise VpinnError(
            f"MLflow could not migrate it ({str(cause)[:_CAUSE_LENGTH]}), and it is unchanged. "
            "Mend that, or move the file away to start a new store"
        ) from None
    finally:
        engine.dispose()


@contextmanager
def _our_lock(database: Path) -> Iterator[None]:
    """Hold the lock by which our own processes take turns to create or migrate the store."""
    lock = FileLock(database.with_name(f".{database.name}.lock"), timeout=_LOCK_SECONDS)
    with ExitStack() as held:
        try:
            held.enter_context(lock)
        except PermissionError:
            pass  # The lock file is another user's. SQLite's own lock still keeps the store whole.
        except Timeout:
            raise VpinnError("another process is still migrating it. Wait for that") from None
        yield


@contextmanager
def _held_alone(database: Path) -> Iterator[sqlite3.Connection]:
    """Yield a connection that keeps every other program out, so that no write misses the copy."""
    if database.exists() and not os.access(database, os.W_OK):
        raise VpinnError("it needs migrating, and is read-only. Allow writing, or use a copy")
    with closing(sqlite3.connect(database, timeout=deadline.PATIENCE)) as connection:
        try:
            # The mode keeps every lock that it gets. Two rivals that began in it would each keep
            # a read lock, and wait for the other. A write-ahead log needs the second transaction.
            connection.executescript(
                "BEGIN EXCLUSIVE; PRAGMA locking_mode = EXCLUSIVE; ROLLBACK;"
                "BEGIN EXCLUSIVE; ROLLBACK;"
            )
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise VpinnError(
                "it needs migrating, and another program is using it. Stop that program"
            ) from None
        yield connection


@contextmanager
def _scratch_file(database: Path) -> Iterator[Path]:
    """Yield an empty, private file beside the store. Remove it afterwards, with any a kill left."""

    def remove_all() -> None:
        for path in database.parent.glob(f".{glob.escape(database.stem)}.[0-9]*.partial*"):
            path.unlink()

    remove_all()
    path = database.with_name(f".{database.stem}.{os.getpid()}.partial{database.suffix}")
    try:
        path.touch(mode=0o600)
        yield path
    finally:
        remove_all()


def _tables(connection: sqlite3.Connection) -> set[str]:
    """Return the names of the database's tables."""
    rows = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
    return {name for (name,) in rows}
