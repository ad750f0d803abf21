"""Cutting a plane mesh along the edges of scattered data, which are segments that do not cross.

The segments' ends become vertices first, and flips then make most segments edges. The edges that
still cross a segment are split there. A new edge lies inside an old cell, so it crosses no segment
that is followed already. Each sweep takes segments that share no cell, and so finishes with them.
"""

import numpy as np
from scipy.spatial import Voronoi

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.tables.simplices import ScatteredTable
from vpinn_lightning.expressions.tables.sites import SiteTable
from vpinn_lightning.mesh.boxes import BoxTree
from vpinn_lightning.mesh.edges import split_edges
from vpinn_lightning.mesh.flips import flipped
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.refine import inherit
from vpinn_lightning.mesh.topology import Mesh, unique_rows
from vpinn_lightning.policies import TABLES


def edges_of_pieces(table: ScatteredTable | SiteTable, mesh: Mesh) -> Array:
    """Return the ends (m, 2, 2) of the segments between the pieces of a table in the plane."""
    if isinstance(table, ScatteredTable):
        return table.mesh.points[np.delete(table.mesh.facets, table.mesh.boundary, axis=0)]
    # Four far sites close every Voronoi cell, and are the nearest to no point of the mesh.
    centre = mesh.bounds.mean(axis=0)
    sites = table.sites - centre
    reach = 4 * max(mesh.extent, np.abs(sites).max())
    diagram = Voronoi(np.vstack([sites, reach * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])]))
    is_real = (diagram.ridge_points < len(sites)).all(axis=1)
    return centre + diagram.vertices[np.array(diagram.ridge_vertices)[is_real]]


def cut_along_segments(mesh: Mesh, kinds: Indices, segments: Array, most_cells: int) -> Mesh | None:
    """Return a mesh that follows the segments, or None if that would add more than `most_cells`.

    It still follows the given mesh's groups, and the borders between its cells' `kinds` (n,).
    """
    if len(segments) > most_cells:
        return None
    slack, limit = TABLES.same_coordinate * mesh.extent, len(mesh) + most_cells
    mesh = _with_vertices(mesh, kinds, np.unique(segments.reshape(-1, 2), axis=0), slack)
    segments = segments[np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) > slack]
    segments = segments[np.random.default_rng(0).permutation(len(segments))]
    for _ in range(TABLES.most_sweeps):
        rows, cells, edges, fractions = _crossings(mesh, segments, slack)
        if not len(rows):
            return mesh
        first = np.full(len(mesh), len(segments))
        np.minimum.at(first, cells, rows)
        waiting = np.unique(rows[first[cells] < rows])
        taken = np.flatnonzero(~np.isin(rows, waiting))
        taken = taken[np.unique(edges[taken], return_index=True)[1]]
        ends = mesh.facets[edges[taken]]
        starts, stops = mesh.points[ends].swapaxes(0, 1)
        order = np.argsort(-np.linalg.norm(stops - starts, axis=1), kind="stable")
        points = starts + fractions[taken, None] * (stops - starts)
        mesh, segments = split_edges(mesh, ends[order], points[order]).mesh, segments[waiting]
        if len(mesh) > limit:
            break
    return None


def _with_vertices(mesh: Mesh, kinds: Indices, points: Array, slack: float) -> Mesh:
    """Return a mesh with a vertex at each point inside it, and with its edges flipped to suit.

    A cell takes one point at a time, the most central first. A point on an edge is left out, since
    a segment that ends there crosses that edge.
    """
    while len(points):
        cells = Locator(mesh)(points)
        shares = mesh.barycentric(points[:, None], cells)[:, 0]
        is_inner = (cells >= 0) & ((shares * mesh.heights[cells]).min(axis=1) > slack)
        order = np.flatnonzero(is_inner)[np.argsort(-shares[is_inner].min(axis=1), kind="stable")]
        holders, firsts = np.unique(cells[order], return_index=True)
        if not len(holders):
            break
        stars = np.array([mesh.cells[holders]] * 3)
        for corner in range(3):
            stars[corner, :, corner] = len(mesh.points) + np.arange(len(holders))
        others = np.delete(np.arange(len(mesh)), holders)
        parents = np.concatenate([others, np.tile(holders, 3)])
        vertices = np.vstack([mesh.points, points[order[firsts]]])
        mesh = inherit(mesh, vertices, np.vstack([mesh.cells[others], *stars]), parents).mesh
        kinds, points = kinds[parents], points[np.delete(order, firsts)]
        mesh = flipped(mesh, kinds)
    return mesh


def _crossings(
    mesh: Mesh, segments: Array, slack: float
) -> tuple[Indices, Indices, Indices, Array]:
    """Return each segment, cell and edge of that cell which cross, and at what fraction of it."""
    found = BoxTree(mesh).candidates(segments, np.full(len(segments), slack))
    pairs = np.vstack([np.empty((0, 2), dtype=np.int64), *map(np.column_stack, found)])
    rows, cells = unique_rows(pairs)[0].T
    edges, rows, cells = mesh.cell_facets[cells].ravel(), rows.repeat(3), cells.repeat(3)
    starts, stops = (segments[rows] @ [1, 1j]).T
    lengths = np.abs(stops - starts)
    # In these coordinates a segment runs along the real axis, from 0 to its length.
    ends = (mesh.points[mesh.facets[edges]] @ [1, 1j] - starts[:, None]).T
    first, second = ends * (stops - starts).conj() / lengths
    is_across = (first.imag * second.imag < 0) & (np.abs([first.imag, second.imag]) > slack).all(0)
    fractions = first.imag / np.where(is_across, first.imag - second.imag, 1)
    along = (first + fractions * (second - first)).real
    is_crossed = is_across & (along > -2 * slack) & (along < lengths + 2 * slack)
    return rows[is_crossed], cells[is_crossed], edges[is_crossed], fractions[is_crossed]
