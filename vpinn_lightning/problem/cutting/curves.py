"""Which simplices are too large for one straight cut to follow a curved level set in them."""

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.expressions.enclosures import Encloser
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.predicates import point_rounding
from vpinn_lightning.mesh.refine import lattice
from vpinn_lightning.policies import CUTTING


def too_curved(level: Function, corners: Array, extent: float, closeness: float) -> Mask:
    """Return which simplices (n, k, d) have to be refined before they are cut.

    The zero set has to be one simple sheet in each, which the enclosure of the gradient shows, and
    must not dip in between the vertices. With a finite `closeness`, it also has to be so flat that
    a cut stays that close to it. On a boundary facet only the gradient along the facet counts.
    """
    enclose, edges = Encloser(corners), corners[:, 1:] - corners[:, :1]
    tangents = np.linalg.qr(edges.mT)[0]
    size = corners.shape[1]
    spots = np.vstack([lattice(size - 1, 2), np.full(size, 1 / size)])
    points = corners[:, :1] + spots[:, 1:] @ edges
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
