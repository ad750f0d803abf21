"""This module turns a user's mesh file into a conforming simplex mesh with its groups."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.packed_mesh import PACKED_SUFFIX, PackedMesh, unpack
from vpinn_lightning.errors import InputError, printable, warn
from vpinn_lightning.io.archives import read_archive
from vpinn_lightning.mesh.blocks import MAX_CELLS, Contents, format_names
from vpinn_lightning.mesh.curves.midside_nodes import with_midside_curves
from vpinn_lightning.mesh.file_data import simplex_arrays
from vpinn_lightning.mesh.formats.detection import open_mesh
from vpinn_lightning.mesh.formats.groups import contents_of
from vpinn_lightning.mesh.point_repair import (
    drop_constant_coordinates,
    find_duplicates,
    merge_duplicates,
)
from vpinn_lightning.mesh.point_sets import facets_of_point_sets
from vpinn_lightning.mesh.simplex_split import split_cells, split_facets
from vpinn_lightning.mesh.topology import GroupName, Mesh, unique_rows
from vpinn_lightning.mesh.validity import ValidityCheck

Groups = dict[GroupName, Indices]


def read_mesh(path: Path) -> Mesh:
    """Return the mesh in a file of Abaqus, or of any format that meshio reads.

    What had to be repaired or assumed gives a warning, and what cannot be raises `InputError`.
    The mesh is revolved if its elements are axisymmetric, and curved if they are of second order.
    """
    path = Path(path)
    return _checked(
        str(path), partial(_unpacked if path.suffix == PACKED_SUFFIX else open_mesh, path)
    )


def unpack_mesh(given: PackedMesh) -> Mesh:
    """Return a mesh that was given from Python, with the same repairs and refusals."""
    return _checked("problem.mesh", partial(_unpacked, Path("problem.mesh"), given.archive))


def _unpacked(path: Path, archive: bytes | None = None) -> Contents:
    def restore(header: dict[str, Any], arrays: dict[str, Array]) -> Contents:
        arguments = unpack(header, arrays)
        return contents_of(
            meshio.Mesh(**arguments | {"cells": list(map(tuple, arguments["cells"]))})
        )

    return read_archive(path, restore, "give the mesh again", archive)


def _checked(label: str, read: Callable[[], Contents]) -> Mesh:
    try:
        contents = read()
        with _naming_ignored_connections(contents):
            mesh = _assemble(contents)
    except InputError as error:
        raise InputError(printable(f"{label}: {error}")) from None
    for note in contents.notes:
        warn(printable(f"{label}: {note}"))
    return replace(mesh, is_revolved=bool(contents.axisymmetric_type))


@contextmanager
def _naming_ignored_connections(contents: Contents) -> Iterator[None]:
    """Name the file's unsupported connections in any refusal, which they may explain, or a note."""
    keywords = ", ".join(contents.ignored_connections)
    try:
        yield
    except InputError as error:
        if keywords:
            raise InputError(f"{error} Not supported: {keywords}.") from None
        raise
    if keywords:
        contents.notes.append(
            f"ignored what is not supported: {keywords}. All cells are used, and they are joined"
            " only where their nodes coincide. Check `parts` in the output of `vpinn mesh`."
        )


def _assemble(contents: Contents) -> Mesh:
    """Return the checked simplex mesh of a file's contents, and note the repairs in them.

    The steps are to drop constant coordinates, split the cells into simplices, merge duplicated
    nodes, check that the simplices tile a domain, and carry the groups and the arrays over.
    """
    blocks = contents.of_dim(contents.dim)
    _limit_cells(sum(len(block.vertices) for block in blocks))
    used = np.zeros(len(contents.points), dtype=bool)
    for block in blocks:
        used[block.vertices] = True
        for nodes in (*block.midside_nodes.values(), *block.face_nodes.values()):
            used[nodes] = True
    points = drop_constant_coordinates(contents.points, used, contents.dim, contents.notes)
    originals = find_duplicates(points, blocks)
    unmerged, file_numbers = _split(contents, points, originals)
    originals = np.concatenate([originals, np.arange(len(points), len(unmerged.points))])
    merged = merge_duplicates(unmerged, originals, contents.notes)

    # Drop the points that no cell uses, and the cells that repeat an earlier one.
    kept = np.unique(merged[unmerged.cells])
    renumbered = np.full(len(merged), -1)
    renumbered[kept] = np.arange(len(kept))
    renumbered = renumbered[merged]
    cells = np.sort(renumbered[unmerged.cells], axis=1)
    firsts, cell_index = _first_occurrences(cells)
    mesh = Mesh(unmerged.points[kept], cells[firsts])
    ValidityCheck(mesh, file_numbers[firsts], originals[kept]).run()

    cell_groups = {name: np.unique(cell_index[rows]) for name, rows in unmerged.cell_groups.items()}
    facet_groups = _facet_groups(mesh, contents, originals, renumbered)
    for groups in (cell_groups, facet_groups):
        _settle_contested_names(groups, contents)
    found = cell_groups | facet_groups
    if lost := [name for name in contents.names if name not in found]:
        contents.notes.append(f"left out groups that hold no cell or facet: {format_names(lost)}.")
    corners = np.take_along_axis(unmerged.cells, renumbered[unmerged.cells].argsort(axis=1), axis=1)
    arrays = simplex_arrays(contents, corners, file_numbers - 1, cell_index)
    mesh = Mesh(mesh.points, mesh.cells, cell_groups, facet_groups, arrays=arrays)
    return with_midside_curves(mesh, contents, points, renumbered)


