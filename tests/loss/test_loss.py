import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import vpinn_lightning as vp
from tests.support import config, full_operator, two_materials
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.loss.loss import loss_of
from vpinn_lightning.loss.ranks import ALONE, Ranks
from vpinn_lightning.models.perceptron import ACTIVATIONS, MLP

LSHAPE = {"mesh": {"shape": "lshape", "cells": 1}, "source": 1, "diffusion": "2 + x"}


def shaken(module):
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for weights in module.parameters():
            weights += 0.3 * torch.randn(weights.shape, generator=generator, dtype=weights.dtype)
    return module


def assert_jacobian_is_autograds(residual):
    rho = residual()
    rows = torch.autograd.grad(
        -rho,
        residual.parameters,
        torch.eye(len(rho)).double(),
        is_grads_batched=True,
        allow_unused=True,
    )
    expected = torch.cat([part.flatten(1) for part in rows if part is not None], dim=1)
    torch.testing.assert_close(residual.jacobian(), expected, rtol=1e-9, atol=1e-11)
    system = residual.linear_system()
    design, data = system[:, :-1], residual.less_features(system[:, -1])
    linear = parameters_to_vector(residual.parameters)[expected.shape[1] - residual.linear_count :]
    torch.testing.assert_close(data - design @ linear, rho, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("trial", ["blended", "distance", "interpolated"])
@pytest.mark.parametrize("problem", [full_operator, two_materials])
def test_jacobian_in_every_space(dim, trial, problem):
    degree = 1 if trial == "interpolated" else 2
    source = config(
        problem(dim), 3, 2, degree, model__trial=trial, discretization__refine=int(degree == 1)
    )
    assert_jacobian_is_autograds(shaken(vp.VPINN(source)).residual)


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(("depth", "degree", "loss"), [(1, 4, "dual"), (3, 1, "euclidean")])
def test_jacobian_with_every_activation_and_singular_functions(activation, depth, degree, loss):
    source = config(LSHAPE, 4, depth, degree, model__activation=activation, training__loss=loss)
    assert_jacobian_is_autograds(shaken(vp.VPINN(source)).residual)


def test_jacobian_of_a_users_module():
    network = nn.Sequential(nn.Linear(2, 4), nn.Softsign(), nn.Linear(4, 1))
    assert_jacobian_is_autograds(shaken(vp.VPINN(config(full_operator(2)), network)).residual)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_jets_are_the_derivatives_of_torchs_own_activation(activation):
    plain = {"sin": torch.sin}.get(activation) or getattr(nn.functional, activation)
    network = MLP(3, 5, 2, 1, activation)
    points = torch.rand(7, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    network.initialize(points, torch.Generator().manual_seed(0))

    def function(x):
        for layer in list(network.layers)[:-1]:
            x = plain(layer[:, :-1] @ x + layer[:, -1])
        return network.layers[-1][0, :-1] @ x + network.layers[-1][0, -1]

    seeds = torch.cat(
        [points.T[:, None], torch.eye(3, 4).double()[..., None].expand(3, 4, 7)], dim=1
    )
    for point, jet in zip(points, network.head_jet(seeds, 0).T, strict=True):
        gradient = torch.autograd.functional.jacobian(function, point)
        laplacian = torch.autograd.functional.hessian(function, point).trace()
        torch.testing.assert_close(
            jet, torch.tensor([function(point).item(), *gradient, laplacian], dtype=jet.dtype)
        )


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("trial", ["distance", "interpolated"])
def test_both_losses_are_norms_of_the_weak_residual(dim, trial):
    source = config(full_operator(dim), degree=1, model__trial=trial, discretization__refine=1)
    module = shaken(vp.VPINN(source))
    discretization = module.trial.discretization
    form = WeakForm(discretization.problem, discretization.precision)
    r = form.residual(discretization.space, module.solution().field)[discretization.free]
    energy = discretization.space.assemble(form.energy(discretization.space)).toarray()[
        discretization.free
    ][:, discretization.free]
    for loss, expected in ("euclidean", r @ r), ("dual", r @ np.linalg.solve(energy, r)):
        found = loss_of(module.trial, module.model, loss)().square().sum().item()
        assert found == pytest.approx(expected, rel=1e-9)


def test_a_loss_in_inference_mode_leaves_the_residual_differentiable():
    module = vp.VPINN(config(full_operator(2)))
    with torch.inference_mode():
        module.loss()
    module.residual().square().sum().backward()
    assert module.model.network.layers[0].grad.any()


def test_a_rough_jacobian_is_right_to_single_precision_on_any_number_of_ranks():
    residual = vp.VPINN(config(full_operator(2, 8), model__waves=0)).residual
    exact, rough = (residual.share_of_jacobian(ALONE, is_rough=each) for each in (False, True))
    assert 1e-9 < (rough - exact).norm() / exact.norm() < 1e-5
    shares = sum(residual.share_of_jacobian(Ranks(rank, 2), is_rough=True) for rank in (0, 1))
    assert (shares - rough).norm() < 1e-12 * exact.norm()
