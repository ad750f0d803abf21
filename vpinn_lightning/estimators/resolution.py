"""Are the residual's integrals resolved? Two different rules must see the same functional."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import comb

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.estimators.functional import Density
from vpinn_lightning.estimators.projection import project
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.quadrature import cell_rule
from vpinn_lightning.mesh.topology import Mesh

SPIKE = 8
"""One rule that sees this many times the other's oscillation has met the tail of something."""


def poincare_constants(mesh: Mesh) -> Array:
    """|v - its mean| <= h / pi |grad v| on a convex cell (Payne and Weinberger; Bebendorf)."""
    return mesh.diameters / np.pi


def trace_constants(mesh: Mesh) -> Array:
    """The same with the norm on a facet at the left, (cells, d + 1).

    The divergence theorem for w^2 (x - the opposite vertex) gives
    |w|_F^2 <= |F| / |K| (|w|^2 + 2 h / d |w| |grad w|).
    """
    factor = 1 / np.pi**2 + 2 / (mesh.dim * np.pi)
    return mesh.diameters[:, None] * np.sqrt(factor * mesh.facet_areas / mesh.volumes[:, None])


@dataclass(frozen=True)
class Moments:
    """A residual as one rule sees it, scaled so that Euclidean norms bound it on |grad v| = 1.

    Each array has orthonormal coefficients along its last axis, and the norm of what they leave.
    """

    cells: Array
    """Of r and of each component of G, (cells, 1 + d, coefficients + 1)."""
    facets: Array
    """Of j, (cells, d + 1, coefficients + 1)."""
    on_p1: Array

    @classmethod
    def of(cls, densities: Iterable[Density], form: WeakForm, degree: int) -> "Moments":
        mesh = form.problem.mesh
        rule, p1 = cell_rule(mesh.dim - 1, form.precision, form.parts), LagrangeSpace(mesh, 1)
        cells = np.zeros((len(mesh), 1 + mesh.dim, comb(degree + mesh.dim, degree) + 1))
        jumps, on_p1 = np.zeros((len(mesh.facets), len(rule.weights))), np.zeros(p1.size)
        for it in densities:
            block = it.block
            on_p1 += p1.test(block, it.scalar, it.vector)
            if it.vector is None:
                np.add.at(jumps, mesh.cell_facets[block.cells, block.side], it.scalar)
            else:
                values = np.concatenate([it.scalar[:, None], it.vector.mT], axis=1)
                cells[block.cells] = _with_rest(
                    *project(degree, block.rule, values), block.rule.weights
                )
        cells *= np.sqrt(mesh.volumes)[:, None, None]
        cells[:, 0] *= poincare_constants(mesh)[:, None]
        facets = _with_rest(*project(degree, rule, jumps), rule.weights)[mesh.cell_facets]
        return cls(
            cells, facets * (trace_constants(mesh) * np.sqrt(mesh.facet_areas))[..., None], on_p1
        )

    def distance(self, other: "Moments") -> Array:
        """By cell."""
        inside = np.linalg.norm(self.cells - other.cells, axis=(1, 2))
        return inside + np.linalg.norm(self.facets - other.facets, axis=(1, 2)) / 2

    def spikes(self, other: "Moments", floor: Array) -> Mask:
        """The cells where only one rule sees an oscillation, however faint, above `floor`."""
        seen = np.array([np.linalg.norm(it.cells[..., -1], axis=1) for it in (self, other)])
        return seen.max(axis=0) > SPIKE * seen.min(axis=0) + floor


def _with_rest(coefficients: Array, rest: Array, weights: Array) -> Array:
    return np.concatenate([coefficients, np.sqrt(rest**2 @ weights)[..., None]], axis=-1)
