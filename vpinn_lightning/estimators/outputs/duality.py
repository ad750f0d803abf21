"""The theorem: an interval for each output on one mesh, if the integrals are exact.

Let v be the function with its lift and its phi, R its residual, and e = u - v. Let w approximate an
output's adjoint, and leave the residual R*. Then

    Q(u) = Q(v) + R(w) + R*(e),

and since R(e) = |||e|||^2, for any kappa > 0,

    -|R* - kappa R|^2 / (4 kappa)  <=  R*(e)  <=  |R* + kappa R|^2 / (4 kappa),

in the dual energy norm (Pares, Bonet, Huerta and Peraire, 2006). Equilibrated fluxes bound those
norms. With kappa = eta* / eta, the interval is about as wide as the product of the bounds eta of R
and eta* of R*. docs/bounds.md has the proof. `auditing.py` measures how far the integrals are off.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bracket import energies
from vpinn_lightning.estimators.equation import ResidualEquation, load_vector, new_solver
from vpinn_lightning.estimators.functional import Density, Functional
from vpinn_lightning.estimators.majorant import Majorant, bound_dual_norms
from vpinn_lightning.estimators.outputs.adjoints import Adjoint
from vpinn_lightning.estimators.outputs.nonlinear import is_first_order
from vpinn_lightning.estimators.shortfall import Target
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.policies import OUTPUTS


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
        return (own.after_adding(self.regular_part) for own in self.adjoint.densities(form))

    def remainder_range(
        self, margin: float = 0.0, primal_margin: float = 0.0
    ) -> tuple[float, float]:
        """Return the least and the greatest R*(e), if the two dual norms have these margins."""
        eta = np.linalg.norm(self.primal.indicators) + primal_margin
        adjoint_eta = np.linalg.norm(self.majorant.indicators) + margin
        if self.regular_energy is not None:  # both R(w) and a(e, w) are at most eta |||w|||
            reach = float(eta * (2 * self.regular_energy + adjoint_eta))
            return -reach, reach
        if not eta * adjoint_eta > 0:
            return 0.0, 0.0
        kappa = float(adjoint_eta / eta)
        below, above = (
            self.majorant.bound_with(self.primal, factor) + margin + kappa * primal_margin
            for factor in (-kappa, kappa)
        )
        return -(below**2) / (4 * kappa), above**2 / (4 * kappa)

    @property
    def half_widths(self) -> Array:
        """Each cell's part of half the width of that range. They add up without squaring."""
        lowest, highest = self.remainder_range()
        shares = sum(
            own.indicators**2 / (np.sum(own.indicators**2) or 1)
            for own in (self.majorant if self.regular_energy is None else self.primal, self.primal)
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
    form, space, problem = equation.form, equation.space, equation.form.problem
    solver = equation.solver if problem.is_symmetric and not problem.nonlinear else None
    solved, norms = [], []
    if adjoints is None:
        adjoints = [Adjoint.of(problem, output) for output in problem.outputs]
    for adjoint in adjoints:
        densities = list(adjoint.densities(form))
        solver = solver or new_solver(problem, space, densities)
        w = Polynomial(space, solver.solve(load_vector(space, densities), OUTPUTS.solver_tolerance))
        solved.append((adjoint, w, [density.after_adding(w) for density in densities]))
        energy = energies(problem, densities, w, None)[0].sum() if is_first_order(problem) else None
        norms.append(None if energy is None else float(energy) ** 0.5)
    functionals = [Functional.of(form, residual) for *_, residual in solved]
    primal, *majorants = bound_dual_norms(
        form, space.degree, [equation.remainder(phi.coefficients), *functionals]
    )
    pairs = zip(solved, majorants, norms, strict=True)
    return primal, [Dual(*own, majorant, primal, norm) for own, majorant, norm in pairs]
