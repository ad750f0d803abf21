"""Quadrilaterals, hexahedra, wedges and pyramids are cut into simplices that fit together.

Every quadrilateral face is cut along the diagonal from its vertex of least rank, so the two cells
that share it agree, and so does a copy of it in a facet group. A solid is then the union of the
cones from its own vertex of least rank over the faces that do not hold that vertex: the pulling
triangulation. It needs no new point unless the solid is so warped that one of those cones is
inside out. Such a solid is coned from its centre, which leaves its faces as they were.
"""

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.mesh.blocks import CellBlock
from vpinn_lightning.mesh.topology import unique_rows

MIN_IMPROVEMENT = 1e-3
"""The other diagonal is taken only if it gains this share of area, so rounding decides no tie."""

MIN_VOLUME_SHARE = 1e-3
"""A solid is warped if a cone has less than this share of its volume, and so is nearly flat or
inside out.
"""


def split_facets(vertices: Indices, rank: Indices) -> tuple[Indices, Indices]:
    """Return the simplices (m, d) of the facets (n, k), and the row (m,) that each comes from.

    `rank` (v,) orders the points. Only quadrilaterals need cutting.
    """
    if vertices.shape[1] < 4:
        return vertices, np.arange(len(vertices))
    return _proper_pieces(_halves(vertices, rank[vertices].argmin(axis=1)))


def split_cells(block: CellBlock, points: Array, rank: Indices) -> tuple[Indices, Indices, Array]:
    """Return a block's simplices (m, d + 1), the row (m,) that each comes from, and new points.

    `rank` (v,) orders the `points` (v, d). The new points (c, d) are the centres of warped solids,
    and the simplices number them after `points`.
    """
    if block.shape.corners == block.shape.dim + 1:
        return block.vertices, np.arange(len(block.vertices)), points[:0]
    if block.shape.dim == 2:
        return *_split_quadrilaterals(block.vertices, points, rank), points[:0]
    return _split_solids(block, points, rank)


def _split_quadrilaterals(quads: Indices, points: Array, rank: Indices) -> tuple[Indices, Indices]:
    """Return the triangles (m, 3) of plane quadrilaterals (n, 4), and the row of each.

    In the plane the diagonal is free, so the one whose smaller half is larger is taken.
    """
    first = rank[quads].argmin(axis=1)
    one, other = _halves(quads, first), _halves(quads, first + 1)
    better = _least_share(other, points) > _least_share(one, points) + MIN_IMPROVEMENT
    return _proper_pieces(np.where(better[:, None, None], other, one))


def _split_solids(block: CellBlock, points: Array, rank: Indices) -> tuple[Indices, Indices, Array]:
    """Return the pulling triangulation of a block of solids, in the form of `split_cells`."""
    solids = block.vertices
    apex = solids[np.arange(len(solids)), rank[solids].argmin(axis=1)]
    faces = [solids[:, face] for face in block.shape.faces]
    triangles = [
        _halves(face, rank[face].argmin(axis=1)) if face.shape[1] == 4 else face[:, None]
        for face in faces
    ]
    surface = np.concatenate(triangles, axis=1)
    cones = np.insert(surface, 0, apex[:, None], axis=2)
    warped = _least_share(cones, points) < MIN_VOLUME_SHARE
    distinct, which = unique_rows(np.sort(solids[warped], axis=1))
    cones[warped, :, 0] = len(points) + which[:, None]
    return *_proper_pieces(cones), points[distinct].mean(axis=1)


def _halves(quads: Indices, first: Indices) -> Indices:
    """Return the two triangles (n, 2, 3) on the diagonal from corner `first` (n,) of each quad."""
    turned = np.take_along_axis(quads, (first[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _is_proper(pieces: Indices) -> Mask:
    """Return a mask (...) of the pieces (..., k) whose vertices are distinct.

    A piece that repeats a vertex is a cone over its own face, or part of a collapsed edge.
    """
    return (np.diff(np.sort(pieces, axis=-1), axis=-1) != 0).all(axis=-1)


def _least_share(pieces: Indices, points: Array) -> Array:
    """Return the least share (n,) of each cell's measure that one of its proper pieces has.

    `pieces` is (n, p, d + 1). The share is negative if a piece is inside out.
    """
    volumes = np.stack(
        [
            np.linalg.det(points[piece[:, 1:]] - points[piece[:, :1]])
            for piece in pieces.swapaxes(0, 1)
        ],
        axis=1,
    )
    total = volumes.sum(axis=1, keepdims=True)
    shares = np.divide(volumes, total, out=np.zeros_like(volumes), where=total != 0)
    return np.where(_is_proper(pieces), shares, 1).min(axis=1)


def _proper_pieces(pieces: Indices) -> tuple[Indices, Indices]:
    """Return the proper ones (m, k) among the pieces (n, p, k), and the cell (m,) of each."""
    keep = _is_proper(pieces)
    keep[~keep.any(axis=1), 0] = True  # a cell with nothing left is to be reported, not lost
    return pieces[keep], np.nonzero(keep)[0]
