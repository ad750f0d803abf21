"""From a config's `fields` to the tables that its expressions use, on a mesh that follows them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.meshes import Shape
from vpinn_lightning.config.outputs import OutputConfig
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.errors import InputError, describe_point, printable, warn
from vpinn_lightning.expressions.functions import functions_in
from vpinn_lightning.expressions.names import CALL, Names, spelled, words_in
from vpinn_lightning.expressions.tables.fields import TableField, fields_in
from vpinn_lightning.expressions.tables.grids import GridTable
from vpinn_lightning.expressions.tables.reader import table_of_array, table_of_text
from vpinn_lightning.expressions.tables.table import Table
from vpinn_lightning.expressions.tabulated import Tabulated
from vpinn_lightning.io.csv_fields import MAX_BYTES
from vpinn_lightning.io.files import read_text
from vpinn_lightning.mesh.curves.bends import lattice_nodes
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import TABLES
from vpinn_lightning.problem.cutting.table_pieces import FollowedTables, follow_tables
from vpinn_lightning.problem.outputs import Integral, Output, PointValue
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.selection import describe_span


def read_files(config: ProblemConfig) -> dict[str, str]:
    """Return the text of each field's CSV file, by the field's spelled name."""
    files = {}
    for name, entry in config.tables.items():
        if entry.file is not None:
            with _about_field(name):
                files[spelled(name)] = read_text(entry.file, max_bytes=MAX_BYTES)
    return files


@contextmanager
def _about_field(name: str) -> Iterator[None]:
    """Put a field's key before any refusal in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"problem.fields.{name}: {error}")) from None


class DeclaredTables:
    """The tables of a config, which are read for the user's mesh."""

    def __init__(
        self,
        config: ProblemConfig,
        outputs: Mapping[str, OutputConfig] | None,
        mesh: Mesh,
        files: Mapping[str, str],
    ) -> None:
        """`files` has the text of each field's file by its spelled name, as `read_files` gives."""
        self._config, self._mesh, self._files = config, mesh, files
        called = words_in([config, outputs], CALL) if config.fields else set()
        names = [name for name in config.tables if spelled(name) in called]
        self._functions = {spelled(name): self._read_function(name) for name in names}
        """The tables that are called, which are functions of their argument and not of position."""
        self._tables = {name: self._read(name) for name in config.tables if name not in names}
        words = words_in([config, outputs]) if config.fields else set()
        self._used = {name: table for name, table in self._tables.items() if spelled(name) in words}

    def _read(self, name: str) -> Table:
        entry = self._config.tables[name]
        with _about_field(name):
            if entry.file is None:
                return table_of_array(entry, self._mesh)
            return table_of_text(self._files[spelled(name)], name, entry, self._mesh)

    def _read_function(self, name: str) -> Tabulated:
        entry = self._config.tables[name]
        with _about_field(name):
            if entry.file is None or entry.interpolation == "nearest":
                raise InputError(
                    f"it is called, as in {name}(u), so it has to be a CSV `file` with linear "
                    "interpolation. Give that, or use the name with no argument."
                )
            return Tabulated.of_text(self._files[spelled(name)], name, entry)

    def followed(self) -> FollowedTables:
        """Return the mesh, cut along the tables that are used unless the config forbids it."""
        config = self._config
        tables = [] if config.cut_mesh is False else self._used.values()
        is_box = isinstance(config.mesh, Shape) and config.mesh.is_box
        return follow_tables(tables, self._mesh, is_box=is_box)

    def merged_lines(self) -> list[str]:
        """Warn of each grid with two lines that count as one, and return those clauses."""
        mesh, clauses = self._mesh, []
        for name, table in self._used.items():
            for axis, lines in enumerate(table.lines if isinstance(table, GridTable) else ()):
                low, high = mesh.bounds[:, axis]
                gaps = np.diff(lines)[(lines[1:] > low) & (lines[:-1] < high)]
                if gaps.min(initial=np.inf) <= 4 * TABLES.same_coordinate * mesh.extent:
                    clauses.append(
                        f"problem.fields.{name} has two lines only {gaps.min():.2g} apart, and "
                        "what lies between them may be left out. Give so thin a layer a region"
                    )
                    warn(f"{clauses[-1]}.")
        return clauses

    def added_to(self, names: Names, mesh: Mesh) -> Names:
        """Return the names with the fields on the problem's final mesh."""
        fields = {
            spelled(name): TableField(name, table, mesh) for name, table in self._used.items()
        }
        sections = self._config.equation_sections.values() if fields else ()
        layers = [data for section in sections for data in (section, *section.regions)]
        keys = "diffusion", "advection", "elasticity"
        operator = words_in([getattr(data, key, None) for data in layers for key in keys])
        tables: dict[str, Table | Tabulated] = {**self._tables, **self._functions}
        return replace(
            names,
            fields={**names.fields, **fields},
            in_operator=frozenset(operator & set(fields)),
            files=self._files,
            digests={spelled(name): table.digest() for name, table in tables.items()},
            functions=self._functions,
        )


