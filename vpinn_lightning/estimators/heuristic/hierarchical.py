"""A cheap estimate of the energy error by cell, for where to refine, and for where no bound holds.

It is the first half of a certificate: the residual equation is solved in polynomials of a higher
degree than the test functions, and that solution's energy stands for the error (Bank and Smith,
1993). With no equilibration and no audit it guarantees nothing, and it errs on the low side.
"""

from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.residual_equation import ErrorField, ResidualEquation
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.policies import CERTIFICATE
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

    def numbers(self) -> dict[str, float]:
        """Return the `estimate` entry of result.json."""
        return {"error": self.error, "relative": self.relative}


def estimate_hierarchically(problem: Problem, field: Field, degree: int) -> HierarchicalEstimate:
    """Estimate the error of a function that has its Dirichlet data, with this degree.

    Where a(e, e) may be negative, the norm is that of the diffusion alone. A small ball about each
    point of infinite energy is left out of both norms.
    """
    form, space = WeakForm(problem, 2 * degree + 2), LagrangeSpace(problem.mesh, degree)
    return estimate_from(ResidualEquation(form, space, field, by_parts=False))


def estimate_from(equation: ResidualEquation) -> HierarchicalEstimate:
    """Solve a residual equation, and return the norms of its solution and of the function."""
    problem, space, mesh = equation.form.problem, equation.space, equation.space.mesh
    phi = equation.solve(CERTIFICATE.solver_tolerance)
    terms = [(density, density.law) for density in equation.densities if density.law is not None]
    is_coercive = all((law.absorption >= 0).all() for _, law in terms)
    energies, solution_energy = np.zeros(len(mesh)), 0.0
    for density, law in terms:
        block, error = density.block, space.sample(phi, density.block)
        counts = problem.counts_in_norm(block.points)
        own = (
            law.distance_density(density.u, error)
            if is_coercive or problem.has_nonlinear_diffusion
            else law.diffusion.energy_density(error.gradient)
        )
        energies[block.cells] += block.integrate(counts * own)
        solution_density = law.flux_energy_density(density.u)
        solution_energy += block.integrate(counts * solution_density).sum()
    error_field = ErrorField(problem, np.arange(len(mesh)), Polynomial(space, phi))
    estimate = HierarchicalEstimate(np.sqrt(energies.clip(0)), solution_energy**0.5, error_field)
    equation.check_limits(phi, estimate.relative)
    return estimate
