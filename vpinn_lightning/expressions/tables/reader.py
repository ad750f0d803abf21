"""From an entry of `problem.fields` to its table."""

from pathlib import Path

import numpy as np
from scipy.spatial import QhullError

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.names import FieldConfig
from vpinn_lightning.errors import InputError, describe_point, unknown, warn
from vpinn_lightning.expressions.functions import LARGEST_VALUE
from vpinn_lightning.expressions.tables.grids import GridTable
from vpinn_lightning.expressions.tables.simplices import ScatteredTable, SimplexTable
from vpinn_lightning.expressions.tables.sites import SiteTable
from vpinn_lightning.expressions.tables.table import Table
from vpinn_lightning.io.csv_tables import Columns, read_table
from vpinn_lightning.mesh.topology import Mesh, unique_rows
from vpinn_lightning.policies import TABLES


def table_of_array(entry: FieldConfig, mesh: Mesh) -> Table:
    """Return the table of one of the mesh file's arrays, whose name matches in any letter case."""
    name, arrays = str(entry.array), mesh.arrays
    alike = [known for known in arrays if known.lower() == name.strip().lower()]
    if name not in arrays and len(alike) != 1:
        raise InputError(unknown("array", name, arrays) + " `vpinn mesh FILE` lists them.")
    values = arrays[name if name in arrays else alike[0]]
    kind, usual = ("cell", "nearest") if values.shape[1] == 1 else ("point", "linear")
    if entry.interpolation not in (None, usual):
        raise InputError(f"{name!r} is a {kind} array, which is always `{usual}`. Remove that key.")
    if len(bad := np.flatnonzero(~(np.abs(values) < LARGEST_VALUE).all(axis=1))):
        raise InputError(
            f"the array {name!r} has no finite value near {describe_point(mesh.centroids[bad[0]])}."
            f" Give it one on every {kind} of the domain."
        )
    return SimplexTable(values, **mesh.stored())


def table_of_text(text: str, name: str, entry: FieldConfig, mesh: Mesh) -> Table:
    """Return the table in the text of an entry's CSV file."""
    path, is_linear = Path(str(entry.file)), entry.interpolation != "nearest"
    columns = read_table(text, path, name, entry.column)
    if not columns.axes:
        return _of_matrix(columns.numbers, path, mesh, is_linear=is_linear)
    points, values = _coordinates(columns, path, mesh), columns.numbers[:, -1]
    nodes, places = zip(*(_distinct(along) for along in points.T), strict=True)
    distinct, numbers = unique_rows(np.column_stack(places))
    firsts = np.unique(numbers, return_index=True)[1]
    if len(clashes := np.flatnonzero(values != values[firsts[numbers]])):
        earlier, later = columns.lines[[firsts[numbers[clashes[0]]], clashes[0]]]
        raise InputError(
            f"{path}, lines {earlier} and {later}: the point {describe_point(points[clashes[0]])} "
            "is given twice, with different values. Keep one."
        )
    shape = tuple(map(len, nodes))
    if min(shape) == 1:
        axis = "xyz"[shape.index(1)]
        raise InputError(f"{path} has one {axis} only, so it does not cover the mesh. Add points.")
    if len(distinct) == np.prod(shape, dtype=float):
        grid = values[firsts].reshape(shape)
        return _of_grid(list(nodes), grid, path, mesh, is_linear=is_linear)
    if not is_linear:
        return SiteTable(values[firsts], points[firsts])
    try:
        return ScatteredTable.of_points(points[firsts], values[firsts])
    except QhullError:
        raise InputError(
            f"{path}: its points lie on a line or a plane, so they do not cover the mesh. Add more."
        ) from None


def _coordinates(columns: Columns, path: Path, mesh: Mesh) -> Array:
    """Return the points (n, d), without any further coordinate that is constant."""
    points, wanted = columns.numbers[:, :-1], "xyz"[: mesh.dim]
    if not columns.axes.startswith(wanted) or np.ptp(points[:, mesh.dim :], axis=0).any():
        raise InputError(
            f"{path} has the coordinates {', '.join(columns.axes)}, but the mesh is {mesh.dim}D. "
            f"Give the columns {', '.join(wanted)} and a value."
        )
    return points[:, : mesh.dim]


def _distinct(along: Array) -> tuple[Array, Indices]:
    """Return the increasing coordinates that differ by more than rounding, and each one's place."""
    values, places = np.unique(along, return_inverse=True)
    is_new = np.diff(values, prepend=-np.inf) > TABLES.same_coordinate * np.ptp(values)
    return values[is_new], (np.cumsum(is_new) - 1)[places]


