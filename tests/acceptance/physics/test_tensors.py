"""Diffusion that is a symmetric tensor."""

import numpy as np
import pytest
import skfem
import torch
from skfem.helpers import dot, grad, mul

import vpinn_lightning as vp
from tests.acceptance.physics.checks import (
    EXACT_FLUX,
    SQUARE,
    check,
    check_foreign,
    exact_at,
    flux,
    point,
)
from tests.acceptance.physics.meshes import LEFT, irregular, rotation
from tests.support import config, finite_difference, points_in, problem_of, trained
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.insertion import with_vertex_at
from vpinn_lightning.mesh.refine import bisect

SHEARED = [[2, 1], [1, 3]]
CUBE = {"shape": "cube", "cells": 1}


def fibres(ratio):
    matrix = rotation(0.5) @ np.diag([1, 1 / ratio]) @ rotation(0.5).T
    return ((matrix + matrix.T) / 2).tolist()


def test_a_variable_tensor_against_scikit_fem():
    mesh = skfem.MeshTri().refined(4)
    basis = skfem.Basis(mesh, skfem.ElementTriP4())
    x, y = np.asarray(basis.global_coordinates())
    mu = np.array([[2 + y, x], [x, 3 + 0 * x]])
    matrix = skfem.BilinearForm(lambda u, v, _: dot(mul(mu, grad(u)), grad(v))).assemble(basis)
    load = skfem.LinearForm(lambda v, _: 10 * v).assemble(basis)
    values = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))
    theirs = (basis.probes(np.array([[0.5], [0.5]])) @ values).item()
    problem = {"mesh": SQUARE, "diffusion": [["2 + y", "x"], ["x", 3]], "source": 10}
    check(problem, (point(0.5, 0.5), theirs), width=1e-3)


@pytest.mark.long
def test_a_tensor_beside_a_scalar():
    problem = {
        "mesh": irregular(),
        "diffusion": SHEARED,
        "source": 0,
        "exact": "y",
        "regions": [{"where": "x > 0.5", "diffusion": 5, "exact": "y + (x - 0.5) / 5"}],
    }
    check(problem, (flux(LEFT), -1))


@pytest.mark.long
def test_oblique_fibres_with_a_ratio_of_1e5():
    problem = {
        "mesh": irregular(),
        "diffusion": fibres(1e5),
        "exact": "exp(x) * sin(2*y)",
        "boundary": [{"group": LEFT, "dirichlet": "exact"}, EXACT_FLUX],
    }
    check(problem, exact_at(problem, 0.3, 0.3), width=1e-3)


def test_a_point_is_inserted_with_few_cells_however_stretched_the_tensor():
    mesh = problem_of({"mesh": irregular(), "diffusion": fibres(1e3)}).mesh
    finer = with_vertex_at(mesh, np.array([0.3, 0.3])).mesh
    assert len(finer) < 200 and len(finer.frames) == len(finer)


def test_bisection_makes_cells_thin_across_the_weak_direction():
    mesh = problem_of({"mesh": SQUARE, "diffusion": [1, 1e-4]}).mesh
    mesh = bisect(mesh, np.ones(len(mesh), dtype=bool), 6).mesh
    along, across = np.median(np.ptp(mesh.points[mesh.cells], axis=1), axis=0)
    assert along >= 4 * across


def test_the_singular_function_of_a_corner_follows_the_tensor():
    problem = {
        "mesh": {"shape": "lshape", "cells": 2},
        "diffusion": [4, 1],
        "source": 0,
        "exact": "(x^2/4 + y^2)^(1/3) * cos(2/3 * atan2(-x/2 - y, y - x/2))",
    }
    assert check(problem, steps=8)[1].relative < 1e-4


def test_the_exponent_at_a_corner_is_that_of_the_stretched_angle():
    mesh = irregular(hole=lambda x, y: (x > 0.5) & (y > 0.5))
    problem = problem_of({"mesh": mesh, "diffusion": SHEARED})
    inverse = np.linalg.inv(SHEARED)
    opening = 2 * np.pi - np.arccos(inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1]))
    assert list(problem.singular_exponents.values()) == pytest.approx([np.pi / opening])


@pytest.mark.parametrize("activation", ["tanh", "sin", "sigmoid", "silu", "gelu", "softplus"])
@pytest.mark.parametrize("mesh", [SQUARE, CUBE], ids=["2D", "3D"])
def test_hessian_jets_against_autograd(mesh, activation):
    dim = 2 if mesh is SQUARE else 3
    problem = {"mesh": mesh | {"bounds": [[1, 3], [0, 0.5], [-1, 0]][:dim]}, "source": 1}
    model = vp.VPINN(config(problem, model__activation=activation, model__waves=8)).model
    torch.manual_seed(0)
    for weights in model.parameters():
        torch.nn.init.normal_(weights, std=0.7)
    points = torch.rand(5, dim, dtype=torch.float64)

    def value(at):
        return model.derivatives.head_jet(model.input_jet(at[None], 0), 0)[0, 0]

    ours = model.derivatives.head_jet(model.input_jet(points, 3), 0)[1 + dim :].T.detach()
    theirs = torch.stack([torch.autograd.functional.hessian(value, at) for at in points])
    assert ours.numpy() == pytest.approx(theirs.flatten(1).numpy(), rel=1e-9, abs=1e-11)


def test_the_hessian_of_a_whole_model_is_the_slope_of_its_gradient():
    mesh = irregular(hole=lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.25)
    solution = trained(config({"mesh": mesh, "diffusion": SHEARED, "source": 1}), 1).solution()
    assert len(solution.core.singular)
    points, cells = points_in(solution.mesh, 20)
    slopes = finite_difference(lambda at: solution.core(at, cells).gradient, points)
    hessian = solution.core(points, cells, curvature="hessian").hessian
    assert hessian == pytest.approx(slopes, abs=1e-6 * np.abs(slopes).max())


def test_a_foreign_function():
    # The error is x y, whose energy is the integral of 2 y^2 + 2 x y + 3 x^2.
    problem = {"mesh": SQUARE, "diffusion": SHEARED, "exact": "x^2", "source": -4}
    error = (2 / 3 + 1 / 2 + 1) ** 0.5
    check_foreign(problem, lambda p: p[:, 0] ** 2 + p.prod(dim=1), error)


@pytest.mark.parametrize(
    ("mesh", "diffusion", "message"),
    [
        (SQUARE, [[2, 1], [0, 2]], "must be symmetric"),
        (SQUARE, [[2, "x"], ["y", 2]], "must be symmetric"),
        (SQUARE, [[1, 2], [2, 1]], "positive definite.* eigenvalue -1"),
        (SQUARE, [1, "x - 0.5"], "positive definite"),
        (SQUARE, [["-1 - x", 0.1], [0.1, -1]], "positive definite"),
        (SQUARE, [["1 + x", 1], [1, -5]], "positive definite"),
        (SQUARE, [[1, "2*exp(-1e4*(x - 0.3)^2)"], ["2*exp(-1e4*(x - 0.3)^2)", 1]], "definite"),
        (CUBE, [["1 + x/10", 0, 0], [0, -5, 0.1], [0, 0.1, -5]], "positive definite"),
        (CUBE, [["5 + x", 0.1, 0], [0.1, 5, 0], [0, 0, -10]], "positive definite"),
        (SQUARE, [1, 2, 3], "2 rows of 2 entries"),
        (SQUARE, [[1, 0], [0]], "2 rows of 2 entries"),
    ],
)
def test_refusals(mesh, diffusion, message):
    with pytest.raises(InputError, match=message):
        problem_of({"mesh": mesh, "diffusion": diffusion})
