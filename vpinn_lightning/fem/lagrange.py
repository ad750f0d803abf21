"""Continuous piecewise polynomials of any degree on a simplex mesh."""

import atexit
from dataclasses import dataclass
from functools import cache, cached_property
from math import comb
from typing import Any

import basix
import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.quadrature import SIMPLICES, Block, chunks
from vpinn_lightning.mesh.topology import Mesh, local_entities


@cache
def _element(dim: int, degree: int) -> Any:
    """Equispaced nodes up to cubics. Beyond, those lose digits, and Lobatto nodes take over."""
    variant = basix.LagrangeVariant.equispaced if degree <= 3 else basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, SIMPLICES[dim], degree, variant)


# Basix complains at exit of any element that is still alive.
atexit.register(_element.cache_clear)


@cache
def lagrange_nodes(dim: int, degree: int) -> Array:
    """In barycentric coordinates, with exact zeros on the facets."""
    points = _element(dim, degree).points
    nodes = np.column_stack([1 - points.sum(axis=1), points])
    return np.where(np.abs(nodes) < 1e-12, 0.0, nodes)


def lagrange_basis(degree: int, barycentric: Array) -> Array:
    """Values, then reference derivatives, (1 + d, ..., basis functions) at points (..., d + 1)."""
    dim = barycentric.shape[-1] - 1
    points = np.ascontiguousarray(barycentric[..., 1:].reshape(-1, dim))
    return _element(dim, degree).tabulate(1, points).reshape(dim + 1, *barycentric.shape[:-1], -1)


def orthonormal_basis(degree: int, barycentric: Array) -> Array:
    """(points, polynomials), orthonormal in the mean over the simplex. The first is 1."""
    dim = barycentric.shape[1] - 1
    if dim == 0:
        return np.ones((len(barycentric), 1))
    points = np.ascontiguousarray(barycentric[:, 1:])
    table = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, SIMPLICES[dim], degree, points
    )
    return np.asarray(table).T / np.asarray(table)[0, 0]


def count_dofs(mesh: Mesh, degree: int) -> int:
    sizes = range(1, min(degree, mesh.dim + 1) + 1)
    return sum(len(mesh.entities(size)[0]) * comb(degree - 1, size - 1) for size in sizes)


