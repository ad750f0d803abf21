"""A result is for the problem that was written, and a poor one is never called converged."""

import warnings

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.support import config
from vpinn_lightning.reporting.summary import summarize

pytestmark = pytest.mark.usefixtures("store", "no_plots")

WAVY = {"mesh": {"shape": "interval", "cells": 4}, "exact": "sin(20*x)"}


@pytest.mark.long
def test_tests_that_are_met_by_a_poor_answer_leave_it_unresolved_and_the_advice_mends_it():
    source = config(WAVY, 8, 2, 1, discretization__refine=0)
    with pytest.warns(vp.VpinnWarning, match=r"may be poor.*`vpinn adapt`"):
        result = vp.solve(source).result
    assert result["stop_reason"] == "unresolved" and result["estimate"] is None
    assert vp.adapt(source).result["bound"]["relative"] < 1e-2


def test_on_a_free_mesh_the_advice_is_a_tolerance_and_that_mends_it():
    with pytest.warns(vp.VpinnWarning, match=r"may be poor.*training\.tolerance"):
        assert vp.solve(config(WAVY, 8, 2, 1)).result["stop_reason"] == "unresolved"
    assert vp.solve(config(WAVY, 8, 2, 1, training__tolerance=1e-3)).result["tolerance_met"]


def test_a_poor_answer_that_a_budget_ended_names_that_budget():
    with pytest.warns(vp.VpinnWarning, match=r"may be poor.*training\.max_epochs"):
        result = vp.solve(config(WAVY, 3, 1, 4, training__max_epochs=1)).result
    assert result["stop_reason"] == "max_epochs"


def test_a_good_answer_and_a_loose_tolerance_that_was_asked_for_pass_in_silence():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The answer may be poor")
        assert (
            vp.solve(config(WAVY | {"exact": "sin(x)"}, 8, 2, 4)).result["stop_reason"]
            == "converged"
        )
        assert vp.solve(config(WAVY, 3, 1, 4, training__tolerance=0.5)).result["tolerance_met"]


@pytest.mark.parametrize("dim", [1, 2])
def test_with_no_bound_there_is_an_estimate_that_is_marked_as_one(dim):
    mesh = {"shape": ["interval", "square"][dim - 1], "cells": 4}
    problem = {"mesh": mesh, "reaction": -30, "exact": "sin(7*x)"}
    with pytest.warns(vp.VpinnWarning, match="coercive"):
        solution = vp.solve(config(problem, 3, 1, 2, training__max_epochs=2))
    result = solution.result
    assert result["bound"] is None
    assert result["estimate"]["error"] == pytest.approx(result["error"]["h1"], rel=0.2)
    assert "NOT guaranteed" in summarize(result, solution.folder)


def test_a_layer_thinner_than_a_cell_has_its_resistance():
    regions = [
        {"where": "x < 0.534035", "diffusion": 0.055},
        {"where": "x < 0.545465", "diffusion": 0.004},
    ]
    boundary = [{"group": "left", "neumann": 1}, {"group": "right", "dirichlet": 300}]
    mesh = {"shape": "interval", "bounds": [[0, 0.639445]]}
    problem = {"mesh": mesh, "diffusion": 0.107, "regions": regions, "boundary": boundary}
    solution = vp.solve(config(problem, 4, 1, "auto"))
    expected = 300 + 0.534035 / 0.055 + 0.01143 / 0.004 + 0.09398 / 0.107
    assert solution(np.zeros((1, 1))) == pytest.approx(expected, abs=1e-6)
    assert "from 8 to 10 cells" in summarize(solution.result, solution.folder)


@pytest.mark.exhaustive
@pytest.mark.long
def test_a_lens_that_cuts_through_cells_has_the_values_of_a_fitted_mesh():
    regions = [{"where": "0.1 < x < 0.3 and 0.2 < y < 0.25", "diffusion": 10}]
    boundary = [{"group": "left", "dirichlet": 100}, {"group": "right", "dirichlet": 50}]
    problem = {"mesh": {"shape": "square"}, "regions": regions, "boundary": boundary}
    solution = vp.solve({"problem": problem, "training": {"tolerance": 1e-3}})
    assert solution(np.array([[0.3, 0.225], [0.5, 0.5]])) == pytest.approx(
        [89.055, 75.7245], abs=2e-3
    )
    assert solution.result["fluxes"]["left"] == pytest.approx(51.609, abs=1e-3)


@pytest.mark.exhaustive
@pytest.mark.long
def test_a_micrometre_spot_is_found_and_solved():
    spot = "exp(-1e10*((x - 0.3137)^2 + (y - 0.4219)^2))"
    result = vp.solve({"problem": {"mesh": {"shape": "square"}, "exact": spot}}).result
    assert result["error"]["energy"] <= result["bound"]["upper"] < 1e-2 * np.sqrt(np.pi)


def test_a_resume_takes_the_latest_work_whether_its_mesh_was_cut_or_not():
    problem = WAVY | {"exact": None, "source": 1, "regions": [{"where": "x < 0.4", "diffusion": 2}]}
    source = config(problem, training__max_epochs=1)
    with pytest.warns(vp.VpinnWarning, match="uncut mesh"):
        vp.solve(vp.load_config(source, {"problem.cut_mesh": False}))
    with pytest.warns(vp.VpinnWarning, match="uncut mesh"):
        assert not vp.solve(source, resume=True).result["geometry"]["cut"]
    fresh = vp.solve(source)
    assert vp.solve(source, resume=True).folder == fresh.folder