def _settle_contested_names(groups: Groups, contents: Contents) -> None:
    """Give each group its name in the file, unless a group with other members has that name."""
    for stand_in, name in contents.contested_names.items():
        if stand_in not in groups:
            continue
        if np.array_equal(groups.setdefault(name, groups[stand_in]), groups[stand_in]):
            del groups[stand_in]
        else:
            contents.notes.append(
                f"a set and a surface with different members are both named {name[:40]!r}. That"
                f" name means the set. For the surface, write {stand_in[:50]!r}."
            )


def _limit_cells(count: int) -> None:
    """Raise `InputError` if `count` is past the limit on cells."""
    if count > MAX_CELLS:
        raise InputError(f"it has over {MAX_CELLS:,} cells, the limit. Use a coarser mesh.")


def _split(contents: Contents, points: Array, rank: Indices) -> tuple[Mesh, Indices]:
    """Return a mesh of the cells' n simplices, with their groups, and their origins (n,).

    A simplex's origin is the number in the file, from 1, of the cell that it comes from. `rank`
    (v,) orders the points, which decides the diagonals along which cells are cut.
    """
    cells, file_numbers, members = [], [], defaultdict(list)
    cells_read = simplices_made = 0
    for block in contents.of_dim(contents.dim):
        simplices, parents, centres = split_cells(block, points, rank)
        if len(centres):
            points = np.concatenate([points, centres])
        for name, rows in _inherit(block.groups, parents):
            members[name].append(simplices_made + rows)
        cells.append(simplices)
        file_numbers.append(cells_read + parents + 1)
        cells_read = cells_read + len(block.vertices)
        simplices_made = simplices_made + len(simplices)
        _limit_cells(simplices_made)
    groups = {name: np.concatenate(rows) for name, rows in members.items()}
    return Mesh(points, np.concatenate(cells), groups), np.concatenate(file_numbers)


def _inherit(groups: Groups, parents: Indices) -> Iterator[tuple[GroupName, Indices]]:
    """Yield each group's name, and the indices of the simplices whose parents are in it.

    `parents` (n,) gives the parent of each simplex, and must be in increasing order.
    """
    for name, rows in groups.items():
        starts = np.searchsorted(parents, rows)
        counts = np.searchsorted(parents, rows, side="right") - starts
        # Concatenate the ranges start, ..., start + count - 1.
        shifts = starts + counts - counts.cumsum()
        yield name, np.arange(counts.sum()) + shifts.repeat(counts)


def _first_occurrences(cells: Indices) -> tuple[Indices, Indices]:
    """Return the indices of the rows that repeat no earlier one, and each row's place in those."""
    distinct = unique_rows(cells)[1]
    first = np.unique(distinct, return_index=True)[1]
    return np.unique(first[distinct], return_inverse=True)


def _facet_groups(mesh: Mesh, contents: Contents, rank: Indices, renumbered: Indices) -> Groups:
    """Return the vertices (m, d) of the facets of each group that has any.

    The file's cells of dimension d - 1 are split by `rank`, as its cells were, and `renumbered`
    maps its points to those of the mesh. A point set gives the boundary faces whose nodes are all
    in it, unless a group of facets has its name.
    """
    stored, members = [np.empty((0, mesh.dim), dtype=np.int64)], defaultdict(list)
    count = 0
    for block in contents.of_dim(mesh.dim - 1):
        simplices, parents = split_facets(block.vertices, rank)
        for name, rows in _inherit(block.groups, parents):
            members[name].append(count + rows)
        stored.append(simplices)
        count += len(simplices)
    index = mesh.find_facets(renumbered[np.concatenate(stored)])
    found = {name: np.unique(index[np.concatenate(rows)]) for name, rows in members.items()}
    if strays := [name for name, facets in found.items() if facets[0] < 0]:
        contents.notes.append(
            f"left out facets that belong to no cell from {format_names(strays)}."
        )
    groups = {name: mesh.facets[facets[facets >= 0]] for name, facets in found.items()}
    for name, facets in facets_of_point_sets(mesh, contents, rank, renumbered).items():
        groups.setdefault(name, facets)
    return {name: facets for name, facets in groups.items() if len(facets)}