@dataclass(frozen=True, eq=False)
class LagrangeSpace:
    """The vertices' degrees of freedom come first, and have the vertices' numbers."""

    mesh: Mesh
    degree: int

    @cached_property
    def size(self) -> int:
        return count_dofs(self.mesh, self.degree)

    @property
    def nodes(self) -> Array:
        return lagrange_nodes(self.mesh.dim, self.degree)

    @cached_property
    def dofs(self) -> Indices:
        """(cells, nodes)."""
        mesh = self.mesh
        dofs = np.empty((len(mesh), len(self.nodes)), dtype=np.int64)
        supports = [tuple(np.flatnonzero(node)) for node in self.nodes]
        first = 0
        for size in range(1, min(self.degree, mesh.dim + 1) + 1):
            entities, numbers = mesh.entities(size)
            each = comb(self.degree - 1, size - 1)
            for place, entity in enumerate(local_entities(mesh.dim, size)):
                local = [node for node, support in enumerate(supports) if support == entity]
                dofs[:, local] = first + numbers[:, place, None] * each + np.arange(each)
            first += len(entities) * each
        return dofs

    @cached_property
    def points(self) -> Array:
        """The node of each degree of freedom, placed by the vertices of its own edge or face."""
        points = np.empty((self.size, self.mesh.dim))
        for node, dofs in zip(self.nodes, self.dofs.T, strict=True):
            points[dofs] = self.mesh.place(self.mesh.cells[:, node > 0], node[None, node > 0])[:, 0]
        return points

    def facet_dofs(self, facets: Indices) -> Indices:
        """(facets, nodes on a facet)."""
        cells, sides = (array[facets] for array in self.mesh.facet_sides)
        local = np.array([np.flatnonzero(column == 0) for column in self.nodes.T])
        return self.dofs[cells[:, None], local[sides]]

    def off_facets(self, facets: Indices) -> Mask:
        free = np.ones(self.size, dtype=bool)
        free[self.facet_dofs(facets)] = False
        return free

    def basis(self, block: Block) -> Array:
        """Value and gradient of every basis function, (n, q, nodes, 1 + d)."""
        table = lagrange_basis(self.degree, block.barycentric)
        gradients = np.einsum(
            "aqi,nad->nqid",
            table[1:],
            self.mesh.barycentric_gradients[block.cells, 1:],
            optimize=True,
        )
        values = np.broadcast_to(table[0, :, :, None], (*gradients.shape[:3], 1))
        return np.concatenate([values, gradients], axis=-1)

    def sample(self, coefficients: Array, block: Block) -> Sample:
        table = lagrange_basis(self.degree, block.barycentric)
        jet = coefficients[self.dofs[block.cells]] @ table.swapaxes(1, 2)
        inverse = self.mesh.barycentric_gradients[block.cells, 1:]
        return Sample(jet[0], np.moveaxis(jet[1:], 0, -1) @ inverse)

    def test(self, block: Block, scalar: Array, vector: Array | None = None) -> Array:
        """The integral of  scalar v + vector . grad v  over the block, for every basis function."""
        table = lagrange_basis(self.degree, block.barycentric)
        local = (block.weights * scalar) @ table[0]
        if vector is not None:
            inverse = self.mesh.barycentric_gradients[block.cells, 1:]
            pulled = inverse @ (block.weights[..., None] * vector).swapaxes(1, 2)
            local += pulled.reshape(len(local), -1) @ table[1:].reshape(-1, local.shape[1])
        return np.bincount(self.dofs[block.cells].ravel(), local.ravel(), self.size)

    def interpolate(self, field: Field) -> "Polynomial":
        """Of a continuous field."""
        coefficients = np.empty(self.size)
        for cells in chunks(np.arange(len(self.mesh)), len(self.nodes)):
            points = self.mesh.place(self.mesh.cells[cells], self.nodes)
            coefficients[self.dofs[cells]] = field(points, cells).value
        return Polynomial(self, coefficients)

    def assemble(self, local: Array) -> sparse.csr_array:
        """From cell matrices (cells, nodes, nodes)."""
        rows, columns = np.broadcast_arrays(*(self.dofs.astype(np.int32)[at] for at in _OUTER))
        entries = local.ravel(), (rows.ravel(), columns.ravel())
        return sparse.coo_array(entries, shape=(self.size, self.size)).tocsr()

    def embedding(self) -> sparse.csr_array:
        """From the vertex values of a P1 function to its coefficients here."""
        _, first = np.unique(self.dofs, return_index=True)
        cells, nodes = np.divmod(first, len(self.nodes))
        rows = np.arange(self.size).repeat(self.mesh.dim + 1)
        entries = self.nodes[nodes].ravel(), (rows, self.mesh.cells[cells].ravel())
        matrix = sparse.csr_array(entries, shape=(self.size, len(self.mesh.points)))
        matrix.eliminate_zeros()
        return matrix


_OUTER = np.s_[:, :, None], np.s_[:, None, :]


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A member of a Lagrange space, as a field."""

    space: LagrangeSpace
    coefficients: Array

    def __call__(self, points: Array, cells: Indices, *, curvature: bool = False) -> Sample:
        mesh = self.space.mesh
        barycentric = mesh.barycentric(points, cells)
        local = self.coefficients[self.space.dofs[cells]]
        jet = np.empty((mesh.dim + 1, *points.shape[:2]))
        # Rules repeat from cell to cell, and then one table serves them all.
        if np.abs(barycentric - barycentric[:1]).max(initial=0) < 1e-13:
            jet[:] = local @ lagrange_basis(self.space.degree, barycentric[0]).swapaxes(1, 2)
        else:
            jet[:] = (lagrange_basis(self.space.degree, barycentric) @ local[..., None])[..., 0]
        return Sample(jet[0], np.moveaxis(jet[1:], 0, -1) @ mesh.barycentric_gradients[cells, 1:])
