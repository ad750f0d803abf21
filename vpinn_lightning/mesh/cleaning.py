"""Repairs to a file's points: constant coordinates, and nodes that were saved twice."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MAX_COORDINATE, Block, position
from vpinn_lightning.mesh.locate import rounding
from vpinn_lightning.mesh.topology import Mesh

TOUCHING = 1e-4
"""Two things touch when their distance is below this part of the size of the cells there."""


def flatten(points: Array, used: Mask, dim: int, notes: list[str]) -> Array:
    """The `dim` coordinates that vary among the used points. The other points become zero."""
    bad = used & ~(np.abs(points) <= MAX_COORDINATE).all(axis=1)
    if bad.any():
        raise InputError(
            f"point {bad.argmax() + 1} is at {position(points[bad.argmax()])}; coordinates must be"
            f" finite and at most {MAX_COORDINATE:g} in size. Export the mesh again."
        )
    if points.shape[1] < dim:
        raise InputError(
            f"its cells are {dim}D but its points are {points.shape[1]}D. Export the mesh again."
        )
    spreads = np.ptp(points[used], axis=0)
    widest = np.argsort(-spreads, kind="stable")
    kept, dropped = np.sort(widest[:dim]), widest[dim:]
    if (spreads[dropped] > 1e-6 * spreads[kept].min() + rounding(points[used])).any():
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


def find_twins(points: Array, blocks: list[Block]) -> Indices:
    """For each point the first that it touches, which is itself as a rule."""
    shortest = np.full(len(points), np.inf)
    for block in blocks:
        for pair in combinations(range(block.shape.corners), 2):
            ends = block.vertices[:, pair]
            ends = ends[ends[:, 0] != ends[:, 1]]
            lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
            np.minimum.at(shortest, ends.ravel(), lengths.repeat(2))
    twins = np.arange(len(points))
    used = np.flatnonzero(np.isfinite(shortest))
    if not len(used):
        return twins
    places, place = np.unique(points[used], axis=0, return_inverse=True)
    place = place.ravel()
    reach = np.full(len(places), np.inf)
    np.minimum.at(reach, place, TOUCHING * shortest[used])
    tree = KDTree(places)
    crowded = np.flatnonzero(tree.query(places, k=[2])[0][:, 0] <= reach)
    distances, others = tree.query(places[crowded], k=list(range(1, min(len(places), 32) + 1)))
    rows, columns = np.nonzero(distances <= np.minimum(reach[crowded, None], reach[others]))
    links = (np.ones(len(rows)), (crowded[rows], others[rows, columns]))
    graph = coo_array(links, shape=(len(places),) * 2)
    clusters = connected_components(graph, directed=False)[1][place]
    twins[used] = used[np.unique(clusters, return_index=True)[1]][clusters]
    return twins


def merge_twins(mesh: Mesh, twins: Indices, notes: list[str]) -> Indices:
    """The point that replaces each. Twins merge where they lie in different parts of the mesh.

    Twins within one connected part are the two sides of a slit, which may well be meant.
    """
    own = np.arange(len(twins))
    if (twins == own).all():
        return own
    corners, parts = twins[mesh.cells].ravel(), mesh.components.repeat(mesh.dim + 1)
    some_part = np.zeros(len(twins), dtype=np.int64)
    some_part[corners] = parts
    merges = np.isin(twins, corners[parts != some_part[corners]])
    merged, kept = (twins != own) & merges, (twins != own) & ~merges
    if merged.any():
        notes.append(
            f"merged {merged.sum()} duplicated nodes that split the domain, the first at"
            f" {position(mesh.points[merged.argmax()])}. The parts are now joined there."
        )
    if kept.any():
        notes.append(
            f"{kept.sum()} duplicated nodes form a slit, the first at"
            f" {position(mesh.points[kept.argmax()])}. Both its sides are boundary. If no slit is"
            " meant, merge the nodes (in Gmsh, Coherence Mesh)."
        )
    return np.where(merges, twins, own)
