"""One round of a certificate: the theorem on one mesh, its audit, and where to refine next."""

from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.errors import describe_point
from vpinn_lightning.estimators.bounds.audit import (
    Audit,
    Moments,
    audit_bracket,
    finer_moments,
    flux_precision,
)
from vpinn_lightning.estimators.bounds.certificate import Certificate, Subject
from vpinn_lightning.estimators.bounds.constant_solution import is_solved_by_constant
from vpinn_lightning.estimators.bounds.energy_bounds import Bracket, bracket
from vpinn_lightning.estimators.bounds.subgrid_features import resolve_features
from vpinn_lightning.estimators.bounds.theorem import widened_bounds
from vpinn_lightning.estimators.bounds.unseen import Unseen
from vpinn_lightning.estimators.residual_equation import ResidualEquation, residual_equation
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.mesh.refine import mark_bulk
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CERTIFICATE, ENCLOSURE
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.threads import both


@dataclass(frozen=True)
class Round:
    """The theorem's bounds on one mesh, with their audit."""

    problem: Problem
    bounds: Bracket
    audit: Audit
    phi: Polynomial

    @classmethod
    def of(
        cls, problem: Problem, subject: Subject, degree: int, extra_precision: int = 0
    ) -> "Round":
        """Apply the theorem with polynomials of this degree, and audit it."""
        precision = flux_precision(problem.mesh, degree)
        form = WeakForm(problem, precision + extra_precision)
        space = LagrangeSpace(problem.mesh, degree)

        def theorem() -> tuple[ResidualEquation, Unseen, Bracket]:
            equation = residual_equation(form, space, subject.with_lift, by_parts=subject.by_parts)
            phi = Polynomial(space, equation.solve(CERTIFICATE.solver_tolerance))
            left = equation.after_adding(phi.coefficients)
            return (
                equation,
                Unseen(problem, left, phi),
                bracket(equation, subject.lift, phi.coefficients, left),
            )

        def second_rule() -> Moments | None:
            is_polynomial = problem.is_linear and problem.mesh.curving is None
            return finer_moments(form, subject, degree) if is_polynomial else None

        first, second = (
            both(theorem, second_rule) if subject.suits_threads else (theorem(), second_rule())
        )
        equation, unseen, bounds = first
        audit, phi = audit_bracket(equation, bounds, subject, unseen, second), unseen.added
        equation.check_limits(phi, audit.remainder.widened, unseen.densities)
        return cls(problem, bounds, audit, phi)

    @classmethod
    def precise_enough(cls, problem: Problem, subject: Subject, degree: int) -> "Round":
        """Return a round, which is repeated with a finer rule if many cells are in doubt at once.

        That is the mark of a ripple, which a few more points resolve for less than new cells cost.
        """
        first, mesh = cls.of(problem, subject, degree), problem.mesh
        if first.is_resolved or len(mesh) > CERTIFICATE.precise_cells[mesh.dim]:
            return first
        if mark_bulk(first.audit.disagreement, CERTIFICATE.bulk).mean() < CERTIFICATE.ripple_share:
            return first
        second = cls.of(problem, subject, degree, CERTIFICATE.extra_precision)
        return second if second.is_resolved else first

    @property
    def widened_upper(self) -> float:
        """The upper bound, with the audit's margins."""
        return self.bounds.upper + self.audit.remainder.margin

    def only_bears_out(self, earlier: "Round") -> bool:
        """Return whether this round agrees with an earlier one, but gives no better bound.

        That happens on slivers, or when the degree has had to fall. The earlier one then stands.
        """
        if self.audit.spikes.any():
            return False
        if not self.is_resolved:
            return self.widened_upper <= earlier.widened_upper
        has_found_more = self.bounds.lower > CERTIFICATE.tight_ratio * earlier.bounds.lower
        return (
            self.widened_upper > CERTIFICATE.loose_ratio * earlier.widened_upper
            and not has_found_more
        )

    @property
    def is_resolved(self) -> bool:
        """Whether the two quadrature rules agree well enough for a bound to be claimed."""
        return bool(self.audit.remainder.is_resolved(self.bounds.upper))

    def with_features_resolved(self, most_cells: int) -> Refiner[Problem]:
        """Refine where the data hide much of the bound."""
        hidden = self.audit.remainder.hidden_error
        upper = self.bounds.upper + self.audit.remainder.noise
        if hidden <= ENCLOSURE.accepted_margin * upper:
            return Refiner(self.problem)
        reduction = ENCLOSURE.wanted_margin * upper / hidden
        return resolve_features(self.problem, self.audit.function_size, reduction, most_cells)

    def doubtful_cells(self) -> Mask:
        """Return the cells that have to be refined before the integrals can be trusted."""
        if self.is_resolved:
            return self.audit.spikes
        return self.audit.spikes | mark_bulk(self.audit.disagreement, CERTIFICATE.bulk)

    def loose_cells(self) -> Mask:
        """Return the cells whose refinement would bring the two bounds closer together."""
        bounds, audit = self.bounds, self.audit
        marked, remainder = np.zeros(len(self.problem.mesh), dtype=bool), audit.remainder
        wanted = CERTIFICATE.wanted_quadrature_error * bounds.upper + remainder.rounding_error
        if remainder.quadrature_error + remainder.imbalance > wanted:
            marked |= mark_bulk(audit.disagreement, CERTIFICATE.bulk)
        if bounds.upper > CERTIFICATE.tight_ratio * bounds.lower + remainder.noise:
            marked |= mark_bulk(bounds.remainder.indicators, CERTIFICATE.bulk)
        return marked

    def certificate(self, original: Mesh, ancestors: Indices, in_lift: Array) -> Certificate:
        """Return the bounds, widened by the audit, with indicators on the original mesh.

        `in_lift` is what the Dirichlet data can hide on each cell of that mesh.
        """
        bounds, audit = self.bounds, self.audit
        if not self.is_resolved:
            reason = unresolved_reason(self.problem, audit.disagreement)
            return Certificate.declined(original, reason)
        hidden_error = audit.remainder.hidden_error + float(np.linalg.norm(in_lift))
        remainder = audit.remainder._replace(hidden_error=hidden_error)
        lower, upper = map(float, widened_bounds(bounds.lower, bounds.upper, remainder))

        indicators = gather_indicators(np.hypot(bounds.indicators, audit.hidden), ancestors)
        indicators = np.hypot(indicators, in_lift)
        indicators *= upper / (np.linalg.norm(indicators) or 1)
        relative = upper / bounds.function_norm if bounds.function_norm > 0 else np.inf
        if remainder.may_be_constant(upper, bounds.function_norm) and is_solved_by_constant(
            self.problem
        ):
            relative = 0.0
        return Certificate(upper, lower, relative, indicators)


def unresolved_reason(problem: Problem, disagreement: Array) -> str:
    """Return why nothing is claimed where two rules disagree by this much on each cell."""
    cell = int(np.argmax(disagreement))
    where = describe_point(problem.mesh.centroids[cell])
    start = f"the integrals are not resolved near {where}, where two quadrature rules disagree"
    if problem.has_constant_data_on(cell):
        return (
            f"{start}. The data are constant there, so the function itself varies too fast for "
            "the cells. Give the mesh smaller cells there"
        )
    return f"{start}. Refine the mesh there, and give any jump in the data a region of its own"
