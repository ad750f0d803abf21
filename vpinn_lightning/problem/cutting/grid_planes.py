"""Cutting a mesh along the planes of a rectilinear grid.

A built-in box is meshed again on the grid's own lines. Any other mesh is cut by the knife: first
along the middle plane of each axis, then along the quarters, and so on. No cell then meets two of
the planes of one round, so these are cut at once, and the cells stay in shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial, prod

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.functions import COORDINATES, Function
from vpinn_lightning.expressions.predicates import Comparison, Verdict
from vpinn_lightning.mesh import shapes
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import TABLES
from vpinn_lightning.problem.cutting.level_set_cutter import LevelSetCutter
from vpinn_lightning.problem.cutting.level_sets import LevelSet
from vpinn_lightning.problem.cutting.selectors import Selectors


@dataclass(frozen=True)
class Planes(LevelSet):
    """A level that changes sign wherever the coordinate `source` passes one of the `positions`."""

    positions: tuple[float, ...]
    quadric = None
    plane = None  # There are many, though they share a normal.

    @classmethod
    def of(cls, axis: int, dim: int, positions: Array) -> "Planes":
        """Return the planes across an axis, at increasing positions."""
        return cls(Function(COORDINATES[axis], dim), tuple(positions.tolist()))

    def __call__(self, points: Array) -> Array:
        along, ends = super().__call__(points), np.array([-np.inf, *self.positions, np.inf])
        slab = np.searchsorted(ends[1:-1], along)
        return np.minimum(along - ends[slab], ends[slab + 1] - along) * (-1.0) ** slab


class _Undecided:
    """A condition that leaves every cell in doubt, so that the knife looks at all of them."""

    def holds(self, points: Array, extent: float) -> Mask:
        return np.ones(len(points), dtype=bool)

    def verdict(self, simplices: Simplices | Array, extent: float) -> Verdict:
        return Verdict(*np.zeros((2, len(simplices)), dtype=bool))

    def tests(self) -> Sequence[Comparison]:
        return []


def inner_lines(lines: Sequence[Array], mesh: Mesh) -> list[Array]:
    """Return each axis's distinct lines that pass through the inside of the mesh's box."""
    slack, inner = TABLES.same_coordinate * mesh.extent, []
    for line, low, high in zip(lines, *mesh.bounds, strict=True):
        line = np.sort(line[(line > low + slack) & (line < high - slack)])
        inner.append(line[np.diff(line, prepend=-np.inf) > slack])
    return inner


def cut_along_lines(
    mesh: Mesh, lines: Sequence[Array], most_cells: int, *, is_box: bool, may_move: bool
) -> tuple[Mesh, Indices] | None:
    """Return a mesh that follows `inner_lines`, and the given cell of each of its cells.

    Return None if that would add more than `most_cells`. `is_box` says that the mesh is that of a
    built-in box, which may be replaced.
    """
    if not any(_crosses(mesh, axis, line) for axis, line in enumerate(lines)):
        return mesh, np.arange(len(mesh))
    share = mesh.volumes.sum() / np.ptp(mesh.bounds, axis=0).prod()
    if share * factorial(mesh.dim) * prod(len(line) + 1 for line in lines) > most_cells:
        return None
    if is_box and may_move:
        return _meshed_again(mesh, lines)
    rounds = _rounds(lines, mesh)
    everything = Selectors(mesh, False, (_Undecided(),), np.ones((1, len(mesh)), dtype=bool))
    knife = LevelSetCutter([everything], planes_of(lines), bends=True)
    for level in rounds:
        knife.cut(0, level, moves=may_move, snap=TABLES.same_coordinate * mesh.extent)
        if len(knife.mesh) > len(mesh) + most_cells:
            return None
    return knife.mesh, knife.origins[0]


def planes_of(lines: Sequence[Array]) -> list[LevelSet]:
    """Return a level for each axis that has lines."""
    return [Planes.of(axis, len(lines), line) for axis, line in enumerate(lines) if len(line)]


def _crosses(mesh: Mesh, axis: int, lines: Array) -> bool:
    """Return whether any of the lines of an axis runs through a cell."""
    along, slack = mesh.points[mesh.cells, axis], TABLES.same_coordinate * mesh.extent
    ends = np.searchsorted(lines, [along.min(axis=1) + slack, along.max(axis=1) - slack])
    return bool((ends[1] > ends[0]).any())


def _rounds(lines: Sequence[Array], mesh: Mesh) -> list[LevelSet]:
    """Return the planes in families, from those that lie furthest apart to the closest."""
    rounds = []
    for axis, line in enumerate(lines):
        spacing = np.ptp(mesh.bounds[:, axis]) / (len(line) + 1)
        for stride in 2 ** np.arange(len(line).bit_length()):
            family = Planes.of(axis, mesh.dim, line[stride - 1 :: 2 * stride])
            rounds.append((stride * spacing, family))
    return [family for _, family in sorted(rounds, key=lambda pair: -pair[0])]


def _meshed_again(mesh: Mesh, lines: Sequence[Array]) -> tuple[Mesh, Indices]:
    """Return a box's mesh on the lines, and on those of its own that are not close to one."""
    axes = []
    for axis, line in enumerate(lines):
        given = np.unique(mesh.points[:, axis])
        gaps = np.abs(given[:, None] - line).min(axis=1, initial=np.inf)
        gaps[[0, -1]] = np.inf
        axes.append(np.union1d(given[gaps > TABLES.least_gap * (given[1] - given[0])], line))
    fine = shapes.rectilinear(axes)
    return fine, given_cells_of(fine, mesh)


def given_cells_of(other: Mesh, given: Mesh) -> Indices:
    """Return the given cell in which each cell of another mesh of the same domain mostly lies."""
    origins = Locator(given)(other.centroids).clip(0)
    origins[Locator(other)(given.centroids[-1:])] = len(given) - 1  # the last gives their number
    return origins
