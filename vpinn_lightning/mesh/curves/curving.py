"""How the cells of one mesh lie in the roots of a domain's map."""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.curves.domain_map import DomainMap
from vpinn_lightning.mesh.curves.simplices import STRAIGHT, Simplices
from vpinn_lightning.mesh.curves.stretch import NO_STRETCH, NoStretch, Stretch

_PREIMAGES: dict[int, tuple[DomainMap, Array, NoStretch]] = {}
"""This has the flat points of the arrays that were `remember`ed, for as long as those live."""


@dataclass(frozen=True, eq=False)
class Curving:
    """A map, with the root (n,) of each cell of a mesh and the flat place (v, d) of each vertex."""

    map: DomainMap
    roots: Indices
    flat_points: Array

    def incidence(self, cells: Indices) -> csr_array:
        """Return the matrix (vertices, roots) that is 1 where a vertex of some cells is in a
        root."""
        is_curved = self.roots != STRAIGHT
        places = cells[is_curved].ravel(), self.roots[is_curved].repeat(cells.shape[1])
        shape = len(self.flat_points), len(self.map.corners)
        return csr_array((np.ones(len(places[0])), places), shape=shape).sign()

    def true_points(self, cells: Indices) -> Array:
        """Return the true place (v, d) of each vertex of the mesh that has these cells."""
        roots = np.full(len(self.flat_points), STRAIGHT)
        roots[cells] = self.roots[:, None]  # Any cell at a vertex puts it at the same place.
        return Simplices(self.flat_points[:, None], self.map, roots).corners[:, 0]

    def remember(self, points: Array, flat_points: Array, stretch: NoStretch) -> None:
        """Spare `preimages` its work for this very array of points, which must never change."""
        _PREIMAGES[id(points)] = self.map, flat_points, stretch
        weakref.finalize(points, _PREIMAGES.pop, id(points), None).atexit = False

    def preimages(self, points: Array, cells: Indices) -> tuple[Array, NoStretch]:
        """Return the flat places of points (n, q, d) in cells (n,), and the derivative there."""
        if (known := _PREIMAGES.get(id(points))) and known[0] is self.map:
            return known[1:]
        if not len(rows := np.flatnonzero(self.roots[cells] != STRAIGHT)):
            return points, NO_STRETCH
        flat, matrices = np.array(points), np.tile(np.eye(self.map.dim), (*points.shape[:2], 1, 1))
        flat[rows], matrices[rows] = self.map.preimages(self.roots[cells[rows]], points[rows])
        return flat, Stretch(matrices)

    def arrays(self) -> dict[str, Any]:
        """Return it as plain arrays by name, to be stored."""
        return {"roots": self.roots, "flat_points": self.flat_points, **self.map.arrays()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Curving":
        """Return the one that gave these arrays."""
        return cls(DomainMap.from_arrays(arrays), arrays["roots"], arrays["flat_points"])
