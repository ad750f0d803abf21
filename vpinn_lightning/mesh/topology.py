"""A conforming mesh of d-simplices derives its topology and its geometry from its cells.

In the shapes of arrays, v counts the vertices, n the cells and f the facets, and d is the
dimension.

A curved mesh is the image of a flat one, under the map of `mesh/curves/`. Its `points`, and all
that it places or locates, are true points. The sizes, normals and Jacobians of its cells are those
of the flat mesh, and the map's derivative at a point takes them to the true ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from math import factorial
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.io.archives import with_prefix
from vpinn_lightning.mesh.curves.curving import Curving
from vpinn_lightning.mesh.curves.domain_map import StretchBounds, diameters
from vpinn_lightning.mesh.curves.simplices import STRAIGHT, Simplices
from vpinn_lightning.mesh.curves.stretch import NO_STRETCH, NoStretch
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.policies.geometry import CURVES

GroupName = str | int
"""A group has a name or an integer tag."""


def unique_rows(rows: Indices) -> tuple[Indices, Indices]:
    """Return the distinct rows (m, k) of `rows` (n, k), and each row's index (n,) among them.

    The distinct rows are in lexicographic order.
    """
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    inverse = np.empty(len(rows), dtype=np.int64)
    inverse[order] = np.cumsum(is_new) - 1
    return ordered[is_new], inverse


def local_entities(dim: int, size: int) -> list[tuple[int, ...]]:
    """Return the faces with `size` vertices of a d-simplex, as tuples of local vertex numbers.

    They are ordered so that facet i is the one opposite vertex i.
    """
    return list(combinations(range(dim + 1), size))[::-1]


def shared_faces(simplices: Indices) -> tuple[Indices, Indices]:
    """Return the faces (m, k - 1) that two of some simplices (n, k) share, and the two (m, 2)."""
    size = simplices.shape[1]
    others = np.array([np.delete(np.arange(size), vertex) for vertex in range(size)])
    faces, numbers = unique_rows(simplices[:, others].reshape(-1, size - 1))
    order = np.argsort(numbers, kind="stable")
    places = np.flatnonzero(np.diff(numbers[order]) == 0)
    return faces[numbers[order[places]]], order[places[:, None] + np.arange(2)] // size


def spanned_measures(edges: Array) -> Array:
    """Return the measures of the simplices that edges (n, k, d) span, in which a point counts as
    1."""
    if not edges.shape[1]:
        return np.ones(len(edges))
    heights = np.abs(np.linalg.qr(edges.mT).R.diagonal(axis1=1, axis2=2))
    return (heights / np.arange(1, edges.shape[1] + 1)).prod(axis=1)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh has points (v, d), cells (n, d + 1), and named or numbered groups of cells and facets.

    Each cell lists its vertices in increasing order. Two cells then agree on the orientation of
    every edge and face that they share, so neither degrees of freedom nor facet quadrature points
    ever need permuting. The price is that a cell's Jacobian may have either sign.

    A cell group holds cell indices (m,). A facet group holds the facets' vertices (m, d).
    """

    points: Array
    cells: Indices
    cell_groups: Mapping[GroupName, Indices] = field(default_factory=dict)
    facet_groups: Mapping[GroupName, Indices] = field(default_factory=dict)
    is_revolved: bool = False
    """Whether it is the section of a body of revolution about x = 0, as all integrals then are."""
    seams: tuple[Indices, ...] = ()
    """For each periodic direction, the vertices (m, 2, d) of its facets and of their translates."""
    frames: Array | None = None
    """A linear map (n, d, d) on each cell, under which bisection is to keep it in shape."""
    arrays: Mapping[str, Array] = field(default_factory=dict)
    """A file's data on cells, (n, 1), or at their vertices, (n, d + 1). A refinement has none."""
    curving: Curving | None = None
    """How its cells are curved, if any are."""
    is_spherical: bool = False
    """Whether it is revolved about the point x = 0 into a ball, and not about an axis."""
    joints: Indices | None = None
    """The vertices (m, 2, d) of the pairs of boundary facets at which two bodies are in contact."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", np.ascontiguousarray(self.points, dtype=np.float64))
        object.__setattr__(self, "cells", np.sort(np.asarray(self.cells, dtype=np.int64), axis=1))

    @property
    def dim(self) -> int:
        """Return the dimension d."""
        return self.points.shape[1]

    def __len__(self) -> int:
        """Return the number of cells."""
        return len(self.cells)

    @property
    def flat_points(self) -> Array:
        """Return the places (v, d) of the vertices in the flat mesh."""
        return self.points if self.curving is None else self.curving.flat_points

    @property
    def flat(self) -> "Mesh":
        """Return the flat mesh that this one is the image of, which is itself if it is straight."""
        return self if self.curving is None else self._flat

    @cached_property
    def _flat(self) -> "Mesh":
        flat = replace(self, points=self.flat_points, curving=None)
        vars(flat)["_entities"] = self._entities
        return flat

    def with_points(self, points: Array) -> "Mesh":
        """Return the mesh with other points. A curved cell's may differ by little but rounding."""
        curving = self.curving
        if curving is not None:
            flat_points = np.where(self.flat_points == self.points, points, self.flat_points)
            curving = replace(curving, flat_points=flat_points)
        return replace(self, points=points, curving=curving)

    @cached_property
    def is_curved(self) -> Mask:
        """Return which cells (n,) lie in a root of the map."""
        return np.zeros(len(self), bool) if self.curving is None else self.curving.roots != STRAIGHT

    def cell_simplices(self, cells: Indices | slice = slice(None)) -> Simplices:
        """Return the shapes of some cells."""
        return self.parts_of_cells(self.cells[cells], cells)

    def parts_of_cells(self, vertices: Indices, cells: Indices | slice) -> Simplices:
        """Return the shapes of the faces with some vertices (n, k), which belong to cells (n,)."""
        if self.curving is None:
            return Simplices(self.points[vertices])
        return Simplices(self.flat_points[vertices], self.curving.map, self.curving.roots[cells])

    def simplices(self, vertices: Indices) -> Simplices:
        """Return the shapes of any cells, facets or edges, from their vertices (n, k) alone."""
        if self.curving is None:
            return Simplices(self.points[vertices])
        count, size = vertices.shape
        entries = np.ones(vertices.size), vertices.ravel(), size * np.arange(count + 1)
        shared = (csr_array(entries, shape=(count, len(self.points))) @ self._in_roots).tocoo()
        roots = np.full(count, STRAIGHT)
        roots[shared.row[shared.data == size]] = shared.col[shared.data == size]
        return Simplices(self.flat_points[vertices], self.curving.map, roots)

    @cached_property
    def _in_roots(self) -> csr_array:
        assert self.curving is not None
        return self.curving.incidence(self.cells)

    def tangents(self, starts: Indices | int, ends: Indices) -> Array:
        """Return the directions (..., d) in which edges leave their starts, as long as the
        edges."""
        pairs = np.stack(np.broadcast_arrays(starts, ends), axis=-1)
        edges = self.simplices(pairs.reshape(-1, 2))
        spans = edges.chart(np.eye(2)[:1])[1].pushed(np.diff(edges.flat, axis=1))
        return spans.reshape(*pairs.shape[:-1], self.dim)

    def normals_at(self, points: Array, cells: Indices, sides: Indices | int) -> Array:
        """Return the true outward normals at points (n, q, d) of one facet of each of some cells.

        If those are straight, the result is (n, 1, d).
        """
        return self.pull_back(points, cells)[1].facet_frame(self.normals[cells, sides, None])[0]

    @cached_property
    def stretch_bounds(self) -> StretchBounds:
        """Return bounds of the map's derivative on each cell. The volumes are revolved ones."""
        bounds = np.ones((4, len(self)))
        if self.curving is not None:
            cells = np.flatnonzero(self.is_curved)
            bounds[:, cells] = np.array(self.curving.map.stretch_bounds)[
                :, self.curving.roots[cells]
            ]
        if self.curving is not None and self.is_revolved:
            shapes = self.cell_simplices(cells)
            nodes = gauss_rule(self.dim, CURVES.measure_precisions[2]).barycentric
            ratios = self.density(shapes.place(nodes)) / self.density(shapes.place_flat(nodes))
            bounds[2, cells] *= ratios.min(axis=1).clip(0) / CURVES.radius_safety
            bounds[3, cells] *= ratios.max(axis=1) * CURVES.radius_safety
        return StretchBounds(*bounds)

    def true_measures(self, vertices: Indices) -> Array:
        """Return the true measures of cells or facets with some vertices (n, k), revolved or not.

        On a curved one, the rule's precision rises until the result has settled to rounding.
        """
        shapes = self.simplices(vertices)
        edges = shapes.flat[:, 1:] - shapes.flat[:, :1]
        means, rows = np.zeros(len(shapes)), np.arange(len(shapes))
        for precision in CURVES.measure_precisions:
            nodes, weights = gauss_rule(edges.shape[1], precision)
            points, stretch = shapes[rows].chart(nodes)
            values = self.density(points)
            if stretch:
                tangents = stretch[:, :, None].pushed(np.linalg.qr(edges[rows].mT).Q.mT[:, None])
                values = values * np.sqrt(np.linalg.det(tangents @ tangents.mT))
            before, means[rows] = means[rows], values @ weights
            is_open = np.abs(means[rows] - before) > CURVES.settled_measure * means[rows]
            if not len(rows := np.intersect1d(rows[is_open], shapes.curved)):
                break
        return means * spanned_measures(edges)

    def entities(self, size: int) -> tuple[Indices, Indices]:
        """Return the vertices (m, size) of all faces with `size` vertices, and each cell's faces.

        The second array (n, k) indexes the first, in the order of `local_entities`. So `size` 2
        gives the edges, and `size` d the facets.
        """
        if size not in self._entities:
            rows = self.cells[:, local_entities(self.dim, size)].reshape(-1, size)
            vertices, inverse = unique_rows(rows)
            self._entities[size] = vertices, inverse.reshape(len(self), -1)
        return self._entities[size]

    @cached_property
    def _entities(self) -> dict[int, tuple[Indices, Indices]]:
        """Return the cache of `entities`, which is keyed by size."""
        return {}

    @property
    def facets(self) -> Indices:
        """Return the vertices of every facet, with shape (f, d)."""
        return self.entities(self.dim)[0]

    @property
    def cell_facets(self) -> Indices:
        """Return the index of the facet opposite each vertex of each cell, as (n, d + 1)."""
        return self.entities(self.dim)[1]

    @cached_property
    def facet_sides(self) -> tuple[Indices, Indices]:
        """Return one cell (f,) that holds each facet, and the facet's local number (f,) in it."""
        slot = np.empty(len(self.facets), dtype=np.int64)
        slot[self.cell_facets.ravel()] = np.arange(self.cells.size)
        return np.divmod(slot, self.dim + 1)

    @cached_property
    def boundary(self) -> Indices:
        """Return the indices of the boundary facets, which belong to one cell only."""
        return np.flatnonzero(np.bincount(self.cell_facets.ravel()) == 1)

    @cached_property
    def neighbours(self) -> Indices:
        """Return the cell across each facet of each cell, with shape (n, d + 1).

        Across a boundary facet, a cell is its own neighbour.
        """
        itself = np.broadcast_to(np.arange(len(self))[:, None], self.cells.shape)
        sums = np.bincount(self.cell_facets.ravel(), itself.ravel()).astype(np.int64)
        on_boundary = np.isin(self.cell_facets, self.boundary)
        return np.where(on_boundary, itself, sums[self.cell_facets] - itself)

    def find_facets(self, vertices: Indices) -> Indices:
        """Return the index (m,) of the facet with each row of `vertices` (m, d), or -1 if none."""
        rows = np.sort(np.reshape(vertices, (-1, self.dim)), axis=1).astype(np.int64)
        distinct, inverse = unique_rows(np.concatenate([self.facets, rows]))
        index = np.full(len(distinct), -1)
        index[inverse[: len(self.facets)]] = np.arange(len(self.facets))
        return index[inverse[len(self.facets) :]]

    @cached_property
    def components(self) -> Indices:
        """Return the connected component (n,) of each cell, where cells are joined by facets."""
        return self.pieces(np.zeros(len(self), dtype=np.int64))

    def pieces(self, labels: Indices, barriers: Indices | None = None) -> Indices:
        """Return the connected component (n,) of each cell among the cells with its label.

        This is as `components`, but a facet joins two cells only if their `labels` (n,) are equal,
        and if it is not among the `barriers`.
        """
        is_open = True if barriers is None else ~np.isin(self.cell_facets, barriers)
        cells, sides = np.nonzero((labels[self.neighbours] == labels[:, None]) & is_open)
        links = np.ones(len(cells)), (cells, self.neighbours[cells, sides])
        return connected_components(coo_array(links, shape=(len(self),) * 2), directed=False)[1]

    def fans(self, barriers: Indices | None = None) -> tuple[Indices, Indices]:
        """Return the fan (n, d + 1) of each corner of each cell, and the vertex of each fan.

        The corners of two cells at one vertex are linked if the cells share a facet there that is
        not among the `barriers`. A fan is a connected component of these links.
        """
        size = self.dim + 1
        is_open = ~np.isin(self.cell_facets, [] if barriers is None else barriers)
        cells, sides, corners = np.nonzero(is_open[..., None] & ~np.eye(size, dtype=bool))
        across = self.neighbours[cells, sides]
        corners_across = (self.cells[across] == self.cells[cells, corners, None]).argmax(axis=1)
        links = np.ones(len(cells)), (cells * size + corners, across * size + corners_across)
        _, fans = connected_components(
            coo_array(links, shape=(self.cells.size,) * 2), directed=False
        )
        return fans.reshape(-1, size), self.cells.ravel()[np.unique(fans, return_index=True)[1]]

    @cached_property
    def pinched_vertices(self) -> Indices:
        """Return the indices of the vertices whose cells fall into fans that share no facet."""
        return np.flatnonzero(np.bincount(self.fans()[1]) > 1)

    @cached_property
    def jacobians(self) -> Array:
        """Return the Jacobians (n, d, d) of the affine maps from the reference simplex.

        Column k is the edge from vertex 0 to vertex k + 1.
        """
        corners = self.flat_points[self.cells]
        return (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)

    @cached_property
    def volumes(self) -> Array:
        """Return the length, area or volume of each cell, with shape (n,)."""
        return np.abs(np.linalg.det(self.jacobians)) / factorial(self.dim)

    @property
    def radial_power(self) -> int:
        """Return the power of x in the measure: 0, or 1 about an axis, or 2 about a point."""
        return self.is_revolved + self.is_spherical

    def density(self, points: Array) -> Array:
        """Return the weight of the measure at points (..., d), which is 1, 2 pi x or 4 pi x^2."""
        power = self.radial_power
        return 2 * power * np.pi * points[..., 0] ** power if power else np.ones(points.shape[:-1])

    def radial_divergence(self, component: Array, points: Array) -> Array | float:
        """Return what a vector's `component` along x adds to its divergence, beyond its slope."""
        return self.radial_power * component / points[..., 0] if self.is_revolved else 0.0

    @property
    def body_dim(self) -> int:
        """The dimension of the body that the mesh stands for, which is 3 if it is revolved."""
        return 3 if self.is_revolved else self.dim

    @property
    def anisotropy(self) -> Array | float:
        """Return the aspect ratio that suits each cell, by its frame."""
        return 1.0 if self.frames is None else np.linalg.cond(self.frames)

    @cached_property
    def measures(self) -> Array:
        """Return the integral of that weight over each true cell, with shape (n,)."""
        measures = self.volumes * self.density(self.centroids)
        if len(cells := np.flatnonzero(self.is_curved | self.is_spherical)):
            measures[cells] = self.true_measures(self.cells[cells])
        return measures

    @cached_property
    def greatest_density(self) -> Array:
        """Return the greatest value of that weight on each cell, with shape (n,)."""
        return self.density(self.flat_points)[self.cells].max(axis=1)

    @cached_property
    def is_on_axis(self) -> Mask:
        """Return which vertices (v,) are on the axis of revolution, if there is one."""
        return (self.points[:, 0] == 0) & self.is_revolved

    @cached_property
    def axis_facets(self) -> Indices:
        """Return the facets on that axis, which are no part of the body's surface."""
        return np.flatnonzero(self.is_on_axis[self.facets].all(axis=1))

    @cached_property
    def twin_facets(self) -> Indices:
        """Return the indices (m, 2) of the facets of all the seams, each beside its translate."""
        if not self.seams:
            return np.empty((0, 2), dtype=np.int64)
        return self.find_facets(np.concatenate(self.seams)).reshape(-1, 2)

    @property
    def twin_vertices(self) -> Indices:
        """Return the vertices (m, 2, d) of those facets, each opposite its translate."""
        return np.concatenate([np.empty((0, 2, self.dim), dtype=np.int64), *self.seams])

    @cached_property
    def joint_facets(self) -> Indices:
        """Return the indices (m, 2) of the facets of the joints, each beside the one it touches."""
        if self.joints is None:
            return np.empty((0, 2), dtype=np.int64)
        return self.find_facets(self.joints).reshape(-1, 2)

    @cached_property
    def across_joints(self) -> Indices:
        """Return the facet (f,) that each touches across a joint, or -1."""
        across = np.full(len(self.facets), -1)
        across[self.joint_facets] = self.joint_facets[:, ::-1]
        return across

    def cells_across_joints(self, facets: Indices) -> Indices:
        """Return the cell that each of some facets of joints touches."""
        return self.facet_sides[0][self.across_joints[facets]]

    @cached_property
    def is_on_seam(self) -> Mask:
        """Return which vertices (v,) are on a seam."""
        return np.isin(np.arange(len(self.points)), self.facets[self.twin_facets])

    @cached_property
    def barycentric_gradients(self) -> Array:
        """Return the gradient of each barycentric coordinate of each cell, as (n, d + 1, d)."""
        inverse = np.linalg.inv(self.jacobians)
        return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)

    @cached_property
    def heights(self) -> Array:
        """Return the distance of each vertex from the facet opposite, with shape (n, d + 1)."""
        return 1 / np.linalg.norm(self.barycentric_gradients, axis=2)

    @cached_property
    def distortions(self) -> Array:
        """Return by what fraction of itself the rounding of its points can stretch each cell."""
        return self.stretch_by(np.finfo(float).eps * np.abs(self.points))

    def stretch_by(self, shifts: Array) -> Array:
        """Return that fraction (n,), if the vertices' coordinates are off by up to `shifts`."""
        return np.einsum("nid,nid->n", np.abs(self.barycentric_gradients), shifts[self.cells])

    @cached_property
    def normals(self) -> Array:
        """Return the outward unit normal of each facet of each cell, with shape (n, d + 1, d)."""
        return -self.barycentric_gradients * self.heights[..., None]

    @cached_property
    def facet_areas(self) -> Array:
        """Return the measure (n, d + 1) of each facet of each cell. It is 1 in one dimension."""
        return self.dim * self.volumes[:, None] / self.heights

    @cached_property
    def diameters(self) -> Array:
        """Return the length of the longest edge of each cell, with shape (n,)."""
        return diameters(self.flat_points[self.cells])

    @cached_property
    def aspect_ratios(self) -> Array:
        """Return each cell's diameter over its least height, with shape (n,)."""
        return self.diameters / self.heights.min(axis=1)

    @cached_property
    def centroids(self) -> Array:
        """Return the centroid of each cell, with shape (n, d)."""
        return self.cell_simplices().centres

    @cached_property
    def bounds(self) -> Array:
        """Return the lower and the upper corner of the bounding box, with shape (2, d)."""
        points = self.points
        if self.curving is not None:  # Refining does not change it.
            points = np.vstack([self.flat_points, self.curving.map.bounds])
        return np.stack([points.min(axis=0), points.max(axis=0)])

    @property
    def extent(self) -> float:
        """Return the length of the diagonal of the bounding box."""
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    def place(self, simplices: Indices, barycentric: Array) -> Array:
        """Return the points (n, q, d) that have given barycentric coordinates in simplices.

        `simplices` (n, k) holds vertex indices, and `barycentric` is (q, k) or (n, q, k). A
        Cartesian coordinate that a simplex's vertices share comes out exactly.
        """
        return self.simplices(simplices).place(barycentric)

    def barycentric(self, points: Array, cells: Indices) -> Array:
        """Return the barycentric coordinates (n, q, d + 1) of points (n, q, d) in cells (n,)."""
        return self.pull_back(points, cells)[0]

    def pull_back(self, points: Array, cells: Indices) -> tuple[Array, NoStretch]:
        """Return those coordinates, with the map's derivative at the points."""
        stretch = NO_STRETCH
        if self.curving is not None:
            points, stretch = self.curving.preimages(points, cells)
        offsets = points - self.flat_points[self.cells[cells, 0], None]
        coordinates = offsets @ self.barycentric_gradients[cells].swapaxes(1, 2)
        coordinates[..., 0] += 1
        return coordinates, stretch

    def stored(self) -> dict[str, Any]:
        """Return its points, its cells and its curves as plain arrays by name."""
        curves = {} if self.curving is None else self.curving.arrays()
        arrays = {f"curves.{name}": array for name, array in curves.items()}
        return {"points": self.points, "cells": self.cells, **arrays}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Array], /, **more: Any) -> "Mesh":
        """Return the mesh among some arrays, with any of its other fields."""
        curves = with_prefix("curves.", stored)
        curving = Curving.from_arrays(curves) if curves else None
        return cls(stored["points"], stored["cells"], curving=curving, **more)

    def part(self, cells: Indices) -> tuple["Mesh", Indices]:
        """Return the mesh of some cells alone, and the present number of each of its vertices."""
        used, corners = np.unique(self.cells[cells], return_inverse=True)
        curving = self.curving and Curving(
            self.curving.map, self.curving.roots[cells], self.flat_points[used]
        )
        return Mesh(self.points[used], corners.reshape(len(cells), -1), curving=curving), used
