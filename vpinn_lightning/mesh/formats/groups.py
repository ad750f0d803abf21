"""This module turns what meshio returns into blocks, with the groups that each format tags."""

import re
from collections.abc import Iterator, Mapping, Sequence

import meshio
import numpy as np
from meshio._mesh import topological_dimension

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import (
    FACE_SHAPES,
    MAX_GROUPS,
    MIDSIDE_EDGES,
    SHAPES,
    CellBlock,
    Contents,
    format_names,
)
from vpinn_lightning.mesh.formats.data import scalar_arrays
from vpinn_lightning.mesh.formats.refusals import CELL_REMEDY, damaged, unsupported
from vpinn_lightning.mesh.topology import GroupName

Names = Mapping[tuple[int, int], str]
"""This maps a dimension and a tag to the tag's name."""

TAG_ARRAYS = (
    *("gmsh:physical", "medit:ref", "mat_id", "material", "materialid", "materialids"),
    *("cellentityids", "cell_tags", "name_to_read", "su2:tag", "nastran:ref", "netgen:index"),
    *("tetgen:ref", "ugrid:ref", "avsucd:material", "region", "regions", "subdomains"),
)
"""These are the usual names, in lower case, of cell data that hold tags. The first found is used.
"""

NOT_TAGS = re.compile(r"gmsh:|skfem:|vtk|obj:|global|.*cell_?ids?$", re.IGNORECASE)
"""This matches the names of integer cell data that hold something else, such as cell numbers."""

CORNERS_ONLY = (
    "only the corners of its cells above the second order are used, so curved sides become "
    "straight. Save it with cells of the second order, or set problem.smooth_boundary."
)
"""This is the note on a file with such cells."""


QUADRATIC_NODES = {
    "triangle": (6, 7),
    "quad": (8, 9),
    "tetra": (10,),
    "pyramid": (13, 14),
    "wedge": (15, 18),
    "hexahedron": (20, 24, 27),
}
"""A cell of the second order has so many nodes."""
SAMPLED_CELLS = 200
"""The order of those nodes is found from about so many cells."""


def contents_of(raw: meshio.Mesh, names: Names | None = None) -> Contents:
    """Return the points, blocks and groups of a meshio mesh, or raise `InputError`.

    Groups come from an array of tags, cell sets, point sets, MED's families and scikit-fem's cell
    data. `names` gives the tags' names, and by default they are taken from the field data.
    """
    if not any(len(cells) and cells.dim for cells in raw.cells):
        raise no_cells()
    points = np.asarray(raw.points)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or points.dtype.kind not in "fiu":
        raise damaged("its points do not have one to three coordinates each")
    with np.errstate(invalid="ignore"):
        points = points.astype(np.float64)
    names = getattr(raw, "tag_names", None) or (_field_names(raw) if names is None else names)
    notes = list(getattr(raw, "notes", []))
    tag_key = _tag_array(raw, notes)
    sets = {name: rows for name, rows in raw.cell_sets.items() if not str(name).startswith("gmsh:")}
    families = getattr(raw, "cell_tags", {})  # MED's: the names that each tag stands for
    blocks, curved = [], False
    for number, cells in enumerate(raw.cells):
        if not len(cells):
            continue
        block = _block(cells, points)
        curved |= (
            cells.dim > 1 and cells.data.shape[1] > block.shape.corners and not block.midside_nodes
        )
        if tag_key:
            for tag, rows in rows_by_value(raw.cell_data[tag_key][number]):
                if tag or tag_key != "gmsh:physical":  # where 0 means no group
                    add_tag(block, tag, rows, names)
                for name in families.get(tag, []):
                    _add_rows(block, name, rows)
        for name, parts in sets.items():
            if number < len(parts) and parts[number] is not None and len(parts[number]):
                block.groups[name] = _indices(parts[number], len(cells), f"the set {name!r}")
        data = {key: arrays[number] for key, arrays in raw.cell_data.items()}
        block.data = scalar_arrays(data, len(cells))
        blocks += [block, *_scikit_fem_groups(block, data)]
    if curved:
        notes.append(CORNERS_ONLY)
    point_sets: dict[GroupName, Indices] = {
        name: _indices(nodes, len(points), f"the set {name!r}")
        for name, nodes in raw.point_sets.items()
    }
    contents = Contents(
        points,
        blocks,
        point_sets,
        list(dict.fromkeys([*names.values(), *sets, *raw.point_sets])),
        notes,
        point_data=scalar_arrays(raw.point_data, len(points)),
    )
    if contents.dim == 1 and "medit:ref" in raw.point_data:
        point_sets.update(
            (tag, rows) for tag, rows in rows_by_value(raw.point_data["medit:ref"]) if tag
        )
    limit_groups(len(contents.names))
    return contents


