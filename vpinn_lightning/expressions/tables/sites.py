"""Scattered data that hold up to halfway to the next point, and so on Voronoi cells."""

import numpy as np
from scipy.spatial import KDTree

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.tables.table import Axes, Table
from vpinn_lightning.policies import TABLES


class SiteTable(Table):
    """Each point of space has the value (n,) of the nearest of the `sites` (n, d)."""

    def __init__(self, values: Array, sites: Array) -> None:
        self.values, self.sites, self.dim = values, sites, sites.shape[1]
        self.is_stepped, self.is_continuous = True, bool(np.ptp(values) == 0)
        self._tree = KDTree(sites)

    def arrays(self) -> dict[str, Array]:
        return {"values": self.values, "sites": self.sites}

    def locate(self, points: Array) -> Indices:
        return np.asarray(self._tree.query(points)[1])

    def covers(self, points: Array, margin: float) -> Mask:
        """Return which points are near a site, and within one spacing of the sites' box."""
        others = min(self.dim + 1, len(self.sites) - 1)
        spacings = self._tree.query(self.sites, [others + 1])[0]
        spacing = np.quantile(spacings, TABLES.wide_spacing) + margin
        beyond = np.abs(points - points.clip(self._tree.mins, self._tree.maxes)).max(axis=1)
        is_near = self._tree.query(points)[0] <= TABLES.reach_of_sites * spacing
        return np.asarray(is_near & (beyond <= spacing))

    def polynomial(self, pieces: Indices, points: Array, axes: Axes = ()) -> Array:
        return self.values[pieces] * (not axes)

    def spans(self, corners: Array) -> tuple[Array, Array]:
        """Bound the value by that of all sites that may be the nearest to a point of a simplex.

        Such a site is no further from the centroid than the nearest is, plus twice the radius.
        """
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        reach = (self._tree.query(centres)[0] + 2 * radii) * (1 + TABLES.same_coordinate)
        near = self._tree.query_ball_point(centres, reach)
        starts = np.cumsum([0, *map(len, near[:-1])])
        values = self.values[np.concatenate(list(near))]
        low, high = np.zeros((2, len(corners), 1 + self.dim))
        low[:, 0], high[:, 0] = (end.reduceat(values, starts) for end in (np.minimum, np.maximum))
        return low, high
