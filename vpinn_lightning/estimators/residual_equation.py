"""The residual equation, whose finite-element solution phi is nearly a function's error."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import UnsolvedError
from vpinn_lightning.estimators.residual_functional import Density, residual_densities
from vpinn_lightning.expressions.sample_points import near_vertices
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.galerkin import NO_SOLUTION, galerkin_solution, why_unsolved
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.newton import NotConvergedError, newton
from vpinn_lightning.fem.operators import Solve
from vpinn_lightning.fem.solvers import Solver
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.nonlinear.law import NonlinearLaw, Sites
from vpinn_lightning.problem.laws.nonlinear.limits import check_limits
from vpinn_lightning.problem.laws.nonlinear.solvability import (
    is_held_by_linear_part,
    surely_has_solution,
)
from vpinn_lightning.problem.problem import Problem


class ResidualEquation:
    """The equation a(phi, v) = R(v), in a Lagrange space. Its exact solution would be the error.

    `load` holds R(v) for every basis function. The matrix does not depend on the function, so the
    `solver` of another equation with this form and space may be passed in. Its own is prepared for
    so many `loads`, which counts those of any adjoints.

    For a nonlinear law the equation says that the residual of the function plus phi vanishes, and
    the matrix is that of its linearisation at the function.
    """

    def __init__(
        self,
        form: WeakForm,
        space: LagrangeSpace,
        field: Field,
        *,
        by_parts: bool = True,
        solver: Solver | None = None,
        loads: int = 1,
    ) -> None:
        self._loads = loads
        self.form, self.space, self.field, self.by_parts = form, space, field, by_parts
        self.densities = list(residual_densities(form, field, by_parts=by_parts))
        self.load = load_vector(space, self.densities)
        self._solver = None if form.problem.nonlinear else solver

    @property
    def solver(self) -> Solver:
        """The solver of the linear or linearised equation."""
        if self._solver is None:
            self._solver = new_solver(self.form.problem, self.space, self.densities, self._loads)
        return self._solver

    def solve(self, tolerance: float) -> Array:
        """Return the coefficients of phi, to this relative residual if the solve is iterative."""
        if not self.form.problem.nonlinear:
            return solve_linear(self.solver, self.densities, tolerance, self.load).coefficients
        with suppress(NotConvergedError):
            return self._solve_by_newton(np.zeros(self.space.size), tolerance)
        try:
            return self._solve_by_newton(self._towards_rough_solution(), tolerance)
        except NotConvergedError as error:
            raise why_unsolved(self._values(np.nan_to_num(error.target))) from None

    def after_adding(self, phi: Array) -> list[Density]:
        """Return the residual of the function plus the polynomial with these coefficients."""
        return [own.after_adding(Polynomial(self.space, phi)) for own in self.densities]

    def check_limits(self, phi: Array, relative_error: float) -> None:
        """Refuse the problem if the function plus phi is clearly beyond a limit of its law."""
        problem, mesh = self.form.problem, self.space.mesh
        if not problem.nonlinear:
            return
        cells = np.flatnonzero(~np.isin(mesh.cells, problem.infinite_vertices).any(axis=1))
        corners = mesh.place(mesh.cells[cells], near_vertices(mesh.dim))
        u = self.field(corners, cells).value + Polynomial(self.space, phi)(corners, cells).value
        check_limits([*self._values(phi), (problem.sites(corners, cells), u)], relative_error)
        if not is_held_by_linear_part(problem) and self._has_saturated(phi):
            raise UnsolvedError(NO_SOLUTION)

    def _has_saturated(self, phi: Array) -> bool:
        """Return whether no source answers to u any more, as when u has run off along a tanh."""
        response = slightest = 0.0
        for own in self.after_adding(phi):
            if isinstance(own.law, NonlinearLaw):
                response += own.block.integrate(
                    np.abs(own.law.sites.source_slope(own.u.value))
                ).sum()
                slightest += own.block.integrate(own.law.regularization).sum()
        return response < NONLINEAR.saturation * slightest

    def _solve_by_newton(self, guess: Array, tolerance: float) -> Array:
        problem, space = self.form.problem, self.space

        def tangent(phi: Array) -> Solve:
            solver = (
                new_solver(problem, space, self.after_adding(phi)) if phi.any() else self.solver
            )
            return partial(solver.solve, tolerance=tolerance)

        scale = max(float(np.abs(own.u.value).mean()) for own in self.densities)
        return newton(
            lambda phi: load_vector(space, self.after_adding(phi)),
            tangent,
            guess,
            tolerance,
            scale,
            is_monotone=surely_has_solution(problem),
        )

    def _towards_rough_solution(self) -> Array:
        """Return the phi that takes the function near the low-order finite-element solution."""
        problem, space = self.form.problem, self.space
        low = LagrangeSpace(space.mesh, min(space.degree, 2))
        _, data = Constraints.of(problem).dirichlet_nodes(low)
        rough = Polynomial(low, galerkin_solution(self.form, low, data))
        change = space.interpolate(rough).coefficients - space.interpolate(self.field).coefficients
        constrained = ConstrainedSpace(problem, space)
        return constrained.expand(np.where(np.isfinite(change), change, 0)[constrained.free])

    def _values(self, phi: Array) -> list[tuple[Sites, Array]]:
        return [
            (own.law.sites, own.u.value + self.space.sample(phi, own.block).value)
            for own in self.densities
            if isinstance(own.law, NonlinearLaw)
        ]


def load_vector(space: LagrangeSpace, densities: Iterable[Density]) -> Array:
    """Return a residual's value on every basis function."""
    load = np.zeros(space.size)
    for density in densities:
        load += space.test(density.block, density.scalar, density.vector)
    return load


def solve_linear(
    solver: Solver, densities: Sequence[Density], tolerance: float, load: Array | None = None
) -> Polynomial:
    """Return the polynomial that removes a linear residual, whose `load` may be known already."""
    space = solver.space.space
    load = load_vector(space, densities) if load is None else load
    solution = Polynomial(space, solver.solve(load, tolerance))
    if solver.operator.is_ill_conditioned:  # the load has lost digits, which the densities have not
        load = load_vector(space, (density.after_adding(solution) for density in densities))
        solution = Polynomial(space, solution.coefficients + solver.solve(load, tolerance))
    return solution


def new_solver(
    problem: Problem, space: LagrangeSpace, densities: Iterable[Density], loads: int = 1
) -> Solver:
    """Return the solver for the bilinear form of the densities' own laws, linearised if need be."""
    terms = (
        (part.block, part.law.linearized(part.u)) for part in densities if part.law is not None
    )
    return Solver(ConstrainedSpace(problem, space), terms, loads)


@dataclass(frozen=True)
class ErrorField:
    """A solution phi of the residual equation. With the function's lift, it is nearly the error."""

    problem: Problem
    """The problem on phi's mesh, which is the function's or a refinement of it."""
    ancestors: Indices
    """The cell of the function's mesh that holds each cell of that one."""
    phi: Polynomial
    lift: Field | None = None

    @classmethod
    def zero(cls, problem: Problem) -> "ErrorField":
        """Return the field that knows nothing of the error."""
        space = LagrangeSpace(problem.mesh, 2)
        return cls(problem, np.arange(len(problem.mesh)), Polynomial(space, np.zeros(space.size)))
