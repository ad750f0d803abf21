"""From a config's `equations` and `elasticity` to a checked `System`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Indices
from vpinn_lightning.config.outputs import OutputConfig
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.expressions.sample_points import near_vertices, scattered
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.building import Builder, Inputs
from vpinn_lightning.problem.conditions.boundary import INSIDE, ON_AXIS, FacetEntries
from vpinn_lightning.problem.conditions.periodic import with_seams
from vpinn_lightning.problem.declared_fields import check_fields
from vpinn_lightning.problem.selection import first_matches
from vpinn_lightning.problem.systems.checks import checked_system
from vpinn_lightning.problem.systems.elasticity import ElasticBody
from vpinn_lightning.problem.systems.equations import (
    Equation,
    EquationGroup,
    ScalarEquation,
    UnknownCondition,
)
from vpinn_lightning.problem.systems.exact import at_exact, strong_residual
from vpinn_lightning.problem.systems.law import NORMAL
from vpinn_lightning.problem.systems.system import System, SystemCondition, SystemMaterial
from vpinn_lightning.problem.time.evolution import Evolution, with_time


class SystemBuilder(Builder):
    """Builds a system. Its materials are the combinations of all its equations' regions."""

    def __init__(
        self,
        config: ProblemConfig,
        outputs: Mapping[str, OutputConfig] | None,
        inputs: Inputs | None,
    ) -> None:
        super().__init__(config, outputs, inputs)
        mesh, sections = self._mesh, self._cut.sections
        if config.point_sources:
            raise InputError(
                "problem.point_sources: a system takes none, and neither does a problem over time. "
                "Spread the load over a small region."
            )
        self._sections = list(config.equation_sections.values())
        self._groups = _groups(config, mesh.dim)
        unknowns = tuple(name for group in self._groups for name in group.unknowns)
        self.names = replace(self.names, unknowns=unknowns, has_time=config.time is not None)
        if config.time and self.names.learned:
            raise InputError(
                f"problem.fields.{next(iter(self.names.learned))}: a field cannot be learned over "
                "time. Write it as an expression with learned parameters."
            )

        regions, self._entries = [], []
        for section, in_cells, on_boundary in zip(
            self._sections, sections[::2], sections[1::2], strict=False
        ):
            regions.append(first_matches(section.regions, in_cells))
            entries = FacetEntries.of(section.boundary, on_boundary, mesh, regions[-1], self.names)
            if len(inner := np.setdiff1d(np.delete(entries.matches, mesh.boundary), [INSIDE])):
                raise InputError(
                    f"{on_boundary.keys[inner[0]]} lies inside the domain. Contacts, sheets and "
                    "electrodes are for a single steady equation. A system takes none, and "
                    "neither does a problem over time."
                )
            self._entries.append(entries)
        self._regions, materials = np.unique(np.column_stack(regions), axis=0, return_inverse=True)
        self._cell_materials = materials.ravel()

    def _checked(self, names: Names) -> System:
        mesh, none = self._mesh, np.empty(0, dtype=np.int64)
        equations = [
            [
                group.equations(int(region), names)
                for group, region in zip(self._groups, row, strict=True)
            ]
            for row in self._regions
        ]
        if isinstance(body := self._groups[0], ElasticBody):
            points = mesh.place(
                mesh.cells, np.vstack([near_vertices(mesh.dim), scattered(mesh.dim, len(mesh))])
            )
            if self._config.time:
                points = with_time(points, self._config.time[0])
            for number, row in enumerate(self._regions):
                body.check_moduli(int(row[0]), names, points[self._cell_materials == number])
        conditions, facet_conditions = self._conditions(equations, names)
        kind = partial(Evolution, span=span) if (span := self._config.time) else System
        system = kind(
            mesh=mesh,
            materials=tuple(
                _material(list(chain(*each)), names, mesh, body.material_keys(int(row[0]), names))
                for each, row in zip(equations, self._regions, strict=True)
            ),
            cell_materials=self._cell_materials,
            conditions=conditions,
            facet_conditions=facet_conditions,
            boundary_parts=self._entries[0].parts(),
            unmatched_facets=max(entries.unmatched for entries in self._entries),
            singular_vertices=none,
            jump_vertices=none,
            failed_assumptions=(),
            geometry=self._geometry,
            names=names,
            distortions=self._distortions,
            outputs=self._outputs(names),
            is_constraint=tuple(each.is_constraint for each in self._groups for _ in each.unknowns),
            displacements=mesh.dim if self._config.elasticity else 0,
        )
        check_fields(system)
        joined = with_seams(
            system, next(filter(None, (each.boundary for each in self._sections)), ())
        )
        assert isinstance(joined, System)
        return checked_system(joined)

    def _conditions(
        self, equations: Sequence[Sequence[Sequence[Equation]]], names: Names
    ) -> tuple[tuple[SystemCondition, ...], Indices]:
        """Return a condition for each combination of entries and material, and each facet's."""
        mesh, matches = self._mesh, np.column_stack([each.matches for each in self._entries])
        facets = np.setdiff1d(mesh.boundary, self._periodic_facets())
        behind = mesh.facet_sides[0][facets]
        rows = np.column_stack([self._cell_materials[behind], matches[facets]])
        rows, numbers = np.unique(rows, axis=0, return_inverse=True)

        conditions = []
        for number, (material, *entries) in enumerate(rows.tolist()):
            sides, cells = [], np.unique(behind[numbers.ravel() == number])
            for group, section, own, match in zip(
                self._groups, self._sections, equations[material], entries, strict=True
            ):
                entry = section.boundary[match] if section.boundary and match >= 0 else None
                if section.boundary is None and match != ON_AXIS:
                    entry = group.default_entry(has_exact=own[0].exact is not None)
                if entry is None:
                    sides += [UnknownCondition(group.key)] * len(own)
                else:
                    seen = names.on_cells(cells, [entry.dirichlet, entry.displacement])
                    sides += group.sides(entry, f"{group.key}.boundary[{match}]", own, seen)
            conditions.append(_condition(sides, list(chain(*equations[material])), names))
        facet_conditions = np.full(len(mesh.facets), -1)
        facet_conditions[facets] = numbers.ravel()
        return tuple(conditions), facet_conditions

    def _periodic_facets(self) -> Indices:
        """Return the facets of the periodic entries, or refuse equations that differ in those."""
        found = {}
        for group, section, entries in zip(
            self._groups, self._sections, self._entries, strict=True
        ):
            periodic = [n for n, entry in enumerate(section.boundary or ()) if entry.periodic]
            if not group.is_constraint:
                found[group.key] = np.flatnonzero(np.isin(entries.matches, periodic))
        first, *others = found or [""]
        for key in others:
            if not np.array_equal(found[key], found[first]):
                raise InputError(
                    f"{key}.boundary and {first}.boundary have different `periodic` entries. Give "
                    "all the unknowns the same ones."
                )
        return found.get(first, np.empty(0, dtype=np.int64))


