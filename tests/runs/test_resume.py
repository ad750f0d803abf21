"""However a solve is broken off, resuming it ends exactly where an unbroken one does."""

import signal
import sqlite3
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest

import vpinn_lightning as vp
from tests.runs.tiny import POINTS, During, all_runs, history, interrupt, tiny
from vpinn_lightning.adaptivity import loop as running
from vpinn_lightning.estimators import assessment
from vpinn_lightning.runs import observers
from vpinn_lightning.runs import result_files as publishing
from vpinn_lightning.signals import interruptible
from vpinn_lightning.training import checkpoints

pytestmark = pytest.mark.usefixtures("store", "no_plots")


@pytest.fixture(autouse=True)
def every_epoch_is_saved(monkeypatch):
    monkeypatch.setattr(checkpoints, "INTERVAL", 0)


def assert_same(client, resumed, whole):
    assert resumed(POINTS).tolist() == whole(POINTS).tolist()
    for key in ("epochs", "stop_reason", "loss", "eta", "bound"):
        assert resumed.result[key] == whole.result[key]
    ids = [solution.result["run_id"] for solution in (resumed, whole)]
    assert history(client, ids[0], "loss") == history(client, ids[1], "loss")
    assert {run.info.run_id: run.info.status for run in all_runs(client)} == dict.fromkeys(
        ids, "FINISHED"
    )


@pytest.mark.parametrize(
    ("optimizer", "epoch"),
    [
        *((name, 3) for name in ("gauss-newton", "adam", "lbfgs", "adam+lbfgs")),
        ("adam+lbfgs", 1),  # before the switch
        ("gauss-newton", 0),  # before any checkpoint
    ],
)
def test_from_an_epoch(store, optimizer, epoch):
    config = tiny(
        training={"optimizer": optimizer, "max_epochs": 5, "adam_epochs": 2},
        discretization={"test_degree": 4},
    )
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        vp.solve(config, "broken", callbacks=[During(epoch, interrupt)])
    assert [run.info.status for run in all_runs(store.connect())] == ["KILLED"]
    assert Path("broken/checkpoint.ckpt").exists() == (epoch > 0)
    assert not Path("broken/result.json").exists()
    repeated = During(epoch - 1, lambda _: pytest.fail("a saved epoch ran again"))
    resumed = vp.solve(config, "broken", resume=True, callbacks=[repeated])
    assert_same(store.connect(), resumed, vp.solve(config, "whole"))


@pytest.mark.parametrize(
    ("owner", "stage"),
    [
        (assessment, "certify_solution"),
        (assessment, "true_error"),
        (publishing, "save_solution"),
        (publishing, "write_json"),
    ],
)
def test_from_certifying_or_writing(store, monkeypatch, owner, stage):
    config = tiny(training={"tolerance": 0.05, "max_epochs": 20})
    with monkeypatch.context() as patch:
        patch.setattr(owner, stage, lambda *_, **__: signal.raise_signal(signal.SIGTERM))
        with pytest.raises(SystemExit, match="143"):
            vp.solve(config, "broken")
    assert not Path("broken/result.json").exists()
    resumed = vp.solve(config, "broken", resume=True)
    assert resumed.result["stop_reason"] == "tolerance"
    assert_same(store.connect(), resumed, vp.solve(config, "whole"))


LAYER = {
    "problem": {"mesh": {"shape": "interval"}, "advection": [300], "source": 1},
    "outputs": {"m": {"mean": {}, "tolerance": 1e-9}},
    "training": {"tolerance": 1e-6},
}
"""Its best level is not its last, and the correction starts from the best."""
WAVE = {
    "problem": {"mesh": {"shape": "interval"}, "reaction": -900, "source": "exp(x)"},
    "training": {"tolerance": 1e-6},
}
"""An estimate ends its training."""


@pytest.mark.filterwarnings("ignore::vpinn_lightning.VpinnWarning")
@pytest.mark.parametrize("config", [WAVE, pytest.param(LAYER, marks=pytest.mark.long)])
def test_from_the_pictures_after_several_levels_or_an_estimate(monkeypatch, config):
    drawn = []
    monkeypatch.setattr(observers, "plot_meshes", lambda _, __, meshes: drawn.append(list(meshes)))
    whole = vp.solve(config, "whole").result
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        patch.setattr(publishing, "write_pictures", lambda *_: signal.raise_signal(signal.SIGTERM))
        vp.solve(config, "broken")
    resumed = vp.solve(config, "broken", resume=True).result
    assert {key for key in whole if resumed[key] != whole[key]} == {"run_id", "train_seconds"}
    assert drawn[:1] == drawn[-1:]


def test_a_finished_solve_is_only_opened_and_its_run_is_completed(store, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(publishing, "log_numbers", interrupt)
        vp.solve(tiny(), "broken")
    first = vp.load("broken").result
    with monkeypatch.context() as patch:
        patch.setattr(running, "fit", lambda *_, **__: pytest.fail("it trained again"))
        resumed = vp.solve(tiny(), "broken", resume=True)
    assert resumed.result == first
    client = store.connect()
    assert_same(client, resumed, vp.solve(tiny(), "whole"))
    assert history(client, first["run_id"], "bound/upper") == [(4, first["bound"]["upper"])]
    assert {"result.json", "model"} <= {own.path for own in client.list_artifacts(first["run_id"])}

    Path("broken/solution.npz").write_bytes(b"half")
    vp.solve(tiny(), "broken", resume=True)
    assert vp.load("broken")(POINTS).tolist() == resumed(POINTS).tolist()


def test_epochs_that_never_reached_the_store_are_sent_again(store):
    with pytest.raises(KeyboardInterrupt):
        vp.solve(tiny(), callbacks=[During(3, lambda _: signal.raise_signal(signal.SIGINT))])
    with closing(sqlite3.connect(store.location)) as connection, connection:
        connection.execute("DELETE FROM metrics WHERE step > 0")
    assert_same(store.connect(), vp.solve(tiny(), resume=True), vp.solve(tiny()))


def test_a_finished_solve_goes_on_with_more_epochs(store):
    first = vp.solve(tiny(training={"max_epochs": 2}), "short").result
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        vp.solve(tiny(), "short", resume=True, callbacks=[During(3, interrupt)])
    assert vp.load("short").result == first
    longer = vp.load_config("short/config.yaml", {"training.max_epochs": 4})
    resumed = vp.solve(longer, "short", resume=True)
    assert_same(store.connect(), resumed, vp.solve(tiny(), "whole"))


def test_other_work_and_a_damaged_checkpoint_are_refused():
    first = vp.solve(tiny(), "out").result
    changes = {"problem": {"exact": "x^3"}, "model": {"width": 5}, "training": {"seed": 1}}
    for section, keys in changes.items():
        with pytest.raises(vp.InputError, match=f"different `{section}`"):
            vp.solve(tiny(**{section: keys}), "out", resume=True)
    Path("out/checkpoint.ckpt").write_bytes(b"half")
    with pytest.raises(vp.InputError, match="damaged"):
        vp.solve(tiny(), "out", resume=True)
    assert vp.load("out").result == first


def test_a_signal_that_a_library_swallows_still_counts():
    with pytest.raises(SystemExit, match="143"), interruptible(), suppress(SystemExit):
        signal.raise_signal(signal.SIGTERM)


def test_a_signal_in_a_finaliser_is_not_lost():
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    hook, went_on = sys.unraisablehook, False
    with pytest.raises(KeyboardInterrupt), interruptible():
        Finalised()
        for _ in range(3000):
            time.sleep(0.01)
        went_on = True
    assert not went_on
    assert sys.unraisablehook is hook
