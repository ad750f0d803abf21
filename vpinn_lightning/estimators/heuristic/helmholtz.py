"""The error estimate of a Helmholtz problem, on finite elements that can be trusted with it.

The residual equation is indefinite, and divides the part of the residual along each mode by that
mode's distance from resonance. Finite elements shift the modes, which is the pollution effect, so
elements that merely resolve the error can still get its size wrong by any factor. The estimate's
elements therefore resolve the wavelength, and are enriched until two successive spaces agree on the
*detuning*: the least fraction by which the negative reaction would have to change for the problem
to be singular. If the budget ends first, the estimate says that nothing is known.
"""

from dataclasses import dataclass, replace
from math import exp, inf, lgamma, log
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from vpinn_lightning.arrays import Indices, Mask
from vpinn_lightning.clock import check_time
from vpinn_lightning.estimators.heuristic.hierarchical import (
    HierarchicalEstimate,
    estimate_from,
    estimate_hierarchically,
)
from vpinn_lightning.estimators.residual_equation import ErrorField, ResidualEquation
from vpinn_lightning.fem.fields import Field, OnFinerMesh
from vpinn_lightning.fem.forms import WeakForm, form_matrix
from vpinn_lightning.fem.lagrange import LagrangeSpace, count_dofs
from vpinn_lightning.fem.wavelength import precision_for
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies import CERTIFICATE, DESIGN, HELMHOLTZ
from vpinn_lightning.problem.laws.linear import Law
from vpinn_lightning.problem.laws.wavenumbers import count_wavelengths, wavenumbers
from vpinn_lightning.problem.problem import Problem

TOO_SHORT = "the wavelength is too short for the estimate's finite elements"
NOT_SOLVED = "the estimate's finite elements could not be solved for"
AT_RESONANCE = "the problem is at a resonance, or too near one for the estimate to tell"


@dataclass(frozen=True)
class HelmholtzEstimate(HierarchicalEstimate):
    """An estimate in the norm of the diffusion, with what it found of the nearest resonance."""

    detuning: float | None = None
    """It is None where the finite elements cannot resolve the modes at all."""

    @property
    def error(self) -> float:
        """The whole error. If that is unknown, it is given as the size of the solution or more."""
        found = super().error
        return max(found, self.solution_norm) if self.unresolved else found

    @property
    def relative(self) -> float:
        """The whole error as a fraction of the solution's norm, and at most 1."""
        return 1.0 if self.unresolved else super().relative

    def findings(self) -> dict[str, Any]:
        """Return the entry of result.json that says what it found of the waves."""
        wavelengths = count_wavelengths(self.error_field.problem)
        found = {"wavelengths": wavelengths, "detuning": self.detuning, "reason": self.unresolved}
        return {"helmholtz": found}


@dataclass(frozen=True)
class _Elements:
    """Lagrange elements on a refinement of the solution's mesh, whose cells have `ancestors`."""

    problem: Problem
    ancestors: Indices
    degree: int

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return count_dofs(self.problem.mesh, self.degree)

    def polluted_cells(self) -> Mask:
        """Return the cells on which one degree less would shift a mode too far.

        With degree p, the relative error of k^2 is (p! / (2p)!)^2 (k h)^(2p) / (2p + 1).
        """
        p, allowed = self.degree - 1, HELMHOLTZ.estimate_phase_error[self.problem.mesh.dim]
        constant = 2 * (lgamma(p + 1) - lgamma(2 * p + 1)) - log(2 * p + 1)
        most = exp((log(allowed) - constant) / (2 * p))
        return wavenumbers(self.problem) * self.problem.mesh.diameters > most

    def enriched(self, marked: Mask | None = None) -> "_Elements":
        """Return richer elements for the marked cells, or all. For most, the degree is raised."""
        mesh = self.problem.mesh
        marked = np.ones(len(mesh), dtype=bool) if marked is None else marked
        if (
            2 * marked.sum() > len(mesh)
            and self.degree < HELMHOLTZ.highest_estimate_degree[mesh.dim]
        ):
            return replace(self, degree=self.degree + 1)
        refiner = Refiner(self.problem)
        refiner.bisect(marked)
        return _Elements(refiner.current, self.ancestors[refiner.ancestors], self.degree)

    def estimate(self, field: Field) -> HelmholtzEstimate:
        """Return what these elements make of a field's error, by the cells of the field's mesh."""
        check_time()
        problem, degree, finer = self.problem, self.degree, OnFinerMesh(field, self.ancestors)
        needed = precision_for(problem, degree, HELMHOLTZ.estimate_quadrature_error)
        form = WeakForm(problem, max(2 * degree + 2, needed))
        equation = ResidualEquation(
            form, LagrangeSpace(problem.mesh, degree), finer, by_parts=False
        )
        found = estimate_from(equation)
        cells = np.sqrt(np.bincount(self.ancestors, found.cells**2))
        error_field, solver = replace(found.error_field, ancestors=self.ancestors), equation.solver
        left = solver.relative_residual(error_field.phi.coefficients, equation.load)
        is_solved = solver.is_direct or left <= HELMHOLTZ.solve_residual
        detuning = _detuning(equation) if is_solved else None
        reason = NOT_SOLVED if detuning is None else None
        return HelmholtzEstimate(cells, found.solution_norm, error_field, reason, detuning)


