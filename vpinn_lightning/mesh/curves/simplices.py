"""Some cells, facets or edges of a mesh, apart from that mesh. They may be curved."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.curves.bends import lattice_nodes
from vpinn_lightning.mesh.curves.domain_map import DomainMap, diameters
from vpinn_lightning.mesh.curves.stretch import NO_STRETCH, NoStretch, Stretch
from vpinn_lightning.policies.geometry import CURVES

STRAIGHT = -1
"""This stands for the root of a simplex that no bend moves."""


@dataclass(frozen=True, eq=False)
class Simplices:
    """The images of n flat simplices (n, k, d). Indexing it selects among them."""

    flat: Array
    map: DomainMap | None = None
    roots: Indices | None = None
    """The root that holds each, or `STRAIGHT`."""

    @classmethod
    def of(cls, given: "Simplices | Array") -> "Simplices":
        """Return simplices as they are, and an array as the corners of straight ones."""
        return given if isinstance(given, Simplices) else cls(given)

    def __len__(self) -> int:
        return len(self.flat)

    def __getitem__(self, rows: Any) -> "Simplices":
        return Simplices(
            self.flat[rows], self.map, None if self.roots is None else self.roots[rows]
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """Their number n, the number k of vertices of each, and the dimension d of the space."""
        return self.flat.shape

    @cached_property
    def curved(self) -> Indices:
        """The places of those that lie in a root."""
        return np.flatnonzero([] if self.roots is None else self.roots != STRAIGHT)

    @cached_property
    def corners(self) -> Array:
        """Their true vertices (n, k, d)."""
        return self._moved(self.flat, np.eye(self.shape[1]))[0]

    @property
    def centres(self) -> Array:
        """The images (n, d) of their centroids."""
        size = self.shape[1]
        return self._moved(self.flat.mean(axis=1, keepdims=True), np.full((1, size), 1 / size))[0][
            :, 0
        ]

    @cached_property
    def bulges(self) -> Array:
        """How far each can be from the straight simplex that has its true vertices.

        Where the map's own bound is large, the distance is taken on a lattice. That bound then
        holds for the lattice's pieces, whose edges are at most sqrt(2) over its parts of the
        whole's.
        """
        bulges = np.zeros(len(self))
        if self.map is None or self.roots is None:
            return bulges
        rows = self.curved
        bulges[rows] = self.map.bulges(self.roots[rows], self.flat[rows])
        bounds, sizes = bulges.copy(), diameters(self.flat)
        for parts, share in CURVES.bulge_lattices:
            rows = rows[bulges[rows] > share * sizes[rows]]
            nodes = lattice_nodes(self.shape[1] - 1, parts)
            for some in np.array_split(rows, 1 + len(rows) * len(nodes) // CURVES.chunk):
                gaps = np.linalg.norm(self[some].place(nodes) - nodes @ self[some].corners, axis=2)
                bulges[some] = np.minimum(
                    bulges[some], gaps.max(axis=1) + 2 * bounds[some] / parts**2
                )
        return bulges

    @property
    def hulls(self) -> Array:
        """Points (n, m, d) whose convex hull holds each."""
        if not len(self.curved):
            return self.corners
        count, _, dim = self.shape
        signs = np.indices((2,) * dim).reshape(dim, -1).T * 2 - 1
        return (self.corners[:, :, None] + self.bulges[:, None, None, None] * signs).reshape(
            count, -1, dim
        )

    def place(self, barycentric: Array) -> Array:
        """Return the true points (n, q, d) that have barycentric coordinates (q, k) or (n, q,
        k)."""
        return self.chart(barycentric)[0]

    def place_flat(self, barycentric: Array) -> Array:
        """Return the flat points. A coordinate that a simplex's vertices share comes out
        exactly."""
        return self.flat[:, :1] + barycentric[..., 1:] @ (self.flat[:, 1:] - self.flat[:, :1])

    def chart(self, barycentric: Array) -> tuple[Array, NoStretch]:
        """Return those true points, with the map's derivative there."""
        return self._moved(self.place_flat(barycentric), barycentric)

    def pieces(self, corners: Array) -> "Simplices":
        """Return the m pieces of each in turn, given their barycentric `corners` (m, k, k)."""
        offsets = self.flat[:, None] - self.flat[:, None, :1]
        flat = (self.flat[:, None, :1] + corners @ offsets).reshape(-1, *self.shape[1:])
        roots = None if self.roots is None else self.roots.repeat(len(corners))
        return replace(self, flat=flat, roots=roots)

    def _moved(self, points: Array, barycentric: Array) -> tuple[Array, NoStretch]:
        rows = self.curved
        if self.map is None or self.roots is None or not len(rows):
            return points, NO_STRETCH
        roots, dim = self.roots[rows], self.shape[2]
        of_vertices = self.map.of_vertices(roots, self.flat[rows])
        in_roots = (barycentric if barycentric.ndim == 2 else barycentric[rows]) @ of_vertices
        displacements, derivatives = self.map.jet(roots, in_roots)
        if len(rows) == len(self):
            return points + displacements, Stretch(derivatives)
        points, matrices = points.copy(), np.tile(np.eye(dim), (*points.shape[:2], 1, 1))
        points[rows] += displacements
        matrices[rows] = derivatives
        return points, Stretch(matrices)
