"""Every phase of a solve heeds `training.max_seconds`, on a clock that only the tests move."""

from types import SimpleNamespace

import meshio
import pytest

import vpinn_lightning as vp
from tests.runs.tiny import During, tiny
from vpinn_lightning import clock
from vpinn_lightning.adaptivity import model_selection as design
from vpinn_lightning.estimators import assessment
from vpinn_lightning.runs import job
from vpinn_lightning.runs import result_files as publishing
from vpinn_lightning.training.callbacks import early_stopping as stopping
from vpinn_lightning.training.callbacks import estimator as estimating

pytestmark = [
    pytest.mark.usefixtures("store", "no_plots"),
    pytest.mark.filterwarnings("ignore::vpinn_lightning.VpinnWarning"),
]

LAYER = {
    "problem": {"mesh": {"shape": "interval"}, "advection": [3000], "source": 1},
    "model": {"width": 4, "depth": 1},
    "training": {"max_seconds": 100, "max_epochs": 1},
}
"""Its model is chosen in several rounds."""
MEAN = {"mean": {"mean": {}}}


@pytest.fixture
def slow(monkeypatch):
    """Makes each call of a function take so many seconds, and returns the list of its calls."""
    now = [0.0]
    for module in (clock, stopping):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: now[0]))

    def delay(owner, name, seconds):
        calls, function = [], getattr(owner, name)

        def delayed(*arguments, **options):
            calls.append(arguments)
            now[0] += seconds(len(calls)) if callable(seconds) else seconds
            return function(*arguments, **options)

        monkeypatch.setattr(owner, name, delayed)
        return calls

    return delay


def test_a_late_start_makes_no_solve_to_choose_the_model(slow):
    slow(job, "discretize", 50)
    solves = slow(design, "solve_linearly", 0)
    result = vp.solve(LAYER).result
    assert (len(solves), result["epochs"]) == (0, 1)
    assert result["bound"] is not None


def test_a_round_of_that_choice_is_given_up_at_the_limit(slow):
    solves = slow(design, "solve_linearly", lambda call: 101 * (call == 3))
    result = vp.solve(LAYER).result
    assert (len(solves), len(result["design"])) == (3, 2)
    assert result["discretization"]["cells"] == result["design"][-1]["cells"]
    assert result["bound"] is not None


def test_no_epoch_begins_once_even_a_certificate_is_too_late(slow):
    slow(job, "discretize", 200)
    never = During(0, lambda _: pytest.fail("an epoch began"))
    result = vp.solve(LAYER, callbacks=[never]).result
    assert (result["stop_reason"], result["epochs"]) == ("max_seconds", 0)


def test_the_outputs_are_given_up_as_a_certificate_is(slow):
    slow(assessment, "part_fluxes", 200)
    result = vp.solve(vp.load_config(tiny(training={"max_seconds": 100}), {"outputs": MEAN})).result
    assert result["bound"] is not None
    assert "max_seconds" in result["outputs"]["mean"]["reason"]


def test_training_leaves_more_time_where_there_are_outputs(slow):
    slow(estimating.Estimator, "__call__", 5)
    plain = tiny(training={"max_seconds": 100})
    configs = plain, vp.load_config(plain, {"outputs": MEAN})
    assert [vp.solve(config).result["epochs"] for config in configs] == [4, 1]


def test_the_pictures_have_fewer_points_once_the_time_is_up(slow):
    slow(publishing, "save_solution", 10)
    for limit, pieces in ((100, 1200), (5, 600)):
        config = tiny(training={"max_seconds": limit, "max_epochs": 0})
        solution = vp.solve(vp.load_config(config, {"problem.mesh.cells": 600}))
        assert len(meshio.read(solution.folder / "solution.vtu").cells[0]) == pieces
