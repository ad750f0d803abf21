"""Point location finds the cell of a mesh that holds each given point.

A point starts in a cell nearby, and walks across the facet whose barycentric coordinate is most
negative until none is: this is a visibility walk. It settles nearly all points. A walk that meets
the boundary or goes on too long proves nothing, so those points are tested against every cell whose
box holds them.
"""

from functools import reduce

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.boxes import CHUNK, BoxTree
from vpinn_lightning.mesh.topology import Mesh

MAX_STEPS = 24
"""A walk is given up after this many steps, since it can cycle in a mesh that is not Delaunay."""

ROUNDING_UNITS = 16
"""A few floating-point operations are taken to err by at most this many machine epsilons."""

RELATIVE_MARGIN = 1e-12
"""The margin includes this fraction of the mesh's extent, so that boundary points are found."""

BARYCENTRIC_TOLERANCE = 1e-14
"""A walk ignores a coordinate this far below zero, so that a point on a facet stops there."""


def rounding_error(points: Array) -> float:
    """Return how far a few floating-point operations can move one of the points (n, d)."""
    return float(ROUNDING_UNITS * np.finfo(np.float64).eps * np.abs(points).max())


class Locator:
    """A locator maps points to the cells of one mesh that hold them.

    A point within `margin` of the boundary is inside. One that is not finite is outside.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.margin = RELATIVE_MARGIN * mesh.extent + rounding_error(mesh.bounds)
        self.margin += 2 * mesh.curving.map.distance if mesh.curving else 0.0
        self._reach = self.margin + mesh.cell_simplices().bulges.max()
        self._tree = BoxTree(mesh)
        self._thickness = mesh.heights.min(axis=1)
        is_itself = mesh.neighbours == np.arange(len(mesh))[:, None]
        self._neighbours = np.where(is_itself, -1, mesh.neighbours)

    def __call__(self, points: Array) -> Indices:
        """Return the cells (n,) that hold the points (n, d), with -1 for a point outside."""
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != self.mesh.dim:
            raise ValueError(f"points must have shape (n, {self.mesh.dim}), not {points.shape}")
        low, high = self.mesh.bounds[0] - self._reach, self.mesh.bounds[1] + self._reach
        cells = np.full(len(points), -1)
        for start in range(0, len(points), CHUNK):
            chunk = points[start : start + CHUNK]
            rows = start + np.flatnonzero(((chunk >= low) & (chunk <= high)).all(axis=1))
            cells[rows] = self._walk(points[rows])
            rows = rows[cells[rows] < 0]
            cells[rows] = self._search(points[rows])
        return cells

    def _walk(self, points: Array) -> Indices:
        """Return the cells (n,) that walks to the points (n, d) end in, or -1 where one fails."""
        found = np.full(len(points), -1)
        walkers, cells = np.arange(len(points)), self._tree.nearby(points)
        for _ in range(MAX_STEPS):
            coordinates = self.mesh.barycentric(points[walkers, None], cells)[:, 0]
            exits = coordinates.argmin(axis=1)
            arrived = coordinates[np.arange(len(cells)), exits] >= -BARYCENTRIC_TOLERANCE
            found[walkers[arrived]] = cells[arrived]
            cells = self._neighbours[cells, exits]
            going = ~arrived & (cells >= 0)
            walkers, cells = walkers[going], cells[going]
            if not len(walkers):
                break
        return found

    def _search(self, points: Array) -> Indices:
        """Return the cells (n,) that the tree of boxes finds for the points (n, d), or -1.

        Of the cells that hold a point to within the margin, the one it is deepest in is taken. Its
        depth is its least barycentric coordinate.
        """
        found = np.full(len(points), -1)
        deepest = np.full(len(points), -np.inf)
        margins = np.full(len(points), self.margin)
        for rows, cells in self._tree.candidates(points[:, None], margins):
            depths = reduce(np.minimum, self.mesh.barycentric(points[rows, None], cells)[:, 0].T)
            holds = depths * self._thickness[cells] >= -self.margin
            rows, cells, depths = rows[holds], cells[holds], depths[holds]
            np.maximum.at(deepest, rows, depths)
            best = depths == deepest[rows]
            found[rows[best]] = cells[best]
        return found
