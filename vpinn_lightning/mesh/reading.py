"""From a user's mesh file to a conforming simplex mesh with its groups."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError, printable, warn
from vpinn_lightning.mesh.blocks import MAX_CELLS, Contents, listing
from vpinn_lightning.mesh.cleaning import find_twins, flatten, merge_twins
from vpinn_lightning.mesh.formats.opening import open_mesh
from vpinn_lightning.mesh.splitting import split_cells, split_facets
from vpinn_lightning.mesh.topology import GroupName, Mesh, unique_rows
from vpinn_lightning.mesh.validity import Inspection

Groups = dict[GroupName, Indices]


def read_mesh(path: Path) -> Mesh:
    """The mesh in a file of any format that meshio reads.

    What had to be repaired or assumed is warned of, and what cannot be raises `InputError`.
    """
    try:
        contents = open_mesh(Path(path))
        mesh = _assemble(contents)
    except InputError as error:
        raise InputError(printable(f"{path}: {error}")) from None
    for note in contents.notes:
        warn(printable(f"{path}: {note}"))
    return mesh


def _assemble(contents: Contents) -> Mesh:
    blocks = contents.of_dim(contents.dim)
    _limit_cells(sum(len(block.vertices) for block in blocks))
    used = np.zeros(len(contents.points), dtype=bool)
    for block in blocks:
        used[block.vertices] = True
    points = flatten(contents.points, used, contents.dim, contents.notes)
    twins = find_twins(points, blocks)
    pieces, numbers = _split(contents, points, twins)
    twins = np.concatenate([twins, np.arange(len(points), len(pieces.points))])
    merged = merge_twins(pieces, twins, contents.notes)

    kept = np.unique(merged[pieces.cells])
    renumbered = np.full(len(merged), -1)
    renumbered[kept] = np.arange(len(kept))
    renumbered = renumbered[merged]
    cells = np.sort(renumbered[pieces.cells], axis=1)
    firsts, index = _first_occurrences(cells)
    mesh = Mesh(pieces.points[kept], cells[firsts])
    Inspection(mesh, numbers[firsts], twins[kept]).run()

    cell_groups = {name: np.unique(index[rows]) for name, rows in pieces.cell_groups.items()}
    facet_groups = _facet_groups(mesh, contents, twins, renumbered)
    if lost := [name for name in contents.names if name not in cell_groups | facet_groups]:
        contents.notes.append(f"left out groups that hold no cell or facet: {listing(lost)}.")
    return Mesh(mesh.points, mesh.cells, cell_groups, facet_groups)


def _limit_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"it has over {MAX_CELLS:,} cells, the limit. Use a coarser mesh.")


def _split(contents: Contents, points: Array, rank: Indices) -> tuple[Mesh, Indices]:
    """The simplices with their groups, and the number in the file of the cell each comes from."""
    cells, numbers, members = [], [], defaultdict(list)
    read = made = 0
    for block in contents.of_dim(contents.dim):
        simplices, parents, centres = split_cells(block, points, rank)
        if len(centres):
            points = np.concatenate([points, centres])
        for name, rows in _inherit(block.groups, parents):
            members[name].append(made + rows)
        cells.append(simplices)
        numbers.append(read + parents + 1)
        read, made = read + len(block.vertices), made + len(simplices)
        _limit_cells(made)
    groups = {name: np.concatenate(rows) for name, rows in members.items()}
    return Mesh(points, np.concatenate(cells), groups), np.concatenate(numbers)


def _inherit(groups: Groups, parents: Indices) -> Iterator[tuple[GroupName, Indices]]:
    """Each group's pieces, given the pieces' parents in increasing order."""
    for name, rows in groups.items():
        starts = np.searchsorted(parents, rows)
        counts = np.searchsorted(parents, rows, side="right") - starts
        yield name, np.arange(counts.sum()) + (starts + counts - counts.cumsum()).repeat(counts)


def _first_occurrences(cells: Indices) -> tuple[Indices, Indices]:
    """The rows that repeat no earlier one, and where each row is among those."""
    distinct = unique_rows(cells)[1]
    first = np.unique(distinct, return_index=True)[1]
    return np.unique(first[distinct], return_inverse=True)


def _facet_groups(mesh: Mesh, contents: Contents, rank: Indices, renumbered: Indices) -> Groups:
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
        contents.notes.append(f"left out facets that belong to no cell from {listing(strays)}.")
    groups = {name: mesh.facets[facets[facets >= 0]] for name, facets in found.items()}
    boundary = mesh.facets[mesh.boundary]
    for name, nodes in contents.point_sets.items():
        groups.setdefault(name, boundary[np.isin(boundary, renumbered[nodes]).all(axis=1)])
    return {name: facets for name, facets in groups.items() if len(facets)}
