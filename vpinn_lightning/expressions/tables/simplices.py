"""A table that is constant or linear on each simplex: a mesh's array, or scattered data."""

from functools import cached_property

import numpy as np
from scipy.spatial import Delaunay

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.tables.table import Axes, Table
from vpinn_lightning.mesh.boxes import BoxTree
from vpinn_lightning.mesh.locate import Locator, rounding_error
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import TABLES


class SimplexTable(Table):
    """`values` is (n, 1) on the cells, or (n, d + 1) at their vertices in increasing order."""

    def __init__(self, values: Array, points: Array, cells: Indices, **curves: Array) -> None:
        self.mesh = mesh = Mesh.from_stored({"points": points, "cells": cells, **curves})
        self.values, self.dim, self.is_stepped = values, mesh.dim, values.shape[1] == 1
        at_corners, at_vertices = np.broadcast_to(values, mesh.cells.shape), np.zeros(len(points))
        at_vertices[mesh.cells] = at_corners
        self.is_continuous = np.array_equal(at_vertices[mesh.cells], at_corners)
        rises = at_corners - at_corners[:, :1]
        self._slopes = np.einsum("nk,nkd->nd", rises, Mesh(points, cells).barycentric_gradients)
        self.overshoots = np.abs(self._slopes).sum(axis=1) * mesh.cell_simplices().bulges
        if mesh.curving is not None:  # two linear functions differ on a curved facet between them
            inner = np.delete(mesh.facets, mesh.boundary, axis=0)
            gaps = mesh.simplices(inner).centres - points[inner].mean(axis=1)
            self.is_continuous &= bool(np.abs(gaps).max(initial=0) <= rounding_error(mesh.bounds))

    def arrays(self) -> dict[str, Array]:
        return {"values": self.values, **self.mesh.stored()}

    def locate(self, points: Array) -> Indices:
        pieces = self._locator(points)
        if len(lost := np.flatnonzero(pieces < 0)):
            margin = TABLES.printed_digits * self.mesh.extent
            pieces[lost] = self._nearest(points[lost], margin)[0]
        return pieces

    def covers(self, points: Array, margin: float) -> Mask:
        is_covered = self._locator(points) >= 0
        is_covered[~is_covered] = self._nearest(points[~is_covered], margin)[1] <= margin
        return is_covered

    def polynomial(self, pieces: Indices, points: Array, axes: Axes = ()) -> Array:
        if axes:
            return self._slopes[pieces, axes[0]] * (len(axes) == 1)
        offsets = points - self.mesh.points[self.mesh.cells[pieces, 0]]
        return self.values[pieces, 0] + (self._slopes[pieces] * offsets).sum(axis=1)

    def spans(self, corners: Array) -> tuple[Array, Array]:
        low = np.column_stack([self.values.min(axis=1) - self.overshoots, self._slopes])
        high = np.column_stack([self.values.max(axis=1) + self.overshoots, self._slopes])
        holders = self.locate(corners.mean(axis=1))
        least, most = low[holders], high[holders]
        for rows, cells in self._tree.candidates(corners, np.zeros(len(corners))):
            np.minimum.at(least, rows, low[cells])
            np.maximum.at(most, rows, high[cells])
        return least, most

    def _nearest(self, points: Array, margin: float) -> tuple[Indices, Array]:
        """Return for points outside a cell close by, and how far they lie beyond its facets."""
        mesh = self.mesh
        found, gaps = self._tree.nearby(points), np.full(len(points), np.inf)
        for rows, cells in self._tree.candidates(points[:, None], np.full(len(points), margin)):
            depths = mesh.barycentric(points[rows, None], cells)[:, 0] * mesh.heights[cells]
            excess = -depths.min(axis=1)
            np.minimum.at(gaps, rows, excess)
            found[rows[excess == gaps[rows]]] = cells[excess == gaps[rows]]
        return found, gaps

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh)

    @cached_property
    def _tree(self) -> BoxTree:
        return BoxTree(self.mesh)


class ScatteredTable(SimplexTable):
    """Scattered data, which are linear on each simplex of their Delaunay triangulation."""

    def __init__(self, values: Array, points: Array, cells: Indices) -> None:
        super().__init__(values, points, cells)
        if self.dim == 3:  # where a flat simplex was left out, its two sides are cut differently
            mesh = self.mesh
            holders = tuple(side[self.mesh.boundary] for side in self.mesh.facet_sides)
            centres = mesh.points[mesh.facets[mesh.boundary]].mean(axis=1)
            beyond = centres + TABLES.printed_digits * mesh.extent * mesh.normals[holders]
            self.is_continuous = bool((self._locator(beyond) < 0).all())

    @classmethod
    def of_points(cls, points: Array, values: Array) -> "ScatteredTable":
        """Triangulate distinct points (n, d). Raise `QhullError` if they span no volume."""
        mesh = Mesh(points, Delaunay(points - points.mean(axis=0)).simplices)
        shapes = mesh.volumes / mesh.diameters**mesh.dim
        cells = mesh.cells[shapes >= min(TABLES.flat_simplex, shapes.max())]
        return cls(values[cells], points, cells)
