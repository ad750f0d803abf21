"""A table on a problem's mesh, as a node of expressions.

Each cell that lies in one piece of the table takes that piece's polynomial, up to and on its
facets. So a value on a facet is the limit from the cell that asks for it, and rounding never moves
a point into another piece.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.functions import COORDINATES, new_primitive
from vpinn_lightning.expressions.tables.grids import GridTable
from vpinn_lightning.expressions.tables.simplices import ScatteredTable, SimplexTable
from vpinn_lightning.expressions.tables.sites import SiteTable
from vpinn_lightning.expressions.tables.table import Axes, Table
from vpinn_lightning.mesh.curves.bends import lattice_nodes
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import TABLES
from vpinn_lightning.policies.geometry import CURVES

_KINDS: dict[str, Any] = {
    "grid": GridTable,
    "simplices": SimplexTable,
    "scattered": ScatteredTable,
    "sites": SiteTable,
}
"""These are the names under which the kinds of table are stored."""


class TableField:
    """A named table on `mesh`. It may be asked about that mesh and about any refinement of it."""

    def __init__(self, name: str, table: Table, mesh: Mesh) -> None:
        self.name, self.table, self.mesh = name, table, mesh
        self.cell_pieces = pieces_of_cells(table, mesh)
        """The piece that holds each cell, or -1."""
        self._primitives: dict[Axes, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Pickle only its arguments, since the classes of its nodes cannot be."""
        return TableField, (self.name, self.table, self.mesh)

    @cached_property
    def is_followed(self) -> bool:
        """Whether the table is a polynomial on every cell."""
        return bool((self.cell_pieces >= 0).all())

    @property
    def tree(self) -> Any:
        """The node that stands for the table in an expression."""
        return _call(self, (), *COORDINATES[: self.table.dim])

    def on_cells(self, cells: Indices) -> "TableField":
        """Return the field on some cells alone, so that on their outline it is their limit."""
        return TableField(self.name, self.table, self.mesh.part(cells)[0])

    def __call__(self, points: Array, axes: Axes = (), inside: Array | None = None) -> Array:
        """Return a derivative at points (n, ..., d), each row as seen from a point (n, d) `inside`.

        Without those, a point on a facet is seen from either side.
        """
        flat = points.reshape(-1, self.table.dim)
        if not len(flat):
            return np.zeros(points.shape[:-1])
        cells = self._locator(flat if inside is None else inside)
        cells = cells.repeat(len(flat) // len(cells))
        pieces = np.where(cells >= 0, self.cell_pieces[cells], -1)
        if len(rows := np.flatnonzero(pieces < 0)):
            inwards = (self.mesh.centroids[cells[rows]] - flat[rows]) * (cells[rows, None] >= 0)
            pieces[rows] = self.table.locate(flat[rows] + TABLES.inset * inwards)
        return self.table.polynomial(pieces, flat, axes).reshape(points.shape[:-1])

    def pieces(self, simplices: Simplices) -> Indices:
        """Return the piece that holds each simplex, or -1. Each must lie in one cell."""
        cells = self._locator(simplices.centres)
        pieces = np.where(cells >= 0, self.cell_pieces[cells], -1)
        if len(rows := np.flatnonzero(pieces < 0)):
            pieces[rows] = self.table.piece_of(simplices.corners[rows], TABLES.inset)
            if len(curved := np.intersect1d(rows, simplices.curved)):
                pieces[curved] = _pieces_of_curved(self.table, simplices[curved], TABLES.inset)
        return pieces

    def jumps(self, mesh: Mesh) -> Mask:
        """Return across which facets (n, d + 1) of a refinement's cells the table may jump."""
        if self.table.is_continuous:
            return np.zeros(mesh.cells.shape, dtype=bool)
        marks = self(mesh.centroids) if self.table.is_stepped else self.table.locate(mesh.centroids)
        return np.asarray(marks[mesh.neighbours] != marks[:, None])

    def primitive(self, axes: Axes) -> Any:
        """Return the SymPy function of the coordinates that is the derivative along `axes`."""

        def values(*coordinates: Array, inside: Array | None = None) -> Array:
            return self(np.stack(np.broadcast_arrays(*coordinates), axis=-1), axes, inside)

        def derivatives(*at: Any) -> list[Any]:
            return [
                0
                if self.table.is_stepped or axis in axes
                else _call(self, tuple(sorted((*axes, axis))), *at)
                for axis in range(len(at))
            ]

        if axes not in self._primitives:
            name = f"_table_{self.name}_{''.join(map(str, axes))}"
            primitive = new_primitive(name, values, derivatives, (_call, self, axes))
            primitive.table_field, primitive.axes = self, axes
            self._primitives[axes] = primitive
        return self._primitives[axes]

    def arrays(self) -> dict[str, Any]:
        """Return plain arrays from which `from_arrays` makes the field again."""
        kind = next(name for name, table_class in _KINDS.items() if type(self.table) is table_class)
        of_table = {f"table.{key}": array for key, array in self.table.arrays().items()}
        return {"kind": kind, **self.mesh.stored(), **of_table}

    @classmethod
    def from_arrays(cls, name: str, arrays: Mapping[str, Array]) -> "TableField":
        """Return the field that gave these arrays."""
        of_table = {key[len("table.") :]: arrays[key] for key in arrays if key.startswith("table.")}
        table = _KINDS[str(arrays["kind"])](**of_table)
        return cls(name, table, Mesh.from_stored(arrays))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh)


def _call(field: TableField, axes: Axes, *at: Any) -> Any:
    return field.primitive(axes)(*at)


def pieces_of_cells(table: Table, mesh: Mesh) -> Indices:
    """Return the piece that holds each cell but for the rounding of its vertices, or else -1."""
    slack = TABLES.same_coordinate * mesh.extent + np.spacing(np.abs(mesh.bounds).max()) * 2**4
    corners, size = mesh.points[mesh.cells], mesh.dim + 1
    inset = np.minimum(2 * size * slack / mesh.heights.min(axis=1), 1 - TABLES.inset)
    if isinstance(table, GridTable):  # its box tells, however thin a cell is
        low = np.minimum(corners.min(axis=1) + 2 * slack, mesh.centroids)
        high = np.maximum(corners.max(axis=1) - 2 * slack, mesh.centroids)
        pieces = table.piece_of(np.stack([low, high], axis=1), 0.0)
    else:
        pieces = table.piece_of(corners, inset)
    if len(cells := np.flatnonzero(mesh.is_curved)):
        pieces[cells] = _pieces_of_curved(
            table, mesh.cell_simplices(cells), 2 * inset[cells].clip(max=0.4)
        )
    return pieces


def _pieces_of_curved(table: Table, simplices: Simplices, inset: Array | float) -> Indices:
    """Return the piece that holds all of a lattice on each curved simplex's faces, or else -1."""
    _, size, dim = simplices.shape
    nodes = lattice_nodes(size - 1, CURVES.table_parts[dim])
    nodes = nodes[(nodes == 0).any(axis=1) | (size <= dim)]
    shares = np.broadcast_to(inset, len(simplices))[:, None, None]
    points = simplices.place((1 - shares) * nodes + shares / size)
    pieces = table.locate(points.reshape(-1, dim)).reshape(len(simplices), -1)
    return np.where(np.ptp(pieces, axis=1) == 0, pieces[:, 0], -1)


def fields_in(tree: Any) -> list[TableField]:
    """Return the fields that an expression uses, in the order of their names."""
    nodes = (node for node in tree.atoms(sympy.Function) if hasattr(node, "table_field"))
    return sorted({node.table_field for node in nodes}, key=lambda field: field.name)