def add_tag(block: CellBlock, tag: int, rows: Indices, names: Names) -> None:
    """Put rows of a block in the group of a tag, and in the group of its name if it has one."""
    if name := names.get((block.shape.dim, tag)):
        _add_rows(block, name, rows)
    block.groups[tag] = rows


def _add_rows(block: CellBlock, name: str, rows: Indices) -> None:
    """Add rows of a block to a named group, which may already hold some."""
    block.groups[name] = np.union1d(block.groups.get(name, rows), rows)


def no_cells() -> InputError:
    """Return the error to raise for a file without cells."""
    return InputError(
        "it has no cells, so it is truncated or was saved before meshing. Export it again."
    )


def limit_groups(count: int) -> None:
    """Raise `InputError` if `count` is past the limit on groups."""
    if count > MAX_GROUPS:
        raise InputError(f"it has over {MAX_GROUPS:,} groups, the limit. Save it with fewer.")


def _block(cells: meshio.CellBlock, points: Array) -> CellBlock:
    """Return a block of the cells' corners, which every format lists before the other nodes."""
    kind = re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", cells.type.lower())
    kind = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(kind, kind)
    if kind == "polygon":
        kind = {3: "triangle", 4: "quad"}.get(cells.data.shape[-1], kind)
    if kind not in SHAPES:
        raise unsupported(f"the cell type {cells.type}", CELL_REMEDY)
    shape = SHAPES[kind]
    if cells.data.ndim != 2 or cells.data.shape[1] < shape.corners:
        raise damaged(f"a {kind} lacks some of its {shape.corners} corners")
    nodes = _indices(cells.data, len(points), f"{kind} cell")
    is_quadratic = (
        nodes.shape[1] in QUADRATIC_NODES.get(kind, ()) and "bezier" not in cells.type.lower()
    )
    edges = MIDSIDE_EDGES[kind] if is_quadratic else ()
    corners, others = np.hsplit(nodes, [shape.corners])
    on_edges = _by_edge(points, corners, others, edges)
    midside = dict(zip(edges, others.T[on_edges], strict=True))
    faces = [face for face in shape.faces if len(face) == 4 and edges]
    on_faces = _by_face(points, corners, np.delete(others, on_edges, axis=1), faces)
    return CellBlock(shape, corners, midside_nodes=midside, face_nodes=on_faces)


