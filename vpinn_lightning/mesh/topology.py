"""A conforming mesh of d-simplices, and what follows from its cells."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from math import factorial

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from vpinn_lightning.arrays import Array, Indices

GroupName = str | int


def unique_rows(rows: Indices) -> tuple[Indices, Indices]:
    """The distinct rows in lexicographic order, and where each given row is among them."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    inverse = np.empty(len(rows), dtype=np.int64)
    inverse[order] = np.cumsum(is_new) - 1
    return ordered[is_new], inverse


def local_entities(dim: int, size: int) -> list[tuple[int, ...]]:
    """The faces with `size` vertices of a d-simplex. Facet i is the one opposite vertex i."""
    return list(combinations(range(dim + 1), size))[::-1]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points (v, d) and cells (n, d + 1), with named or numbered groups of cells and of facets.

    Each cell lists its vertices in increasing order. Two cells then agree on the orientation of
    every edge and face that they share, so neither degrees of freedom nor facet quadrature points
    ever need permuting. The price is that a cell's Jacobian may have either sign.

    A cell group holds cell indices. A facet group holds the facets' vertices, (m, d).
    """

    points: Array
    cells: Indices
    cell_groups: Mapping[GroupName, Indices] = field(default_factory=dict)
    facet_groups: Mapping[GroupName, Indices] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", np.ascontiguousarray(self.points, dtype=np.float64))
        object.__setattr__(self, "cells", np.sort(np.asarray(self.cells, dtype=np.int64), axis=1))

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def __len__(self) -> int:
        return len(self.cells)

    def entities(self, size: int) -> tuple[Indices, Indices]:
        """All faces with `size` vertices, and each cell's, in the order of `local_entities`."""
        if size not in self._entities:
            rows = self.cells[:, local_entities(self.dim, size)].reshape(-1, size)
            vertices, inverse = unique_rows(rows)
            self._entities[size] = vertices, inverse.reshape(len(self), -1)
        return self._entities[size]

    @cached_property
    def _entities(self) -> dict[int, tuple[Indices, Indices]]:
        return {}

    @property
    def facets(self) -> Indices:
        """The vertices of every facet, (f, d)."""
        return self.entities(self.dim)[0]

    @property
    def cell_facets(self) -> Indices:
        """The facet opposite each vertex of each cell, (n, d + 1)."""
        return self.entities(self.dim)[1]

    @cached_property
    def facet_sides(self) -> tuple[Indices, Indices]:
        """A cell that holds each facet, and the facet's place in that cell."""
        slot = np.empty(len(self.facets), dtype=np.int64)
        slot[self.cell_facets.ravel()] = np.arange(self.cells.size)
        return np.divmod(slot, self.dim + 1)

    @cached_property
    def boundary(self) -> Indices:
        """The facets that belong to one cell only."""
        return np.flatnonzero(np.bincount(self.cell_facets.ravel()) == 1)

    @cached_property
    def neighbours(self) -> Indices:
        """The cell across each facet of each cell, (n, d + 1). On the boundary, the cell itself."""
        own = np.broadcast_to(np.arange(len(self))[:, None], self.cells.shape)
        sums = np.bincount(self.cell_facets.ravel(), own.ravel()).astype(np.int64)
        return np.where(np.isin(self.cell_facets, self.boundary), own, sums[self.cell_facets] - own)

    def find_facets(self, vertices: Indices) -> Indices:
        """The index of the facet with each row of vertices, or -1 where there is none."""
        rows = np.sort(np.reshape(vertices, (-1, self.dim)), axis=1).astype(np.int64)
        distinct, inverse = unique_rows(np.concatenate([self.facets, rows]))
        index = np.full(len(distinct), -1)
        index[inverse[: len(self.facets)]] = np.arange(len(self.facets))
        return index[inverse[len(self.facets) :]]

    @cached_property
    def components(self) -> Indices:
        """For each cell, the number of the part that it is joined to through facets."""
        return self.pieces(np.zeros(len(self), dtype=np.int64))

    def pieces(self, labels: Indices) -> Indices:
        """As `components`, but only cells with the same label are joined."""
        cells, sides = np.nonzero(labels[self.neighbours] == labels[:, None])
        links = np.ones(len(cells)), (cells, self.neighbours[cells, sides])
        return connected_components(coo_array(links, shape=(len(self),) * 2), directed=False)[1]

    @cached_property
    def pinched_vertices(self) -> Indices:
        """Those whose cells fall into fans that share no facet."""
        size = self.dim + 1
        cells, sides, corners = np.nonzero(
            np.broadcast_to(~np.eye(size, dtype=bool), (len(self), size, size))
        )
        across = self.neighbours[cells, sides]
        places = (self.cells[across] == self.cells[cells, corners, None]).argmax(axis=1)
        links = np.ones(len(cells)), (cells * size + corners, across * size + places)
        _, fans = connected_components(
            coo_array(links, shape=(self.cells.size,) * 2), directed=False
        )
        vertex_of_fan = self.cells.ravel()[np.unique(fans, return_index=True)[1]]
        return np.flatnonzero(np.bincount(vertex_of_fan) > 1)

    @cached_property
    def jacobians(self) -> Array:
        """Of the maps from the reference simplex, (n, d, d); column k is edge 0 -> k + 1."""
        corners = self.points[self.cells]
        return (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)

    @cached_property
    def volumes(self) -> Array:
        return np.abs(np.linalg.det(self.jacobians)) / factorial(self.dim)

    @cached_property
    def barycentric_gradients(self) -> Array:
        """(n, d + 1, d)."""
        inverse = np.linalg.inv(self.jacobians)
        return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)

    @cached_property
    def heights(self) -> Array:
        """The distance of each vertex from the facet opposite, (n, d + 1)."""
        return 1 / np.linalg.norm(self.barycentric_gradients, axis=2)

    @cached_property
    def normals(self) -> Array:
        """The outward unit normal of each facet of each cell, (n, d + 1, d)."""
        return -self.barycentric_gradients * self.heights[..., None]

    @cached_property
    def facet_areas(self) -> Array:
        """The measure of each facet of each cell, (n, d + 1). It is 1 in one dimension."""
        return self.dim * self.volumes[:, None] / self.heights

    @cached_property
    def diameters(self) -> Array:
        ends = self.points[self.cells[:, local_entities(self.dim, 2)]]
        return np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).max(axis=1)

    @cached_property
    def centroids(self) -> Array:
        return self.points[self.cells].mean(axis=1)

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper corner of the bounding box, (2, d)."""
        return np.stack([self.points.min(axis=0), self.points.max(axis=0)])

    @property
    def extent(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    def place(self, simplices: Indices, barycentric: Array) -> Array:
        """The points (n, q, d) with coordinates (q, k) or (n, q, k) in simplices (n, k).

        A coordinate that a simplex's vertices share comes out exactly.
        """
        corners = self.points[simplices]
        return corners[:, :1] + barycentric[..., 1:] @ (corners[:, 1:] - corners[:, :1])

    def barycentric(self, points: Array, cells: Indices) -> Array:
        """The coordinates (n, q, d + 1) of points (n, q, d) in cells (n,)."""
        offsets = points - self.points[self.cells[cells, 0], None]
        coordinates = offsets @ self.barycentric_gradients[cells].swapaxes(1, 2)
        coordinates[..., 0] += 1
        return coordinates
