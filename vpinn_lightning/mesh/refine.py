"""These functions refine a mesh conformingly, uniformly or by bisection, in any dimension.

Old vertices keep their numbers, and groups are inherited. A curved mesh is refined through its flat
one, so the points that these functions take and make are flat, until `with_groups` maps them.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement, permutations, product

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.mesh.curves.curving import Curving
from vpinn_lightning.mesh.seams import TwinEdges, paired, translation
from vpinn_lightning.mesh.topology import Mesh, local_entities

MOST_DISTORTION = 0.05
"""No cell is marked whose parts the rounding of their vertices would stretch by more than this."""


@dataclass(frozen=True)
class Refinement:
    """A refinement is a finer mesh, with the place of its cells and facets in the coarse one."""

    mesh: Mesh
    parent_cells: Indices
    """This gives the coarse cell that holds each fine cell, with shape (n,)."""
    parent_facets: Indices
    """This gives the coarse facet that holds each fine one, (f,), or -1 inside a coarse cell."""


@cache
def subdivision(dim: int, parts: int) -> Array:
    """Return the m = parts^d simplices of equal volume that a d-simplex is cut into.

    The result (m, d + 1, d + 1) holds the barycentric coordinates of each corner of each piece.
    This is the subdivision of Freudenthal (1942). The simplex is parts >= t_1 >= ... >= t_d >= 0,
    and its pieces are the Kuhn simplices of the integer grid that lie in it. The corners of such a
    simplex are a path from a grid point that takes one unit step along each axis.
    """
    pieces = []
    for corner, order in product(product(range(parts), repeat=dim), permutations(range(dim))):
        steps = np.vstack([corner, np.eye(dim, dtype=int)[list(order)]])
        path = np.pad(steps.cumsum(axis=0), ((0, 0), (1, 1)), constant_values=((0, 0), (parts, 0)))
        coordinates = -np.diff(path, axis=1)
        if (coordinates >= 0).all():
            pieces.append(coordinates / parts)
    return np.array(pieces)


def lattice(dim: int, parts: int) -> Array:
    """Return the distinct barycentric corners (m, d + 1) of the pieces of `subdivision`."""
    return np.unique(subdivision(dim, parts).reshape(-1, dim + 1), axis=0)


def refine_uniformly(mesh: Mesh) -> Refinement:
    """Return the refinement that halves every edge, and so cuts each cell into 2^d.

    Each cell is cut as in `subdivision`, which in 2D and 3D is red refinement. The octahedron that
    is left inside a tetrahedron is cut along the shortest of its three diagonals.
    """
    edges, cell_edges = mesh.entities(2)
    corners = range(mesh.dim + 1)
    # midpoint[c, i, j] is the point halfway between vertices i and j of cell c.
    midpoint = np.empty((len(mesh), mesh.dim + 1, mesh.dim + 1), dtype=np.int64)
    midpoint[:, corners, corners] = mesh.cells
    for local_edge, (i, j) in enumerate(local_entities(mesh.dim, 2)):
        midpoint[:, i, j] = midpoint[:, j, i] = len(mesh.points) + cell_edges[:, local_edge]
    points = np.vstack([mesh.flat_points, mesh.flat_points[edges].mean(axis=1)])

    # A tetrahedron's inner octahedron is cut along 02-13: order the vertices to make that short.
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]] if mesh.dim == 3 else [corners])
    best = np.zeros(len(mesh), dtype=np.int64)
    if mesh.dim == 3:
        a, b, c, d = orders.T
        diagonals = points[midpoint[:, a, c]] - points[midpoint[:, b, d]]
        best = np.linalg.norm(diagonals, axis=2).argmin(axis=1)
    ends = orders[best][:, _children_as_midpoints(mesh.dim)]
    parents = np.arange(len(mesh))
    cells = midpoint[parents[:, None, None], ends[..., 0], ends[..., 1]]
    return inherit(mesh, points, cells.reshape(-1, mesh.dim + 1), parents.repeat(2**mesh.dim))


def _children_as_midpoints(dim: int) -> Indices:
    """Return the corners of `subdivision(dim, 2)` as pairs of vertices, (2^d, d + 1, 2).

    A corner is the midpoint of its pair (i, j) of the parent's vertices, or vertex i if i = j.
    """
    pairs = np.array(list(combinations_with_replacement(range(dim + 1), 2)))
    midpoints = np.eye(dim + 1)[pairs].mean(axis=1)
    is_midpoint = (subdivision(dim, 2)[:, :, None] == midpoints).all(axis=3)
    return pairs[is_midpoint.argmax(axis=2)]


def bisect(mesh: Mesh, marked: Mask, times: int = 1) -> Refinement:
    """Return the refinement that bisects the `marked` cells (n,) `times` times over.

    This is longest-edge bisection (Rivara, 1984): a cell is cut across its longest edge, and other
    cells are cut as conformity needs. An edge is cut in all its cells at once, and only when it is
    the longest in each. Until then it waits for the longer edges around it, so the mesh conforms
    after every sweep. Ties in length go to the edge of the higher index, so all cells agree on
    them. An edge and its images across a seam or a contact count as one.
    """
    current, parents, twins = mesh.flat, np.arange(len(mesh)), TwinEdges(mesh)
    waiting = np.empty((0, 2), dtype=np.int64)
    local_ends = np.array(local_entities(mesh.dim, 2))
    cuts_left = times * np.asarray(marked, dtype=np.int64)
    cuts_left[mesh.distortions * 2.0**times > MOST_DISTORTION] = 0
    while cuts_left.any() or len(waiting):
        edges, cell_edges = current.entities(2)
        lengths = _edge_lengths(current, None if mesh.frames is None else mesh.frames[parents])
        orbit = twins.orbits(edges)
        rank = np.argsort(np.argsort(lengths, kind="stable"))[orbit]
        local_longest = rank[cell_edges].argmax(axis=1)
        longest = cell_edges[np.arange(len(current)), local_longest]

        # Want the waiting edges, and the longest edge of each cell that is still to be cut.
        key = np.array([len(current.points), 1])
        wanted = np.isin(edges @ key, waiting @ key)
        wanted[longest[cuts_left > 0]] = True
        # A cell with a wanted edge must be cut across its longest edge first.
        wanted = _in_orbit(orbit, wanted)
        while not wanted[needed := longest[wanted[cell_edges].any(axis=1)]].all():
            wanted[needed] = True
            wanted = _in_orbit(orbit, wanted)
        longest_in_count = np.bincount(longest, minlength=len(edges))
        cut = wanted & ~_in_orbit(orbit, longest_in_count < np.bincount(cell_edges.ravel()))
        waiting = edges[wanted & ~cut]

        # Each half of a cell has the midpoint in place of one end of the cut edge.
        split = cut[longest]
        on_edges = np.where(cut, len(current.points) - 1 + np.cumsum(cut), -1)
        twins.add_midpoints(on_edges)
        midpoints = on_edges[longest[split]]
        halves = [current.cells[split], current.cells[split]]
        for half, end in zip(halves, local_ends[local_longest[split]].T, strict=True):
            half[np.arange(len(half)), end] = midpoints
        points = np.vstack([current.points, current.points[edges[cut]].mean(axis=1)])
        current = Mesh(points, np.vstack([current.cells[~split], *halves]))
        parents = np.concatenate([parents[~split], parents[split], parents[split]])
        cuts_left = np.concatenate([cuts_left[~split], np.tile((cuts_left[split] - 1).clip(0), 2)])
    if not (current.volumes > 0).all() or current.distortions.max() > max(
        2 * MOST_DISTORTION, mesh.distortions.max()
    ):  # conformity has asked for cuts that the coordinates cannot represent
        current, parents = mesh.flat, np.arange(len(mesh))
    return inherit(mesh, current.points, current.cells, parents)


def _edge_lengths(mesh: Mesh, frames: Array | None) -> Array:
    """Return the length of each edge, which with `frames` is the greatest that a cell gives it."""
    edges, cell_edges = mesh.entities(2)
    spans = np.diff(mesh.points[edges], axis=1)[:, 0]
    if frames is None:
        return np.linalg.norm(spans, axis=1)
    lengths = np.zeros(len(edges))
    np.maximum.at(lengths, cell_edges, np.linalg.norm(spans[cell_edges] @ frames.mT, axis=2))
    return lengths


def _in_orbit(orbit: Indices, chosen: Mask) -> Mask:
    """Return the items that have a chosen one in their orbit."""
    return (np.bincount(orbit, chosen) > 0)[orbit]


def split_faces(mesh: Mesh, faces: Indices, shares: Array) -> Refinement:
    """Return the refinement that cuts each of some faces (m, k) into a star, one after another.

    Its centre has the barycentric coordinates `shares` (k,) in the face.
    """
    cells, parents = mesh.cells, np.arange(len(mesh))
    for vertex, face in enumerate(faces, len(mesh.points)):
        around = np.isin(cells, face).sum(axis=1) == len(face)
        pieces = [np.where(cells[around] == corner, vertex, cells[around]) for corner in face]
        cells = np.vstack([cells[~around], *pieces])
        parents = np.concatenate([parents[~around], np.tile(parents[around], len(face))])
    points = np.vstack([mesh.flat_points, mesh.flat.place(faces, shares[None])[:, 0]])
    return inherit(mesh, points, cells, parents)


def mark_bulk(indicators: Array, fraction: float) -> Mask:
    """Return a mask (n,) of the fewest cells that hold `fraction` of the squared indicators' sum.

    This is the bulk criterion of Doerfler (1996). The cells are taken in decreasing order of their
    `indicators` (n,) until the fraction is reached.
    """
    order = np.argsort(-indicators, kind="stable")
    partial_sums = np.cumsum(indicators[order] ** 2)
    marked = np.zeros(len(indicators), dtype=bool)
    marked[order[: np.searchsorted(partial_sums, fraction * partial_sums[-1]) + 1]] = True
    return marked


def inherit(coarse: Mesh, points: Array, cells: Indices, parents: Indices) -> Refinement:
    """Return the refinement of `coarse` that has these flat points (v, d) and cells (n, d + 1).

    The cells must subdivide the coarse ones, and `parents` (n,) gives the coarse cell of each. The
    fine cells and facets inherit the groups of the coarse ones that they lie in.
    """
    fine = Mesh(points, cells)
    facet_cells, local_facets = fine.facet_sides
    # A fine facet lies in a coarse one unless it has the same parent on both sides. It is then in
    # the one whose barycentric coordinate is least on it, relative to that on the fine cell.
    across = fine.neighbours[facet_cells, local_facets]
    is_inherited = (across == facet_cells) | (parents[across] != parents[facet_cells])
    coordinates = np.abs(coarse.flat.barycentric(points[fine.cells], parents))[facet_cells]
    on_facet = np.arange(fine.dim + 1) != local_facets[:, None]
    side = ((coordinates * on_facet[..., None]).max(axis=1) / coordinates.max(axis=1)).argmin(
        axis=1
    )
    parent_facets = np.where(is_inherited, coarse.cell_facets[parents[facet_cells], side], -1)
    return with_groups(coarse, Refinement(fine, parents, parent_facets))


def with_groups(coarse: Mesh, refinement: Refinement) -> Refinement:
    """Return a flat refinement with the coarse mesh's groups, seams, joints and curves."""
    fine = refinement.mesh
    parents = refinement.parent_cells
    parent_facets = refinement.parent_facets
    cell_groups = {
        name: np.flatnonzero(np.isin(parents, members))
        for name, members in coarse.cell_groups.items()
    }
    facet_groups = {
        name: fine.facets[
            np.isin(parent_facets, coarse.find_facets(vertices)) & (parent_facets >= 0)
        ]
        for name, vertices in coarse.facet_groups.items()
    }

    def alike(pairs: Indices) -> Indices:
        first, second = (
            np.flatnonzero(np.isin(parent_facets, coarse.find_facets(pairs[:, side])))
            for side in (0, 1)
        )
        return paired(fine, first, second, translation(coarse.flat, pairs))

    points, curving = _mapped(coarse, fine, parents)
    mapped = replace(
        coarse,
        points=points,
        cells=fine.cells,
        cell_groups=cell_groups,
        facet_groups=facet_groups,
        seams=tuple(map(alike, coarse.seams)),
        frames=None if coarse.frames is None else coarse.frames[parents],
        arrays={},
        curving=curving,
        joints=None if coarse.joints is None else alike(coarse.joints),
    )
    return Refinement(mapped, parents, parent_facets)


def _mapped(coarse: Mesh, flat: Mesh, parents: Indices) -> tuple[Array, Curving | None]:
    """Return the true points and the curving of a flat refinement."""
    if coarse.curving is None:
        return flat.points, None
    curving = Curving(coarse.curving.map, coarse.curving.roots[parents], flat.points)
    return np.vstack(
        [coarse.points, curving.true_points(flat.cells)[len(coarse.points) :]]
    ), curving
