"""The facets of a mesh that look like chords of a curved surface, and how far off that surface is.

Facets that lie in one plane form a face. Where faces meet at a slight angle again and again, they
are taken for a polygon or a polyhedron that is inscribed in a smooth surface. The angle at each
ridge gives a part of the curvature (Grinspun, Hirani, Desbrun and Schroeder, 2003), and so a
parabola over each of its two faces.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from vpinn_lightning.arrays import Array, Indices, Mask, scatter_sum
from vpinn_lightning.mesh.topology import Mesh, shared_faces, unique_rows
from vpinn_lightning.policies import CUTTING


@dataclass(frozen=True)
class Chords:
    """Some facets, and the way from points of each to the surface that they stand for."""

    facets: Indices
    at_vertices: Array
    """The ways (m, d, d) from each facet's vertices."""
    at_midpoints: Array
    """The ways (m, edges, d) from the midpoints of its edges, in the order of `edges`."""

    @property
    def distance(self) -> float:
        """The greatest of all those."""
        ways = np.concatenate([self.at_vertices, self.at_midpoints], axis=1)
        return float(np.linalg.norm(ways, axis=-1).max())


class Ridges(NamedTuple):
    """The places where just two facets of a surface meet: vertices in the plane, edges in space."""

    vertices: Indices
    pairs: Indices
    """The places (m, 2) of those two facets in the surface."""
    angles: Array
    """The angle by which the surface turns."""
    is_straight: Mask
    """Whether only rounding has made that angle."""
    origins: Array
    inwards: Array
    """Unit vectors (m, 2, d) from each ridge into its facets."""
    outwards: Array
    """The facets' normals on the convex side, times the sine of the angle."""
    lengths: Array

    @classmethod
    def of(cls, mesh: Mesh, surface: Indices) -> "Ridges":
        """Return the ridges among some facets."""
        corners = mesh.facets[surface]
        ridges, pairs = shared_faces(corners)
        numbers = unique_rows(ridges)[1]
        is_simple = np.bincount(numbers)[numbers] == 1  # no third facet meets these two
        ridges, pairs = ridges[is_simple], pairs[is_simple]
        origins, inwards, lengths = _frames(mesh, ridges, corners[pairs])
        cosines = -(inwards[:, 0] * inwards[:, 1]).sum(axis=1)
        outwards = -(inwards[:, ::-1] + cosines[:, None, None] * inwards)
        angles = np.arctan2(np.linalg.norm(outwards[:, 0], axis=1), cosines)
        noise = CUTTING.slightest_bend + mesh.distortions[mesh.facet_sides[0][surface[pairs]]].sum(
            1
        )
        return cls(ridges, pairs, angles, angles <= noise, origins, inwards, outwards, lengths)


def facet_edges(dim: int) -> Indices:
    """Return the pairs of a facet's vertices that are its edges."""
    return np.column_stack(np.triu_indices(dim, 1))


def find_chords(mesh: Mesh, surface: Indices) -> Chords | None:
    """Return the chords among some facets of a mesh, or None if there are none."""
    if mesh.dim == 1 or not len(surface):
        return None
    corners, ridges = mesh.facets[surface], Ridges.of(mesh, surface)
    _, pairs, angles, is_straight, origins, inwards, outwards, lengths = ridges
    faces = linked_components(len(surface), pairs[is_straight])
    is_bend = _is_repeated(
        faces[pairs], angles, ~is_straight & (np.cos(angles) > CUTTING.arc_cosines[0])
    )
    if not is_bend.any():
        return None

    # A row for each bend, each of its two faces, and each facet of that face.
    bends = np.flatnonzero(is_bend)
    sides, rows = _members(faces, faces[pairs[bends]].ravel())
    bend, side = bends[sides // 2], sides % 2
    points = mesh.points[corners[rows]]
    points = np.concatenate([points, points[:, facet_edges(mesh.dim)].mean(axis=2)], axis=1)
    depths = np.einsum("nqd,nd->nq", points - origins[bend, None], inwards[bend, side]).clip(0)
    widths = np.zeros(2 * len(bends))
    np.maximum.at(widths, sides, depths.max(axis=1))
    near, other = widths[sides], widths[sides ^ 1]
    areas = np.bincount(faces, mesh.facet_areas[mesh.facet_sides][surface])[faces[rows]]
    curvatures = 2 * angles[bend] / (near + other) * (near <= CUTTING.widest_chord * other)
    heights = (
        (curvatures * lengths[bend] * near / (4 * areas))[:, None]
        * depths
        * (near[:, None] - depths)
    )
    directions = outwards[bend, side] / np.sin(angles[bend, None])
    ways = scatter_sum(rows, heights[..., None] * directions[:, None], len(surface))
    is_chord = ways.any(axis=(1, 2))
    if not is_chord.any():
        return None
    return Chords(surface[is_chord], *np.split(ways[is_chord], [mesh.dim], axis=1))


def _frames(mesh: Mesh, ridges: Indices, corners: Indices) -> tuple[Array, Array, Array]:
    """Return a point of each ridge, unit vectors from it into its two facets, and its size."""
    origins = mesh.points[ridges[:, 0]]
    inwards = mesh.points[corners].mean(axis=2) - origins[:, None]
    lengths = np.ones(len(ridges))
    if mesh.dim == 3:
        along = mesh.points[ridges[:, 1]] - origins
        lengths = np.linalg.norm(along, axis=1)
        along = (along / lengths[:, None])[:, None]
        inwards -= (inwards * along).sum(axis=2, keepdims=True) * along
    return origins, inwards / np.linalg.norm(inwards, axis=2, keepdims=True), lengths


def _is_repeated(faces: Indices, angles: Array, is_slight: Array) -> Array:
    """Return the slight bends between faces (m, 2) that lie in a row of them.

    A chamfer has two bends, so only very slight ones count as a row of two.
    """
    if not is_slight.any():
        return is_slight
    rows = linked_components(int(faces.max()) + 1, faces[is_slight])[faces[:, 0]]
    _, first = np.unique(np.sort(faces[is_slight], axis=1), axis=0, return_index=True)
    weights = np.where(angles[is_slight][first] < CUTTING.corner_angle, 1 / 2, 1 / 3)
    return is_slight & (np.bincount(rows[is_slight][first], weights, rows.max() + 1)[rows] > 0.99)


def linked_components(count: int, links: Indices) -> Indices:
    """Return the connected component of each of `count` items, given the links (m, 2)."""
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _members(labels: Indices, wanted: Indices) -> tuple[Indices, Indices]:
    """Return each place in `wanted` as often as items have that label, and those items."""
    counts, order = np.bincount(labels), np.argsort(labels, kind="stable")
    places = np.arange(len(wanted)).repeat(counts[wanted])
    within = np.arange(len(places)) - (np.cumsum(counts[wanted]) - counts[wanted])[places]
    return places, order[(np.cumsum(counts) - counts)[wanted][places] + within]
