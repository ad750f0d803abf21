"""Conforming refinement, uniform or by bisection, in any dimension.

Old vertices keep their numbers, and groups are inherited.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, permutations, product

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.mesh.topology import Mesh, local_entities


@dataclass(frozen=True)
class Refinement:
    """A finer mesh, and where its parts lie in the coarse one."""

    mesh: Mesh
    parent_cells: Indices
    parent_facets: Indices
    """-1 for a facet inside a coarse cell."""


@cache
def subdivision(dim: int, parts: int) -> Array:
    """A simplex cut into parts^d equal ones (Freudenthal): barycentric corners (m, d + 1, d + 1).

    The simplex is parts >= t_1 >= ... >= t_d >= 0, and its pieces are the Kuhn simplices of the
    integer grid that lie in it.
    """
    pieces = []
    for corner, order in product(product(range(parts), repeat=dim), permutations(range(dim))):
        steps = np.vstack([corner, np.eye(dim, dtype=int)[list(order)]])
        path = np.pad(steps.cumsum(axis=0), ((0, 0), (1, 1)), constant_values=((0, 0), (parts, 0)))
        coordinates = -np.diff(path, axis=1)
        if (coordinates >= 0).all():
            pieces.append(coordinates / parts)
    return np.array(pieces)


def refine_uniformly(mesh: Mesh) -> Refinement:
    """Halve every edge, which gives 2^d cells for each."""
    edges, cell_edges = mesh.entities(2)
    corners = range(mesh.dim + 1)
    midpoint = np.empty((len(mesh), mesh.dim + 1, mesh.dim + 1), dtype=np.int64)
    midpoint[:, corners, corners] = mesh.cells
    for place, (i, j) in enumerate(local_entities(mesh.dim, 2)):
        midpoint[:, i, j] = midpoint[:, j, i] = len(mesh.points) + cell_edges[:, place]
    points = np.vstack([mesh.points, mesh.points[edges].mean(axis=1)])

    # A tetrahedron's inner octahedron is cut along 02-13: order the vertices to make that short.
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]] if mesh.dim == 3 else [corners])
    best = np.zeros(len(mesh), dtype=np.int64)
    if mesh.dim == 3:
        a, b, c, d = orders.T
        diagonals = points[midpoint[:, a, c]] - points[midpoint[:, b, d]]
        best = np.linalg.norm(diagonals, axis=2).argmin(axis=1)
    pairs = np.array(list(combinations_with_replacement(corners, 2)))
    places = np.eye(mesh.dim + 1)[pairs].mean(axis=1)
    ends = pairs[(subdivision(mesh.dim, 2)[:, :, None] == places).all(axis=3).argmax(axis=2)]
    ends = orders[best][:, ends]
    parents = np.arange(len(mesh))
    cells = midpoint[parents[:, None, None], ends[..., 0], ends[..., 1]]
    return inherit(mesh, points, cells.reshape(-1, mesh.dim + 1), parents.repeat(2**mesh.dim))


def bisect(mesh: Mesh, marked: Mask, times: int = 1) -> Refinement:
    """Cut the marked cells `times` over, across their longest edge, and others as conformity needs.

    An edge is cut in all its cells at once, and only when it is the longest in each (Rivara).
    Until then it waits for the longer edges around it, so the mesh conforms after every sweep.
    """
    current, parents = mesh, np.arange(len(mesh))
    waiting = np.empty((0, 2), dtype=np.int64)
    local_ends = np.array(local_entities(mesh.dim, 2))
    pending = times * np.asarray(marked, dtype=np.int64)
    while pending.any() or len(waiting):
        edges, cell_edges = current.entities(2)
        lengths = np.linalg.norm(np.diff(current.points[edges], axis=1)[:, 0], axis=1)
        rank = np.argsort(np.argsort(lengths, kind="stable"))
        place = rank[cell_edges].argmax(axis=1)
        longest = cell_edges[np.arange(len(current)), place]

        key = np.array([len(current.points), 1])
        wanted = np.isin(edges @ key, waiting @ key)
        wanted[longest[pending > 0]] = True
        while not wanted[needed := longest[wanted[cell_edges].any(axis=1)]].all():
            wanted[needed] = True
        is_longest_in = np.bincount(longest, minlength=len(edges))
        cut = wanted & (is_longest_in == np.bincount(cell_edges.ravel()))
        waiting = edges[wanted & ~cut]

        split = cut[longest]
        midpoints = len(current.points) - 1 + np.cumsum(cut)[longest[split]]
        halves = [current.cells[split], current.cells[split]]
        for half, end in zip(halves, local_ends[place[split]].T, strict=True):
            half[np.arange(len(half)), end] = midpoints
        points = np.vstack([current.points, current.points[edges[cut]].mean(axis=1)])
        current = Mesh(points, np.vstack([current.cells[~split], *halves]))
        parents = np.concatenate([parents[~split], parents[split], parents[split]])
        pending = np.concatenate([pending[~split], np.tile((pending[split] - 1).clip(0), 2)])
    return inherit(mesh, current.points, current.cells, parents)


def mark_bulk(indicators: Array, fraction: float) -> Mask:
    """The fewest cells that hold this fraction of the sum of squared indicators (Doerfler)."""
    order = np.argsort(-indicators, kind="stable")
    held = np.cumsum(indicators[order] ** 2)
    marked = np.zeros(len(indicators), dtype=bool)
    marked[order[: np.searchsorted(held, fraction * held[-1]) + 1]] = True
    return marked


def inherit(coarse: Mesh, points: Array, cells: Indices, parents: Indices) -> Refinement:
    """From cells that subdivide the coarse ones."""
    fine = Mesh(points, cells)
    holders, places = fine.facet_sides
    # A facet lies in a coarse one if that one's coordinate vanishes on it, beside its cell's.
    corners = np.abs(coarse.barycentric(points[fine.cells], parents))[holders]
    on_facet = np.arange(fine.dim + 1) != places[:, None]
    offset = (corners * on_facet[..., None]).max(axis=1) / corners.max(axis=1)
    side = offset.argmin(axis=1)
    parent_facets = np.where(
        offset.min(axis=1) < 1e-3, coarse.cell_facets[parents[holders], side], -1
    )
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
    return Refinement(Mesh(points, cells, cell_groups, facet_groups), parents, parent_facets)
