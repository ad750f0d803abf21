import pytest

import vpinn_lightning as vp
from experiments.bounds import PROBLEMS, WITH_NEURONS, states, variants_for
from tests.support import config, full_operator, trained
from vpinn_lightning.estimators.bounds.certification import certify_solution
from vpinn_lightning.estimators.bounds.energy_bounds import bracket
from vpinn_lightning.estimators.correction import corrected
from vpinn_lightning.estimators.residual_equation import ResidualEquation
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.policies import CERTIFICATE, RESOURCES

ENRICHED = ("junctions of materials, and a slit", WITH_NEURONS, "thin layers")
CASES = [(kind, name) for kind in PROBLEMS if kind not in ENRICHED for name in PROBLEMS[kind]]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*form a slit")
@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind in ENRICHED for name in PROBLEMS[kind]]
)
def test_the_bounds_hold_with_junctions_local_neurons_and_layers(kind, name):
    found = states(PROBLEMS[kind][name], "blended", 20, (0, 6), neurons=kind == WITH_NEURONS)
    assert all(0 <= state.lower <= 1 <= state.upper < float("inf") for state in found)


@pytest.mark.long
@pytest.mark.parametrize(("number", "case"), list(enumerate(CASES)), ids=lambda value: str(value))
def test_a_seeded_part_of_the_study(number, case):
    kind, name = case
    variants = variants_for(PROBLEMS[kind][name])
    trial, _ = variants[(number + 1) % len(variants)]
    lowest, highest = (0.8, 1.2) if kind == "smooth, symmetric" else (0.5, 2)
    if name == "step":  # its error falls below the margin for the limits of its data at the jump
        lowest, highest = 0, 100
    for state in states(PROBLEMS[kind][name], trial, seed=10 + number, steps=(0, 6)):
        assert lowest <= state.lower <= 1 <= state.upper <= highest


def error_and_bounds(module, solution=None):
    problem, solution = module.trial.discretization.problem, solution or module.solution()
    return true_error(WeakForm(problem, 14), solution.field).energy, certify_solution(
        problem, solution
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("advection", [True, False])
def test_equilibration_alone_bounds_the_error(dim, advection):
    """With degree 1 the finite elements find little, so the flux has to carry the bound."""
    problem = full_operator(dim, 4, **({} if advection else {"advection": 0}))
    module = trained(config(problem, degree=1), 6)
    problem, field = module.trial.discretization.problem, module.solution().field
    found = bracket(ResidualEquation(WeakForm(problem, 4), LagrangeSpace(problem.mesh, 1), field))
    error = true_error(WeakForm(problem, 14), field).energy
    assert found.lower < 0.7 * error < error <= found.upper <= 4 * error


def test_an_unconverged_iterative_solve_only_loosens_the_bounds(tune):
    tune(RESOURCES, direct_unknowns={2: 0}, most_iterations=1)
    error, found = error_and_bounds(trained(config(full_operator(2, 4, advection=0)), 4))
    assert found.lower <= error <= found.upper <= 2 * error


def test_advection_that_jumps_between_regions():
    problem = full_operator(2, 4, regions=[{"where": "x > 0.5", "advection": [0.2, 1]}])
    error, found = error_and_bounds(trained(config(problem), 4))
    assert 0.8 * error <= found.lower <= error <= found.upper <= 1.2 * error


@pytest.mark.parametrize("trial", ["blended", "interpolated"])
def test_the_correction_lowers_the_error_and_keeps_the_bounds(trial):
    module = trained(config(full_operator(2, 4), 3, 1, 1, model__trial=trial), 2)
    before, _ = error_and_bounds(module)
    solution = corrected(module.trial.discretization.problem, module.solution())
    error, found = error_and_bounds(module, solution)
    assert found.lower <= error <= found.upper < before / 20


def test_data_that_cannot_be_integrated_get_no_bound(tune):
    tune(CERTIFICATE, spare_cells={2: 0})
    problem = {"mesh": {"shape": "square", "cells": 2}, "source": "1e4 * sin(400*x*y)"}
    module = vp.VPINN(config(problem, model__trial="distance"))
    found = certify_solution(module.trial.discretization.problem, module.solution())
    assert "not resolved" in found.reason
    assert found.numbers() is None


def test_a_constant_solution_is_bounded_by_rounding():
    module = trained(config({"mesh": {"shape": "square", "cells": 2}, "exact": 293.15}), 5)
    error, found = error_and_bounds(module)
    assert found.lower <= error <= found.upper < 1e-8
