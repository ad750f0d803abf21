"""One round of the outputs' intervals: the theorem on one mesh, widened by its audit.

The dual norms are audited as those of a certificate are, and Q(v) + R(w) by `first_order.py`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.estimators.bounds.audit import Audit, Moments, finer_rule, flux_precision
from vpinn_lightning.estimators.bounds.certificate import Subject
from vpinn_lightning.estimators.bounds.majorant import Majorant
from vpinn_lightning.estimators.bounds.norms import norm_of
from vpinn_lightning.estimators.bounds.theorem import Remainder
from vpinn_lightning.estimators.bounds.unseen import Unseen
from vpinn_lightning.estimators.outputs.adjoints import Adjoint, graded_for_outputs
from vpinn_lightning.estimators.outputs.duality import Dual, dual_batches
from vpinn_lightning.estimators.outputs.first_order import AuditedValue
from vpinn_lightning.estimators.outputs.nonlinear import unknown_source_bound
from vpinn_lightning.estimators.residual_equation import residual_equation
from vpinn_lightning.estimators.residual_functional import Density, residual_densities
from vpinn_lightning.fem.fields import Remembered, Sum
from vpinn_lightning.fem.forms import KeptForm, WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.policies import OUTPUTS
from vpinn_lightning.problem.outputs import BoundaryFlux, PointValue
from vpinn_lightning.problem.problem import Problem


@dataclass(frozen=True)
class AuditedInterval:
    """An output's interval from one round, and the cells that its width comes from."""

    lower: float
    upper: float
    theorem: Array
    """Each cell's part of the half-width that the theorem gives."""
    margins: Array
    """Each cell's part of the margins that refining can lower."""
    floor: float
    """The part of the half-width that it cannot, which is for rounding and for the geometry."""
    gross: float
    """The sum of the absolute values of all the terms of its value."""
    is_resolved: bool
    """Whether the two rules agree well enough for the interval to be claimed."""
    spikes: Mask


class OutputRound:
    """The intervals of a problem's outputs, from a function and polynomials of one degree.

    `doubt` is the energy by which the function may differ from what its samples show.
    """

    def __init__(self, problem: Problem, subject: Subject, degree: int, doubt: float) -> None:
        problem = graded_for_outputs(problem)
        self.problem, self.degree = problem, degree
        self.field, self.by_parts = Remembered(subject.with_lift), subject.by_parts
        self.form = KeptForm(problem, flux_precision(problem.mesh, degree))
        self.finer = KeptForm(problem, *finer_rule(self.form, subject.check_points))

        space = LagrangeSpace(problem.mesh, degree)
        equation = residual_equation(
            self.form, space, self.field, by_parts=self.by_parts, loads=1 + len(problem.outputs)
        )
        self.phi = Polynomial(space, equation.solve(OUTPUTS.solver_tolerance))
        self.improved = Sum((self.field, Remembered(self.phi)))
        """The function v of the theorem."""
        residual = equation.after_adding(self.phi.coefficients)
        self._batches = dual_batches(equation, residual)
        majorant, self._first_duals = next(self._batches)

        self.solver = equation.norm_solver(residual)
        self.unseen = Unseen(problem, residual, self.phi)
        error = float(abs(equation.load @ self.phi.coefficients)) ** 0.5
        self.audit, self.is_resolved = self._audit(
            self.unseen, self._residual(self.finer), majorant, error
        )
        self.doubt = doubt + float(np.linalg.norm(norm_of(problem).hidden(residual)))
        graded = self.form.with_graded_facets(), self.finer.with_graded_facets()
        self.samplings = [(form, self._residual(form)) for form in graded]
        self.level = subject.size_without_lift(problem.mesh)

    def enclosures(self) -> Iterator[AuditedInterval]:
        """Yield each output's interval in turn. That can be done only once."""
        yield from map(self._enclosure, self._first_duals)
        for _, duals in self._batches:
            yield from map(self._enclosure, duals)

    def _residual(self, form: WeakForm) -> list[Density]:
        densities = residual_densities(form, self.field, by_parts=self.by_parts)
        return [density.after_adding(self.phi) for density in densities]

    def _audit(
        self, unseen: Unseen, second: Iterable[Density], majorant: Majorant, energy: float
    ) -> tuple[Audit, bool]:
        """Audit the residual that a function of this `energy` leaves, given the finer rule's.

        Return too whether its integrals are resolved.
        """
        size = energy + float(np.linalg.norm(majorant.indicators))
        moments = (
            Moments.of(unseen.densities, self.form, self.degree),
            Moments.of(second, self.finer, self.degree),
        )
        audit = Audit.of(*moments, majorant, unseen, self.solver, size)
        return audit, bool(audit.remainder.is_resolved(size))

    def _enclosure(self, dual: Dual) -> AuditedInterval:
        problem, adjoint = self.problem, dual.adjoint
        unseen = Unseen(problem, dual.residual, dual.regular_part, adjoint.output)
        energy = float(np.linalg.norm(unseen.energies))
        audit, is_resolved = self._audit(
            unseen, dual.residual_under(self.finer), dual.majorant, energy
        )
        primal = self.audit.remainder
        primal = primal._replace(hidden_error=primal.hidden_error + self.doubt)
        lowest, highest = dual.remainder_range(audit.remainder, primal)
        if dual.regular_energy is not None and isinstance(adjoint.output, BoundaryFlux):
            reach = self._unknown_source(adjoint, primal.widened)
            lowest, highest = lowest - reach, highest + reach

        value = AuditedValue.of(
            adjoint, self.improved, self.samplings, self.unseen, unseen, self.doubt, self.level
        )
        ends, theorem = value.first_order.interval(lowest, highest), dual.half_widths
        if isinstance(adjoint.output, PointValue):
            ends = norm_of(problem).range_of_u(value.at_point, *ends)
        # What the audit adds to the two norms is shared out as their disagreements are.
        rounded = (
            Remainder(remainder.eta, rounding_error=remainder.rounding_error)
            for remainder in (audit.remainder, primal)
        )
        least = max(np.ptp(dual.remainder_range(*rounded)) / 2, theorem.sum())
        doubts = sum(_shares(audited.disagreement) for audited in (audit, self.audit))
        margins = value.margins + doubts * max((highest - lowest) / 2 - least, 0) / 2
        return AuditedInterval(
            *ends,
            theorem,
            margins,
            value.floor + primal.rounding_error * audit.remainder.rounding_error,
            value.first_order.gross,
            is_resolved and self.is_resolved,
            audit.spikes | self.audit.spikes,
        )

    def _unknown_source(self, adjoint: Adjoint, eta: float) -> float:
        """Bound what the change of a nonlinear source, from v to the solution, adds to a flux."""
        mesh = self.problem.mesh
        tested = [
            (
                density,
                adjoint.boundary_part(density.block).value + adjoint.reads(mesh, density.block),
            )
            for density in self.samplings[1][1]
        ]
        return unknown_source_bound(self.problem, tested, eta)


def _shares(indicators: Array) -> Array:
    return indicators**2 / (np.sum(indicators**2) or 1)
