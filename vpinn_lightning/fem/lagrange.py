"""Continuous piecewise polynomials of any degree on a simplex mesh."""

import atexit
import copy
from dataclasses import dataclass
from functools import cache, cached_property
from math import comb
from typing import Any

import basix
import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.quadrature import Block, chunks
from vpinn_lightning.mesh.gauss_rules import SIMPLICES
from vpinn_lightning.mesh.seams import orbits, translation
from vpinn_lightning.mesh.topology import Mesh, local_entities
from vpinn_lightning.problem.laws.linear import Curvature

SAME_POINT = 1e-13
"""Barycentric coordinates that differ by less than this differ by rounding alone."""


@cache
def _element(dim: int, degree: int) -> Any:
    """Return Basix's element. Past cubics equispaced nodes lose digits, so it has Lobatto's."""
    variant = basix.LagrangeVariant.equispaced if degree <= 3 else basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, SIMPLICES[dim], degree, variant)


# Basix complains at exit of any element that is still alive.
atexit.register(_element.cache_clear)


@cache
def lagrange_nodes(dim: int, degree: int) -> Array:
    """Return the element's nodes in barycentric coordinates, with exact zeros on the facets."""
    points = _element(dim, degree).points
    nodes = np.column_stack([1 - points.sum(axis=1), points])
    return np.where(np.abs(nodes) < 10 * SAME_POINT, 0.0, nodes)


def lagrange_basis(degree: int, barycentric: Array) -> Array:
    """Return the basis at barycentric points (..., d + 1), as (1 + d, ..., basis functions).

    The first axis has the values, and then the derivatives in reference coordinates.
    """
    dim = barycentric.shape[-1] - 1
    points = np.ascontiguousarray(barycentric[..., 1:].reshape(-1, dim))
    return _element(dim, degree).tabulate(1, points).reshape(dim + 1, *barycentric.shape[:-1], -1)


def orthonormal_basis(degree: int, barycentric: Array) -> Array:
    """Return (points, polynomials) that are orthonormal in the mean, of which the first is 1."""
    dim = barycentric.shape[1] - 1
    if dim == 0:
        return np.ones((len(barycentric), 1))
    points = np.ascontiguousarray(barycentric[:, 1:])
    table = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, SIMPLICES[dim], degree, points
    )
    return np.asarray(table).T / np.asarray(table)[0, 0]


def count_dofs(mesh: Mesh, degree: int) -> int:
    """Return the dimension of a Lagrange space, without building it."""
    sizes = range(1, min(degree, mesh.dim + 1) + 1)
    return sum(len(mesh.entities(size)[0]) * comb(degree - 1, size - 1) for size in sizes)


