"""A plot that fails gives a warning, and the result is whole."""

import json
import os
from pathlib import Path

import pytest
from optuna.importance import PedAnovaImportanceEvaluator

import vpinn_lightning as vp
from tests.runs.tiny import POINTS, all_runs, tiny

SOLVE_PLOTS = {"solution.png", "indicators.png", "training.png"}
SEARCH_PLOTS = {"history.png", "width_depth.png", "importances.png", "estimator_vs_error.png"}

# Python imports this file as it starts, so it reaches the workers.
SITECUSTOMIZE = """
from matplotlib.figure import Figure
Figure.savefig = lambda *arguments, **options: 1 / 0
"""


def fail(*args, **kwargs):
    raise RuntimeError("no\nfonts")


@pytest.mark.parametrize(
    ("command", "result", "plots"),
    [
        (vp.solve, "result.json", set()),
        (vp.adapt, "adapt.json", {"adapt.png", "meshes.png"}),
        (lambda config, out: vp.search(config, 1, out), "search.json", SEARCH_PLOTS),
        (
            lambda config, out: vp.convergence(config, [2, 4], out),
            "convergence.json",
            {"convergence.png"},
        ),
    ],
    ids=["solve", "adapt", "search", "convergence"],
)
def test_every_plot_of_a_command_may_fail(store, monkeypatch, command, result, plots):
    monkeypatch.setattr("matplotlib.figure.Figure.add_subplot", fail)
    with pytest.warns(vp.VpinnWarning) as warnings:
        command(tiny(), "out")
    ending = " was not drawn (RuntimeError: no fonts). The result is whole."
    assert {str(each.message) for each in warnings} == {
        name + ending for name in SOLVE_PLOTS | plots
    }
    client, run_id = store.connect(), json.loads(Path("out", result).read_text())["run_id"]
    assert result in [artifact.path for artifact in client.list_artifacts(run_id)]
    assert {run.info.status for run in all_runs(client)} == {"FINISHED"}
    solution = vp.load(next(Path("out").rglob("result.json")).parent)
    assert solution(POINTS).shape == (len(POINTS),)


def test_a_failed_plot_leaves_no_older_or_partial_picture(store, no_plots, monkeypatch):
    def fail_halfway(figure, path, **options):
        path.touch()
        if "training" in path.name:
            fail()

    vp.solve(tiny(training={"max_epochs": 1}), "out")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail_halfway)
    with pytest.warns(vp.VpinnWarning, match="training.png was not drawn"):
        vp.solve(tiny(), "out", resume=True)
    assert {path.name for path in Path("out").glob("*.png")} == SOLVE_PLOTS - {"training.png"}


def test_importances_that_fail_cost_no_trial(store, no_plots, monkeypatch):
    monkeypatch.setattr(PedAnovaImportanceEvaluator, "evaluate", fail)
    with pytest.warns(vp.VpinnWarning, match="importances are left out"):
        study = vp.search(tiny(training={"max_epochs": 1}), 3, "out")
    assert (len(study["trials"]), study["importances"]) == (3, {})
    assert vp.load_config("out/best.yaml").model.width == study["best"]["params"]["width"]


@pytest.mark.long
def test_a_worker_tells_of_a_failed_plot(store, no_plots, monkeypatch, capfd):
    Path("sitecustomize.py").write_text(SITECUSTOMIZE)
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()), prepend=os.pathsep)
    study = vp.search(tiny(training={"max_epochs": 1}), 1, workers=2)
    assert [trial["state"] for trial in study["trials"]] == ["COMPLETE"]
    assert "warning: a trial's solution.png was not drawn" in capfd.readouterr().err
