"""A store from an older MLflow is migrated wholly or not at all, by every way of opening it."""

import argparse
import os
import shutil
import signal
import sqlite3
import stat
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from vpinn_lightning.cli import ui
from vpinn_lightning.errors import VpinnError, VpinnWarning
from vpinn_lightning.tracking import database, deadline
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.tracking.run_rows import list_runs
from vpinn_lightning.tracking.store import Store

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs modes, links, signals and fork")

MLFLOW_3_1_REVISION = "6953534de441"
OLD_RUN = "a" * 32
OLD_ROWS = f"""
    INSERT INTO experiments (experiment_id, name, lifecycle_stage) VALUES (0, 'Default', 'active');
    INSERT INTO runs (run_uuid, name, source_type, status, lifecycle_stage, experiment_id, user_id,
                      start_time)
        VALUES ('{OLD_RUN}', 'old', 'LOCAL', 'FINISHED', 'active', 0, 'ann', 1);
    INSERT INTO params (key, value, run_uuid) VALUES ('model.width', '8', '{OLD_RUN}');
"""

# `vpinn runs`, held until a signal comes: amid the migrations, or as the store is half overwritten.
HELD = """
import sqlite3, sys, time
from functools import partial
from sqlalchemy import Engine, event
from vpinn_lightning.cli import main

def hold():
    print("held", flush=True)
    time.sleep(600)

def hold_after_a_new_table(connection, cursor, statement, *rest):
    if "CREATE TABLE" in statement:
        hold()

class HalfCopying(sqlite3.Connection):
    def backup(self, target):
        if target.execute("PRAGMA database_list").fetchone()[2].endswith("mlflow.db"):
            target.execute("PRAGMA cache_size = 1")  # so that pages reach the file at once
            super().backup(target, pages=50, progress=lambda *counts: hold())
        super().backup(target)

if sys.argv[1] == "migrating":
    event.listen(Engine, "after_cursor_execute", hold_after_a_new_table)
else:
    sqlite3.connect = partial(sqlite3.connect, factory=HalfCopying)
sys.exit(main(["runs"]))
"""

# Forking after the imports starts the four at the same moment.
TOGETHER = """
import multiprocessing, mlflow.store.tracking.sqlalchemy_store
from vpinn_lightning.tracking.run import TrackedRun

for name in "abcd":
    work = lambda: TrackedRun.start(name=name).finish()
    multiprocessing.get_context("fork").Process(target=work).start()
"""


def execute(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def contents(path):
    with closing(sqlite3.connect(path)) as connection:
        return list(connection.iterdump())


def widths(store=None):
    return {row["name"]: row["width"] for row in list_runs(store or Store.locate())}


def leftovers(path):
    return [
        entry.name for entry in path.parent.iterdir() if entry != path and entry.suffix != ".lock"
    ]


@pytest.fixture(scope="session")
def old_original(tmp_path_factory, empty_store):
    """Return a store with one run, made by MLflow's own migrations as far as those of 3.1.

    Making `empty_store` has imported MLflow, which warns as it does so.
    """
    from alembic import command
    from mlflow.store.db import utils

    path = tmp_path_factory.mktemp("old") / "mlflow.db"
    engine = utils.create_sqlalchemy_engine(f"sqlite:///{path}")
    utils.InitialBase.metadata.create_all(engine)
    config = utils._get_alembic_config(str(engine.url))
    with engine.begin() as config.attributes["connection"]:
        command.upgrade(config, MLFLOW_3_1_REVISION)
    engine.dispose()
    execute(path, OLD_ROWS)
    return path


@pytest.fixture
def old(folder, old_original):
    """Return the path of a copy of that store, which is the working directory's."""
    (folder / "mlruns").mkdir()
    return Path(shutil.copy(old_original, folder / "mlruns"))


@pytest.fixture
def interrupted_migration():
    """Press Ctrl-C as soon as a migration has made its first table."""
    from sqlalchemy import Engine, event

    def interrupt(connection, cursor, statement, *rest):
        if "CREATE TABLE" in statement:
            raise KeyboardInterrupt

    event.listen(Engine, "after_cursor_execute", interrupt)
    yield
    event.remove(Engine, "after_cursor_execute", interrupt)


@posix
def test_a_migrated_store_keeps_its_runs_its_mode_and_its_links(old, folder):
    target = old.rename(folder / "shared.db")
    old.symlink_to(target)
    os.link(target, folder / "hard.db")
    target.chmod(0o660)
    with closing(sqlite3.connect(target)) as other_program:
        assert other_program.execute("SELECT count(*) FROM runs").fetchall() == [(1,)]
        TrackedRun.start(name="new").finish()
        assert other_program.execute("SELECT count(*) FROM runs").fetchall() == [(2,)]
    assert widths() == {"old": "8", "new": None}
    assert old.is_symlink() and target.samefile(folder / "hard.db")
    assert stat.S_IMODE(target.stat().st_mode) == 0o660
    assert not list(folder.rglob("*partial*")) + list(folder.rglob("*-journal"))


def test_what_is_only_in_the_write_ahead_log_is_kept(old, tmp_path):
    with closing(sqlite3.connect(old)) as writer:
        writer.executescript("PRAGMA journal_mode = WAL; UPDATE params SET value = '16'")
        crashed = shutil.copytree(old.parent, tmp_path / "crashed") / old.name
    assert widths(Store(crashed)) == {"old": "16"}
    with closing(sqlite3.connect(crashed)) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)


