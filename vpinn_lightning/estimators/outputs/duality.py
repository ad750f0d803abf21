"""The adjoint problems of the outputs on one mesh, and the bounds of their residuals.

Let v be the function with its lift and its phi, and R its residual. An approximate adjoint w leaves
the residual R*. Equilibrated fluxes bound the dual norms of both, and of their combinations, and
`theorem.py` makes an interval of those. It is about as wide as the product of the two bounds.
`audited_round.py` measures how far the integrals are off.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.majorant import Majorant, bound_dual_norms
from vpinn_lightning.estimators.bounds.theorem import Remainder, duality_range
from vpinn_lightning.estimators.energy import squared_distances
from vpinn_lightning.estimators.outputs.adjoints import Adjoint
from vpinn_lightning.estimators.outputs.nonlinear import is_first_order
from vpinn_lightning.estimators.residual_equation import ResidualEquation, new_solver, solve_linear
from vpinn_lightning.estimators.residual_functional import Density, Functional
from vpinn_lightning.estimators.shortfall import Target
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.policies import OUTPUTS
from vpinn_lightning.problem.problem import Problem


@dataclass(frozen=True)
class Dual:
    """An output's approximate adjoint, with the bounds of its residual and of the primal one."""

    adjoint: Adjoint
    regular_part: Polynomial
    """What finite elements add to the known part of the adjoint."""
    residual: list[Density]
    majorant: Majorant
    primal: Majorant
    regular_energy: float | None = None
    """The energy norm of the regular part, if a nonlinear term leaves only a first-order bound."""

    def residual_under(self, form: WeakForm) -> Iterator[Density]:
        """Yield the adjoint residual R* as another form samples it."""
        return (density.after_adding(self.regular_part) for density in self.adjoint.densities(form))

    def remainder_range(
        self, adjoint: Remainder | None = None, primal: Remainder | None = None
    ) -> tuple[float, float]:
        """Return the least and the greatest R*(e). The two bounds may be given with margins."""
        adjoint = adjoint or Remainder(np.linalg.norm(self.majorant.indicators))
        primal = primal or Remainder(np.linalg.norm(self.primal.indicators))
        if self.regular_energy is not None:  # both R(w) and a(e, w) are at most eta |||w|||
            reach = float(primal.widened * (2 * self.regular_energy + adjoint.widened))
            return -reach, reach
        return duality_range(primal, adjoint, partial(self.majorant.bound_with, self.primal))

    @property
    def half_widths(self) -> Array:
        """Each cell's part of half the width of that range. They add up without squaring."""
        lowest, highest = self.remainder_range()
        shares = sum(
            part.indicators**2 / (np.sum(part.indicators**2) or 1)
            for part in (self.majorant if self.regular_energy is None else self.primal, self.primal)
        )
        return np.asarray(shares) * (highest - lowest) / 4

    @property
    def target(self) -> Target:
        """Those half-widths beside the output's tolerance."""
        cells = self.half_widths
        return Target(float(cells.sum()) / (self.adjoint.output.tolerance or np.inf), cells)


def solve_duals(
    equation: ResidualEquation, phi: Polynomial, adjoints: Sequence[Adjoint] | None = None
) -> tuple[Majorant, list[Dual]]:
    """Solve the adjoint problem of each of the problem's outputs, in the space of an equation.

    Return the bound of what phi leaves of that equation's residual too. A caller that has the
    outputs' `adjoints` already may pass them.
    """
    batches = list(dual_batches(equation, equation.after_adding(phi.coefficients), adjoints))
    return batches[0][0], [dual for _, duals in batches for dual in duals]


def dual_batches(
    equation: ResidualEquation, left: Sequence[Density], adjoints: Sequence[Adjoint] | None = None
) -> Iterator[tuple[Majorant, list[Dual]]]:
    """Yield the same for a few outputs at a time, given the residual that phi has `left`.

    They all share one factorisation, which for a symmetric problem is the equation's own.
    """
    form, space, problem = equation.form, equation.space, equation.form.problem
    solver = equation.solver if equation.is_self_adjoint else None
    if adjoints is None:
        adjoints = [Adjoint.of(problem, output) for output in problem.outputs]
    functional = Functional.of(form, left)
    for first in range(0, len(adjoints) or 1, OUTPUTS.batch):
        solved, norms = [], []
        for adjoint in adjoints[first : first + OUTPUTS.batch]:
            densities = list(adjoint.densities(form))
            solver = solver or new_solver(problem, space, densities, len(adjoints))
            w = solve_linear(solver, densities, OUTPUTS.solver_tolerance)
            solved.append((adjoint, w, [density.after_adding(w) for density in densities]))
            norms.append(_norm(w, densities, problem) if is_first_order(problem) else None)
        functionals = [Functional.of(form, residual) for *_, residual in solved]
        primal, *majorants = bound_dual_norms(form, space.degree, [functional, *functionals])
        pairs = zip(solved, majorants, norms, strict=True)
        yield primal, [Dual(*adjoint, majorant, primal, norm) for adjoint, majorant, norm in pairs]


def _norm(w: Polynomial, densities: Sequence[Density], problem: Problem) -> float:
    return float(squared_distances(problem, densities, w).sum()) ** 0.5
