"""A boundary-value problem with several unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError, unknown
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.names import spelled
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies.model import MODEL
from vpinn_lightning.problem.materials import DirichletCondition, Material, RobinCondition
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.law import Balance, SystemLaw


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemMaterial(Balance):
    """The equations on one material, with what else is known there."""

    exact: tuple[Function, ...] = ()
    """Each unknown's exact solution, if all of them have one."""

    initial: tuple[Function, ...] = ()
    """Over time, each unknown's value at the start."""

    quantities: Mapping[str, Any] = field(default_factory=dict)
    """The trees of what the law derives from the unknowns, such as the stresses, by name."""

    least_modulus: Function | None = None
    """Under Hooke's law, the m for which the energy density is at least 2 m |strain|^2."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemCondition(Balance):
    """The conditions of all the unknowns on one part of the boundary."""

    dirichlet: tuple[Function | None, ...]
    """The value of each unknown that is given one. Its source then has no effect."""


@dataclass(frozen=True, eq=False, kw_only=True)
class System(Problem):
    """A problem whose materials and conditions have the general law of `law.py`.

    Its `components` hold each unknown's constraints, in the form that a single equation has them.
    """

    materials: tuple[SystemMaterial, ...]  # type: ignore[assignment]
    conditions: tuple[SystemCondition, ...]  # type: ignore[assignment]
    is_constraint: tuple[bool, ...]
    """Which unknowns have a `constraint` as their equation, and so no derivative in their norm."""

    displacements: int = 0
    """How many of the first unknowns are the displacement of an elastic body."""

    rounded_jumps: tuple[int, ...] = ()
    """The vertices at which the Dirichlet data would jump, had they not been rounded off."""

    @property
    def has_exact(self) -> bool:
        return all(material.exact for material in self.materials)

    @property
    def is_linear(self) -> bool:
        return all(balance.is_affine for balance in (*self.materials, *self.conditions))

    @property
    def has_singular_functions(self) -> bool:
        return False

    @property
    def greatest_distortion(self) -> float:
        """The greatest fraction by which the rounding of points and of cuts can stretch a cell."""
        of_cuts = 0 if self.distortions is None else self.distortions.max()
        return float(self.mesh.distortions.max() + of_cuts)

    @cached_property
    def components(self) -> Sequence[Problem]:
        return [self._component(unknown) for unknown in range(len(self.is_constraint))]

    @cached_property
    def remembered(self) -> dict[str, Any]:
        """What higher layers have computed of this problem on this mesh, and will need again."""
        return {}

    @cached_property
    def facets_with_terms(self) -> Indices:
        has_term = [any(each.tree != 0 for each in part.sources) for part in self.conditions]
        return np.flatnonzero(np.isin(self.facet_conditions, np.flatnonzero(has_term)))

    @cached_property
    def pieces(self) -> Indices:
        """Each cell's connected piece of a material, or its material if those are too many."""
        pieces = self.mesh.pieces(self.cell_materials)
        return pieces if pieces.max() < MODEL.most_heads else self.cell_materials

    def law_on(self, block: Any) -> SystemLaw:  # type: ignore[override]
        """Return the law on a `Block` of quadrature points, in cells or on boundary facets."""
        if block.side is None:
            return self.cell_law(block.points, block.cells)
        numbers = self.facet_conditions[self.mesh.cell_facets[block.cells, block.side]]
        inside = self._inside(block.cells)
        return SystemLaw(self.conditions, numbers, block.points, inside, block.normals)

    def cell_law(self, points: Array, cells: Indices) -> SystemLaw:
        """Return the law at points (n, q, d) of cells (n,), which may be on their facets."""
        return SystemLaw(self.materials, self.cell_materials[cells], points, self._inside(cells))

    def at_any_times(self, points: Array) -> Array:
        """Return points (n, q, d) of the mesh as points of the problem, for checking its data."""
        return points

    def snapshots(self, unknown: int) -> Sequence[Problem]:
        """Return an unknown's component with its data at a few times, if it has a time."""
        return [self.components[unknown]]

    def exact_jets(self, points: Array, cells: Indices) -> Array:
        """Return the jets (n, q, m, 1 + d) of the exact solution."""
        trees = [
            [tree for each in material.exact for tree in (each.tree, *each.partials)]
            for material in self.materials
        ]
        found = self.cell_law(points, cells).sample(trees)
        return found.reshape(*points.shape[:2], len(self.is_constraint), -1)

    def quantity(self, text: str, key: str) -> list[Any]:
        """Return the tree on each material of an expression in the unknowns and its quantities."""
        names = self.names.with_gradient()
        return [
            parse_function(text, self.mesh.dim, key, replace(names, symbols=each.quantities)).tree
            for each in self.materials
        ]

    def unknown_number(self, name: str, key: str) -> int:
        """Return the place of an unknown, or refuse the config key that names another."""
        known = list(map(spelled, self.names.unknowns))
        if spelled(name) not in known:
            raise InputError(f"{key}: " + unknown("unknown", name, self.names.unknowns))
        return known.index(spelled(name))

    def by_material(self, function: Any, points: Array, cells: Indices) -> Array:
        """Refuse what has only been written for the materials of one scalar equation."""
        raise InputError("This works on a single steady equation only, and not on a system.")

    def _component(self, number: int) -> Problem:
        """Return Laplace's problem with the Dirichlet data and the seams of one unknown."""
        mesh, zero = self.mesh, parse_function(0, self.mesh.dim, "")
        insulated = RobinCondition(zero, zero, (zero,) * mesh.dim)
        values = [condition.dirichlet[number] for condition in self.conditions]
        shared: dict[str, Any] = {
            part.name: getattr(self, part.name) for part in fields(Problem)
        } | {
            "mesh": replace(mesh, seams=()) if self.is_constraint[number] else mesh,
            "materials": (pure_diffusion(1.0, mesh),) * len(self.materials),
            "conditions": tuple(
                insulated if value is None else DirichletCondition(value) for value in values
            ),
            "failed_assumptions": (),
            "outputs": (),
        }
        return Problem(**shared)


def pure_diffusion(mu: float, mesh: Mesh, sigma: float = 0.0) -> Material:
    """Return the material that has a constant diffusion and reaction, and no other term."""
    zero, diffusion, reaction = (Function(sympy.S(value), mesh.dim) for value in (0, mu, sigma))
    kind: dict[str, Any] = {"is_revolved": mesh.is_revolved, "is_spherical": mesh.is_spherical}
    return Material(diffusion, (zero,) * mesh.dim, reaction, zero, None, **kind)
