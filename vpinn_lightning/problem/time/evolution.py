"""A system over a span of time. A single equation is one with a single unknown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.expressions.functions import COORDINATES, Function
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.policies.time import TIME_STEPS
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.system import System


def with_time(points: Array, times: Array | float) -> Array:
    """Return points (n, q, d) with a last coordinate, which is one time or one for each row."""
    column = np.broadcast_to(np.reshape(times, (-1, 1, 1)), (*points.shape[:2], 1))
    return np.concatenate([points, column], axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Evolution(System):
    """A system whose points have the time as their last coordinate."""

    span: tuple[float, float]

    @property
    def time_spans(self) -> list[tuple[float, float]]:
        return [self.span]

    @property
    def duration(self) -> float:
        """The length of its span."""
        return self.span[1] - self.span[0]

    @property
    def time(self) -> Any:
        """The symbol of the time in its trees."""
        return COORDINATES[self.mesh.dim]

    @cached_property
    def has_capacity(self) -> Mask:
        """Which unknowns have a rate in their equations. The others are steady at each instant."""
        count = len(self.is_constraint)
        return np.array([any(tree != 0 for tree in self.capacities(k)) for k in range(count)])

    @property
    def is_autonomous(self) -> bool:
        """Whether it is linear, with an operator that does not depend on the time."""
        balances = *self.materials, *self.conditions
        trees = (tree for balance in balances for tree in balance.tangent.values())
        return self.is_linear and not any(tree.has(self.time) for tree in trees)

    @cached_property
    def facets_with_terms(self) -> Indices:
        """Those of a system, and any open ones, since what flows out there is part of the norm."""
        keys = (key for material in self.materials for key in material.tangent)
        if not any(i == k and row == 0 < column <= self.mesh.dim for i, k, row, column in keys):
            return super().facets_with_terms
        held = reduce(np.intersect1d, (each.dirichlet_facets for each in self.components))
        return np.setdiff1d(self.mesh.boundary, np.union1d(held, self.mesh.twin_facets))

    def capacities(self, unknown: int) -> list[Any]:
        """Return the tree of an unknown's capacity on each material."""
        key = unknown, unknown, 0, 1 + self.mesh.dim
        return [material.tangent.get(key, sympy.S.Zero) for material in self.materials]

    def initial_values(self, points: Array, cells: Indices) -> Array:
        """Return the values (n, q, m) at the start, at points (n, q, d) of cells (n,)."""
        trees = [[each.tree for each in material.initial] for material in self.materials]
        return self.cell_law(with_time(points, self.span[0]), cells).sample(trees)

    def at_any_times(self, points: Array) -> Array:
        shares = np.random.default_rng(0).random((*points.shape[:2], 1))
        return np.concatenate([points, self.span[0] + self.duration * shares], axis=-1)

    def snapshots(self, unknown: int) -> Sequence[Problem]:
        component = self.components[unknown]
        times = self.at_any_times(np.empty((TIME_STEPS.snapshots, 1, 0)))
        return [
            replace(
                component,
                conditions=tuple(
                    replace(each, value=self.at_time(each.value, time))
                    for each in component.conditions
                ),
            )
            for time in times.ravel()
        ]

    def at_time(self, function: Function, time: float) -> Function:
        """Return one of its functions at an instant, as a function on the mesh."""
        tree = function.tree.xreplace({self.time: sympy.Float(time)})
        return replace(function, tree=tree, dim=self.mesh.dim)


def check_capacities(system: Evolution, points: Array) -> None:
    """Refuse a capacity that is negative at some points (n, q, d + 1), or an infinite start."""
    cells = np.arange(len(system.mesh))
    initial, law = system.initial_values(points[..., :-1], cells), system.cell_law(points, cells)
    jets = np.zeros((*initial.shape, 2 + system.mesh.dim))
    jets[..., 0] = initial
    for number, name in enumerate(system.names.unknowns):
        capacities = law.sample([[tree] for tree in system.capacities(number)], jets)[..., 0]
        for is_wrong, fault in (
            (~np.isfinite(initial[..., number]), f"The initial value of {name} is not finite"),
            (capacities < 0, f"The capacity of {name} is negative"),
        ):
            if is_wrong.any() and system.has_capacity[number]:
                raise InputError(
                    f"{fault} at {describe_point(points[is_wrong][0, :-1])}. Change it."
                )


def unmet_initial_value(system: Evolution, points: Array) -> str | None:
    """Return the initial value that the exact solution does not have, if there is one."""
    cells = np.arange(len(system.mesh))
    exact = system.exact_jets(with_time(points[..., :-1], system.span[0]), cells)[..., 0]
    gaps = np.abs(exact - system.initial_values(points[..., :-1], cells)).max(axis=(0, 1))
    sizes = np.abs(system.exact_jets(points, cells)[..., 0]).max(axis=(0, 1))
    is_unmet = (gaps > SYSTEMS.exact_misfit * sizes) & system.has_capacity
    return (
        f"the initial value of {system.names.unknowns[is_unmet.argmax()]}"
        if is_unmet.any()
        else None
    )
