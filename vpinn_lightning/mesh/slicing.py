"""Slicing a mesh along the level sets of piecewise linear functions, into stretched cells.

The levels cut each cell into convex polytopes. Only when all cuts are made is each polytope split
into simplices, so that no cut has to cross a diagonal, which would leave cells with flat angles. A
polytope is split by joining its lowest vertex to its other faces, which are split in the same way.
Neighbours then agree on the faces that they share (the pulling triangulation; Lee, 1991).
"""

from collections.abc import Iterator, Sequence
from itertools import count, product
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.mesh.refine import Refinement, inherit
from vpinn_lightning.mesh.topology import Mesh

SNAP = 0.25
"""A vertex whose value is within this fraction of a level is put on it, which leaves no sliver."""
SAME_LEVEL = 1e-6
"""Any vertex is on a level that it misses by less than this. Levels are some units apart."""

Polytope = dict[int, int]
"""A convex polytope: for each of its vertices, the planes that hold it, as the bits of a number."""


class Grading(NamedTuple):
    """A function by its `values` at the vertices, and the `levels` to cut it at."""

    values: Array
    levels: Array


def slice_mesh(mesh: Mesh, gradings: Sequence[Grading]) -> Refinement:
    """Return the refinement in which no cell has a level of any of the gradings inside it."""
    slicer = _Slicer(mesh, gradings)
    cells, parents = [], []
    for parent, vertices in enumerate(mesh.cells.tolist()):
        for polytope in slicer.pieces(vertices):
            simplices = list(_triangulate(polytope, mesh.dim))
            cells += simplices
            parents += [parent] * len(simplices)
    points = np.array(slicer.vertices)[:, : mesh.dim]
    return inherit(mesh, points, np.array(cells), np.array(parents))


class _Slicer:
    """Cuts one cell after another. A vertex is its coordinates, followed by its values."""

    def __init__(self, mesh: Mesh, gradings: Sequence[Grading]) -> None:
        self.dim, self.levels = mesh.dim, [grading.levels.tolist() for grading in gradings]
        values = [_snapped(mesh, grading) for grading in gradings]
        self.vertices = list(np.column_stack([mesh.flat_points, *values]))
        self._crossings: dict[tuple[int, int, int, float], int] = {}

    def pieces(self, cell: list[int]) -> list[Polytope]:
        """Return the polytopes that the levels make of a cell."""
        facets = 2 ** len(cell) - 1
        pieces = [{vertex: facets - 2**place for place, vertex in enumerate(cell)}]
        planes = count(len(cell))
        for column, levels in enumerate(self.levels, self.dim):
            values = [self.vertices[vertex][column] for vertex in cell]
            for level in (level for level in levels if min(values) < level < max(values)):
                plane = 2 ** next(planes)
                pieces = [
                    half for piece in pieces for half in self._halves(piece, column, level, plane)
                ]
        return pieces

    def _halves(self, polytope: Polytope, column: int, level: float, plane: int) -> list[Polytope]:
        """Return the parts of a polytope on both sides of a level, or itself if it is on one."""
        sides: dict[int, Polytope] = {-1: {}, 0: {}, 1: {}}
        for vertex, planes in polytope.items():
            gap = self.vertices[vertex][column] - level
            side = 0 if abs(gap) <= SAME_LEVEL else 1 if gap > 0 else -1
            sides[side][vertex] = planes if side else planes | plane
        if not (sides[-1] and sides[1]):
            return [polytope]
        for low, high in product(sides[-1], sides[1]):
            shared = polytope[low] & polytope[high]
            if sum(planes & shared == shared for planes in polytope.values()) == 2:  # an edge
                sides[0][self._crossing(low, high, column, level)] = shared | plane
        return [sides[-1] | sides[0], sides[1] | sides[0]]

    def _crossing(self, low: int, high: int, column: int, level: float) -> int:
        """Return the vertex at which an edge crosses a level, which is made only once."""
        if (key := (low, high, column, level)) not in self._crossings:
            start, step = self.vertices[low], self.vertices[high] - self.vertices[low]
            self._crossings[key] = len(self.vertices)
            self.vertices.append(start + (level - start[column]) / step[column] * step)
        return self._crossings[key]


def _snapped(mesh: Mesh, grading: Grading) -> Array:
    """Return a grading's values, made periodic, and with those near a level put on it."""
    values, twins = grading.values.copy(), mesh.twin_vertices
    for _ in mesh.seams:
        np.minimum.at(values, twins, values[twins[:, ::-1]])
    for level in grading.levels:
        values[np.abs(values - level) < SNAP * abs(level)] = level
    return values


def _triangulate(face: Polytope, dim: int) -> Iterator[list[int]]:
    """Yield the simplices of a face that has this dimension."""
    if len(face) == dim + 1:
        yield list(face)
        return
    planes = (2**bit for bit in range(max(face.values()).bit_length()))
    subsets = {frozenset(vertex for vertex in face if face[vertex] & plane) for plane in planes}
    subsets.discard(frozenset(face))
    apex = min(face)
    for facet in sorted(subsets, key=sorted):
        if apex not in facet and not any(facet < other for other in subsets):
            for simplex in _triangulate({vertex: face[vertex] for vertex in facet}, dim - 1):
                yield [apex, *simplex]