@dataclass(frozen=True, eq=False)
class LagrangeSpace:
    """The continuous piecewise polynomials of one degree, in their nodal basis.

    The vertices' degrees of freedom come first, and have the vertices' numbers.
    """

    mesh: Mesh
    degree: int

    @cached_property
    def size(self) -> int:
        """The number of degrees of freedom."""
        return count_dofs(self.mesh, self.degree)

    @property
    def nodes(self) -> Array:
        """The nodes of one cell, in barycentric coordinates."""
        return lagrange_nodes(self.mesh.dim, self.degree)

    @cached_property
    def dofs(self) -> Indices:
        """The degree of freedom at each node of each cell, (cells, nodes)."""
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
            faces = self.mesh.parts_of_cells(self.mesh.cells[:, node > 0], slice(None))
            points[dofs] = faces.place(node[None, node > 0])[:, 0]
        return points

    def facet_dofs(self, facets: Indices) -> Indices:
        """Return the degrees of freedom on some facets, (facets, nodes on a facet)."""
        cells, sides = (array[facets] for array in self.mesh.facet_sides)
        local = np.array([np.flatnonzero(column == 0) for column in self.nodes.T])
        return self.dofs[cells[:, None], local[sides]]

    @property
    def coupled_dofs(self) -> Indices:
        """The degrees of freedom of each cell, with those of the cells beyond any joints it has."""
        mesh = self.mesh
        if mesh.joints is None:
            return self.dofs
        across = mesh.across_joints[mesh.cell_facets]
        beyond = np.where(across >= 0, mesh.facet_sides[0][across], np.arange(len(mesh))[:, None])
        return np.hstack([self.dofs, self.dofs[beyond].reshape(len(mesh), -1)])

    @cached_property
    def orbits(self) -> Indices:
        """The least degree of freedom among the images of each, across the mesh's seams."""
        mesh, pairs = self.mesh, [np.empty((0, 2), dtype=np.int64)]
        for seam in mesh.seams:
            first, second = (self.facet_dofs(mesh.find_facets(seam[:, side])) for side in (0, 1))
            gaps = self.points[first, None] + translation(mesh, seam) - self.points[second][:, None]
            twins = np.take_along_axis(second, np.linalg.norm(gaps, axis=-1).argmin(axis=2), axis=1)
            pairs.append(np.column_stack([first.ravel(), twins.ravel()]))
        return orbits(self.size, np.vstack(pairs))

    def off_facets(self, facets: Indices) -> Mask:
        """Return which basis functions vanish on all of these facets, and so do their images."""
        free = np.ones(self.size, dtype=bool)
        free[self.orbits[self.facet_dofs(facets)]] = False
        return free[self.orbits]

    @cached_property
    def gradient_maps(self) -> Array:
        """The matrices (cells, d, d) that take a row of reference derivatives to a flat
        gradient."""
        return self.mesh.barycentric_gradients[:, 1:]

    def with_gradient_maps(self, maps: Array) -> "LagrangeSpace":
        """Return the same space, whose forms take their gradients by other maps."""
        space = copy.copy(self)
        vars(space)["gradient_maps"] = maps
        return space

    def basis(self, block: Block) -> Array:
        """Return the jets of each cell's basis functions on a block, (n, q, nodes, 1 + d)."""
        table = lagrange_basis(self.degree, block.barycentric)
        maps = self.gradient_maps[block.cells]
        gradients = np.einsum("aqi,nad->nqid", table[1:], maps, optimize=True)
        gradients = block.stretch[:, :, None].true_gradient(gradients)
        values = np.broadcast_to(table[0, :, :, None], (*gradients.shape[:3], 1))
        return np.concatenate([values, gradients], axis=-1)

    def basis_across(self, block: Block) -> Array:
        """Return the values (n, q, nodes) on a joint of the basis functions of the cells beyond."""
        assert block.across is not None
        return lagrange_basis(self.degree, self.mesh.barycentric(block.points, block.across))[0]

    def sample(self, coefficients: Array, block: Block) -> Sample:
        """Return the function with these coefficients on a block, as `sample_on` does."""
        u = self.sample_by_cell(coefficients[self.dofs[block.cells]], block)
        if block.across is None:
            return u
        levels, rises = _levels_and_rises(coefficients[self.dofs[block.across]])
        return Sample(
            u.value - levels - (self.basis_across(block) @ rises[..., None])[..., 0], u.gradient
        )

    def sample_by_cell(self, coefficients: Array, block: Block) -> Sample:
        """Return a function that has its own coefficients (n, nodes) on each cell of a block."""
        levels, rises = _levels_and_rises(coefficients)
        jet = rises @ lagrange_basis(self.degree, block.barycentric).swapaxes(1, 2)
        gradient = np.moveaxis(jet[1:], 0, -1) @ self.gradient_maps[block.cells]
        return Sample(levels + jet[0], block.stretch.true_gradient(gradient))

    def test(self, block: Block, scalar: Array, vector: Array | None = None) -> Array:
        """Return the block's integral of  scalar v + vector . grad v  for each basis function."""
        local = self.test_by_cell(block, scalar, vector)
        return np.bincount(self.dofs[block.cells].ravel(), local.ravel(), self.size)

    def test_by_cell(self, block: Block, scalar: Array, vector: Array | None = None) -> Array:
        """Return those integrals (n, nodes) on each of the block's cells."""
        table = lagrange_basis(self.degree, block.barycentric)
        local = (block.weights * scalar) @ table[0]
        if vector is not None:
            weighted = block.weights[..., None] * block.stretch.pulled(vector)
            pulled = self.gradient_maps[block.cells] @ weighted.swapaxes(1, 2)
            local += pulled.reshape(len(local), -1) @ table[1:].reshape(-1, local.shape[1])
        return np.asarray(local)

    def evaluate_by_cell(self, coefficients: Array, points: Array, cells: Indices) -> Sample:
        """Return a function with its own coefficients (n, nodes) on each cell, at any points."""
        mesh = self.mesh
        barycentric, stretch = mesh.pull_back(points, cells)
        levels, rises = _levels_and_rises(coefficients)
        jet = np.empty((mesh.dim + 1, *points.shape[:2]))
        # Rules repeat from cell to cell, and then one table serves them all.
        if (rule := _common_rule(mesh, cells, barycentric)) is not None:
            jet[:] = rises @ lagrange_basis(self.degree, rule).swapaxes(1, 2)
        else:
            jet[:] = (lagrange_basis(self.degree, barycentric) @ rises[..., None])[..., 0]
        gradient = np.moveaxis(jet[1:], 0, -1) @ self.gradient_maps[cells]
        return Sample(levels + jet[0], stretch.true_gradient(gradient))

    def interpolate(self, field: Field) -> "Polynomial":
        """Return the nodal interpolant of a continuous field."""
        coefficients = np.empty(self.size)
        for cells in chunks(np.arange(len(self.mesh)), len(self.nodes)):
            points = self.mesh.cell_simplices(cells).place(self.nodes)
            coefficients[self.dofs[cells]] = field(points, cells).value
        return Polynomial(self, coefficients)

    def assemble(self, local: Array) -> sparse.csr_array:
        """Return the global matrix of cell matrices (cells, nodes, nodes)."""
        dofs = self.dofs.astype(np.int32)
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        entries = local.ravel(), (rows.ravel(), columns.ravel())
        return sparse.coo_array(entries, shape=(self.size, self.size)).tocsr()

    def embedding(self) -> sparse.csr_array:
        """Return the matrix that takes a P1 function's vertex values to its coefficients here."""
        _, first = np.unique(self.dofs, return_index=True)
        cells, nodes = np.divmod(first, len(self.nodes))
        rows = np.arange(self.size).repeat(self.mesh.dim + 1)
        entries = self.nodes[nodes].ravel(), (rows, self.mesh.cells[cells].ravel())
        matrix = sparse.csr_array(entries, shape=(self.size, len(self.mesh.points)))
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A member of a Lagrange space, as a field."""

    space: LagrangeSpace
    coefficients: Array

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        return self.space.evaluate_by_cell(self.coefficients[self.space.dofs[cells]], points, cells)

    def on(self, block: Block) -> Sample:
        """Return its sample on a block, which is quicker than at any other points."""
        return self.space.sample(self.coefficients, block)


def _levels_and_rises(coefficients: Array) -> tuple[Array, Array]:
    """Return each cell's first coefficient, and its coefficients less that one.

    A gradient that is taken of those differences does not see the rounding of a large level.
    """
    return coefficients[:, :1], coefficients - coefficients[:, :1]


def _common_rule(mesh: Mesh, cells: Indices, barycentric: Array) -> Array | None:
    """Return the coordinates (q, d + 1) that all cells have up to rounding, if there are such.

    The rounding of a point weighs more on a smaller cell, so they are taken from the largest.
    """
    if not len(cells):
        return None
    slopes = np.abs(mesh.barycentric_gradients[cells]).max(axis=(1, 2))
    sizes = np.abs(mesh.points[mesh.cells[cells]]).max(axis=(1, 2))
    rounding = SAME_POINT + 2 * (mesh.dim + 1) * np.finfo(float).eps * slopes * sizes
    rule = barycentric[rounding.argmin()]
    return rule if (np.abs(barycentric - rule) < rounding[:, None, None]).all() else None
