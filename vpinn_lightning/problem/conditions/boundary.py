"""From the entries of `boundary` to a condition on each facet, inside the domain too."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.config.schema import BoundaryEntry
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CUTTING
from vpinn_lightning.problem.cutting.selectors import Selectors
from vpinn_lightning.problem.materials import DirichletCondition, Material, RobinCondition
from vpinn_lightning.problem.selection import (
    boundary_parts,
    first_matches,
    interior_facets,
    selector_of,
)

NO_ENTRY, INSIDE, ON_AXIS = -1, -2, -3
"""These stand for the entry of a facet that has none: on the boundary, inside, or on the axis."""


@dataclass(frozen=True)
class FacetEntries:
    """The entry of `boundary` that takes each facet of a mesh. With no such key there are none."""

    mesh: Mesh
    entries: Sequence[BoundaryEntry] | None
    matches: Indices

    @classmethod
    def of(
        cls, entries: Sequence[BoundaryEntry] | None, selectors: Selectors, mesh: Mesh
    ) -> "FacetEntries":
        """Match the entries, given their selectors on the boundary of this mesh."""
        matches = np.full(len(mesh.facets), INSIDE)
        matches[mesh.boundary] = first_matches(list(map(selector_of, entries or ())), selectors)
        for index, entry in enumerate(entries or ()):
            facets = _selected_inside(f"problem.boundary[{index}]", entry, selectors, index)
            matches[facets[matches[facets] == INSIDE]] = index
            is_on_axis = np.isin(np.flatnonzero(matches == index), mesh.axis_facets)
            has_selector = entry.group is not None or entry.where is not None
            if has_selector and is_on_axis.all() and is_on_axis.any() and not _is_insulating(entry):
                raise InputError(
                    f"problem.boundary[{index}] sets a condition on the axis, which has no area to "
                    "hold it. The axis needs no condition: remove the entry."
                )
        matches[mesh.axis_facets] = ON_AXIS
        return cls(mesh, entries, matches)

    @property
    def unmatched(self) -> int:
        """How many facets of the boundary no entry took."""
        return 0 if self.entries is None else int((self.matches == NO_ENTRY).sum())

    def parts(self) -> dict[str, Indices]:
        """Return the facets of each named part of the boundary."""
        selectors = list(map(selector_of, self.entries or ()))
        return boundary_parts(selectors, self.matches[self.mesh.boundary], self.mesh)

    def conditions(
        self, materials: Sequence[Material], cell_materials: Indices, names: Names
    ) -> tuple[tuple[DirichletCondition | RobinCondition, ...], Indices]:
        """Return the conditions, and each facet's place among them, which is -1 if it has none."""
        mesh, entries = self.mesh, self.entries
        periodic = [index for index, entry in enumerate(entries or ()) if entry.periodic]
        facets = np.flatnonzero(~np.isin(self.matches, [INSIDE, *periodic]))
        # Data that come from `exact` depend on the material beside the facet.
        behind = mesh.facet_sides[0][facets]
        pairs = np.stack([self.matches[facets], cell_materials[behind]], axis=1)
        pairs, numbers = np.unique(pairs, axis=0, return_inverse=True)
        conditions = []
        for match, number in pairs:
            material, entry = materials[number], BoundaryEntry(neumann=0)
            if entries is None and match != ON_AXIS:
                entry = BoundaryEntry(dirichlet=0 if material.exact is None else "exact")
            elif entries is not None and match >= 0:
                entry = entries[match]
            names_behind = names.on_cells(
                np.unique(behind[self.matches[facets] == match]), entry.dirichlet
            )
            conditions.append(
                _condition(entry, material, f"problem.boundary[{match}]", names_behind)
            )
        facet_conditions = np.full(len(mesh.facets), -1)
        facet_conditions[facets] = numbers.ravel()
        return tuple(conditions), facet_conditions


def _selected_inside(key: str, entry: BoundaryEntry, selectors: Selectors, index: int) -> Indices:
    """Return the facets of an entry's interior groups on which its `where`, if any, holds."""
    mesh, facets = selectors.mesh, interior_facets(selector_of(entry), selectors.mesh)
    if not len(facets):
        return facets
    if entry.periodic is not None:
        raise InputError(f"{key}.periodic names a group inside the domain. Name two of its sides.")
    if _is_exact(entry.neumann if entry.robin is None else entry.robin.value):
        raise InputError(f"{key}: `exact` cannot be derived inside the domain. Give an expression.")
    spots = np.eye(mesh.dim) * (1 - mesh.dim * CUTTING.sample_inset) + CUTTING.sample_inset
    points = mesh.place(mesh.facets[facets], np.vstack([spots, spots.mean(axis=0)]))
    holds = selectors.conditions[index].holds(points.reshape(-1, mesh.dim), mesh.extent)
    holds = holds.reshape(len(facets), -1)
    if (holds != holds[:, :1]).any() or not holds.any():
        raise InputError(
            f"{key}.where must take whole facets of a group inside the domain, and at least one. "
            "Give that part a group of its own."
        )
    return facets[holds[:, 0]]


def _is_exact(given: object) -> bool:
    return isinstance(given, str) and given.strip().lower() == "exact"


def _is_insulating(entry: BoundaryEntry) -> bool:
    """Return whether an entry says no more of the axis than its symmetry does."""
    return entry.neumann in (0, "0") or _is_exact(entry.neumann)


def _condition(
    entry: BoundaryEntry, material: Material, key: str, names: Names
) -> DirichletCondition | RobinCondition:
    """Return an entry's condition beside a material, from which `exact` data are derived."""
    dim = material.diffusion.dim
    zero = parse_function(0, dim, key)
    names = names.with_solution() if entry.dirichlet is None else names
    if entry.dirichlet is not None:
        given, alpha, key = entry.dirichlet, None, f"{key}.dirichlet"
    elif entry.robin is None:
        given, alpha, key = entry.neumann, zero, f"{key}.neumann"
    else:
        alpha = parse_function(entry.robin.coefficient, dim, f"{key}.robin.coefficient", names)
        given, key = entry.robin.value, f"{key}.robin.value"

    if not _is_exact(given):
        value = parse_function(given, dim, key, names)
        return (
            DirichletCondition(value)
            if alpha is None
            else RobinCondition(alpha, value, (zero,) * dim)
        )
    u = material.exact
    if u is None:
        raise InputError(f"{key} is `exact`, but problem.exact is not given. Give it, or a value.")
    if alpha is None:
        return DirichletCondition(u)
    return material.derived_robin(alpha, key)
