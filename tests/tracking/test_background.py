"""A run that a second process keeps is like any other, and that process ends with the command."""

import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import vpinn_lightning as vp
from vpinn_lightning.tracking import background
from vpinn_lightning.tracking.store import Store

pytestmark = pytest.mark.long


def test_its_runs_are_ours_and_its_death_costs_only_a_warning(monkeypatch):
    process = background._TrackingProcess()
    monkeypatch.setattr(background, "_processes", [process])
    try:
        with pytest.warns(vp.VpinnWarning, match="Run 0+ is not in"):
            run = background.open_run(name="first", tags={"a": "b"}, resume="0" * 32)
        with run:
            run.log_params({"model": {"width": 3}})
            run.log_metrics({"loss": 0.5, "error": None}, 2)
        stored = Store.locate().connect().get_run(run.id)
        assert (stored.info.status, stored.data.metrics) == ("FINISHED", {"loss": 0.5})
        assert stored.data.params == {"model.width": "3"}
        assert stored.data.tags["vpinn.pid"] == str(os.getpid())

        with background.open_run(name="second", tags={}) as run:
            process.process.kill()
            with pytest.warns(vp.VpinnWarning, match="has died"):
                run.log_metrics({"loss": 1.0}, 0)
        assert run.lost
        with background.open_run(name="third", tags={}) as run:
            assert run.id is not None
    finally:
        process.stop(2)


def test_a_command_speaks_at_once_and_writes_everything_though_its_reader_has_gone():
    command = [sys.executable, "-m", "vpinn_lightning", "solve", "rod", "--training.max_epochs=1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert b"loading" in process.stderr.readline()
        assert not Path("out").exists()
        children = []
        while process.poll() is None and not children:
            children = psutil.Process(process.pid).children()
        process.stderr.read()
    assert process.returncode == 141
    assert children and not any(child.is_running() for child in children)
    run_id = vp.load("out/rod").result["run_id"]
    client = Store.locate().connect()
    assert client.get_run(run_id).info.status == "FINISHED"
    assert {"model", "solution.png"} <= {own.path for own in client.list_artifacts(run_id)}


def test_a_process_that_hangs_at_its_start_is_given_up(monkeypatch):
    monkeypatch.setattr(background, "_SILENT_SECONDS", 0.5)
    process = background._TrackingProcess()
    psutil.Process(process.process.pid).suspend()
    monkeypatch.setattr(background, "_processes", [process])
    with background.open_run(name="first", tags={}) as run:
        assert run.id is not None
    assert process.process.poll() is not None


def test_a_child_leaves_no_pipe_on_its_standard_input():
    """On Windows, an import would hang while a thread reads that pipe."""
    script = (
        "import os, stat; from vpinn_lightning.processes import parent;"
        "parent(lambda: None); os._exit(stat.S_ISFIFO(os.fstat(0).st_mode))"
    )
    assert subprocess.run([sys.executable, "-c", script], input=b"", check=False).returncode == 0


def test_a_process_that_hangs_during_a_run_does_not_end_the_work(monkeypatch):
    process = background._TrackingProcess()
    monkeypatch.setattr(background, "_processes", [process])
    try:
        run = background.open_run(name="first", tags={})
        monkeypatch.setattr(background, "_SILENT_SECONDS", 0.5)
        psutil.Process(process.process.pid).suspend()
        with pytest.warns(vp.VpinnWarning, match="The work goes on"):
            run.log_metrics({"loss": 1}, 0)
        run.log_metrics({"loss": 1}, 1)
    finally:
        process.stop(0)
