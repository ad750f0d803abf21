"""The reference is the paper's text, cell by cell in monomials. It shares only the rule for q."""

from itertools import product

import numpy as np
import pytest
import skfem
import torch
from scipy.linalg import eigvalsh
from skfem.models import laplace

import vpinn_lightning as vp
from experiments.hard.cases import load
from tests.support import config, discretization_of, full_operator, torch_gradient
from vpinn_lightning.estimators.eta.estimator import Estimator, norm_equivalence_constant
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.optim.gauss_newton import GaussNewton

Q = 3
PROBLEM = {
    "mesh": {"shape": "square", "cells": 3, "bounds": [[0, 1], [0, 0.8]]},
    "diffusion": "2 + sin(x + 2*y)",
    "advection": ["1 + y", "exp(-x)"],
    "reaction": "1 + cos(x*y)",
    "source": "exp(x) * cos(2*y)",
}


def function(x):
    return torch.sin(2 * x[:, 0] + x[:, 1] ** 2) + x[:, 0] * torch.exp(x[:, 1])


def u(p):
    return function(torch.tensor(p)).numpy()


def flux(p):
    return (2 + np.sin(p[:, 0] + 2 * p[:, 1]))[:, None] * torch_gradient(function, p)


def transport(p):
    return (np.column_stack([1 + p[:, 1], np.exp(-p[:, 0])]) * torch_gradient(function, p)).sum(
        axis=1
    )


def reaction(p):
    return (1 + np.cos(p[:, 0] * p[:, 1])) * u(p)


def f(p):
    return np.exp(p[:, 0]) * np.cos(2 * p[:, 1])


T, W = np.polynomial.legendre.leggauss(10)
T, W = (T + 1) / 2, W / 2


class Cell:
    def __init__(self, corners):
        self.corners = corners
        self.h = max(np.linalg.norm(a - b) for a, b in product(corners, corners))
        self.area = abs(np.linalg.det(corners[1:] - corners[0])) / 2
        s, t = (grid.ravel() for grid in np.meshgrid(T, T))
        self.exact = (
            np.column_stack([1 - s, s * (1 - t), s * t]) @ corners,
            2 * self.area * s * np.outer(W, W).ravel(),
        )
        self.rule = gauss_rule(2, Q).barycentric @ corners, self.area * gauss_rule(2, Q).weights

    def pi(self, phi, k):
        powers = np.array([power for power in product(range(k + 1), repeat=2) if sum(power) <= k])
        nodes = np.column_stack([k - powers.sum(axis=1), powers]) / k @ self.corners

        def monomials(p):
            return (p[:, None] ** powers).prod(axis=2)

        coefficients = np.linalg.solve(monomials(nodes), phi(nodes))
        points, weights = self.exact
        shift = weights @ (phi(points) - monomials(points) @ coefficients) / self.area
        return lambda p: monomials(p) @ coefficients + shift

    def left(self, phi, k, rule):
        points, weights = rule
        return np.sqrt(
            weights
            @ ((phi(points) - self.pi(phi, k)(points)) ** 2).reshape(len(points), -1).sum(axis=1)
        )

    def oscillations(self, phi):
        discrete = self.h * self.left(phi, Q - 1, self.rule) + self.left(phi, Q, self.rule)
        return self.h * self.left(phi, Q - 1, self.exact), discrete

    def bulk(self):
        points, weights = self.exact
        projected = self.pi(flux, Q)
        divergence = sum(
            projected(points + 1e-20j * e)[:, i].imag / 1e-20 for i, e in enumerate(np.eye(2))
        )
        lower = self.pi(lambda p: f(p) - transport(p) - reaction(p), Q - 1)(points)
        return self.h * np.sqrt(weights @ (lower + divergence) ** 2)

    def residuals(self):
        points, weights = self.rule
        hats = np.linalg.inv(np.column_stack([self.corners, np.ones(3)]))
        values = np.column_stack([points, np.ones(len(points))]) @ hats
        scalar = f(points) - transport(points) - reaction(points)
        return weights @ (scalar[:, None] * values - flux(points) @ hats[:2])