def estimate_helmholtz(problem: Problem, solution: Solution, test_degree: int) -> HelmholtzEstimate:
    """Estimate the error of one of our solutions, given the problem on the solution's own mesh."""
    dim, field, polynomial = problem.mesh.dim, solution.field, solution.polynomial
    degree = max(test_degree, polynomial.space.degree if polynomial else 0)
    degree = max(degree + DESIGN.estimate_extra_degree[dim], HELMHOLTZ.least_estimate_degree[dim])
    elements = _Elements(problem, np.arange(len(problem.mesh)), degree)
    most = max(HELMHOLTZ.most_estimate_unknowns[dim], elements.size)
    while (polluted := elements.polluted_cells()).any():
        elements, before = elements.enriched(polluted), elements.size
        if not before < elements.size <= most:
            found = estimate_hierarchically(problem, field, 2)  # for the solution's norm alone
            zero = ErrorField.zero(problem)
            return HelmholtzEstimate(found.cells, found.solution_norm, zero, TOO_SHORT)

    poorer = replace(elements, degree=elements.degree - 1).estimate(field)
    for _ in range(HELMHOLTZ.most_estimate_rounds):
        latest = elements.estimate(field)
        if latest.detuning is None:
            return latest
        shift = abs((poorer.detuning or inf) - latest.detuning)
        is_placed = (
            latest.detuning == inf or shift <= HELMHOLTZ.detuning_agreement * latest.detuning
        )
        if latest.detuning < HELMHOLTZ.exact_resonance:
            return replace(latest, unresolved=AT_RESONANCE)
        if is_placed and latest.error <= HELMHOLTZ.saturation * poorer.error:
            return latest
        elements, poorer = elements.enriched(), latest
        is_dear = elements.size > HELMHOLTZ.cheap_estimate_unknowns[dim]
        if is_dear and not is_placed and latest.relative > HELMHOLTZ.lost_error:
            return replace(latest, detuning=None)
        if elements.size > most or (is_dear and is_placed):
            break
    return latest if is_placed else replace(latest, unresolved=AT_RESONANCE)


def _detuning(equation: ResidualEquation) -> float | None:
    """Return the least |t| for which 1 + t times the negative reaction makes the matrix singular.

    With M the mass matrix of that reaction, 1 / t is the greatest eigenvalue of A^-1 M. It is None
    if Arnoldi's method fails.
    """
    space, solver, terms = equation.space, equation.solver, []
    for density in equation.densities:
        if density.law is not None and not density.block.is_on_facets:
            weight = (-density.law.reaction).clip(0)
            terms.append(
                (density.block, Law.on_facets(weight, 0 * weight, 0 * weight, space.mesh.dim))
            )
    mass = form_matrix(space, terms)
    start = solver.space.expand(np.random.default_rng(0).standard_normal(solver.space.free.sum()))
    if not solver.space.gather(mass @ start).any():
        return inf
    operator = LinearOperator(
        mass.shape, lambda x: solver.solve(mass @ x, CERTIFICATE.solver_tolerance), dtype=float
    )
    vectors, tolerance = min(HELMHOLTZ.arnoldi_vectors, space.size), HELMHOLTZ.eigenvalue_tolerance
    try:
        values = eigs(operator, 1, v0=start, ncv=vectors, tol=tolerance, return_eigenvectors=False)
    except ArpackError:
        return None
    return float(1 / abs(values[0]))