def _groups(config: ProblemConfig, dim: int) -> list[EquationGroup]:
    groups: list[EquationGroup] = [ElasticBody(config, dim)] if config.elasticity else []
    for name, equation in (config.equations or {}).items():
        number = sum(len(group.unknowns) for group in groups)
        groups.append(ScalarEquation(f"problem.equations.{name}", (name,), equation, number, dim))
    if not groups:
        groups.append(ScalarEquation("problem", ("u",), config, 0, dim))
    if all(group.is_constraint for group in groups):
        raise InputError("problem.equations has only constraints. Add a differential equation.")
    return groups


def _material(
    equations: Sequence[Equation], names: Names, mesh: Mesh, more: dict[str, Any]
) -> SystemMaterial:
    dim, sources = len(equations[0].flux) + names.has_time, []
    for equation in equations:
        tree = equation.source
        if equation.derives_source:
            tree -= strong_residual(
                equation.source,
                equation.flux,
                [each.exact for each in equations],
                names,
                mesh,
                equation.key,
            )
        sources.append(Function(tree, dim, f"the source of {equation.key}"))
    fluxes = tuple(
        tuple(Function(tree, dim, f"the flux of {each.key}") for tree in each.flux)
        for each in equations
    )
    exact = tuple(each.exact for each in equations if each.exact is not None)
    exact = exact if len(exact) == len(equations) else ()
    if names.has_time:
        zero = Function(sympy.S.Zero, dim)
        more = more | {"initial": tuple(each.initial or zero for each in equations)}
    return SystemMaterial(dim=mesh.dim, sources=tuple(sources), fluxes=fluxes, exact=exact, **more)


def _condition(
    sides: Sequence[UnknownCondition], equations: Sequence[Equation], names: Names
) -> SystemCondition:
    dim, sources = len(equations[0].flux) + names.has_time, []
    for side, equation in zip(sides, equations, strict=True):
        tree = sympy.S(side.source)
        if side.derives_source:
            outflow = sum(
                part * normal for part, normal in zip(equation.flux, NORMAL, strict=False)
            )
            tree += at_exact(outflow - tree, [each.exact for each in equations], names, side.key)
        sources.append(Function(tree, dim, side.key))
    for side in sides:
        if names.has_time and side.dirichlet and not side.dirichlet.is_expression:
            raise InputError(
                f"{side.key}: Dirichlet data over time are stored with the solution, so they must "
                "be an expression, and not a callable."
            )
    return SystemCondition(
        dim=len(equations[0].flux),
        sources=tuple(sources),
        dirichlet=tuple(s.dirichlet for s in sides),
    )
