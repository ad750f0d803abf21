"""Periodic meshes. A seam is a set of boundary facets that a translation maps onto another set.

The mesh keeps both sets, with vertices of their own. Whatever lies on a seam, be it a vertex, an
edge or a node, has an *orbit*: all of its images, under one translation or several.
"""

import numpy as np
from scipy.spatial import KDTree

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.chords import linked_components
from vpinn_lightning.mesh.topology import Mesh, local_entities, unique_rows


def translation(mesh: Mesh, seam: Indices) -> Array:
    """Return the vector that takes a seam's first side to its second."""
    return np.diff(mesh.points[seam[0, :, 0]], axis=0)[0]


def paired(mesh: Mesh, first: Indices, second: Indices, shift: Array) -> Indices:
    """Return the seam of some facets, each with the one of `second` that is nearest to its
    image."""
    images, candidates = mesh.points[mesh.facets[first]] + shift, mesh.facets[second]
    twins = candidates[KDTree(mesh.points[candidates].mean(axis=1)).query(images.mean(axis=1))[1]]
    return paired_in_order(mesh, first, twins, shift)


def paired_in_order(mesh: Mesh, first: Indices, twins: Indices, shift: Array) -> Indices:
    """Return the seam of some facets, given the vertices (m, d) of their twins in any order.

    Vertices are matched within those pairs, since the two faces of a slit have some at one place.
    """
    images = mesh.points[mesh.facets[first]] + shift
    gaps = np.linalg.norm(images[:, :, None] - mesh.points[twins][:, None], axis=-1)
    return np.stack([mesh.facets[first], np.take_along_axis(twins, gaps.argmin(axis=2), 1)], axis=1)


def orbits(count: int, pairs: Indices) -> Indices:
    """Return the least member of the orbit of each of `count` items, given the twins (m, 2)."""
    if not len(pairs):
        return np.arange(count)
    labels = linked_components(count, pairs)
    return np.unique(labels, return_index=True)[1][labels]


def twin_faces(faces: Indices, seams: Indices) -> Indices:
    """Return the places (m, k, 2) among `faces` of the k faces of each seam facet, and of its twin.

    The faces are given by their sorted vertices, and the k are in the order of `local_entities`.
    """
    size = faces.shape[1]
    if not len(seams) or size > seams.shape[2]:
        return np.empty((len(seams), 0, 2), dtype=np.int64)
    rows = np.sort(seams[:, :, local_entities(seams.shape[2] - 1, size)].swapaxes(1, 2))
    distinct, numbers = unique_rows(np.vstack([faces, rows.reshape(-1, size)]))
    place = np.full(len(distinct), -1)
    place[numbers[: len(faces)]] = np.arange(len(faces))
    return place[numbers[len(faces) :]].reshape(rows.shape[:3])


def face_orbits(mesh: Mesh, size: int) -> Indices:
    """Return the orbits of the faces that have `size` vertices, in the order of `entities`."""
    faces = mesh.entities(size)[0]
    return orbits(len(faces), twin_faces(faces, mesh.twin_vertices).reshape(-1, 2))


def vertex_orbits(mesh: Mesh) -> Indices:
    """Return the least vertex in the orbit of each."""
    return orbits(len(mesh.points), mesh.twin_vertices.swapaxes(1, 2).reshape(-1, 2))


def glued_components(mesh: Mesh) -> Indices:
    """Return the connected component of each cell, if the seams and joints connect too."""
    pairs = mesh.components[mesh.facet_sides[0][np.vstack([mesh.twin_facets, mesh.joint_facets])]]
    return np.unique(orbits(mesh.components.max() + 1, pairs), return_inverse=True)[1][
        mesh.components
    ]


class TwinEdges:
    """Keeps the two sides of every seam and joint alike during bisection, by cutting twins
    together."""

    def __init__(self, mesh: Mesh) -> None:
        joints = () if mesh.joints is None else (mesh.joints,)
        self._seams = np.concatenate([mesh.twin_vertices, *joints])
        self._pairs = np.empty((0, 0, 2), dtype=np.int64)

    def orbits(self, edges: Indices) -> Indices:
        """Return the orbit of each of the present edges (m, 2)."""
        self._pairs = twin_faces(edges, self._seams)
        return orbits(len(edges), self._pairs.reshape(-1, 2))

    def add_midpoints(self, midpoints: Indices) -> None:
        """Halve the facets, given the new vertex on each of those edges, which is -1 if uncut."""
        rows, cut = np.nonzero(midpoints[self._pairs[..., 0]] >= 0)
        if not len(rows):
            return
        ends = np.array(local_entities(self._seams.shape[2] - 1, 2))[cut]
        halves = [self._seams[rows], self._seams[rows]]
        for half, end in zip(halves, ends.T, strict=True):
            half[np.arange(len(rows)), :, end] = midpoints[self._pairs[rows, cut]]
        self._seams = np.concatenate([np.delete(self._seams, rows, axis=0), *halves])
