"""A problem's low-order finite-element solution.

It gives a model its scale, and the training of a nonlinear problem its first point of
linearisation. It is never part of an answer.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import UnsolvedError
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.newton import NotConvergedError, newton
from vpinn_lightning.fem.operators import LinearSolve, Operator
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.linear import Diffusion, Jet, Law
from vpinn_lightning.problem.laws.nonlinear.law import NonlinearLaw, Sites
from vpinn_lightning.problem.laws.nonlinear.limits import first_breach

NO_SOLUTION = (
    "The problem is unsolved: neither Newton's method nor continuation found a solution, and it "
    "may have none. A source that rises with u can run away, and a body may be unable to shed what "
    "it is given. Check the data, or weaken that term."
)


def galerkin_solution(form: WeakForm, space: LagrangeSpace, data: Array) -> Array:
    """Return the coefficients of the solution, given those of its Dirichlet data."""
    if form.problem.nonlinear:
        return form.normalized(
            Polynomial(space, _SteadyState(form, space).solve(data))
        ).coefficients
    operator = Operator(ConstrainedSpace(form.problem, space), form.terms)
    rest = operator.solve_whole(form.load(space) - operator.functional(data))
    return data + form.normalized(Polynomial(space, rest)).coefficients


class _SteadyState:
    """The nonlinear Galerkin equations, solved from no guess.

    If Newton's method fails, the heat equation is followed towards its steady state by ever longer
    implicit steps. That is pseudo-transient continuation (Kelley and Keyes, 1998). Of several
    solutions, it finds a stable one.
    """

    def __init__(self, form: WeakForm, space: LagrangeSpace) -> None:
        self.form, self.space = form, space
        self.constrained = ConstrainedSpace(form.problem, space)

    def _inertia(self, duration: float) -> Operator:
        """Return the mass term of a time step. Diffusion crosses the domain in a time of 1."""
        mesh, terms = self.space.mesh, []
        for block, law in self.form.cell_terms:
            rate = law.diffusion.mean_eigenvalue / (mesh.extent**2 * duration)
            terms.append((block, Law.symmetric(Diffusion(0 * rate), rate, mesh.dim)))
        return Operator(self.constrained, terms)

    def solve(self, data: Array) -> Array:
        """Return the coefficients of a solution with these Dirichlet data, or say why not."""
        u = self._first_guess(data)
        try:
            return self._step(u, np.inf)
        except NotConvergedError as error:
            target = error.target
        duration, failures = NONLINEAR.first_time_step, 0
        for _ in range(NONLINEAR.most_time_steps):
            try:
                u = self._step(u, duration)
            except NotConvergedError as error:
                target, failures = error.target, failures + 1
                duration /= NONLINEAR.time_step_factor
                if failures == NONLINEAR.most_failed_time_steps:
                    break
                continue
            duration *= NONLINEAR.time_step_factor
            with suppress(NotConvergedError):
                if duration > 1:
                    return self._step(u, np.inf)
        raise why_unsolved(
            [
                (law.sites, self.space.sample(np.nan_to_num(target), block))
                for block, law in self.form.terms
                if isinstance(law, NonlinearLaw)
            ]
        )

    def _first_guess(self, data: Array) -> Array:
        """Return the solution of the linear problem that has each law's `first_law`."""
        problem, space = self.form.problem, self.space
        is_free = space.off_facets(problem.dirichlet_facets)
        u = np.where(is_free, problem.reference_value, data)
        level = problem.reference_value
        terms = [
            (block, law.first_law(level) if isinstance(law, NonlinearLaw) else law.energy_law())
            for block, law in self.form.terms
        ]
        residuals = (
            space.test(block, *law.residual_density(space.sample(u - level, block)))
            for block, law in terms
        )
        return u + Operator(self.constrained, terms).solve_whole(sum(residuals, 0 * u))

    def _step(self, before: Array, duration: float) -> Array:
        """Return the state after a backward Euler step. An infinite one ends in a steady state."""
        space, terms, inertia = self.space, self.form.terms, self._inertia(duration)

        def residual(u: Array) -> Array:
            total = self.form.point_load(space) - inertia.functional(u - before)
            for block, law in terms:
                total += space.test(block, *law.residual_density(space.sample(u, block)))
            return total

        def tangent(u: Array) -> LinearSolve:
            laws = [(block, law.linearized(space.sample(u, block))) for block, law in terms]
            return Operator(self.constrained, [*laws, *inertia.terms]).solve_whole

        return newton(
            residual,
            tangent,
            before,
            NONLINEAR.rough_tolerance,
            is_monotone=self.form.problem.is_strongly_monotone,
        )


def why_unsolved(samples: Sequence[tuple[Sites, Jet]]) -> UnsolvedError:
    """Return the error for an iteration that failed on its way to a function with these values."""
    if breach := first_breach(samples, 0.0):
        return UnsolvedError(
            f"The problem is unsolved, as u leaves the domain of its law. {breach}"
        )
    return UnsolvedError(NO_SOLUTION)
