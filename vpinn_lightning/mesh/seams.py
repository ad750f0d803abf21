"""Periodic meshes. A seam is a set of boundary facets that a translation maps onto another set.

The mesh keeps both sets, with vertices of their own. Whatever lies on a seam, be it a vertex, an
edge or a node, has an *orbit*: all of its images, under one translation or several.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.topology import Mesh, unique_rows


def translation(mesh: Mesh, seam: Indices) -> Array:
    """Return the vector that takes a seam's first side to its second."""
    return np.diff(mesh.points[seam[0, :, 0]], axis=0)[0]


def paired(mesh: Mesh, first: Indices, second: Indices, shift: Array) -> Indices:
    """Return the seam of some facets, each vertex with the one of `second` nearest to its image."""
    candidates = np.unique(mesh.facets[second])
    nearest = KDTree(mesh.points[candidates]).query(mesh.points[mesh.facets[first]] + shift)[1]
    return np.stack([mesh.facets[first], candidates[nearest]], axis=1)


def orbits(count: int, pairs: Indices) -> Indices:
    """Return the least member of the orbit of each of `count` items, given the twins (m, 2)."""
    if not len(pairs):
        return np.arange(count)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def vertex_images(mesh: Mesh) -> list[Indices]:
    """Return for each seam the image of every vertex, which is -1 off its first side."""
    images = [np.full(len(mesh.points), -1) for _ in mesh.seams]
    for image, seam in zip(images, mesh.seams, strict=True):
        image[seam[:, 0]] = seam[:, 1]
    return images


def twin_faces(faces: Indices, image: Indices) -> Indices:
    """Return the pairs (m, 2) of faces, given by sorted vertices, that a map of vertices joins."""
    sources = np.flatnonzero((image[faces] >= 0).all(axis=1))
    distinct, numbers = unique_rows(np.vstack([faces, np.sort(image[faces[sources]], axis=1)]))
    place = np.full(len(distinct), -1)
    place[numbers[: len(faces)]] = np.arange(len(faces))
    pairs = np.column_stack([sources, place[numbers[len(faces) :]]])
    return pairs[pairs[:, 1] >= 0]


def face_orbits(mesh: Mesh, size: int) -> Indices:
    """Return the orbits of the faces that have `size` vertices, in the order of `entities`."""
    faces = mesh.entities(size)[0]
    pairs = [twin_faces(faces, image) for image in vertex_images(mesh)]
    return orbits(len(faces), np.vstack([np.empty((0, 2), dtype=np.int64), *pairs]))


def vertex_orbits(mesh: Mesh) -> Indices:
    """Return the least vertex in the orbit of each."""
    pairs = [seam.swapaxes(1, 2).reshape(-1, 2) for seam in mesh.seams]
    return orbits(len(mesh.points), np.vstack([np.empty((0, 2), dtype=np.int64), *pairs]))


def glued_components(mesh: Mesh) -> Indices:
    """Return the connected component of each cell, if the seams connect too."""
    pairs = mesh.components[mesh.facet_sides[0][mesh.twin_facets]]
    return np.unique(orbits(mesh.components.max() + 1, pairs), return_inverse=True)[1][
        mesh.components
    ]


class TwinEdges:
    """Keeps the two sides of every seam alike during bisection, by cutting twins together."""

    def __init__(self, mesh: Mesh) -> None:
        self._images = vertex_images(mesh)
        self._pairs: list[Indices] = []

    def orbits(self, edges: Indices) -> Indices:
        """Return the orbit of each of the present edges (m, 2)."""
        self._pairs = [twin_faces(edges, image) for image in self._images]
        return orbits(len(edges), np.vstack([np.empty((0, 2), dtype=np.int64), *self._pairs]))

    def add_midpoints(self, midpoints: Indices) -> None:
        """Take note of the new vertex on each of those edges, which is -1 if it was not cut."""
        for number, pairs in enumerate(self._pairs):
            image = np.append(self._images[number], np.full((midpoints >= 0).sum(), -1))
            first, second = midpoints[pairs[midpoints[pairs[:, 0]] >= 0]].T
            image[first] = second
            self._images[number] = image
