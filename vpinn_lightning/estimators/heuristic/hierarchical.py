"""A cheap estimate of the energy error by cell, for where to refine, and for where no bound holds.

It is the first half of a certificate: the residual equation is solved in polynomials of a higher
degree than the test functions, and that solution's energy stands for the error (Bank and Smith,
1993). With no equilibration and no audit it guarantees nothing, and it errs on the low side.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.energy import function_norm, integrate_by_cell
from vpinn_lightning.estimators.residual_equation import (
    ErrorField,
    ResidualEquation,
    residual_equation,
)
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.policies import CERTIFICATE
from vpinn_lightning.problem.laws.linear import Law
from vpinn_lightning.problem.problem import Problem


@dataclass(frozen=True)
class HierarchicalEstimate:
    """The estimated energy error on each cell, and the energy norm of the solution itself."""

    cells: Array
    solution_norm: float
    error_field: ErrorField
    unresolved: str | None = None
    """Why the error is unknown, if it is."""

    @property
    def error(self) -> float:
        """The whole error."""
        return float(np.linalg.norm(self.cells))

    @property
    def relative(self) -> float:
        """The whole error as a fraction of the solution's norm, and at most 1."""
        return self.error and self.error / max(self.solution_norm, self.error)

    def numbers(self) -> dict[str, Any]:
        """Return the `estimate` entry of result.json."""
        return {"error": self.error, "relative": self.relative}

    def metrics(self) -> dict[str, float]:
        """Return any metrics of an epoch beside the relative error."""
        return {}

    def findings(self) -> dict[str, Any]:
        """Return any further entries of result.json."""
        return {}


def estimate_hierarchically(problem: Problem, field: Field, degree: int) -> HierarchicalEstimate:
    """Estimate the error of a function that has its Dirichlet data, with this degree.

    Where a(e, e) may be negative, the norm is that of the diffusion alone. A small ball about each
    point of infinite energy is left out of both norms.
    """
    form, space = WeakForm(problem, 2 * degree + 2), LagrangeSpace(problem.mesh, degree)
    return estimate_from(residual_equation(form, space, field, by_parts=False))


def estimate_from(equation: ResidualEquation) -> HierarchicalEstimate:
    """Solve a residual equation, and return the norms of its solution and of the function."""
    problem, densities = equation.form.problem, equation.densities
    phi = Polynomial(equation.space, equation.solve(CERTIFICATE.solver_tolerance))
    is_coercive = all(
        (part.law.absorption >= 0).all() for part in densities if part.law is not None
    )

    def integrand(density: Density, law: Law) -> Array:
        law = law if is_coercive else replace(law, absorption=0 * law.absorption)
        counts = problem.counts_in_norm(density.block.points)
        return counts * law.distance_density(density.u, phi.on(density.block))

    cells = np.sqrt(integrate_by_cell(problem, densities, integrand).clip(0))
    equation.check_limits(phi, float(np.linalg.norm(cells)))
    error_field = ErrorField(problem, np.arange(len(problem.mesh)), phi)
    return HierarchicalEstimate(cells, function_norm(problem, densities), error_field)