def _by_face(
    points: Array, corners: Indices, others: Indices, faces: Sequence[tuple[int, ...]]
) -> dict[tuple[int, ...], Indices]:
    """Return the node in the middle of each of some faces, if the cells have that many others.

    They are matched one to one, with any node at the centre, which a thin cell has close by.
    """
    if not 0 < len(faces) <= others.shape[1]:
        return {}
    from scipy.optimize import linear_sum_assignment

    some = slice(None, None, 1 + len(corners) // SAMPLED_CELLS)
    vertices = points[corners[some]]
    with np.errstate(all="ignore"):
        middles = np.hstack([vertices[:, faces].mean(axis=2), vertices.mean(axis=1, keepdims=True)])
        gaps = middles[:, : others.shape[1], None] - points[others[some]][:, None]
        costs = np.nan_to_num((gaps**2).sum(axis=(0, 3)), posinf=0)
    return dict(zip(faces, others.T[linear_sum_assignment(costs)[1]], strict=False))


def _by_edge(
    points: Array, corners: Indices, others: Indices, edges: Sequence[tuple[int, ...]]
) -> Indices:
    """Return which of the cells' other nodes lies on each edge.

    Formats order them differently, and meshio does not always know. So the order is that of VTK
    only if no other brings the nodes much nearer to the middles of their edges.
    """
    usual, some = np.arange(len(edges)), slice(None, None, 1 + len(corners) // SAMPLED_CELLS)
    if not edges:
        return usual
    with np.errstate(all="ignore"):
        middles = points[corners[some][:, edges]].mean(axis=2)
        gaps = np.linalg.norm(middles[:, :, None] - points[others[some]][:, None], axis=3) ** 2
        costs = np.nan_to_num(gaps / gaps.sum(axis=(1, 2), keepdims=True), posinf=0).sum(axis=0)
    from scipy.optimize import linear_sum_assignment

    nearest = linear_sum_assignment(costs)[1]
    return nearest if costs[usual, usual].sum() > 4 * costs[usual, nearest].sum() else usual


def know_all_cell_types() -> None:
    """Tell meshio the dimension of the cells that its readers find, but that its meshes refuse."""
    for kind in ("wedge15", "pyramid13"):
        topological_dimension.setdefault(kind, 3)


def _indices(values: Array, count: int, owner: str) -> Indices:
    """Return the values as int64, and refuse any outside [0, count) in the name of `owner`."""
    values = np.asarray(values)
    if not (valid := (values >= 0) & (values < count)).all():
        row = f" {np.argwhere(~valid)[0, 0] + 1}" if values.ndim == 2 else ""
        raise damaged(f"{owner}{row} refers to an index that does not exist")
    return values.astype(np.int64)


def _is_integer_valued(values: Array) -> bool:
    """Return whether the array holds one integer for each item, even if stored as a float."""
    if values.dtype.kind not in "fiub" or values.size != len(values):
        return False
    with np.errstate(invalid="ignore"):
        return bool((values.astype(np.int64) == values).all())


def rows_by_value(values: Array) -> Iterator[tuple[int, Indices]]:
    """Yield each distinct tag with its rows, or nothing unless the values are integers."""
    if _is_integer_valued(values):
        order = np.argsort(values.ravel(), kind="stable")
        tags, starts = np.unique(values.ravel()[order], return_index=True)
        limit_groups(len(tags))
        yield from zip(map(int, tags), np.split(order, starts[1:]), strict=True)


def _tag_array(raw: meshio.Mesh, notes: list[str]) -> str | None:
    """Return the key of the cell data that holds tags, or None.

    It is one with a usual name, or else the only one of integers. If several others could be meant,
    a note is appended to `notes`.
    """
    integer_valued = {
        key.lower(): key
        for key, data in raw.cell_data.items()
        if all(map(_is_integer_valued, data))
    }
    if usual := [integer_valued[key] for key in TAG_ARRAYS if key in integer_valued]:
        return str(usual[0])
    others = [
        key
        for key in integer_valued.values()
        if not NOT_TAGS.match(key)
        and all(values.dtype.kind != "f" for values in raw.cell_data[key])
        and len(np.unique(np.concatenate(raw.cell_data[key], axis=None))) <= MAX_GROUPS
    ]
    if len(others) > 1:
        notes.append(
            f"any of the cell data {format_names(others)} could hold its groups, so none is used."
            " Name the right one 'material'."
        )
    return others[0] if len(others) == 1 else None


def _field_names(raw: meshio.Mesh) -> Names:
    """Return the names that a mesh converted from Gmsh may keep as field data, [tag, dimension]."""
    fields = {name: np.asarray(value) for name, value in raw.field_data.items()}
    return {
        (int(value[1]), int(value[0])): name
        for name, value in fields.items()
        if value.shape == (2,) and value.dtype.kind in "iu"
    }


def _scikit_fem_groups(block: CellBlock, data: Mapping[str, Array]) -> list[CellBlock]:
    """Add scikit-fem's subdomains to the block, and return its boundaries as blocks of facets.

    In the cell data, `skfem:s:NAME` is 1 in the subdomain, and bit i of `skfem:b:NAME` marks a
    cell's face i.
    """
    facets = []
    for key, values in data.items():
        if not key.startswith(("skfem:s:", "skfem:b:")) or not _is_integer_valued(values):
            continue
        name, flags = key.split(":", 2)[2], values.ravel().astype(np.int64)
        if key.startswith("skfem:s:") and flags.any():
            block.groups[name] = np.flatnonzero(flags)
            continue
        for bit, face in enumerate(block.shape.faces):
            if len(marked := block.vertices[flags >> bit & 1 == 1][:, face]):
                groups: dict[GroupName, Indices] = {name: np.arange(len(marked))}
                facets.append(CellBlock(FACE_SHAPES[len(face)], marked, groups, is_derived=True))
    return facets
