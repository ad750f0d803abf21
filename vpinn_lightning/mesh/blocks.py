"""A file's cells before they become simplices: blocks of one shape each, with their groups."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.topology import GroupName

MAX_BYTES = 256_000_000
MAX_CELLS = 2_000_000
MAX_GROUPS = 10_000
MAX_COORDINATE = 1e40


class Shape(NamedTuple):
    dim: int
    corners: int
    faces: tuple[tuple[int, ...], ...]
    """In scikit-fem's order, which its files refer to. In 3D all turn the same way."""


SHAPES = {
    "vertex": Shape(0, 1, ()),
    "line": Shape(1, 2, ((0,), (1,))),
    "triangle": Shape(2, 3, ((0, 1), (1, 2), (2, 0))),
    "quad": Shape(2, 4, ((0, 1), (1, 2), (2, 3), (3, 0))),
    "tetra": Shape(3, 4, ((0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3))),
    "pyramid": Shape(3, 5, ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))),
    "wedge": Shape(3, 6, ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5))),
    "hexahedron": Shape(
        3, 8, ((0, 4, 7, 3), (0, 3, 2, 1), (0, 1, 5, 4), (3, 7, 6, 2), (4, 5, 6, 7), (1, 2, 6, 5))
    ),
}
FACE_SHAPES = {1: SHAPES["vertex"], 2: SHAPES["line"], 3: SHAPES["triangle"], 4: SHAPES["quad"]}
"""By their number of corners."""


@dataclass
class Block:
    shape: Shape
    vertices: Indices
    groups: dict[GroupName, Indices] = field(default_factory=dict)
    """The rows of `vertices` in each group."""


@dataclass
class Contents:
    """What a mesh file holds."""

    points: Array
    blocks: list[Block]
    point_sets: dict[GroupName, Indices]
    names: list[str]
    """Every group name that the file declares, whether or not anything is in the group."""
    notes: list[str]
    """What to warn of, should the mesh prove usable."""

    @property
    def dim(self) -> int:
        return max(block.shape.dim for block in self.blocks)

    def of_dim(self, dim: int) -> list[Block]:
        return [block for block in self.blocks if block.shape.dim == dim]


def position(point: Array) -> str:
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"


def listing(names: Iterable[GroupName]) -> str:
    """The first few, short enough for a message."""
    shown = [repr(name)[:40] for name in names]
    return ", ".join(shown[:6]) + (f" and {len(shown) - 6} more" if len(shown) > 6 else "")
