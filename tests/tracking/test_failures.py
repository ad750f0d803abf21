import errno
import time
from pathlib import Path

import pytest

from vpinn_lightning.errors import VpinnWarning
from vpinn_lightning.tracking import deadline, outbox
from vpinn_lightning.tracking.run import TrackedRun


def start():
    return TrackedRun.start(experiment="e", name="n")


def use(run):
    Path("solution.npz").touch()
    with run:
        run.log_params({"width": 8})
        run.log_metrics({"loss": 1.0}, 0)
        run.set_tags({"a": "b"})
        run.log_file(Path("solution.npz"))
        run.log_model(Path())
    return run


def only_message(warnings):
    (warning,) = warnings
    message = str(warning.message)
    assert "saved locally" in message and "hunter2" not in message
    return message


@pytest.mark.parametrize("status", [401, 403, 500])
def test_a_server_that_refuses_from_the_start(server, status, capfd):
    server.status = status
    with pytest.warns(VpinnWarning) as warnings:
        run = use(start())
    assert f" {status} " in only_message(warnings)
    assert run.id is None and run.lost
    assert run.where == f"http://ann:***@127.0.0.1:{server.server_port}"
    assert capfd.readouterr() == ("", "")


def test_a_server_that_goes_away(server):
    run = start()
    server.shutdown()
    server.server_close()
    with pytest.warns(VpinnWarning) as warnings:
        use(run)
    assert "refused" in only_message(warnings)
    assert run.id == "a" * 32 and run.lost
    with pytest.warns(VpinnWarning, match="refused"):
        assert start().id is None


def test_a_server_that_hangs(server, monkeypatch):
    run = start()
    server.status = None
    monkeypatch.setattr(deadline, "PATIENCE", 0.05)
    with pytest.warns(VpinnWarning) as warnings:
        use(run)
    assert "no answer" in only_message(warnings)
    assert run.lost


def test_a_server_that_comes_back_gets_everything(server, monkeypatch):
    monkeypatch.setattr(outbox, "INTERVAL", 0.01)
    run = start()
    server.status = 500
    run.log_metrics({"loss": 1.0}, 0)
    for _ in range(3000):
        if run.lost:
            break
        time.sleep(0.01)
    with pytest.warns(VpinnWarning) as warnings:
        run.log_metrics({"loss": 0.5}, 1)
        run.log_metrics({"loss": 0.25}, 2)
    assert "500" in only_message(warnings)
    server.status = 200
    run.finish()
    received = dict(server.received)
    assert [metric["value"] for metric in received["log-batch"]["metrics"]] == [1.0, 0.5, 0.25]
    assert received["update"]["status"] == "FINISHED"
    assert not run.lost


def test_a_full_disk_for_artifacts_loses_nothing_else(client, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(type(client), "log_artifact", full)
    with pytest.warns(VpinnWarning) as warnings:
        run = use(start())
    assert "No space left" in only_message(warnings)
    stored = client.get_run(run.id)
    assert (stored.info.status, stored.data.metrics) == ("FINISHED", {"loss": 1.0})
    assert run.lost


@pytest.mark.parametrize("uri", ["http://ann:hunter2/x@127.0.0.1", "nothing://ann:hunter2@db"])
def test_a_uri_that_cannot_be_used(folder, monkeypatch, uri):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    with pytest.warns(VpinnWarning) as warnings:
        use(start())
    assert "ann:***@" in only_message(warnings)


@pytest.mark.long
def test_a_slow_upload_through_the_proxy_is_waited_for(server):
    server.has_proxy = True
    Path("note.txt").write_text("hello")
    with start() as run:
        run.log_file(Path("note.txt"))
    assert not run.lost and server.received.count(("artifact", b"hello")) == 1
