"""Two-sided bounds of the energy error on one mesh, if the integrals are exact.

Let z lift the function to its Dirichlet data, and let R be the residual of their sum. Solve
a(phi, v) = R(v) in a high-order space, so that phi + z is nearly the error. What is left vanishes
on P1, and flux equilibration bounds its dual norm. `theorem.py` makes the bounds of those two. They
hold for a monotone law too, with phi from Newton's method. `audit.py` measures how far the
integrals are from exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.majorant import Majorant, bound_dual_norms
from vpinn_lightning.estimators.bounds.theorem import Rounded, energy_bounds
from vpinn_lightning.estimators.energy import function_norm, squared_distances, without_lift
from vpinn_lightning.estimators.residual_equation import ResidualEquation
from vpinn_lightning.estimators.residual_functional import Density, Functional
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.policies import AUDIT, CERTIFICATE


@dataclass(frozen=True)
class Bracket:
    """The theorem's bounds, lower <= |||e||| <= upper."""

    lower: float
    upper: float
    function_norm: float
    """The root of the integral of mu |grad u|^2, for the function without its lift."""
    indicators: Array
    """Each cell's share of the error, from its energy of phi + z and its eta'."""
    remainder: Majorant
    """The bound eta' of what phi leaves of the residual."""


def bracket(
    equation: ResidualEquation,
    lift: Field | None = None,
    phi: Array | None = None,
    left: Sequence[Density] | None = None,
) -> Bracket:
    """Bound a function's energy error, from the residual equation of that function plus `lift`.

    The lift is needed only if the function misses its Dirichlet data. A caller that has solved
    the equation already may pass its solution `phi`, and the residual that is `left`.
    """
    phi = equation.solve(CERTIFICATE.solver_tolerance) if phi is None else phi
    left = left or equation.after_adding(phi)
    form, problem = equation.form, equation.form.problem
    (remainder,) = bound_dual_norms(form, equation.space.degree, [Functional.of(form, left)])
    plain, lifts = without_lift(equation.densities, lift)
    cell_energies = squared_distances(problem, plain, Polynomial(equation.space, phi), lifts)
    eta, square, overlap = np.linalg.norm(remainder.indicators), cell_energies.sum(), None
    if equation.is_self_adjoint and lift is None:
        terms = equation.load * phi
        overlap = Rounded(terms.sum() - square, AUDIT.rounding * np.abs(terms).sum())
    lower, upper = map(float, energy_bounds(eta, Rounded(square), overlap))
    indicators = np.sqrt(cell_energies.clip(0) + remainder.indicators**2)
    return Bracket(lower, upper, function_norm(problem, plain), indicators, remainder)