def check_fields(problem: Problem) -> None:
    """Refuse a table that has no data where it is used, and warn of jumps that cross cells."""
    mesh = problem.mesh
    if not problem.names.fields:
        return
    uses: list[tuple[object, Indices]] = [
        *(
            (material, mesh.cells[problem.cell_materials == n])
            for n, material in enumerate(problem.materials)
        ),
        *(
            (condition, mesh.facets[problem.facet_conditions == n])
            for n, condition in enumerate(problem.conditions)
        ),
    ]
    for output in problem.outputs:
        if isinstance(output, Integral):
            uses += [(output, mesh.cells[output.cells]), (output, mesh.facets[output.facets])]
    for owner, simplices in uses:
        for field in _fields_of(owner):
            check_cover(field, mesh, _extremities(mesh, simplices))
    for output in problem.outputs:
        for name in words_in(output.of) & problem.names.fields.keys():
            if used := problem.names.fields[name]:
                check_cover(used, mesh, _points_of(output, mesh))
    for table in problem.names.fields.values():
        if table and not table.table.is_continuous and not table.is_followed:
            warn(
                f"problem.fields.{table.name} jumps inside cells, as the mesh was not cut along "
                "it, so the error bound will be loose or absent. Use a coarser table on a grid, "
                "or give it as a cell array of the mesh."
            )


def _fields_of(data: object) -> list[TableField]:
    """Return the fields in the functions that a record holds."""
    used = (field for function in functions_in(data) for field in fields_in(function.tree))
    return list(dict.fromkeys(used))


def _extremities(mesh: Mesh, simplices: Indices) -> Array:
    """Return the vertices of some simplices, and the middles of their edges if those may bulge."""
    if mesh.curving is None or not len(simplices):
        return mesh.points[np.unique(simplices)]
    return mesh.place(simplices, lattice_nodes(simplices.shape[1] - 1, 2)).reshape(-1, mesh.dim)


def _points_of(output: Output, mesh: Mesh) -> Array:
    if isinstance(output, PointValue):
        return output.point[None]
    parts = mesh.cells[output.cells], mesh.facets[output.facets]
    return np.vstack([_extremities(mesh, simplices) for simplices in parts])


def check_cover(field: TableField, mesh: Mesh, points: Array) -> None:
    """Refuse a table that has no data at some points of a mesh."""
    outside = points[~field.table.covers(points, TABLES.printed_digits * mesh.extent)]
    if len(outside):
        hint = "" if field.table.is_stepped else ", or try `interpolation: nearest`"
        raise InputError(
            f"problem.fields.{field.name} does not cover the mesh: it has no data around "
            f"{describe_point(outside[0])}. {describe_span(mesh)} Check the units, and extend the "
            f"table{hint}."
        )
