"""Which cell holds a point.

A point starts in a cell nearby, and walks across the facet whose barycentric coordinate is most
negative until none is. That settles nearly all. A walk that meets the boundary or goes on too
long proves nothing, so those points are tested against every cell whose box holds them.
"""

from functools import reduce

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.boxes import CHUNK, BoxTree
from vpinn_lightning.mesh.topology import Mesh

MAX_STEPS = 24


def rounding(points: Array) -> float:
    """How far a few floating-point operations can move one of these points."""
    return float(16 * np.finfo(np.float64).eps * np.abs(points).max())


class Locator:
    """Maps points (n, d) to the cells (n,) that hold them, and to -1 outside the mesh.

    A point within `margin` of the boundary is inside. One that is not finite is outside.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.margin = 1e-12 * mesh.extent + rounding(mesh.bounds)
        self._tree = BoxTree(mesh)
        self._thickness = mesh.heights.min(axis=1)
        self._neighbours = _neighbours(mesh)

    def __call__(self, points: Array) -> Indices:
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != self.mesh.dim:
            raise ValueError(f"points must have shape (n, {self.mesh.dim}), not {points.shape}")
        low, high = self.mesh.bounds[0] - self.margin, self.mesh.bounds[1] + self.margin
        cells = np.full(len(points), -1)
        for start in range(0, len(points), CHUNK):
            chunk = points[start : start + CHUNK]
            rows = start + np.flatnonzero(((chunk >= low) & (chunk <= high)).all(axis=1))
            cells[rows] = self._walk(points[rows])
            rows = rows[cells[rows] < 0]
            cells[rows] = self._search(points[rows])
        return cells

    def _walk(self, points: Array) -> Indices:
        found = np.full(len(points), -1)
        walkers, cells = np.arange(len(points)), self._tree.nearby(points)
        for _ in range(MAX_STEPS):
            coordinates = self.mesh.barycentric(points[walkers, None], cells)[:, 0]
            exits = coordinates.argmin(axis=1)
            arrived = coordinates[np.arange(len(cells)), exits] >= -1e-14
            found[walkers[arrived]] = cells[arrived]
            cells = self._neighbours[cells, exits]
            going = ~arrived & (cells >= 0)
            walkers, cells = walkers[going], cells[going]
            if not len(walkers):
                break
        return found

    def _search(self, points: Array) -> Indices:
        """Of the cells that hold a point to within the margin, the one it is deepest in."""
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


def _neighbours(mesh: Mesh) -> Indices:
    """The cell across each facet of each cell, or -1."""
    facets, cells = mesh.cell_facets, np.arange(len(mesh))[:, None]
    sums = np.zeros(len(mesh.facets), dtype=np.int64)
    np.add.at(sums, facets, cells + 1)
    return sums[facets] - (cells + 1) - 1
