"""Improving a plane mesh by flipping edges, towards its constrained Delaunay triangulation.

An edge is flipped if the two angles opposite it add up to more than pi (Lawson, 1977). Its two
triangles then form a convex quadrilateral, and each flip raises their least angle.
"""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.mesh.topology import Mesh, unique_rows

ANGLE_ROUNDING = 1e-6
"""The angles must exceed pi by this much, so that four points on a circle are left alone."""


def flipped(mesh: Mesh, kinds: Indices) -> Mesh:
    """Return the mesh with every edge flipped that may be, and whose flip improves it.

    An edge stays if it is in a group, or if its cells differ in their `kinds` (n,) or their groups.
    A cell keeps its number, its kind and its groups.
    """
    memberships = [np.isin(np.arange(len(mesh)), group) for group in mesh.cell_groups.values()]
    kinds = unique_rows(np.column_stack([kinds, *memberships]))[1]
    grouped = np.vstack([mesh.facets[:0], *mesh.facet_groups.values()])
    while True:
        cells, sides = mesh.facet_sides
        others = mesh.neighbours[cells, sides]
        is_free = (cells != others) & (kinds[cells] == kinds[others])
        is_free[np.setdiff1d(mesh.find_facets(grouped), -1)] = False
        pairs, ends = np.column_stack([cells, others])[is_free], mesh.facets[is_free]
        tips = mesh.cells[pairs].sum(axis=2) - ends.sum(axis=1, keepdims=True)
        places = mesh.points @ [1, 1j]
        turns = (places[ends[:, :1]] - places[tips]) / (places[ends[:, 1:]] - places[tips])
        excess = np.abs(np.angle(turns)).sum(axis=1) - np.pi
        rows = np.argsort(-excess, kind="stable")[: (excess > ANGLE_ROUNDING).sum()]
        if not len(rows):
            return mesh
        # Each cell takes part in its most urgent flip only.
        ranks, first = np.arange(len(rows))[:, None], np.full(len(mesh), len(rows))
        np.minimum.at(first, pairs[rows], ranks)
        rows, triangles = rows[(first[pairs[rows]] == ranks).all(axis=1)], mesh.cells.copy()
        for half in (0, 1):
            triangles[pairs[rows, half]] = np.column_stack([tips[rows], ends[rows, half]])
        mesh = replace(mesh, cells=triangles)
