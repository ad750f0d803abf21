"""A bounding-volume hierarchy finds the cells of a mesh that lie near a point or a segment.

It is a balanced binary tree of oriented boxes (Gottschalk, Lin and Manocha, 1996). Each box follows
the principal axes of what it holds, so it stays tight around stretched cells that lie askew, where
boxes along the coordinate axes would overlap by the thousand. Node i of one level has the children
2 i and 2 i + 1 in the next, so a level is a handful of arrays.
"""

from collections.abc import Iterator
from functools import reduce
from math import ceil
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.topology import Mesh

LEAF_SIZE = 4
"""A leaf holds at most this many cells, which trades the tree's depth against tests of cells."""

CHUNK = 1 << 15
"""This many points, or pairs of a query and a box, are processed at once, to bound the memory."""


class BoxLayer(NamedTuple):
    """A level holds the boxes of all m nodes at one depth, relative to the tree's `origin`."""

    axes: Array
    """The axes of each box are the orthonormal columns of a matrix, so the shape is (m, d, d)."""
    low: Array
    """These are the least coordinates (m, d) of each box along its own axes."""
    high: Array
    """These are the greatest coordinates (m, d) of each box along its own axes."""
    cut_normals: Array
    """These are the normals (m, d) of the planes between the centroids of each node's children."""
    cut_offsets: Array
    """With these offsets (m,), each such plane is normal . x = offset."""


class BoxTree:
    """The tree encloses the cells of a mesh in nested oriented boxes.

    It is built from the root down. The cells of a node are sorted along the longest principal axis
    of their centroids, and each half goes to one child. Row i of `leaves` holds the cells of node i
    of the last level.
    """

    def __init__(self, mesh: Mesh) -> None:
        depth = (ceil(len(mesh) / LEAF_SIZE) - 1).bit_length()
        slots = ceil(len(mesh) / 2**depth) * 2**depth
        cells = np.arange(slots) * len(mesh) // slots  # repeats a few, to fill every leaf
        self.origin = mesh.bounds.mean(axis=0)
        corners = mesh.points[mesh.cells] - self.origin
        centroids, bulges = corners.mean(axis=1), mesh.cell_simplices().bulges
        self.levels = []
        for level in range(depth + 1):
            cells = cells.reshape(2**level, -1)
            vertices = corners[cells].reshape(len(cells), -1, mesh.dim)
            axes = _principal_axes(vertices)
            projected = axes.swapaxes(1, 2) @ vertices.swapaxes(1, 2)
            normals = _principal_axes(centroids[cells])[..., -1]
            offsets = np.einsum("nkd,nd->nk", centroids[cells], normals)
            cells = np.take_along_axis(cells, offsets.argsort(axis=1), axis=1)
            cut = np.median(offsets, axis=1)
            bulge = bulges[cells].max(axis=1, keepdims=True)
            low, high = projected.min(axis=2) - bulge, projected.max(axis=2) + bulge
            self.levels.append(BoxLayer(axes, low, high, normals, cut))
        self.leaves = cells

    def nearby(self, points: Array) -> Indices:
        """Return for each of the points (n, d) a cell that is usually close to it, as (n,).

        Each point descends to the child on its side of the cutting plane, until it reaches a leaf.
        """
        points = points - self.origin
        nodes = np.zeros(len(points), dtype=np.int64)
        for level in self.levels[:-1]:
            along = np.einsum("nd,nd->n", points, level.cut_normals.take(nodes, axis=0))
            nodes = 2 * nodes + (along > level.cut_offsets[nodes])
        return self.leaves[nodes, 0]

    def candidates(self, shapes: Array, margins: Array) -> Iterator[tuple[Indices, Indices]]:
        """Yield pairs of a shape and a cell that may meet, in chunks of two index arrays.

        A shape is the convex hull of k points, so `shapes` is (n, k, d), and `margins` is (n,).
        Every pair whose distance is within the shape's margin is yielded, among others, and a pair
        may be repeated. A subtree is skipped if an axis of its box separates the box from the shape
        by more than the margin.
        """
        pending = [(0, np.arange(len(shapes)), np.zeros(len(shapes), dtype=np.int64))]
        shapes = np.ascontiguousarray((shapes - self.origin).swapaxes(0, 1))
        while pending:
            depth, queries, nodes = pending.pop()
            if len(queries) > CHUNK:
                pending.append((depth, queries[CHUNK:], nodes[CHUNK:]))
                queries, nodes = queries[:CHUNK], nodes[:CHUNK]
            axes, low, high = (array.take(nodes, axis=0) for array in self.levels[depth][:3])
            projected = np.einsum("knd,nde->kne", shapes.take(queries, axis=1), axes)
            gaps = np.maximum(low - projected.max(axis=0), projected.min(axis=0) - high)
            meets = reduce(np.maximum, gaps.T) <= margins[queries]  # faster than max(axis=1)
            queries, nodes = queries[meets], nodes[meets]
            if not len(queries):
                continue
            if depth + 1 == len(self.levels):
                yield queries.repeat(self.leaves.shape[1]), self.leaves[nodes].ravel()
            else:
                children = 2 * nodes[:, None] + np.arange(2)
                pending.append((depth + 1, queries.repeat(2), children.ravel()))


def _principal_axes(clouds: Array) -> Array:
    """Return the principal axes (n, d, d) of clouds (n, k, d), as columns, the longest last."""
    centred = clouds - np.einsum("nkd->nd", clouds)[:, None] / clouds.shape[1]
    return np.linalg.eigh(centred.swapaxes(1, 2) @ centred)[1]
