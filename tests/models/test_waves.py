from itertools import pairwise

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from tests.support import config, full_operator, trained, two_materials
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.optim.objective import Objective
from vpinn_lightning.policies import DISCRETIZATION


def with_random_waves(source):
    module = vp.VPINN(source)
    with torch.no_grad():
        module.model.waves.coefficients.normal_(generator=torch.Generator().manual_seed(0))
    return module


def h1_error(module):
    form = WeakForm(module.trial.discretization.problem, 12)
    return true_error(form, module.solution().field).h1


def stretched(dim):
    problem = two_materials(dim, cells=4)
    problem["mesh"]["bounds"] = [[0, 1], [3, 3.5], [-2, 0]][:dim]
    return problem


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("head", [0, 1])
def test_jets_are_those_of_the_formula_by_autograd(dim, head):
    model = with_random_waves(config(stretched(dim), 8, 2, 3)).model
    waves, own = model.waves, model.waves.heads == head
    points = torch.rand(7, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(1))

    def formula(x):
        angles = ((x - model.center) / model.radius - waves.origins[head]) * waves.frequencies[head]
        return torch.cos(waves.orders[own] * angles).prod(dim=1) @ waves.coefficients[own]

    gradients = torch.vmap(torch.func.grad(formula))(points)
    hessians = torch.vmap(torch.func.jacrev(torch.func.grad(formula)))(points)
    expected = torch.vstack(
        [torch.vmap(formula)(points), gradients.T, torch.einsum("nii->n", hessians)]
    )
    assert own.sum() > 1
    for order, channels in enumerate((1, 1 + dim, 2 + dim)):
        jet = model.input_jet(points, order)
        torch.testing.assert_close(waves.head_jet(jet, head), expected[:channels])
        if order < 2:
            summed = torch.tensordot(waves.coefficients[own], waves.features(jet, head), dims=1)
            torch.testing.assert_close(summed, expected[:channels])


@pytest.mark.parametrize("trial", ["blended", "distance", "interpolated"])
def test_the_loss_is_the_weak_residual_of_the_solution_with_its_waves(trial):
    problem = full_operator(2, 3, advection=[0, 0], boundary=[{"neumann": "exact"}])
    options = {"model__trial": trial, "model__singular_functions": False, "model__waves": 12}
    module = with_random_waves(config(problem, training__loss="euclidean", **options))
    discretization = module.trial.discretization
    expected = discretization.form.residual(discretization.space, module.solution().field)
    assert module.loss().item() == pytest.approx(expected @ expected, rel=1e-9)


def test_elimination_is_ridge_regression():
    module = vp.VPINN(config(two_materials(2), degree=3, model__waves=20))
    whole, elimination = module.residual, module.residual.assembly.elimination
    Objective(whole).settle()
    reduced = Objective(whole)
    rho, jacobian = reduced(), reduced.jacobian()
    slope = torch.autograd.grad(rho @ rho / 2, whole.parameters, allow_unused=True)
    assert reduced.settle() == module.loss()

    columns, rest = elimination.columns.numpy(), whole.without_features().detach().numpy()
    ridge = np.diag(elimination.ridge * np.linalg.norm(columns, axis=0))
    goal = np.append(rest, np.zeros(len(ridge)))
    best, least = np.linalg.lstsq(np.vstack([columns, ridge]), goal)[:2]
    assert 1e-6 < elimination.ridge < 1
    np.testing.assert_allclose(module.model.waves.coefficients.detach(), best, atol=1e-7)
    assert (rho @ rho).item() == pytest.approx(least[0], rel=1e-8)
    slope = torch.cat([part.flatten() for part in slope if part is not None])
    torch.testing.assert_close(-rho @ jacobian, slope, rtol=1e-7, atol=1e-12)


def test_the_error_falls_geometrically_with_the_order_of_the_waves():
    problem = {"mesh": {"shape": "square", "cells": 6}, "exact": "sin(5*x + 3*y^2) * exp(x*y)"}
    counts = [36, 81, 144, 225]
    errors = [
        h1_error(trained(config(problem, 1, 1, 5, model__waves=count), 1)) for count in counts
    ]
    assert all(fine < coarse / 8 for coarse, fine in pairwise(errors))
    assert errors[-1] < 1e-4


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_there_are_no_more_waves_than_the_tests_resolve(dim):
    module = vp.VPINN(config(full_operator(dim, 4), degree=3, model__waves=20_000))
    assert len(module.model.waves) == pytest.approx(
        12**dim / DISCRETIZATION.tests_per_wave, rel=0.1
    )


def test_waves_follow_the_cells_along_each_axis():
    problem = {"mesh": {"shape": "square", "cells": 4}, "regions": [{"where": "y > 0.75"}]}
    problem["regions"][0]["diffusion"] = 9
    waves = vp.VPINN(config(problem, degree=4, model__waves=1000)).model.waves
    tops = sorted((waves.orders[waves.heads == head].amax(dim=0) + 1).tolist() for head in (0, 1))
    assert tops == [[11, 3], [11, 9]]


def test_a_head_may_have_no_waves():
    problem = two_materials(2, cells=6)
    problem["regions"] = [{"where": "x > 0.84 and y < 0.1", "diffusion": 5}]
    del problem["exact"]
    module = trained(config(problem | {"source": 1}, degree=2, model__waves=6), 1)
    assert len(module.model.scale) == 2
    assert len(module.model.waves.heads.unique()) == 1
    assert vp.certify(module.config, module.solution()).relative < 0.5


@pytest.mark.parametrize(
    "overrides",
    [{"model.waves": 0}, {"model.trial": "distance"}, {"training.optimizer": "adam+lbfgs"}],
)
def test_auto_adds_none_to_other_methods(overrides):
    module = vp.VPINN(vp.load_config("tanh", overrides))
    assert module.model.waves is None
    assert module.trial.discretization.degree == 4


def test_auto_adds_none_to_a_users_network():
    assert vp.VPINN("tanh", torch.nn.Linear(2, 1)).model.waves is None


def test_units_and_origin_do_not_matter():
    def relative_error(origin, length, offset, scale):
        x, y = (f"(({axis} - {origin}) / {length})" for axis in "xy")
        mesh = {"shape": "square", "cells": 4, "bounds": [[origin, origin + length]] * 2}
        problem = {"mesh": mesh, "exact": f"{offset} + {scale} * sin(4*{x} + {y}^2)"}
        return h1_error(trained(config(problem, 8, 2, 4), 1)) / scale

    assert relative_error(50, 1e-2, 293, 1e-3) == pytest.approx(
        relative_error(0, 1, 0, 1), rel=0.05
    )
