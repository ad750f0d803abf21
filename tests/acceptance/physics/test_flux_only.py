"""Problems that give only fluxes, and whose solution is the one with mean zero."""

import re

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from tests.acceptance.physics.checks import (
    EXACT_FLUX,
    REVOLVED,
    SQUARE,
    check,
    check_foreign,
    exact_at,
    point,
)
from tests.acceptance.physics.meshes import irregular
from tests.support import config, problem_of, trained
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.reporting.display import display

INSULATED = {"mesh": SQUARE, "boundary": [{"neumann": 0}]}
DRIFT = INSULATED | {"mesh": {"shape": "interval"}, "advection": 2}
inflow_is_expected = pytest.mark.filterwarnings("ignore:alpha . beta.n/2 is negative")


def test_a_tiny_domain_off_the_origin():
    problem = {
        "mesh": irregular(matrix=1e-6 * np.eye(2), shift=[1e-3, 0]),
        "exact": "cos(pi * (x - 1e-3) * 1e6) * exp(y * 1e6)",
        "boundary": [EXACT_FLUX],
    }
    check(problem, exact_at(problem, 1e-3, 3e-7))


def test_the_mean_is_zero_and_has_an_interval():
    problem = INSULATED | {"point_sources": [point(0, 0), point(1, 1) | {"strength": -1}]}
    check(problem, ({"mean": {}}, 0), (point(1, 0), 0), width=1e-4)


def test_an_exact_solution_counts_up_to_a_constant():
    shifted, centred = (
        {"mesh": SQUARE, "exact": exact, "boundary": [EXACT_FLUX]}
        for exact in ("x^2 + 5", "x^2 - 1/3")
    )
    field = vp.VPINN(config(shifted, discretization__refine=0)).solution().field
    first, second = (true_error(WeakForm(problem_of(own), 8), field) for own in (shifted, centred))
    assert first.l2 == pytest.approx(second.l2)
    shown = display(problem_of(shifted), field, 2)
    assert shown.exact == pytest.approx(shown.points[:, 0] ** 2 - 1 / 3)


@pytest.mark.long
def test_a_foreign_function_with_another_mean():
    problem = INSULATED | {"source": "pi^2 * cos(pi*x)"}
    found = check_foreign(
        problem, lambda p: torch.cos(np.pi * p[:, 0]) + p[:, 1] + 7, 1, (point(0, 0), 1)
    )
    assert found.outputs["q0"]["own_value"] == pytest.approx(8)


@inflow_is_expected
def test_advection_balances_against_the_null_vector_of_the_adjoint():
    # That vector is exp(-2 x), and without it the data would not balance.
    solution = trained(config(DRIFT | {"source": "exp(2*x) * (x - 0.5)"}), 10).solution()
    x = np.linspace(0, 1, 9)
    true = np.exp(2 * x) * (2 * x - x**2 - 1) / 4 + (np.e**2 - 5) / 16
    assert solution(x) == pytest.approx(true, abs=1e-4)


@inflow_is_expected
@pytest.mark.parametrize(
    ("problem", "imbalance"),
    [
        (INSULATED | {"source": 2, "boundary": [{"group": "top", "neumann": -0.5}]}, 1.5),
        (INSULATED | {"source": "cos(pi*x) + 1e-5"}, 1e-5),
        (INSULATED | {"source": "exp(-1e5 * ((x - 0.3)^2 + (y - 0.4)^2))"}, np.pi * 1e-5),
        (INSULATED | {"point_sources": [point(0.3, 0.4) | {"strength": -2}]}, -2),
        (INSULATED | {"source": 1} | REVOLVED, np.pi),
        (INSULATED | {"source": 3, "boundary": [{"periodic": ["left", "right"]}]}, 3),
        (DRIFT | {"source": "x - 0.5"}, -1 / (np.e**2 - 1)),
    ],
)
def test_data_that_do_not_balance_are_refused_with_the_imbalance(problem, imbalance):
    for attempt in (vp.VPINN, lambda own: vp.certify(own, lambda p: p[:, 0])):
        with pytest.raises(InputError, match="do not balance") as refusal:
            attempt(config(problem))
        said = float(re.search(r"add up to (\S+)", str(refusal.value))[1])
        assert said == pytest.approx(imbalance, rel=0.02)


@pytest.mark.parametrize(
    "change",
    [
        {"reaction": "max(0, 1e-5 - (x - 0.33)^2 - (y - 0.41)^2)"},
        {"boundary": [{"robin": {"coefficient": "max(0, 0.002 - abs(y - 0.41))"}}]},
    ],
)
def test_a_narrow_patch_that_absorbs_fixes_the_constant(change):
    assert not problem_of(INSULATED | change).is_floating


def test_a_reaction_that_vanishes_on_the_domain_does_not():
    assert problem_of(INSULATED | {"reaction": "max(0, x - 2)"}).is_floating


def test_two_floating_parts_are_refused():
    mesh = irregular(hole=lambda x, y: (x > 0.25) & (x < 0.5))
    with pytest.raises(InputError, match="disconnected part"):
        problem_of(INSULATED | {"mesh": mesh})
