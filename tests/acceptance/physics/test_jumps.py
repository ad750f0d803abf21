"""Dirichlet data that jump, where a multiple of the angle is carried exactly."""

import numpy as np
import pytest
import torch
from scipy.special import j1, jn_zeros

import vpinn_lightning as vp
from tests.acceptance.physics.checks import (
    EXACT,
    REVOLVED,
    SQUARE,
    check,
    check_foreign,
    flux,
    point,
)
from tests.acceptance.physics.meshes import BOTTOM, HOLE, INNER, TOP, irregular, rotation
from tests.support import config, problem_of
from vpinn_lightning.errors import VpinnWarning

LID = [{"group": TOP, "dirichlet": 1}, {"dirichlet": 0}]
CORNER = {
    "mesh": SQUARE,
    "exact": "atan2(y, x)",
    "source": 0,
    "boundary": [
        {"group": "left", "dirichlet": "pi/2"},
        {"group": "bottom", "dirichlet": 0},
        EXACT,
    ],
}


@pytest.mark.long
def test_a_hot_lid_turned_and_moved():
    matrix, shift = 30 * rotation(2.5), [100, -3]
    problem = {"mesh": irregular(matrix=matrix, shift=shift), "boundary": LID}
    odd = np.arange(1, 30, 2)
    through_bottom = -(8 / (np.pi * odd * np.sinh(np.pi * odd))).sum()
    check(problem, ({"mean": {}}, 0.25), (flux(BOTTOM), through_bottom))


@pytest.mark.long
def test_a_hot_lid_on_a_cylinder():
    zeros = jn_zeros(0, 30)
    central = (1 / (zeros * j1(zeros) * np.cosh(zeros / 2))).sum()
    check({"mesh": irregular(), "boundary": LID} | REVOLVED, (point(0, 0.5), central))


def test_a_jump_inside_a_facet_under_a_tensor():
    problem = {
        "mesh": irregular(cells=2),
        "diffusion": [[2, 1], [1, 3]],
        "exact": "atan2(sqrt(5)*y, 3*(x - 0.3) - y)",
        "source": 0,
        "boundary": [{"group": BOTTOM, "dirichlet": "pi * (1 - sign(x - 0.3)) / 2"}, EXACT],
    }
    check(problem, steps=0)


@pytest.mark.long
def test_jumps_on_the_rim_of_a_hole():
    mesh = irregular(hole=lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.25)
    upper = {"group": HOLE, "where": "y > 0.5", "dirichlet": 1}
    boundary = [upper, {"group": HOLE, "dirichlet": -1}, {"dirichlet": 0}]
    check({"mesh": mesh, "boundary": boundary}, (point(0.1, 0.5), 0), width=1e-3)


def test_a_foreign_function_with_the_angle_is_certified():
    check_foreign(CORNER, lambda p: torch.atan2(p[:, 1], p[:, 0]) + p[:, 1], 1)


def test_one_without_it_gets_the_reason():
    with pytest.warns(VpinnWarning, match=r"lacks the jump of the Dirichlet data at \(0, 0\)"):
        assert vp.certify({"problem": CORNER}, lambda p: p[:, 1] - p[:, 0]).upper == np.inf


@pytest.mark.parametrize("trial", ["distance", "interpolated"])
def test_the_other_trial_spaces_say_that_they_get_no_bound(trial):
    with pytest.warns(VpinnWarning, match="only the `blended` space"):
        module = vp.VPINN(config(CORNER, model__trial=trial))
    assert module.trial.discretization.problem.failed_assumptions


@pytest.mark.parametrize("kind", ["two materials", "an electrode at a wall", "space"])
def test_a_jump_with_no_closed_form_gets_no_bound(kind):
    if kind == "two materials":
        problem = {"regions": [{"where": "x > y", "diffusion": 5}], "mesh": irregular()}
    elif kind == "space":
        problem = {"mesh": irregular(3, 2)}
    else:
        boundary = [{"group": INNER, "dirichlet": 1}, {"dirichlet": 0}]
        problem = {"mesh": irregular(inner=lambda x, y: x == 0.5), "boundary": boundary}
    with pytest.warns(VpinnWarning, match="infinite energy: there will be no error bound"):
        built = problem_of({"boundary": LID} | problem)
    assert built.failed_assumptions and not built.carried_jumps
