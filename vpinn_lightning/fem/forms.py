"""The weak form by quadrature:

    a(u, v) = integral of  mu grad u . grad v + (beta . grad u + sigma u) v,  plus  alpha u v
    F(v)    = integral of  f v,  plus  g v                        on Neumann and Robin facets.

The energy product is the symmetric part of a.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.lagrange import LagrangeSpace, lagrange_basis
from vpinn_lightning.fem.quadrature import Block, cell_blocks, cell_rule, facet_blocks
from vpinn_lightning.problem.model import Coefficients, Problem


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...d,...d->...", a, b)


def residual_density(it: Coefficients, u: Sample) -> tuple[Array, Array]:
    """What multiplies v, and grad v, in F(v) - a(u, v)."""
    scalar = it.source - dot(it.advection, u.gradient) - it.reaction * u.value
    return scalar, -it.diffusion[..., None] * u.gradient


def energy_density(it: Coefficients, u: Sample) -> Array:
    return it.diffusion * dot(u.gradient, u.gradient) + it.absorption * u.value**2


class WeakForm:
    """With rules of one precision, graded at the problem's singular vertices."""

    def __init__(self, problem: Problem, precision: int, parts: int = 1) -> None:
        self.problem, self.precision, self.parts = problem, precision, parts

    @cached_property
    def terms(self) -> list[tuple[Block, Coefficients]]:
        return list(self.stream())

    @property
    def facet_terms(self) -> list[tuple[Block, Coefficients]]:
        """They follow those of the cells."""
        return [term for term in self.terms if term[0].side is not None]

    def stream(self, *, graded_facets: bool = False) -> Iterator[tuple[Block, Coefficients]]:
        """The terms one at a time, for a rule too large to keep."""
        problem, mesh = self.problem, self.problem.mesh
        for block in cell_blocks(mesh, self.precision, problem.singular_vertices, self.parts):
            yield block, problem.coefficients(block.points, block.cells)
        rule = cell_rule(
            mesh.dim - 1, self.precision, self.parts, tuple(range(mesh.dim * graded_facets))
        )
        for block in facet_blocks(mesh, problem.facets_with_terms, rule):
            assert block.side is not None
            yield block, problem.facet_coefficients(block.points, block.cells, block.side)

    def sample(self, field: Field) -> list[Sample]:
        return [field(block.points, block.cells) for block, _ in self.terms]

    def load(self, space: LagrangeSpace) -> Array:
        """F(v) for every basis function."""
        return np.sum([space.test(block, it.source) for block, it in self.terms], axis=0)

    def residual(self, space: LagrangeSpace, field: Field) -> Array:
        """F(v) - a(field, v) for every basis function."""
        total = np.zeros(space.size)
        for block, it in self.terms:
            total += space.test(block, *residual_density(it, field(block.points, block.cells)))
        return total

    def operator(self, space: LagrangeSpace) -> Array:
        """The cell matrices of a, (cells, test, trial)."""
        return cell_matrices(space, iter(self.terms))

    def energy(self, space: LagrangeSpace) -> Array:
        """The cell matrices of the energy product, made definite where a is not coercive."""
        symmetric = (
            (block, replace(it, advection=0 * it.advection, reaction=np.abs(it.absorption)))
            for block, it in self.terms
        )
        return cell_matrices(space, symmetric)


def cell_matrices(space: LagrangeSpace, terms: Iterator[tuple[Block, Coefficients]]) -> Array:
    """Geometry and coefficients make one factor and the reference basis the other."""
    mesh, count = space.mesh, len(space.nodes)
    matrices = np.zeros((len(mesh), count, count))
    for block, it in terms:
        table = lagrange_basis(space.degree, block.barycentric)
        inverse = mesh.barycentric_gradients[block.cells, 1:]
        # weights[n, a, b, q] multiplies derivative a of the test and b of the trial function.
        weights = np.zeros((len(block.cells), mesh.dim + 1, mesh.dim + 1, table.shape[1]))
        weights[:, 0, 0] = it.reaction
        weights[:, 0, 1:] = inverse @ it.advection.swapaxes(1, 2)
        weights[:, 1:, 1:] = (inverse @ inverse.swapaxes(1, 2))[..., None] * it.diffusion[
            :, None, None
        ]
        weights *= block.weights[:, None, None]
        for a, b in np.argwhere(weights.any(axis=(0, 3))):
            products = (table[a, :, :, None] * table[b, :, None, :]).reshape(table.shape[1], -1)
            matrices[block.cells] += (weights[:, a, b] @ products).reshape(-1, count, count)
    return matrices
