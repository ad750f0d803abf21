"""A dead server, a full disk and a diverged training each leave the last good state."""

import errno
import socket
from pathlib import Path

import pytest
import torch

import vpinn_lightning as vp
from tests.runs.tiny import POINTS, During, all_runs, tiny
from vpinn_lightning.training import checkpoints


@pytest.mark.usefixtures("no_plots")
def test_a_dead_tracking_server(monkeypatch):
    with socket.socket() as bound:  # and not listening
        bound.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://{}:{}".format(*bound.getsockname()))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        with pytest.warns(vp.VpinnWarning, match="still saved locally"):
            vp.solve(tiny(), "out")
    result = vp.load("out").result
    assert (result["run_id"], result["epochs"]) == (None, 4)


@pytest.mark.usefixtures("no_plots")
def test_a_full_disk(store, monkeypatch):
    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    write = Path.write_bytes

    def half(path, data):
        write(path, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(vp.VpinnError, match=r"No space.*--resume"):
        fill = During(2, lambda _: patch.setattr(Path, "write_bytes", half))
        vp.solve(tiny(), "out", callbacks=[fill])
    assert checkpoints.read_checkpoint(Path("out/checkpoint.ckpt"))["epoch"] == 1
    assert not list(Path("out").glob("*partial*"))
    assert [run.info.status for run in all_runs(store.connect())] == ["FAILED"]
    resumed = vp.solve(tiny(), "out", resume=True)
    assert resumed(POINTS).tolist() == vp.solve(tiny(), "whole")(POINTS).tolist()


@pytest.mark.long
@pytest.mark.parametrize("epoch", [0, 2])
def test_a_diverged_training_keeps_its_best_state(store, epoch):
    @torch.no_grad()
    def spoil(module):
        for weights in module.parameters():
            weights.fill_(torch.nan)

    with pytest.warns(vp.VpinnWarning, match="diverged"):
        result = vp.solve(tiny(), "out", callbacks=[During(epoch, spoil)]).result
    assert (result["stop_reason"], result["epochs"]) == ("diverged", epoch + 1)
    assert store.connect().get_run(result["run_id"]).info.status == "FAILED"
    assert Path("out/checkpoint.ckpt").exists() == (epoch > 0)
    before = vp.solve(tiny(training={"max_epochs": epoch}), "before")
    assert vp.load("out")(POINTS).tolist() == before(POINTS).tolist()
