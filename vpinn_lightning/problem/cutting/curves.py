"""Which simplices are too large for one straight cut to follow a curved level set in them."""

import numpy as np

from vpinn_lightning.arrays import Mask
from vpinn_lightning.expressions.enclosures import Encloser
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.predicates import point_rounding
from vpinn_lightning.mesh.curves.bends import lattice_nodes
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.mesh.refine import lattice
from vpinn_lightning.policies import CUTTING
from vpinn_lightning.policies.geometry import CURVES
from vpinn_lightning.problem.cutting.level_sets import LevelSet


def too_curved(level: Function, simplices: Simplices, extent: float, closeness: float) -> Mask:
    """Return which simplices have to be refined before they are cut.

    The zero set has to be one simple sheet in each, which the enclosure of the gradient shows, and
    must not dip in between the vertices. With a finite `closeness`, it also has to be so flat that
    a cut stays that close to it. On a boundary facet only the gradient along the facet counts.
    """
    corners = simplices.corners
    enclose, edges = Encloser(simplices), corners[:, 1:] - corners[:, :1]
    tangents = np.linalg.qr(edges.mT)[0]
    size = corners.shape[1]
    spots = np.vstack([lattice(size - 1, 2), np.full(size, 1 / size)])
    points = simplices.place(spots)
    with np.errstate(all="ignore"):
        gradients = np.nan_to_num(level.gradient(points), posinf=0, neginf=0) @ tangents
        slopes = np.linalg.norm(gradients, axis=-1)
        slack = slopes.max(axis=1) * point_rounding(corners, extent).max(axis=(1, 2))
        low, high = enclose(level.tree).range
        may_cross = (low < -slack) & (high > slack)

        radii = np.nan_to_num([enclose(partial).range.width / 2 for partial in level.partials])
        spread = np.linalg.norm(radii.T[:, None] @ np.abs(tangents), axis=(1, 2))
        is_sheet = spread <= CUTTING.gradient_spread * slopes[:, -1]

        values, at_vertices = level(points), level(corners)
        depth = slack + (closeness * slopes[:, -1] if closeness < np.inf else 0)
        dips = np.zeros(len(corners), dtype=bool)
        for sign in (1, -1):
            is_unseen = (sign * at_vertices).max(axis=1) <= slack
            dips |= is_unseen & ((sign * values).max(axis=1) > depth)
        if size == 2 or closeness == np.inf:
            return may_cross & (dips | ~is_sheet)

        normals = gradients / slopes[..., None]
        turn = np.linalg.norm(normals[:, :, None] - normals[:, None], axis=-1).max(axis=(1, 2))
        diameters = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max(axis=(1, 2))
        # A chord of length h, over which the normal turns by a, is h a / 8 from its arc.
        is_flat = (turn <= CUTTING.greatest_turn[size - 1]) & (diameters * turn / 8 <= closeness)
    return may_cross & (dips | ~is_sheet | ~is_flat)


def runs_along(quadric: Quadric, facets: Simplices, extent: float) -> Mask:
    """Return the curved facets that lie on a quadric, or keep nearly one distance from it.

    No enclosure shows that they do not cross it, since the level is constant along them.
    """
    distances = quadric.distances(facets.place(lattice(facets.shape[1] - 1, 4)))
    slack = CURVES.on_quadric * extent + np.abs(distances).min(axis=1) / 2
    slack += 2 * facets.map.distance if facets.map else 0.0
    return (np.ptp(distances, axis=1) <= slack) & (facets.bulges > 0)


def dips_into(plane: LevelSet, simplices: Simplices, extent: float) -> Mask:
    """Return the curved simplices with an edge or a face that bulges through a plane.

    Its vertices are then on one side, and no cut would find it.
    """
    size, marked = simplices.shape[1], np.zeros(len(simplices), dtype=bool)
    shapes = simplices[simplices.curved]
    nodes = lattice_nodes(size - 1, CURVES.table_parts[simplices.shape[2]])
    distances, at_corners = plane.distance(shapes.place(nodes)), plane.distance(shapes.corners)
    slack = CURVES.on_quadric * extent + (2 * shapes.map.distance if shapes.map else 0.0)
    for sign in (1, -1):
        is_unseen = (sign * at_corners > slack) @ (nodes > 0).T == 0
        marked[simplices.curved] |= (is_unseen & (sign * distances > 2 * slack)).any(axis=1)
    return marked
