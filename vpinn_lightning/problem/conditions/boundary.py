"""From the entries of `boundary` to a condition on each facet, inside the domain too."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Indices, Mask
from vpinn_lightning.config.problem import BoundaryEntry
from vpinn_lightning.errors import InputError, unknown
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.expressions.parser import parse_condition, parse_function
from vpinn_lightning.expressions.predicates import Condition
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.cutting.selectors import Selectors, inset
from vpinn_lightning.problem.materials import (
    BoundaryCondition,
    ContactCondition,
    DirichletCondition,
    Material,
    RobinCondition,
)
from vpinn_lightning.problem.selection import (
    boundary_parts,
    find_group,
    first_matches,
    interior_facets,
    selector_of,
)

NO_ENTRY, INSIDE, ON_AXIS = -1, -2, -3
"""These stand for the entry of a facet that has none: on the boundary, inside, or on the axis."""


INNER_MEANINGS = {
    "dirichlet": "it is an electrode, with that value on both faces",
    "neumann": "it is a sheet that puts in that much per area, and u does not jump across it",
    "robin": (
        "it is a sheet that exchanges with surroundings, and u does not jump across it. For a "
        "joint between two bodies, write `contact`"
    ),
    "contact": "it is a joint, whose flux is that conductance times the jump of u across it",
}
"""This says what each kind of condition is on facets that have cells on both sides."""


@dataclass(frozen=True)
class FacetEntries:
    """The entry of `boundary` that takes each facet of a mesh. With no such key there are none."""

    mesh: Mesh
    entries: Sequence[BoundaryEntry] | None
    matches: Indices

    @classmethod
    def of(
        cls,
        entries: Sequence[BoundaryEntry] | None,
        selectors: Selectors,
        mesh: Mesh,
        regions: Indices,
        names: Names,
    ) -> "FacetEntries":
        """Match the entries, given their selectors on the boundary of this mesh.

        `regions` has each cell's entry of that key, between which a contact may lie.
        """
        matches = np.full(len(mesh.facets), INSIDE)
        matches[mesh.boundary] = first_matches(list(map(selector_of, entries or ())), selectors)
        for index, entry in enumerate(entries or ()):
            key = selectors.keys[index]
            if entry.contact is None:
                facets = _selected_inside(key, entry, selectors, index)
            else:
                facets = _contact_facets(key, entry, selectors, regions, names)
            matches[facets[matches[facets] == INSIDE]] = index
            is_on_axis = np.isin(np.flatnonzero(matches == index), mesh.axis_facets)
            has_selector = entry.group is not None or entry.where is not None
            if has_selector and is_on_axis.all() and is_on_axis.any() and not _is_insulating(entry):
                raise InputError(
                    f"{key} sets a condition on the axis, which has no area to hold it. The axis "
                    "needs no condition: remove the entry."
                )
        matches[mesh.axis_facets] = ON_AXIS
        return cls(mesh, entries, matches)

    @property
    def unmatched(self) -> int:
        """How many facets of the boundary no entry took."""
        return 0 if self.entries is None else int((self.matches == NO_ENTRY).sum())

    def inner_meanings(self) -> tuple[str, ...]:
        """Return a clause for each entry with facets inside the domain, which says what it
        means."""
        inner = np.unique(np.delete(self.matches, self.mesh.boundary))
        return tuple(
            f"problem.boundary[{index}] lies inside the domain: {meaning}"
            for index, entry in enumerate(self.entries or ())
            for kind, meaning in INNER_MEANINGS.items()
            if index in inner and getattr(entry, kind) is not None
        )

    def parts(self) -> dict[str, Indices]:
        """Return the facets of each named part of the boundary."""
        selectors = list(map(selector_of, self.entries or ()))
        return boundary_parts(selectors, self.matches[self.mesh.boundary], self.mesh)

    def conditions(
        self, materials: Sequence[Material], cell_materials: Indices, names: Names
    ) -> tuple[tuple[BoundaryCondition, ...], Indices]:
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
    if is_exact(entry.neumann if entry.robin is None else entry.robin.value):
        raise InputError(f"{key}: `exact` cannot be derived inside the domain. Give an expression.")
    holds = _holds_on(selectors.conditions[index], mesh, facets)
    if (holds != holds[:, :1]).any() or not holds.any():
        raise InputError(
            f"{key}.where must take whole facets of a group inside the domain, and at least one. "
            "Give that part a group of its own."
        )
    return facets[holds[:, 0]]


def _contact_facets(
    key: str, entry: BoundaryEntry, selectors: Selectors, regions: Indices, names: Names
) -> Indices:
    """Return the facets of a contact, on which its `where` holds if it has one.

    They are those of its facet groups, or those between its cell groups, of which a single one
    touches all the rest. With no group they are those between any two regions.
    """
    mesh, labels = selectors.mesh, regions
    facets, bodies = [np.empty(0, dtype=np.int64)], []
    for name in entry.group or ():
        if (found := find_group(mesh.facet_groups, name)) is not None:
            facets.append(mesh.find_facets(mesh.facet_groups[found]))
        elif (found := find_group(mesh.cell_groups, name)) is not None:
            bodies.append(mesh.cell_groups[found])
        else:
            raise InputError(
                f"{key}.group: " + unknown("group", name, [*mesh.facet_groups, *mesh.cell_groups])
            )
    if entry.group is not None:
        labels = np.zeros(len(mesh), dtype=np.int64)
        for number, cells in enumerate(bodies, 1):
            labels[cells] = number
    beyond = labels[mesh.neighbours]
    is_between = (beyond != labels[:, None]) & ((beyond * labels[:, None] > 0) | (len(bodies) < 2))
    chosen = np.setdiff1d(
        np.concatenate([*facets, mesh.cell_facets[is_between]]), [-1, *mesh.boundary]
    )
    if entry.where is not None and len(chosen):
        condition = parse_condition(entry.where, mesh.dim, f"{key}.where", names)
        holds = _holds_on(condition, mesh, chosen)
        if (holds != holds[:, :1]).any():
            raise InputError(
                f"{key}.where must take whole facets. Give that part a group of its own."
            )
        chosen = chosen[holds[:, 0]]
    if not len(chosen):
        raise InputError(
            f"{key}.contact has no facet with cells on both sides. Name a group inside the domain, "
            "or the groups of two bodies that share their nodes, or give `regions`."
        )
    return chosen


def _holds_on(condition: Condition, mesh: Mesh, facets: Indices) -> Mask:
    """Return whether a condition holds near each vertex of some facets, and at their middles."""
    spots = inset(np.eye(mesh.dim))
    points = mesh.place(mesh.facets[facets], np.vstack([spots, spots.mean(axis=0)]))
    return condition.holds(points.reshape(-1, mesh.dim), mesh.extent).reshape(len(facets), -1)


def is_exact(given: object) -> bool:
    """Return whether a datum is the word `exact`, which derives it from the exact solution."""
    return isinstance(given, str) and given.strip().lower() == "exact"


def _is_insulating(entry: BoundaryEntry) -> bool:
    """Return whether an entry says no more of the axis than its symmetry does."""
    return entry.neumann in (0, "0") or is_exact(entry.neumann)


def _condition(
    entry: BoundaryEntry, material: Material, key: str, names: Names
) -> BoundaryCondition:
    """Return an entry's condition beside a material, from which `exact` data are derived."""
    dim = material.diffusion.dim
    zero = parse_function(0, dim, key)
    if entry.contact is not None:
        return ContactCondition(parse_function(entry.contact, dim, f"{key}.contact", names))
    names = names.with_solution() if entry.dirichlet is None else names
    if entry.dirichlet is not None:
        given, alpha, key = entry.dirichlet, None, f"{key}.dirichlet"
    elif entry.robin is None:
        given, alpha, key = entry.neumann, zero, f"{key}.neumann"
    else:
        alpha = parse_function(entry.robin.coefficient, dim, f"{key}.robin.coefficient", names)
        given, key = entry.robin.value, f"{key}.robin.value"

    if not is_exact(given):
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
