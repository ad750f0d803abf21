"""How the solution's values at the sensors depend on the unknowns.

With R(u; theta) = 0 the weak form, the derivative w of u solves  a(w, v) = dR/dtheta (v).  That is
solved in the space of the test functions. It gives directions and standard errors, and need be
accurate to a few digits only.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.config.schema import Config
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.fem.auto_discretization import with_names
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.galerkin import galerkin_solution
from vpinn_lightning.fem.lagrange import Polynomial, lagrange_basis
from vpinn_lightning.fem.operators import Operator
from vpinn_lightning.inverse.unknowns import Unknown
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.problem.laws.linear import density_change, dot
from vpinn_lightning.problem.measurements import sensor_cells


@dataclass(eq=False)
class Response:
    """The problem for some values of its unknowns, as the test functions see it."""

    config: Config
    tests: Discretization

    @property
    def names(self) -> Names:
        """Those values."""
        return self.tests.problem.names

    def at(self, names: Names) -> "Response":
        """Return the response for other values."""
        return replace(self, tests=with_names(self.config, self.tests, names))

    @cached_property
    def values(self) -> Array:
        """The Galerkin solution at the sensors. Only its changes are used."""
        return self._at_sensors(self._galerkin.coefficients)

    def error_of(self, field: Field) -> Array:
        """Return as much of a field's error at the sensors as the test functions see."""
        residual = self.tests.form.residual(self.tests.space, field)
        return self._at_sensors(self._operator.solve_whole(residual))

    def jacobian(self, unknowns: Sequence[Unknown]) -> Array:
        """Return the derivatives (sensors, coordinates) of the solution."""
        columns = [self._at_sensors(w) for unknown in unknowns for w in self._derivatives(unknown)]
        return np.reshape(columns, (-1, len(self.values))).T

    def _derivatives(self, unknown: Unknown) -> Iterator[Array]:
        """Yield the coefficients of w for each of an unknown's coordinates.

        The law at a point depends on the unknown at that point alone. So one shift of it everywhere
        gives the law's derivative, which each coordinate's shape then multiplies.
        """
        names, step = unknown.shifted(self.names)
        other, space, form = self.at(names), self.tests.space, self.tests.form
        at_nodes = unknown.shapes(self.names, space.points) / step
        loads = (other.tests.form.point_load(space) - form.point_load(space))[:, None] * at_nodes
        for block, law in form.terms:
            change = density_change(
                law, other.tests.problem.law_on(block), self._galerkin.on(block)
            )
            weights = np.einsum(
                "nqic,nqc->niq", space.basis(block), change * block.weights[..., None]
            )
            local = weights @ unknown.shapes(self.names, block.points) / step
            loads += scatter_sum(space.dofs[block.cells], local, space.size)
        data = (other._dirichlet_data - self._dirichlet_data)[:, None] * at_nodes
        for load, lift in zip(loads.T, data.T, strict=True):
            rest = load - self._operator.functional(lift) if lift.any() else load
            yield lift + self._operator.solve_whole(rest)

    @cached_property
    def _dirichlet_data(self) -> Array:
        problem = self.tests.problem
        constraints = Constraints.of(problem, np.zeros(len(problem.mesh), dtype=np.int64))
        return constraints.dirichlet_nodes(self.tests.space)[1]

    @cached_property
    def _galerkin(self) -> Polynomial:
        form, space = self.tests.form, self.tests.space
        return Polynomial(space, galerkin_solution(form, space, self._dirichlet_data))

    @cached_property
    def _operator(self) -> Operator:
        return Operator(self.tests.constrained, self.tests.form.linearized(self._galerkin).terms)

    @cached_property
    def _sensors(self) -> tuple[Indices, Array]:
        """The degrees of freedom at each sensor, and the values of their basis functions there."""
        space, points = self.tests.space, self.tests.problem.measurements.points
        cells = sensor_cells(space.mesh, points)
        basis = lagrange_basis(space.degree, space.mesh.barycentric(points[:, None], cells))
        return space.dofs[cells], basis[0, :, 0]

    def _at_sensors(self, coefficients: Array) -> Array:
        dofs, basis = self._sensors
        level = self.tests.form.free_constant(Polynomial(self.tests.space, coefficients))
        return dot(coefficients[dofs], basis) - level
