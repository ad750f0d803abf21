"""A file's cells are held in blocks of one shape, with their groups, until they are split."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.topology import GroupName

MAX_BYTES = 256_000_000
"""A mesh file is read into memory whole, so its size is limited."""

MAX_CELLS = 2_000_000
"""This limit on the cells, before and after splitting, bounds the memory that a mesh takes."""

MAX_GROUPS = 10_000
"""Each group has arrays of its own, so the number of groups is limited."""

MAX_COORDINATE = 1e40
"""Up to this size, products of several coordinates, such as squared volumes, do not overflow."""

MAX_NAMES_SHOWN = 6
"""A message lists at most this many names, so that it stays short."""


class CellShape(NamedTuple):
    """A type of cell is described by its dimension, its number of corners and its faces."""

    dim: int
    corners: int
    faces: tuple[tuple[int, ...], ...]
    """Each face is a tuple of local corner numbers.

    The faces come in scikit-fem's order, which its files refer to. In 3D they all have the same
    orientation.
    """


SHAPES = {
    "vertex": CellShape(0, 1, ()),
    "line": CellShape(1, 2, ((0,), (1,))),
    "triangle": CellShape(2, 3, ((0, 1), (1, 2), (2, 0))),
    "quad": CellShape(2, 4, ((0, 1), (1, 2), (2, 3), (3, 0))),
    "tetra": CellShape(3, 4, ((0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3))),
    "pyramid": CellShape(3, 5, ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))),
    "wedge": CellShape(3, 6, ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5))),
    "hexahedron": CellShape(
        3, 8, ((0, 4, 7, 3), (0, 3, 2, 1), (0, 1, 5, 4), (3, 7, 6, 2), (4, 5, 6, 7), (1, 2, 6, 5))
    ),
}
"""These are the supported types of cell, under meshio's names."""

_TRIANGLE, _QUAD = SHAPES["triangle"].faces, SHAPES["quad"].faces

MIDSIDE_EDGES = {
    "triangle": _TRIANGLE,
    "quad": _QUAD,
    "tetra": (*_TRIANGLE, (0, 3), (1, 3), (2, 3)),
    "pyramid": (*_QUAD, (0, 4), (1, 4), (2, 4), (3, 4)),
    "wedge": (*_TRIANGLE, (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)),
    "hexahedron": (*_QUAD, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)),
}
"""This gives the edges of each shape in the order of their midside nodes, in VTK and Abaqus."""

FACE_SHAPES = {1: SHAPES["vertex"], 2: SHAPES["line"], 3: SHAPES["triangle"], 4: SHAPES["quad"]}
"""This gives the shape of a face from its number of corners."""

MAX_FACE_CORNERS = max(FACE_SHAPES)
"""No face has more corners than this."""


@dataclass
class CellBlock:
    """A block holds n cells of one shape, and the groups that they belong to."""

    shape: CellShape
    vertices: Indices
    """Each row holds the point indices of one cell, so the shape is (n, corners)."""
    groups: dict[GroupName, Indices] = field(default_factory=dict)
    """This maps each group to the rows of `vertices` that are in it."""
    midside_nodes: dict[tuple[int, ...], Indices] = field(default_factory=dict)
    """This maps an edge, as two local corner numbers, to each cell's point (n,) in its middle."""
    data: dict[str, Array] = field(default_factory=dict)
    """This maps the name of each of the file's scalar arrays to its value (n,) on each cell."""
    is_derived: bool = False
    """This is true of facets that the file only marks on its cells, and does not list."""
    face_nodes: dict[tuple[int, ...], Indices] = field(default_factory=dict)
    """This maps a solid's face of four corners to each cell's point (n,) in its middle, if any."""


@dataclass
class Contents:
    """This is what a mesh file holds, before any repair."""

    points: Array
    """The coordinates have shape (v, k), where k is 1, 2 or 3 and may exceed `dim`."""
    blocks: list[CellBlock]
    """The blocks may be of any dimension, since a file stores facets as cells too."""
    point_sets: dict[GroupName, Indices]
    """This maps each named or numbered set of points to their indices."""
    names: list[str]
    """This lists every group name that the file declares, even if the group is empty."""
    notes: list[str]
    """These become warnings if the mesh proves usable."""
    contested_names: dict[str, str] = field(default_factory=dict)
    """This maps a group's stand-in name to its name in the file, which another group has too."""
    ignored_connections: list[str] = field(default_factory=list)
    """These are the file's keywords that join or disconnect parts of the mesh, and are not read."""
    axisymmetric_type: str | None = None
    """If the file says that it is a section of a body of revolution, this is its element type."""
    point_data: dict[str, Array] = field(default_factory=dict)
    """This maps the name of each of the file's scalar arrays to its value (v,) at each point."""

    @property
    def dim(self) -> int:
        """Return the dimension of the domain, which is the highest of any block."""
        return max(block.shape.dim for block in self.blocks)

    def of_dim(self, dim: int) -> list[CellBlock]:
        """Return the blocks whose cells have dimension `dim`."""
        return [block for block in self.blocks if block.shape.dim == dim]


def format_point(point: Array) -> str:
    """Return the coordinates of a point (d,) as text for a message."""
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"


def format_names(names: Iterable[GroupName]) -> str:
    """Return the first few names, and a count of the rest, as text short enough for a message."""
    shown = [repr(name)[:40] for name in names]
    hidden = len(shown) - MAX_NAMES_SHOWN
    return ", ".join(shown[:MAX_NAMES_SHOWN]) + (f" and {hidden} more" if hidden > 0 else "")