@pytest.mark.usefixtures("old_original", "interrupted_migration")
@pytest.mark.parametrize(
    "uri",
    [
        "",
        "sqlite:///mlruns/mlflow.db",
        "sqlite+pysqlite:///mlruns/mlflow.db",
        "sqlite:///file:mlruns/mlflow.db?uri=true",
    ],
)
def test_an_interrupt_leaves_the_store_as_it_was(old, uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    before = old.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        TrackedRun.start(name="new")
    assert (old.read_bytes(), leftovers(old)) == (before, [])


@pytest.mark.usefixtures("old_original", "interrupted_migration")
def test_the_ui_starts_no_server_on_an_old_store(old, monkeypatch):
    monkeypatch.setattr("vpinn_lightning.tracking.server.check_port", lambda port: None)
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("It would migrate."))
    with pytest.raises(KeyboardInterrupt):
        ui.run(argparse.Namespace(port=5000))


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
def test_no_write_slips_in_between_the_copy_and_the_swap(old, monkeypatch, journal):
    def write_meanwhile(copy):
        with closing(sqlite3.connect(old, timeout=0)) as rival:
            rival.execute("UPDATE params SET value = '16'")

    execute(old, f"PRAGMA journal_mode = {journal}")
    monkeypatch.setattr(database, "_migrate", write_meanwhile)
    with pytest.raises(VpinnError, match="database is locked"):
        widths()


def test_a_store_that_another_program_holds_is_left_to_it(old, monkeypatch):
    monkeypatch.setattr(deadline, "PATIENCE", 0.05)
    with closing(sqlite3.connect(old)) as writer:
        writer.execute("UPDATE params SET value = '16'")
        with pytest.warns(VpinnWarning, match="another program is using it"):
            assert TrackedRun.start(name="new").id is None
        writer.commit()
        assert writer.execute("SELECT value FROM params").fetchall() == [("16",)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("UPDATE alembic_version SET version_num = 'future'", "a newer MLflow wrote it. Upgrade"),
        ("CREATE TABLE assessments (in_the_way)", "already exists.*unchanged.*move the file"),
    ],
)
def test_a_store_that_cannot_be_migrated_is_explained_and_untouched(old, change, message):
    execute(old, change)
    before = old.read_bytes()
    with pytest.raises(VpinnError, match=message):
        widths()
    assert (old.read_bytes(), leftovers(old)) == (before, [])


def test_a_read_only_store_is_explained(old, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: path != old)  # No mode stops root.
    with pytest.raises(VpinnError, match=r"read-only\. Allow writing"):
        widths()


@posix
@pytest.mark.long
def test_the_store_survives_a_signal_at_each_stage(old):
    before = contents(old)
    stops = [("migrating", signal.SIGINT), ("migrating", signal.SIGKILL), ("swap", signal.SIGKILL)]
    for stage, number in stops:
        assert contents(old) == before
        command = [sys.executable, "-c", HELD, stage]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            assert process.stdout.readline() == b"held\n"
            process.send_signal(number)
        assert bool(leftovers(old)) == (number == signal.SIGKILL)
    assert "mlflow.db-journal" in leftovers(old)
    assert widths() == {"old": "8"}
    assert leftovers(old) == []


@posix
@pytest.mark.long
def test_four_processes_open_an_old_store_together(old):
    done = subprocess.run([sys.executable, "-c", TOGETHER], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert widths() == {"old": "8"} | dict.fromkeys("abcd")
