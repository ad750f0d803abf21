"""The residual equation, whose finite-element solution phi is nearly a function's error."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import UnsolvedError
from vpinn_lightning.estimators.energy import function_norm
from vpinn_lightning.estimators.residual_functional import Density, residual_densities
from vpinn_lightning.expressions.sample_points import near_vertices
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.fields import Field, Sample, Sum
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.galerkin import NO_SOLUTION, galerkin_solution, why_unsolved
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.newton import NotConvergedError, newton
from vpinn_lightning.fem.operators import LinearSolve
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.solvers import Solver
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.nonlinear.law import NonlinearLaw
from vpinn_lightning.problem.laws.nonlinear.limits import check_limits
from vpinn_lightning.problem.problem import Problem


def residual_equation(
    form: WeakForm, space: LagrangeSpace, field: Field, **options: Any
) -> "ResidualEquation":
    """Return the residual equation of a function, with the options of `ResidualEquation`."""
    kind = ResidualEquation if form.problem.is_linear else NonlinearResidualEquation
    return kind(form, space, field, **options)


class ResidualEquation:
    """The equation a(phi, v) = R(v), in a Lagrange space. Its exact solution would be the error.

    `load` holds R(v) for every basis function. The matrix does not depend on the function, so the
    `solver` of another equation with this form and space may be passed in. Its own is prepared for
    so many `loads`, which counts those of any adjoints.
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
        self._loads, self._given_solver = loads, solver
        self.form, self.space, self.field, self.by_parts = form, space, field, by_parts
        self.densities = list(residual_densities(form, field, by_parts=by_parts))
        self.load = load_vector(space, self.densities)

    @property
    def is_self_adjoint(self) -> bool:
        """Whether its form is an inner product, so that its solver serves the adjoints too."""
        return self.form.problem.is_symmetric

    @cached_property
    def solver(self) -> Solver:
        """The solver of the linear or linearised equation."""
        return self._given_solver or new_solver(
            self.form.problem, self.space, self.densities, self._loads
        )

    def solve(self, tolerance: float) -> Array:
        """Return the coefficients of phi, to this relative residual if the solve is iterative."""
        return solve_linear(self.solver, self.densities, tolerance, self.load).coefficients

    def after_adding(self, phi: Array) -> list[Density]:
        """Return the residual of the function plus the polynomial with these coefficients."""
        return [density.after_adding(Polynomial(self.space, phi)) for density in self.densities]

    def norm_solver(self, left: Sequence[Density]) -> Solver:
        """Return a solver whose P1 part gives the effect of a small residual beside `left`."""
        return self.solver

    def check_limits(self, phi: Polynomial, error: float, left: Sequence[Density] = ()) -> None:
        """Refuse the problem if the function plus phi passes a limit of its law by `error`.

        A caller that has the residual which is `left` may pass it. A linear law has no limits.
        """


class NonlinearResidualEquation(ResidualEquation):
    """The equation that the residual of the function plus phi vanishes, by Newton's method.

    Its matrix is that of the linearisation at the function, so no other equation's solver serves.
    """

    is_self_adjoint = False

    @cached_property
    def solver(self) -> Solver:
        return new_solver(self.form.problem, self.space, self.densities, self._loads)

    def solve(self, tolerance: float) -> Array:
        with suppress(NotConvergedError):
            return self._solve_by_newton(np.zeros(self.space.size), tolerance)
        try:
            return self._solve_by_newton(self._towards_rough_solution(), tolerance)
        except NotConvergedError as error:
            target = Polynomial(self.space, np.nan_to_num(error.target))
            values = [(law.sites, u + target.on(block)) for block, law, u in _terms(self.densities)]
            raise why_unsolved(values) from None

    def norm_solver(self, left: Sequence[Density]) -> Solver:
        problem = self.form.problem
        terms = (
            (block, law.energy_law() if problem.is_held_by_linear_part else law.norm_law(u))
            for block, law, u in _terms(left)
        )
        joints = [
            (part.block, part.law) for part in left if part.law and part.block.across is not None
        ]
        return Solver(ConstrainedSpace(problem, LagrangeSpace(problem.mesh, 1)), [*terms, *joints])

    def check_limits(self, phi: Polynomial, error: float, left: Sequence[Density] = ()) -> None:
        problem, mesh = self.form.problem, self.space.mesh
        left = left or self.after_adding(phi.coefficients)
        cells = np.flatnonzero(~np.isin(mesh.cells, problem.infinite_vertices).any(axis=1))
        corners = mesh.place(mesh.cells[cells], near_vertices(mesh.dim))
        values = [(law.sites, u) for _, law, u in _terms(left)]
        values.append((problem.sites(corners, cells), Sum((self.field, phi))(corners, cells)))
        check_limits(values, error / (function_norm(problem, left) or np.inf))
        if not problem.is_held_by_linear_part and _has_saturated(left):
            raise UnsolvedError(NO_SOLUTION)

    def _solve_by_newton(self, guess: Array, tolerance: float) -> Array:
        problem, space = self.form.problem, self.space

        def tangent(phi: Array) -> LinearSolve:
            solver = (
                new_solver(problem, space, self.after_adding(phi)) if phi.any() else self.solver
            )
            return partial(solver.solve, tolerance=tolerance)

        scale = max(float(np.abs(density.u.value).mean()) for density in self.densities)
        return newton(
            lambda phi: load_vector(space, self.after_adding(phi)),
            tangent,
            guess,
            tolerance,
            scale,
            is_monotone=problem.is_strongly_monotone,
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


def _terms(densities: Iterable[Density]) -> list[tuple[Block, NonlinearLaw, Sample]]:
    """Return the blocks that have a nonlinear law, each with that law and the function there."""
    return [
        (part.block, part.law, part.u) for part in densities if isinstance(part.law, NonlinearLaw)
    ]


def _has_saturated(densities: Iterable[Density]) -> bool:
    """Return whether no source answers to u any more, as when u has run off along a tanh."""
    response = slightest = 0.0
    for block, law, u in _terms(densities):
        response += block.integrate(np.abs(law.sites.source_slope(u))).sum()
        slightest += block.integrate(law.regularization).sum()
    return response < NONLINEAR.saturation * slightest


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