def _of_grid(
    nodes: list[Array], values: Array, path: Path, mesh: Mesh, *, is_linear: bool
) -> Table:
    """Return the table with values at a grid's nodes. Outer ones hold half a spacing further."""
    lines = []
    for axis, line in enumerate(nodes):
        ends = line[[0, -1]] + (line[[0, -1]] - line[[1, -2]]) / 2
        line = _snapped(line, mesh, axis) if is_linear else line
        if not is_linear:
            lines.append(_snapped(np.r_[ends[0], (line[1:] + line[:-1]) / 2, ends[1]], mesh, axis))
            continue
        gaps = (line[[0, -1]] - mesh.bounds[:, axis]) * [1, -1]
        misses = (ends - mesh.bounds[:, axis]) * [1, -1]
        margin = TABLES.printed_digits * mesh.extent
        if gaps.max() > margin and misses.max() <= margin:
            warn(
                f"{path} stops {gaps.max():.3g} short of the mesh in {'xyz'[axis]}, so its outer "
                "values are continued to the boundary. If they are those of boxes, give "
                "`interpolation: nearest`."
            )
            line, values = _continued(line, values, axis, mesh.bounds[:, axis])
        lines.append(line)
    return GridTable.on_lines(lines, values)


def _continued(nodes: Array, values: Array, axis: int, ends: Array) -> tuple[Array, Array]:
    """Return an axis's nodes out to these ends, with the outermost values repeated there."""
    wider = np.unique(np.r_[min(ends[0], nodes[0]), nodes, max(ends[1], nodes[-1])])
    return wider, values.take(np.searchsorted(nodes, wider), axis=axis, mode="clip")


def _snapped(lines: Array, mesh: Mesh, axis: int) -> Array:
    """Return the lines, with those that only rounding keeps off a plane of facets moved onto it."""
    along = mesh.points[mesh.facets, axis]
    is_across = np.ptp(along, axis=1) <= TABLES.same_coordinate * mesh.extent
    planes = np.unique(np.r_[along[is_across, 0], mesh.bounds[:, axis]])
    nearest = planes[np.searchsorted((planes[1:] + planes[:-1]) / 2, lines)]
    reach = min(TABLES.printed_digits * mesh.extent, TABLES.snap_share * np.diff(lines).min())
    return np.where(np.abs(nearest - lines) <= reach, nearest, lines)


def _of_matrix(matrix: Array, path: Path, mesh: Mesh, *, is_linear: bool) -> Table:
    """Return the table of equal boxes over the mesh's bounding box, from the least y up."""
    if mesh.dim == 3 or (mesh.dim == 1 and min(matrix.shape) > 1) or _has_coordinates(matrix, mesh):
        raise InputError(
            f"{path} has no header, so it would be a matrix of {len(matrix)} by {matrix.shape[1]} "
            f"boxes, which does not suit this {mesh.dim}D mesh. Add the header "
            f"{','.join('xyz'[: mesh.dim])},value above columns of coordinates and values."
        )
    if mesh.dim == 2 and matrix.shape[1] > 2 and np.array_equal(matrix[0], range(matrix.shape[1])):
        warn(
            f"{path}: its first row counts from 0, and is taken as values. Remove it if it is not."
        )
    values, lines = matrix.T if mesh.dim == 2 else matrix.ravel(), []
    for axis, ends in enumerate(mesh.bounds.T):
        line = np.linspace(ends[0], ends[1], values.shape[axis] + 1)
        if is_linear:
            line, values = _continued((line[1:] + line[:-1]) / 2, values, axis, ends)
        lines.append(_snapped(line, mesh, axis))
    return GridTable.on_lines(lines, values)


def _has_coordinates(matrix: Array, mesh: Mesh) -> bool:
    """Return whether a matrix is more likely a list of points and values that lacks its header."""
    if matrix.shape[1] not in (3, 4) or len(matrix) <= matrix.shape[1] or mesh.dim != 2:
        return False
    points = matrix[:, :2]
    counts = [len(np.unique(along)) for along in points.T]
    is_grid = min(counts) > 1 and np.prod(counts) == len(np.unique(points, axis=0)) == len(points)
    misses = np.abs([points.min(axis=0), points.max(axis=0)] - mesh.bounds)
    return bool(is_grid or (misses <= TABLES.coordinate_margin * np.ptp(mesh.bounds, axis=0)).all())
