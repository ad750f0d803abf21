"""Networks with known shapes among their inputs, against autograd and dense linear algebra."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.model_selection import ModelSelection
from vpinn_lightning.estimators.eta.estimator import Estimator
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.loss.ranks import ALONE
from vpinn_lightning.models.derivatives import jet_by_autograd
from vpinn_lightning.models.inputs import DerivedInputs, InputShape, ShapeKind, shape_table
from vpinn_lightning.optim.block_least_squares import BlockSystem

INCLUSION = {
    "mesh": {"shape": "square", "cells": 4},
    "source": 1,
    "regions": [{"where": "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25", "diffusion": 10}],
}


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_jets_of_every_shape_are_those_of_autograd(dim, order):
    random, zero = np.random.default_rng(dim), np.zeros(dim)
    matrix = 3 * random.standard_normal((dim, dim))
    shapes = [
        InputShape(ShapeKind.LINEAR, zero, matrix),
        InputShape(ShapeKind.LAYER, zero - 1, np.abs(matrix[:1])),
        InputShape(ShapeKind.FOCUS, zero + 0.1, matrix),
        InputShape(ShapeKind.FOCUS, zero, matrix, 0.5),
        *[InputShape(ShapeKind.EDGE, zero, matrix, 2 / 3, (-1, 0.5))] * (dim == 3),
    ]
    inputs = DerivedInputs(shape_table([shapes], zero, zero + 1), dim)
    points = torch.tensor(random.uniform(-1, 1, (20, dim)))
    inputs.scale_to(points)
    jet = points.new_zeros(dim, (1 + dim, 2 + dim, 1 + dim + dim**2)[order - 1], len(points))
    jet[:, 0], jet[:, 1 : 1 + dim] = points.T, torch.eye(dim)[..., None]
    for number, ours in enumerate(inputs(jet)):
        expected = jet_by_autograd(
            lambda x, number=number: inputs.at(x)[:, number] + 0 * x[:, 0] ** 2, jet
        )
        torch.testing.assert_close(ours, expected.detach(), rtol=1e-9, atol=1e-9)


@pytest.fixture(scope="module")
def in_parts():
    config = vp.load_config({"problem": INCLUSION, "model": {"width": 4, "depth": 2, "waves": 0}})
    level = ModelSelection(1e-3, 10_000, False, print).choose(Level.of(config))
    assert len(level.module.model.scale) == 8
    return level


def dense(matrix):
    identity = torch.eye(matrix.width + matrix.border.shape[1], dtype=torch.float64)
    return matrix @ identity


def test_the_blocks_are_the_jacobian_of_the_residuals(in_parts):
    loss = in_parts.module.residual
    blocks = loss.blocks(ALONE, linear=False)
    torch.testing.assert_close(dense(blocks), loss.jacobian())
    torch.testing.assert_close(dense(loss.blocks(ALONE, linear=True)), loss.linear_system()[:, :-1])
    weights = torch.tensor(np.random.default_rng(0).standard_normal(len(blocks.border)))
    gradient = torch.cat(
        [part.flatten() for part in torch.autograd.grad(weights @ loss(), loss.parameters)]
    )
    torch.testing.assert_close(-weights @ dense(blocks), gradient)
    assert max(len(block.rows) for block in blocks.blocks) < len(blocks.border) / 2


@pytest.mark.parametrize("damping", [1e-2, 1e-8])
def test_a_step_by_blocks_is_that_of_dense_least_squares(in_parts, damping):
    loss = in_parts.module.residual
    blocks, rho = loss.blocks(ALONE, linear=False), loss().detach()
    system, matrix = BlockSystem(blocks), dense(blocks)
    assert system.factorize(damping)
    ridge = damping**0.5 * torch.eye(matrix.shape[1], dtype=torch.float64)
    expected = torch.linalg.lstsq(
        torch.cat([matrix, ridge]), torch.cat([rho, 0 * ridge[0]])
    ).solution
    assert (system.solve(rho) - expected).norm() < 1e-5 * expected.norm()


def test_growing_keeps_the_function(in_parts):
    level = replace(in_parts, module=copy.deepcopy(in_parts.module))
    grown, points = (
        level.grown(level.config, np.ones(len(level.tests.mesh)), 1),
        np.random.default_rng(0).random((30, 2)),
    )
    assert grown.module.model.count_weights() > level.module.model.count_weights()
    np.testing.assert_allclose(
        grown.module.solution()(points), level.module.solution()(points), atol=1e-13
    )


def test_eta_has_the_true_residuals_where_the_parts_of_one_material_meet(in_parts):
    """The singular functions, which it integrates by parts, differ between the two sides."""
    level = in_parts.continued(in_parts.config)
    module = level.module
    module.model.amplitudes.data += 1
    field, tests = module.solution().field, level.tests
    direct = tests.constrained.gather(WeakForm(tests.problem, 24).residual(tests.space, field))
    estimator = Estimator(tests)
    assert estimator(field).loss == pytest.approx(estimator.c_h * np.linalg.norm(direct), rel=0.02)
