"""Projections on polynomials, cell by cell, as matrices on the reference simplex."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.lagrange import lagrange_basis, lagrange_nodes, orthonormal_basis
from vpinn_lightning.fem.quadrature import Rule


def project(degree: int, rule: Rule, values: Array) -> tuple[Array, Array]:
    """The L2 projection of values (..., q): its coefficients, and the values that it leaves."""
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

    @staticmethod
    @cache
    def of(dim: int, degree: int, singular: bool) -> "Interpolant":
        inset = 0.1 if singular else 1e-10
        nodes = lagrange_nodes(dim, degree) * (1 - inset) + inset / (dim + 1)
        return Interpolant(degree, nodes, np.linalg.inv(lagrange_basis(degree, nodes)[0]))

    def coefficients(self, at_nodes: Array, at_points: Array, rule: Rule) -> Array:
        """In the Lagrange basis, from values (..., nodes) and (..., the rule's points)."""
        coefficients = at_nodes @ self.inverse.T
        means = rule.weights @ self.table(rule.barycentric)[0].T
        return coefficients + (at_points @ rule.weights - coefficients @ means)[..., None]

    def table(self, barycentric: Array) -> Array:
        """Takes coefficients to values, then reference derivatives: (1 + d, basis, points)."""
        return lagrange_basis(self.degree, barycentric).swapaxes(1, 2)
