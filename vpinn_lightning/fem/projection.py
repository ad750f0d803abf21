"""Projections on polynomials, cell by cell, as matrices on the reference simplex."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.lagrange import lagrange_basis, lagrange_nodes, orthonormal_basis
from vpinn_lightning.mesh.gauss_rules import Rule
from vpinn_lightning.policies import DISCRETIZATION


def project(degree: int, rule: Rule, values: Array) -> tuple[Array, Array]:
    """Project values (..., q) in L2, and return the coefficients and the values that are left."""
    basis = orthonormal_basis(degree, rule.barycentric)
    coefficients = (values * rule.weights) @ basis
    return coefficients, values - coefficients @ basis.T


@dataclass(frozen=True)
class Interpolant:
    """The paper's projection (section 4): interpolate, then add the constant that keeps the mean.

    The nodes are drawn in from the cell's boundary by a hair, so that data which jump between
    cells are taken from the right side, and by a tenth where the function has a pole on it.
    """

    degree: int
    nodes: Array
    inverse: Array
    """The matrix that takes values at the nodes to coefficients in the Lagrange basis."""

    @staticmethod
    @cache
    def of(dim: int, degree: int, singular: bool) -> "Interpolant":
        """Return the interpolant for a cell, which is `singular` if it has a pole at a vertex."""
        policy = DISCRETIZATION
        inset = policy.singular_interpolation_inset if singular else policy.interpolation_inset
        nodes = lagrange_nodes(dim, degree) * (1 - inset) + inset / (dim + 1)
        return Interpolant(degree, nodes, np.linalg.inv(lagrange_basis(degree, nodes)[0]))

    def coefficients(self, at_nodes: Array, at_points: Array, rule: Rule) -> Array:
        """Return the projection's coefficients, from values at the nodes and at a rule's points."""
        coefficients = at_nodes @ self.inverse.T
        means = rule.weights @ self.table(rule.barycentric)[0].T
        return coefficients + (at_points @ rule.weights - coefficients @ means)[..., None]

    def table(self, barycentric: Array) -> Array:
        """Return the basis' values and reference derivatives at points, (1 + d, basis, points)."""
        return lagrange_basis(self.degree, barycentric).swapaxes(1, 2)
