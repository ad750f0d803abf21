"""This module reads an Exodus II file, with its blocks, side sets, node sets and last step."""

import re
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import meshio
import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.blocks import SHAPES, format_names
from vpinn_lightning.mesh.formats.refusals import CELL_REMEDY, unsupported
from vpinn_lightning.mesh.formats.text import decode

SHAPE_NAMES = {
    "vertex": "SPH|CIR",
    "line": "BAR|BEA|TRU|EDG|ROD",
    "triangle": "TRI",
    "quad": "QUA|SHE",
    "tetra": "TET",
    "pyramid": "PYR",
    "wedge": "WED",
    "hexahedron": "HEX",
}
"""Exodus knows a type of element by its first three letters."""
SIDES = {
    "tetra": ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    "pyramid": ((0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)),
    "hexahedron": (
        *((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3)),
        *((0, 3, 2, 1), (4, 5, 6, 7)),
    ),
}
"""These are the sides in the order of their numbers, where that is not the order of `SHAPES`."""


class Numbered(NamedTuple):
    """A block or a set: its place in the file from 1, its id, and any name."""

    place: int
    id: int
    name: str


def read_exodus(path: str) -> meshio.Mesh:
    """Return the mesh in a file, with what has to be said of it as its `notes`."""
    arrays, type_of = _opened(Path(path))
    axes = [arrays[key] for key in ("coordx", "coordy", "coordz") if key in arrays]
    points = np.column_stack(axes) if axes else arrays["coord"].T
    if any(key.startswith(("ebepecnt", "facconn")) for key in arrays):
        raise unsupported("general polygons or polyhedra", CELL_REMEDY)
    blocks = [each for each in _listed(arrays, "eb") if f"connect{each.place}" in arrays]
    types = [type_of(f"connect{each.place}").upper() for each in blocks]
    cells = [
        (_shape(kind), arrays[f"connect{each.place}"].astype(np.int64) - 1)
        for each, kind in zip(blocks, types, strict=True)
    ]
    notes, point_sets, sides = list[str](), dict[Any, Indices](), list[tuple[str, Indices]]()
    sets, members = list(_named_sets(arrays, notes)), dict[Any, set[int]]()
    dims = [SHAPES[shape].dim for shape, _ in cells]
    for number, block in enumerate(blocks):
        is_of_facets = dims[number] < max(dims)
        taken = {name for _, _, names in sets for name in names} if is_of_facets else set()
        for name in _free_names(block, "block", taken, notes):
            members.setdefault(name, set()).add(number)
    has_shell_sides = points.shape[1] == 3 and bool(cells) and _has_shell_sides(arrays, cells)
    for kind, own, names in sets:
        if kind == "ns":
            point_sets |= dict.fromkeys(names, arrays[f"node_ns{own.place}"] - 1)
            continue
        found = list(_faces(arrays, own, cells, types, has_shell_sides))
        for name in names:
            members.setdefault(name, set()).update(len(cells) + len(sides) + np.arange(len(found)))
        sides += found
    every = cells + sides
    places = [each.place for each in blocks] + [0] * len(sides)
    cell_data = _cell_variables(arrays, places, [len(nodes) for _, nodes in every])
    point_data = _point_variables(arrays, len(points))
    if len(arrays.get("time_whole", ())) > 1 and (stepped := [*point_data, *cell_data]):
        notes.append(f"{format_names(stepped)} has several steps, and the last is kept.")
    mesh = meshio.Mesh(points, every, point_data, cell_data, point_sets=point_sets)
    mesh.cell_sets = {
        name: [np.arange(len(nodes) * (number in own)) for number, (_, nodes) in enumerate(every)]
        for name, own in members.items()
    }
    mesh.notes = notes
    return mesh


