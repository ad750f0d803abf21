"""These functions repair a file's points: they drop constant coordinates and merge duplicates."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MAX_COORDINATE, CellBlock, format_point
from vpinn_lightning.mesh.locate import rounding_error
from vpinn_lightning.mesh.topology import Mesh

TOUCHING = 1e-4
"""Two things touch when their distance is below this fraction of the size of the cells there.

It is relative to the cells so that it holds in any unit of length, and on a graded mesh.
"""

FLATNESS = 1e-6
"""A coordinate is constant if it varies by at most this fraction of the mesh's least width.

This allows for the noise that a mesh generator leaves in the z of a plane mesh.
"""

MAX_NEIGHBOURS = 32
"""A point is compared with at most this many of its nearest points, which bounds the work."""


def drop_constant_coordinates(points: Array, used: Mask, dim: int, notes: list[str]) -> Array:
    """Return the points (v, k) with only the `dim` coordinates that vary, as (v, dim).

    Only the points in the mask `used` (v,) count, and the others become zero. If an axis changes
    its name, a note is appended to `notes`. Raise `InputError` if a coordinate is not finite or is
    too large, or if the points have too few coordinates or vary in too many.
    """
    bad = used & ~(np.abs(points) <= MAX_COORDINATE).all(axis=1)
    if bad.any():
        raise InputError(
            f"point {bad.argmax() + 1} is at {format_point(points[bad.argmax()])}; coordinates must"
            f" be finite and at most {MAX_COORDINATE:g} in size. Export the mesh again."
        )
    if points.shape[1] < dim:
        raise InputError(
            f"its cells are {dim}D but its points are {points.shape[1]}D. Export the mesh again."
        )
    spreads = np.ptp(points[used], axis=0)
    widest = np.argsort(-spreads, kind="stable")
    kept, dropped = np.sort(widest[:dim]), widest[dim:]
    if (spreads[dropped] > FLATNESS * spreads[kept].min() + rounding_error(points[used])).any():
        what, remedy, missing = (
            ("curve that is not a straight line along an axis", "onto the x axis", "Surface")
            if dim == 1
            else ("surface that is not flat, or is tilted", "into the plane z = 0", "Volume")
        )
        raise InputError(
            f"its cells form a {what}. If it is straight or flat, rotate it {remedy}. If it bounds"
            f" the domain, mesh the inside too (in Gmsh, add a Physical {missing})."
        )
    if kept[-1] >= dim:
        old, new = ", ".join("xyz"[axis] for axis in kept), ", ".join("xyz"[:dim])
        notes.append(f"the mesh extends in {old} only, so the file's {old} became {new}.")
    return np.where(used[:, None], points[:, kept], 0)


def _shortest_edges(points: Array, blocks: list[CellBlock]) -> Array:
    """Return each point's least distance (v,) from another corner of its cells, or infinity."""
    shortest = np.full(len(points), np.inf)
    for block in blocks:
        for pair in combinations(range(block.shape.corners), 2):
            ends = block.vertices[:, pair]
            ends = ends[ends[:, 0] != ends[:, 1]]
            lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
            np.minimum.at(shortest, ends.ravel(), lengths.repeat(2))
    return shortest


def find_duplicates(points: Array, blocks: list[CellBlock]) -> Indices:
    """Return for each of the points (v, d) its original: the first point that coincides with it.

    The result is (v,), and most points are their own originals. Two points are linked if their
    distance is at most `TOUCHING` times the shortest edge at each of them. Points coincide if they
    are in the same connected component of those links.
    """
    shortest = _shortest_edges(points, blocks)
    originals = np.arange(len(points))
    used = np.flatnonzero(np.isfinite(shortest))
    if not len(used):
        return originals
    distinct, distinct_index = np.unique(points[used], axis=0, return_inverse=True)
    distinct_index = distinct_index.ravel()
    radii = np.full(len(distinct), np.inf)
    np.minimum.at(radii, distinct_index, TOUCHING * shortest[used])
    tree = KDTree(distinct)
    crowded = np.flatnonzero(tree.query(distinct, k=[2])[0][:, 0] <= radii)
    nearest = list(range(1, min(len(distinct), MAX_NEIGHBOURS) + 1))
    distances, others = tree.query(distinct[crowded], k=nearest)
    rows, columns = np.nonzero(distances <= np.minimum(radii[crowded, None], radii[others]))
    links = (np.ones(len(rows)), (crowded[rows], others[rows, columns]))
    graph = coo_array(links, shape=(len(distinct),) * 2)
    clusters = connected_components(graph, directed=False)[1][distinct_index]
    originals[used] = used[np.unique(clusters, return_index=True)[1]][clusters]
    return originals


def merge_duplicates(mesh: Mesh, originals: Indices, notes: list[str]) -> Indices:
    """Return the index (v,) of the point that replaces each point of the mesh.

    `originals` (v,) is as `find_duplicates` returns it. Duplicates are merged where they lie in
    different connected components of the mesh. Duplicates within one component are the two sides of
    a slit, which may well be meant, so they are kept. Either case appends a note to `notes`.
    """
    identity = np.arange(len(originals))
    if (originals == identity).all():
        return identity
    corners, components = originals[mesh.cells].ravel(), mesh.components.repeat(mesh.dim + 1)
    one_component = np.zeros(len(originals), dtype=np.int64)
    one_component[corners] = components
    in_several_components = corners[components != one_component[corners]]
    merges = np.isin(originals, in_several_components)
    merged, kept = (originals != identity) & merges, (originals != identity) & ~merges
    if merged.any():
        notes.append(
            f"merged {merged.sum()} duplicated nodes that split the domain, the first at"
            f" {format_point(mesh.points[merged.argmax()])}. The parts are now joined there."
        )
    if kept.any():
        notes.append(
            f"{kept.sum()} duplicated nodes form a slit, the first at"
            f" {format_point(mesh.points[kept.argmax()])}. Both its sides are boundary. If no slit"
            " is meant, merge the nodes (in Gmsh, Coherence Mesh)."
        )
    return np.where(merges, originals, identity)