@pytest.fixture(scope="module")
def reference():
    mesh = discretization_of(PROBLEM).mesh
    theirs = skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy())
    free = theirs.interior_nodes()
    stiffness = laplace.assemble(skfem.Basis(theirs, skfem.ElementTriP1())).toarray()
    c_h = eigvalsh(stiffness[free][:, free])[0] ** -0.5
    cells = [Cell(mesh.points[vertices]) for vertices in mesh.cells]
    r = np.zeros(len(mesh.points))
    np.add.at(r, mesh.cells, [cell.residuals() for cell in cells])
    r[theirs.boundary_nodes()] = 0

    terms = {"loss": c_h * np.linalg.norm(r[mesh.cells], axis=1)}
    terms["coef_1"] = [cell.left(flux, Q, cell.exact) for cell in cells]
    terms["coef_4"] = [cell.left(flux, Q, cell.rule) for cell in cells]
    for names, phi in (
        (("coef_2", "coef_5"), transport),
        (("coef_3", "coef_6"), reaction),
        (("rhs_1", "rhs_2"), f),
    ):
        terms |= zip(names, np.transpose([cell.oscillations(phi) for cell in cells]), strict=True)
    terms["res"] = np.array([cell.bulk() for cell in cells])
    for (a, b), pair in zip(mesh.points[theirs.facets.T], theirs.f2t.T, strict=True):
        if pair[1] >= 0:
            points, length = a + T[:, None] * (b - a), np.linalg.norm(b - a)
            one, other = (cells[number].pi(flux, Q)(points) for number in pair)
            jump = (one - other) @ [b[1] - a[1], a[0] - b[0]] / length
            terms["res"][pair] += np.sqrt([cells[number].h for number in pair]) * np.sqrt(
                length * W @ jump**2
            )
    return terms, c_h * np.linalg.norm(r)


@pytest.fixture(scope="module")
def estimate():
    return vp.estimate(config(PROBLEM, degree=1, discretization__quadrature=Q), function)


@pytest.mark.parametrize(
    "name", ["res", "loss", "rhs_1", "rhs_2", *(f"coef_{k}" for k in range(1, 7))]
)
def test_each_term_on_each_cell(name, estimate, reference):
    # The norm of an oscillation is not a polynomial integral, and our rule has order 8.
    tolerance = {"coef_1": 2e-2, "coef_2": 1e-3, "coef_3": 1e-3, "rhs_1": 1e-3}.get(name, 1e-4)
    assert np.min(reference[0][name]) >= 0 < np.max(reference[0][name])
    np.testing.assert_allclose(estimate.terms[name], reference[0][name], rtol=tolerance)


def test_the_totals(estimate, reference):
    terms, loss = reference
    assert estimate.loss == pytest.approx(loss, rel=1e-8)
    assert estimate.total == pytest.approx(np.linalg.norm(list(terms.values())), rel=1e-6)
    assert estimate.total == pytest.approx(np.linalg.norm(estimate.cells))
    assert estimate.sum == pytest.approx(estimate.res + loss + estimate.coef + estimate.rhs)


def test_c_h_on_a_uniform_square():
    discretization = discretization_of({"mesh": {"shape": "square", "cells": 20}}, degree=1)
    assert norm_equivalence_constant(discretization) == pytest.approx(
        (8 * np.sin(np.pi / 40) ** 2) ** -0.5
    )


def exact(x):
    y = 2 * x[:, 1] + x[:, 2:].sum(dim=1) if x.shape[1] > 1 else 3 * x[:, 0]
    return torch.exp(x[:, 0]) * torch.sin(y) + (x[:, 0] * x[:, 1] if x.shape[1] > 1 else 0)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("degree", "precision"), [(1, 3), (2, 4)])
def test_eta_of_the_exact_solution_falls_at_order_four_with_a_robin_side(dim, degree, precision):
    totals = [
        vp.estimate(
            config(full_operator(dim, cells), degree=degree, discretization__quadrature=precision),
            exact,
        ).total
        for cells in (3, 6)
    ]
    assert np.log2(totals[0] / totals[1]) == pytest.approx(4, abs=0.45)


def test_a_violated_neumann_condition_is_a_jump():
    problem = {
        "mesh": {"shape": "square", "cells": 4},
        "boundary": [{"group": "left", "dirichlet": 0}, {"group": "right", "neumann": 3}],
    }
    found = vp.estimate(config(problem, degree=1), lambda x: x[:, 0])
    assert found.res == pytest.approx(np.sqrt(4 * (2**0.5 / 4) * (3 - 1) ** 2 / 4))


def test_cells_are_the_users_even_when_the_tests_are_on_a_finer_mesh():
    found = vp.estimate({"problem": PROBLEM}, function)
    assert found.cells.shape == (18,)
    assert found.total == pytest.approx(np.linalg.norm(found.cells))


@pytest.mark.filterwarnings("ignore:.*form a slit")
def test_data_whose_slope_rounding_loses_at_a_vertex_leave_no_floor_under_eta():
    # Beside (1, 0), sqrt(x^2 + y^2) - x is rounded to zero, and the data's slope becomes 0 / 0.
    module = vp.VPINN(load("slit"))
    GaussNewton([module.residual], steps=0, linear_start=True).step()
    estimator, field = Estimator(module.trial.discretization), module.solution().field
    assert estimator(field).total < 100 * true_error(estimator.fine, field).h1 < 1e-2