def _opened(path: Path) -> tuple[dict[str, Array], Callable[[str], str]]:
    """Return a netCDF file's variables, and what gives the type of element of one of them."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"CDF\x05":
        from netCDF4 import Dataset

        (dataset := Dataset(path)).set_auto_maskandscale(False)
        variables = dataset.variables
    elif start.startswith(b"CDF"):
        from scipy.io import netcdf_file

        variables = netcdf_file(path, mmap=False).variables
    else:
        from h5py import File

        variables = File(path)

    def type_of(key: str) -> str:
        variable = variables[key]
        kind = variable.attrs["elem_type"] if hasattr(variable, "attrs") else variable.elem_type
        return decode(kind) if isinstance(kind, bytes) else str(kind)

    return {key: np.array(each[:]) for key, each in variables.items() if each.shape}, type_of


def _shape(kind: str) -> str:
    for shape, starts in SHAPE_NAMES.items():
        if re.match(starts, kind):
            return "line" if kind in ("SHELL2", "SHELL3") else shape
    raise unsupported(f"the element type {kind}", CELL_REMEDY)


def _texts(arrays: Mapping[str, Array], key: str) -> list[str]:
    return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in arrays.get(key, ())]


def _listed(arrays: Mapping[str, Array], kind: str) -> list[Numbered]:
    """Return the blocks ("eb"), the side sets ("ss") or the node sets ("ns")."""
    ids, names = arrays.get(f"{kind}_prop1", ()), _texts(arrays, f"{kind}_names")
    return list(map(Numbered, count(1), map(int, ids), names or [""] * len(ids)))


def _last(arrays: Mapping[str, Array], key: str, size: int) -> Array:
    """Return a variable at its last step, or NaN if the file does not have it."""
    return arrays[key][-1] if len(arrays.get(key, ())) else np.full(size, np.nan)


def _cell_variables(
    arrays: Mapping[str, Array], places: list[int], sizes: list[int]
) -> dict[str, list[Array]]:
    """Return each variable of the elements, on the blocks of these places and sizes."""
    return {
        name: [
            _last(arrays, f"vals_elem_var{number}eb{place}", size)
            for place, size in zip(places, sizes, strict=True)
        ]
        for number, name in enumerate(_texts(arrays, "name_elem_var"), 1)
    }


def _point_variables(arrays: Mapping[str, Array], size: int) -> dict[str, Array]:
    """Return each variable of the nodes. Older files have them all in one array."""
    return {
        name: arrays["vals_nod_var"][-1, number - 1]
        if "vals_nod_var" in arrays
        else _last(arrays, f"vals_nod_var{number}", size)
        for number, name in enumerate(_texts(arrays, "name_nod_var"), 1)
    }


def _named_sets(
    arrays: Mapping[str, Array], notes: list[str]
) -> Iterator[tuple[str, Numbered, list[Any]]]:
    """Yield each set with its groups. An id that a side set has is no tag of a node set."""
    taken = set[Any]()
    for kind, key in (("ss", "elem_ss"), ("ns", "node_ns")):
        for own in (each for each in _listed(arrays, kind) if f"{key}{each.place}" in arrays):
            names = _free_names(own, "node set" if kind == "ns" else "side set", taken, notes)
            taken.update(names if kind == "ss" else ())
            yield kind, own, names


def _free_names(own: Numbered, kind: str, taken: set[Any], notes: list[str]) -> list[Any]:
    """Return the id and the name of a block or a set, but for those that other facets have."""
    if names := [each for each in (own.id, own.name) if each != "" and each not in taken]:
        return names
    name = f"{kind.replace(' ', '')}{own.id}"
    notes.append(f"another set has the id {own.id}, so that {kind} is {name!r}.")
    return [name]


def _faces(
    arrays: Mapping[str, Array],
    own: Numbered,
    cells: list[tuple[str, Indices]],
    types: list[str],
    has_shell_sides: bool,
) -> Iterator[tuple[str, Indices]]:
    """Yield the faces of a side set, in blocks. The first two sides of a shell are itself."""
    elements, sides = (arrays[f"{key}_ss{own.place}"] - 1 for key in ("elem", "side"))
    first = 0
    for (shape, nodes), kind in zip(cells, types, strict=True):
        is_here = (first <= elements) & (elements < first + len(nodes))
        faces = SIDES.get(shape, SHAPES[shape].faces)
        if "SHELL" in kind or (shape == "triangle" and has_shell_sides):
            faces = (*[tuple(range(SHAPES[shape].corners))] * 2, *faces)
        for side in np.unique(sides[is_here]):
            rows = nodes[elements[is_here & (sides == side)] - first][:, faces[side]]
            yield ("vertex", "line", "triangle", "quad")[rows.shape[1] - 1], rows
        first += len(nodes)


def _has_shell_sides(arrays: Mapping[str, Array], cells: list[tuple[str, Indices]]) -> bool:
    """Return whether triangles in space have five sides, as Cubit counts, and not three."""
    is_triangle = np.concatenate([np.full(len(own), shape == "triangle") for shape, own in cells])
    return any(
        (sides[is_triangle[arrays[key.replace("side", "elem")] - 1]] > 3).any()
        for key, sides in arrays.items()
        if key.startswith("side_ss")
    )
