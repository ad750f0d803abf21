"""The logged model, the datasets, the source and the system metrics of a run."""

import time

import mlflow
import pytest

import vpinn_lightning as vp
from tests.runs.tiny import POINTS, During, history, tiny

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_solution_is_a_logged_model_with_its_metrics_and_can_be_registered(store):
    solution = vp.solve(tiny(), "a")
    vp.solve(tiny(), "a", resume=True)
    client, result = store.connect(), solution.result
    run = client.get_run(result["run_id"])
    (model,) = client.search_logged_models([run.info.experiment_id])
    assert (model.source_run_id, model.status, model.params["model.width"]) == (
        run.info.run_id,
        "READY",
        "6",
    )
    assert {each.key: each.value for each in model.metrics}["bound/relative"] == result["bound"][
        "relative"
    ]
    assert len(history(client, run.info.run_id, "final/eta")) == 1
    assert run.data.tags["mlflow.source.type"] == "LOCAL" and run.data.tags["mlflow.source.name"]
    mlflow.set_tracking_uri(client.tracking_uri)
    try:
        mlflow.register_model(f"models:/{model.model_id}", "bar")
        predicted = mlflow.pyfunc.load_model("models:/bar/1").predict(POINTS)
    finally:
        mlflow.set_tracking_uri(None)
    assert predicted.tolist() == solution(POINTS).tolist()


def test_the_mesh_and_the_measurements_are_datasets(store):
    run = store.connect().get_run(vp.solve("fin").result["run_id"])
    inputs = {each.tags[0].value: each.dataset for each in run.inputs.dataset_inputs}
    assert inputs["measurements"].name == "fin.csv" and '"cells": 8' in inputs["mesh"].profile


def test_system_metrics_are_logged_if_mlflows_variable_asks(store, monkeypatch):
    monkeypatch.setenv("MLFLOW_ENABLE_SYSTEM_METRICS_LOGGING", "true")
    monkeypatch.setenv("MLFLOW_SYSTEM_METRICS_SAMPLING_INTERVAL", "0.1")
    solution = vp.solve(tiny(), callbacks=[During(0, lambda _: time.sleep(0.5))])
    metrics = store.connect().get_run(solution.result["run_id"]).data.metrics
    assert metrics["system/system_memory_usage_megabytes"] > 0


def test_the_model_of_a_continued_run_is_its_latest(store):
    for epochs in (1, 3, 2, 4):
        config = tiny(model={"waves": 0}, training={"max_epochs": epochs})
        solution = vp.solve(config, "a", resume=True)
    mlflow.set_tracking_uri(store.connect().tracking_uri)
    try:
        predicted = mlflow.pyfunc.load_model(f"runs:/{solution.result['run_id']}/model").predict(
            POINTS
        )
    finally:
        mlflow.set_tracking_uri(None)
    assert predicted.tolist() == solution(POINTS).tolist()


def test_a_dataset_that_another_run_adds_at_the_same_moment_is_still_logged(store, monkeypatch):
    log_inputs, calls = mlflow.MlflowClient.log_inputs, []

    def clashing(*arguments):
        calls.append(arguments)
        if len(calls) == 1:
            raise mlflow.MlflowException("UNIQUE constraint failed: datasets.name")
        log_inputs(*arguments)

    monkeypatch.setattr(mlflow.MlflowClient, "log_inputs", clashing)
    run = store.connect().get_run(vp.solve(tiny(), "a").result["run_id"])
    assert len(calls) == 2 and run.inputs.dataset_inputs
