"""Cutting a mesh until each cell lies in one piece of every table, as far as is affordable."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.tables.fields import pieces_of_cells
from vpinn_lightning.expressions.tables.grids import GridTable
from vpinn_lightning.expressions.tables.simplices import ScatteredTable
from vpinn_lightning.expressions.tables.sites import SiteTable
from vpinn_lightning.expressions.tables.table import Table
from vpinn_lightning.mesh.flips import flipped
from vpinn_lightning.mesh.topology import Mesh, unique_rows
from vpinn_lightning.policies import TABLES
from vpinn_lightning.problem.cutting.grid_planes import (
    cut_along_lines,
    given_cells_of,
    inner_lines,
    planes_of,
)
from vpinn_lightning.problem.cutting.level_sets import LevelSet
from vpinn_lightning.problem.cutting.segments import cut_along_segments, edges_of_pieces


@dataclass(frozen=True)
class FollowedTables:
    """A mesh that has been cut along tables."""

    mesh: Mesh
    given_cells: Indices
    """The cell of the given mesh that each cell came from."""
    kept: Sequence[LevelSet] = ()
    """A later cut must not move a vertex off any of these levels."""


class _Everywhere(LevelSet):
    """A level on which every vertex lies and along which none can slide, so that none moves."""

    normal = None


def follow_tables(tables: Iterable[Table], mesh: Mesh, *, is_box: bool) -> FollowedTables:
    """Cut a mesh along each table that is affordable, those that jump first.

    `is_box` says that the mesh is that of a built-in box.
    """
    ordered = sorted(tables, key=lambda table: table.is_continuous)
    grids = [table for table in ordered if isinstance(table, GridTable)]
    scattered = [table for table in ordered if isinstance(table, ScatteredTable | SiteTable)]
    has_arrays = len(grids) + len(scattered) < len(ordered)
    lines: list[Array] = [np.empty(0)] * mesh.dim
    cut = mesh, np.arange(len(mesh))
    for grid in grids:
        more = inner_lines([np.r_[pair] for pair in zip(lines, grid.lines, strict=True)], mesh)
        most = _most_cells(grid)
        if found := cut_along_lines(mesh, more, most, is_box=is_box, may_move=not has_arrays):
            lines, cut = more, found
    fine, is_pinned = cut[0], has_arrays
    for table in scattered:
        if mesh.dim == 2 and mesh.curving is None and not _is_followed(table, fine):
            fine = _along_edges(table, fine, ordered)
        is_pinned |= _is_followed(table, fine)
    pin = _Everywhere(Function(sympy.S.Zero, mesh.dim))
    origins = cut[1] if fine is cut[0] else given_cells_of(fine, mesh)
    return FollowedTables(fine, origins, [pin] if is_pinned else planes_of(lines))


def _is_followed(table: Table, mesh: Mesh) -> bool:
    return bool((pieces_of_cells(table, mesh) >= 0).all())


def _along_edges(table: ScatteredTable | SiteTable, mesh: Mesh, tables: Sequence[Table]) -> Mesh:
    """Return a mesh that follows scattered data, and whichever of the tables it did before."""

    def kinds(refined: Mesh) -> Indices:
        return unique_rows(np.column_stack([pieces_of_cells(each, refined) for each in tables]))[1]

    most = _most_cells(table)
    if len(table.values) > most:
        return mesh
    fine = cut_along_segments(mesh, kinds(mesh), edges_of_pieces(table, mesh), most)
    return mesh if fine is None else flipped(fine, kinds(fine))


def _most_cells(table: Table) -> int:
    limits = TABLES.most_cells_for_jumps if table.is_stepped else TABLES.most_cells_for_kinks
    return limits[table.dim]
