"""A balanced binary tree of oriented boxes around a mesh's cells.

Each box follows the principal axes of what it holds, so it stays tight around stretched cells
that lie askew, where boxes along the coordinate axes would overlap by the thousand. Node i of one
level has the children 2 i and 2 i + 1 in the next, so a level is a handful of arrays.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.topology import Mesh

LEAF_SIZE = 4
CHUNK = 1 << 15
"""How many points, or pairs of a query and a box, are worked on at once."""


class Level(NamedTuple):
    axes: Array
    """Orthonormal columns, (nodes, d, d)."""
    low: Array
    high: Array
    cut_normals: Array
    """The plane between the centroids of a node's two children is normal . x = offset."""
    cut_offsets: Array


class BoxTree:
    def __init__(self, mesh: Mesh) -> None:
        depth = (-(-len(mesh) // LEAF_SIZE) - 1).bit_length()
        slots = -(-len(mesh) // 2**depth) * 2**depth
        cells = np.arange(slots) * len(mesh) // slots  # repeats a few, to fill every leaf
        self.origin = mesh.bounds.mean(axis=0)
        corners = mesh.points[mesh.cells] - self.origin
        centroids = corners.mean(axis=1)
        self.levels = []
        for level in range(depth + 1):
            cells = cells.reshape(2**level, -1)
            cloud = corners[cells].reshape(len(cells), -1, mesh.dim)
            axes = _principal_axes(cloud)
            spans = axes.swapaxes(1, 2) @ cloud.swapaxes(1, 2)
            normals = _principal_axes(centroids[cells])[..., -1]
            along = np.einsum("nkd,nd->nk", centroids[cells], normals)
            cells = np.take_along_axis(cells, along.argsort(axis=1), axis=1)
            cut = np.median(along, axis=1)
            self.levels.append(Level(axes, spans.min(axis=2), spans.max(axis=2), normals, cut))
        self.leaves = cells

    def nearby(self, points: Array) -> Indices:
        """For each point a cell that is close to it, as a rule."""
        points = points - self.origin
        nodes = np.zeros(len(points), dtype=np.int64)
        for level in self.levels[:-1]:
            along = np.einsum("nd,nd->n", points, level.cut_normals.take(nodes, axis=0))
            nodes = 2 * nodes + (along > level.cut_offsets[nodes])
        return self.leaves[nodes, 0]

    def candidates(self, shapes: Array, margins: Array) -> Iterator[tuple[Indices, Indices]]:
        """Chunks of pairs (shape, cell), among them all that lie within the shape's margin.

        A shape is the convex hull of k points, and `shapes` is (n, k, d).
        """
        pending = [(0, np.arange(len(shapes)), np.zeros(len(shapes), dtype=np.int64))]
        shapes = np.ascontiguousarray((shapes - self.origin).swapaxes(0, 1))
        while pending:
            depth, queries, nodes = pending.pop()
            if len(queries) > CHUNK:
                pending.append((depth, queries[CHUNK:], nodes[CHUNK:]))
                queries, nodes = queries[:CHUNK], nodes[:CHUNK]
            axes, low, high = (array.take(nodes, axis=0) for array in self.levels[depth][:3])
            spans = np.einsum("knd,nde->kne", shapes.take(queries, axis=1), axes)
            gaps = np.maximum(low - spans.max(axis=0), spans.min(axis=0) - high)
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
    """Of clouds of points (n, k, d), as columns, the longest last."""
    centred = clouds - np.einsum("nkd->nd", clouds)[:, None] / clouds.shape[1]
    return np.linalg.eigh(centred.swapaxes(1, 2) @ centred)[1]
