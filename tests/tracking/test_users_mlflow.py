"""Runs go where the user's own MLflow settings say, and leave the user's own runs alone."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import mlflow
import pytest

import vpinn_lightning as vp
from tests.runs.tiny import all_runs, history, tiny
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.tracking.store import Store

pytestmark = pytest.mark.usefixtures("no_plots")

AUTOLOGGED = """
import mlflow, vpinn_lightning as vp
from lightning import Trainer

config = vp.load_config("rod", {"training.max_epochs": 1})
mlflow.set_tracking_uri("sqlite:///mlruns/mlflow.db")
mlflow.autolog()
vp.solve(config)
mlflow.pytorch.autolog(log_models=False)
with mlflow.start_run(run_name="mine"):
    vp.search(config, 1)
with mlflow.start_run(run_name="my trainer"):
    Trainer(max_epochs=1, logger=False).fit(vp.VPINN(config))
"""


@pytest.fixture(autouse=True)
def own_settings(isolated, monkeypatch):
    """Undo what a test sets through MLflow's global interface."""
    monkeypatch.setattr("mlflow.tracking.fluent._active_experiment_id", None)
    for name in ("MLFLOW_EXPERIMENT_ID", "MLFLOW_TRACKING_URI"):
        monkeypatch.setenv(name, "")  # This makes monkeypatch restore it.
        monkeypatch.delenv(name)
    yield
    mlflow.set_tracking_uri(None)


@pytest.fixture
def mlflows_own(store, empty_store):
    """Return a client of mlflow.db, which MLflow uses when no store is named. Ours exists too."""
    shutil.copy(empty_store.location, "mlflow.db")
    return Store(Path("mlflow.db").resolve()).connect()


def placed(client, run_id):
    """Return the name of a run's experiment, and the id of its parent."""
    run = client.get_run(run_id)
    return client.get_experiment(run.info.experiment_id).name, run.data.tags.get(
        "mlflow.parentRunId"
    )


def new_run(**options):
    with TrackedRun.start(name="n", **options) as run:
        return run.id


def test_each_way_to_choose_an_experiment_beats_those_before_it(client, monkeypatch):
    assert placed(client, new_run()) == ("vpinn", None)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", client.create_experiment("by id"))
    assert placed(client, new_run()) == ("by id", None)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "by name")
    assert placed(client, new_run()) == ("by name", None)
    mlflow.set_tracking_uri(Store.locate().uri)
    mlflow.set_experiment("by call")
    assert placed(client, new_run()) == ("by call", None)
    with mlflow.start_run(experiment_id=client.create_experiment("active")) as active:
        assert placed(client, new_run()) == ("active", active.info.run_id)
        ours = new_run(experiment="config")
        assert placed(client, ours) == ("config", active.info.run_id)
        assert placed(client, new_run(experiment="other", parent=ours)) == ("config", ours)


def test_a_run_nests_under_the_one_that_mlflow_run_began(client, monkeypatch):
    project = client.create_run("0").info.run_id
    monkeypatch.setenv("MLFLOW_RUN_ID", project)
    assert placed(client, new_run()) == ("Default", project)
    assert client.get_run(project).info.status == "RUNNING"


@pytest.mark.parametrize("unknown", ["99", "plate"])
def test_an_unknown_experiment_id_loses_no_run(client, monkeypatch, unknown):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", unknown)
    with pytest.warns(vp.VpinnWarning, match="Check MLFLOW_EXPERIMENT_ID"):
        assert placed(client, new_run()) == ("vpinn", None)


def test_an_experiment_in_mlflows_default_store_is_not_taken_for_one_of_ours(store, mlflows_own):
    ours = store.connect()
    assert ours.create_experiment("same id") == mlflow.set_experiment("mine").experiment_id
    assert placed(mlflows_own, new_run()) == ("mine", None)
    assert all_runs(ours) == []


def test_a_config_may_name_the_default_experiment():
    assert (tiny().tracking.experiment, tiny().tracking.named_experiment) == ("vpinn", None)
    assert tiny(tracking={"experiment": "vpinn"}).tracking.named_experiment == "vpinn"


def test_a_logged_config_has_the_experiment_that_was_used(client, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "mine")
    with TrackedRun.start(name="n") as run:
        run.log_params(tiny().plain())
    assert client.get_run(run.id).data.params["tracking.experiment"] == "mine"


def test_stored_work_stays_in_its_experiment(store, monkeypatch):
    client = store.connect()
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "first")
    config = tiny(training={"max_epochs": 1})
    run_id = vp.solve(config, "solved").result["run_id"]
    vp.search(config, 1, "study")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "second")
    assert vp.solve(config, "solved", resume=True).result["run_id"] == run_id
    vp.search(config, 2, "study")
    vp.solve("solved/config.yaml")
    assert vp.load_config("study/best.yaml").tracking.named_experiment == "first"
    assert [placed(client, run.info.run_id)[0] for run in all_runs(client)] == 5 * ["first"]
    assert client.get_experiment_by_name("second") is None


def test_a_solve_nests_under_the_active_run_and_is_resumed_there(store, mlflows_own):
    with mlflow.start_run() as active:
        before, environment = mlflows_own.get_run(active.info.run_id), dict(os.environ)
        run_id = vp.solve(tiny(training={"max_epochs": 1}), "out").result["run_id"]
        assert mlflow.active_run() is active and dict(os.environ) == environment
        assert mlflows_own.get_run(active.info.run_id).to_dictionary() == before.to_dictionary()
        assert mlflows_own.list_artifacts(active.info.run_id) == []
    vp.solve(tiny(training={"max_epochs": 2}), "out", resume=True)
    assert placed(mlflows_own, run_id) == ("Default", active.info.run_id)
    assert [step for step, _ in history(mlflows_own, run_id, "loss")] == [0, 1]
    assert all_runs(store.connect()) == []


def test_a_resumed_run_is_not_moved_under_the_active_one(store, mlflows_own):
    run_id = new_run()
    with mlflow.start_run():
        assert new_run(resume=run_id) == run_id
    assert placed(store.connect(), run_id) == ("vpinn", None)


@pytest.mark.long
def test_workers_follow_the_study_under_the_active_run(store, mlflows_own):
    mlflow.set_experiment("mine")
    with mlflow.start_run() as active:
        study = vp.search(tiny(training={"max_epochs": 1}), 2, workers=2)
    assert placed(mlflows_own, study["run_id"]) == ("mine", active.info.run_id)
    trials = [placed(mlflows_own, trial["run_id"]) for trial in study["trials"]]
    assert trials == 2 * [("mine", study["run_id"])]
    assert all_runs(store.connect()) == []


@pytest.mark.long
def test_autologging_skips_our_trainings_and_no_others(store):
    done = subprocess.run([sys.executable, "-c", AUTOLOGGED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    runs = all_runs(store.connect())
    assert {run.info.status for run in runs} == {"FINISHED"}
    ours = [run.data.tags["vpinn.command"] for run in runs if "vpinn.command" in run.data.tags]
    assert (sorted(ours), len(runs)) == (["search", "solve", "trial"], 5)
    params = {run.info.run_name: run.data.params for run in runs}
    assert (params["mine"], params["my trainer"]["epochs"]) == ({}, "1")
