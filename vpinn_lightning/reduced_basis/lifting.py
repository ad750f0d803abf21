"""The part of a member that its data give outright: its Dirichlet values, its poles and its jumps.

It solves nothing. Away from any pole, it vanishes on the cells that touch no Dirichlet facet.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.fem.fields import Sample, Sum
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.differentiable.cells import constant, polynomial
from vpinn_lightning.models.differentiable.core import known_values
from vpinn_lightning.models.differentiable.lift import bubble_values
from vpinn_lightning.models.known_singularities import KnownSingularities
from vpinn_lightning.models.lift import Bubbles, Lift
from vpinn_lightning.problem.laws.linear import Curvature
from vpinn_lightning.problem.materials import DirichletCondition
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.singular_points import beside_jump


@dataclass(frozen=True, eq=False)
class KnownPart:
    """That part as a field. It meets the Dirichlet data exactly, and is periodic across seams."""

    polynomial: Polynomial
    """It makes up what the singularities lack at the nodes."""
    singularities: KnownSingularities
    lift: Lift | None = None
    """It makes up what is left between the nodes."""

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        total = Sample(np.zeros(points.shape[:-1]), np.zeros(points.shape))
        space, coefficients = self.polynomial.space, self.polynomial.coefficients
        if len(rows := np.flatnonzero(coefficients[space.dofs[cells]].any(axis=1))):
            on_rows = self.polynomial(points[rows], cells[rows])
            total.value[rows], total.gradient[rows] = on_rows.value, on_rows.gradient
        if self.lift is not None:
            barycentric, stretch = space.mesh.pull_back(points, cells)
            flat = Sample(total.value, stretch.flat_gradient(total.gradient))
            self.lift.bubbles.add(flat, self.lift.w, points, cells, barycentric)
            total = Sample(flat.value, stretch.true_gradient(flat.gradient))
        return self.singularities.added_to(total, points)

    def in_torch(self, points: Tensor, cells: Tensor) -> Tensor:
        """Return the same values, in torch."""
        coefficients = constant(self.polynomial.coefficients, points)
        values = polynomial(self.polynomial.space, coefficients, points, cells)
        if self.lift is not None:
            (unlifted,) = cast(Sum, self.lift.w).parts
            w = cast(KnownPart, unlifted).in_torch
            values = values + bubble_values(self.lift.bubbles, w, points, cells)
        return values + known_values(self.singularities, points)

    def plus(self, coefficients: Array) -> "KnownPart":
        """Return the sum of this and a polynomial that vanishes on the Dirichlet facets."""
        space, of_polynomial = self.polynomial.space, self.polynomial.coefficients
        return replace(self, polynomial=Polynomial(space, of_polynomial + coefficients))


class KnownParts:
    """Makes the known part of each problem that has the facets of a `reference` one."""

    def __init__(self, reference: Problem, space: LagrangeSpace) -> None:
        self.space, mesh = space, space.mesh
        is_dirichlet = [
            isinstance(condition, DirichletCondition) for condition in reference.conditions
        ]
        numbers = np.append(np.where(is_dirichlet, np.cumsum(is_dirichlet) - 1, -1), -1)
        self.constraints = Constraints(
            mesh,
            np.zeros(len(mesh), dtype=np.int64),
            _dirichlet_data(reference),
            numbers[reference.facet_conditions].astype(np.int64),
            reference.jump_vertices,
        )
        self._bubbles = Bubbles(self.constraints)

    def __call__(self, form: WeakForm) -> KnownPart:
        """Return that of the form's problem."""
        problem, space = form.problem, self.space
        bubbles = self._bubbles.with_data(_dirichlet_data(problem))
        is_held, nodal = bubbles.constraints.dirichlet_nodes(space)
        singularities = KnownSingularities.of(problem)
        nodal = self._beside(singularities, problem, is_held, nodal)
        known = KnownPart(Polynomial(space, nodal), singularities)
        if singularities or not all(datum.tree.is_Number for datum in bubbles.constraints.data):
            known = replace(
                known, lift=Lift(bubbles, Sum((known,)), np.zeros(space.mesh.cells.shape))
            )
        return known.plus(np.full(space.size, -form.free_constant(known)))

    def _beside(
        self, singularities: KnownSingularities, problem: Problem, is_held: Array, data: Array
    ) -> Array:
        """Return the nodal values that give singularities their Dirichlet data and periods."""
        space = self.space

        def values(points: Array) -> Array:
            return singularities(points[:, None], np.zeros(len(points), dtype=np.int64)).value[:, 0]

        nodes = np.flatnonzero(is_held | (space.orbits != np.arange(space.size)))
        goals = np.where(is_held[nodes], data[nodes], values(space.points[space.orbits[nodes]]))
        nodal = np.zeros(space.size)
        nodal[nodes] = goals - values(space.points[nodes])
        for vertex, _ in problem.carried_jumps:  # there, only the difference has a limit
            sides, center, steps = beside_jump(problem, vertex)
            near = center + steps[:1]
            nodal[vertex] = (problem.dirichlet_values(sides[:1], near)[0] - values(near[0])).item()
        return nodal


def _dirichlet_data(problem: Problem) -> tuple[Function, ...]:
    return tuple(
        condition.value
        for condition in problem.conditions
        if isinstance(condition, DirichletCondition)
    )
