"""Guaranteed bounds of the energy error, on a mesh that is refined until they can be trusted.

Each round applies the theorem of `energy_bounds.py` and audits its integrals by `audit.py`. Cells
are bisected where the data can hide a feature, where the integrals are in doubt, or where the two
bounds are far apart. The last round's bounds, widened by what its audit found, are the certificate.
"""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Mask
from vpinn_lightning.clock import OutOfTimeError, abandonable, is_time_up
from vpinn_lightning.estimators.bounds.certificate import Certificate, Subject
from vpinn_lightning.estimators.bounds.lift_margins import UNBOUNDED_LIFT, LiftMargins
from vpinn_lightning.estimators.bounds.norms import norm_of
from vpinn_lightning.estimators.bounds.regularity import (
    DISCONTINUOUS,
    network_gaps,
)
from vpinn_lightning.estimators.bounds.rounds import Round
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.fem.fields import Field, Sum
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.mesh.graded_bore import graded_towards_axis
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.lift import Blending
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies import CERTIFICATE
from vpinn_lightning.problem.problem import Problem

OUT_OF_TIME = "training.max_seconds left no time for a certificate. Raise it, with --resume"


def certify_solution(
    problem: Problem, solution: Solution, test_degree: int = 1, *, discard_above: float = np.inf
) -> Certificate:
    """Certify one of our solutions, given the problem on the solution's own mesh.

    Training leaves the error where its test functions cannot see it, and so does the correction.
    So the certificate's degree is above both of theirs. See `Subject` for `discard_above`.
    """
    field, polynomial = solution.field, solution.polynomial
    lift = None
    if solution.core is None:  # an interpolant has its Dirichlet data at its nodes only
        form = WeakForm(problem, 2)  # exact for the product of two linear functions
        lift = Blending(solution.constraints.with_one_head(), form)(field)
    least_degree = 1 + max(test_degree, polynomial.space.degree if polynomial else 0)
    is_small = problem.mesh.dim == 2 and len(problem.mesh) <= CERTIFICATE.few_triangles
    first_degree = min(2 * test_degree, CERTIFICATE.highest_degree) if is_small else 1
    subject = replace(subject_of(solution, lift), discard_above=discard_above)
    certificate = certify_subject(problem, subject, least_degree, first_degree)[0]
    return allowing_for_jumps(certificate, problem, solution)


def allowing_for_jumps(
    certificate: Certificate, problem: Problem, solution: Solution
) -> Certificate:
    """Return the bounds with a margin for what a user's network may hide, or else decline them."""
    if not solution.has_user_network or certificate.reason is not None:
        return certificate
    core, error = solution.core, certificate.error_field
    assert core is not None and error is not None
    gaps = network_gaps(error.problem, core, error.ancestors)
    if not gaps.show_continuity(certificate.upper, certificate.noise):
        return Certificate.declined(problem.mesh, DISCONTINUOUS)
    widened = certificate.widened(gaps.of_values * norm_of(problem).scale(core))
    return replace(widened, doubt=gaps.of_values)


def subject_of(solution: Solution, lift: Field | None) -> Subject:
    """Return one of our solutions as a subject, with the lift that it needs, if any."""
    is_costly = solution.core is not None and solution.core.model.is_costly
    suits_threads = solution.core is None or solution.core.model.suits_threads
    return Subject(solution.field, lift, is_costly=is_costly, suits_threads=suits_threads)


def certify_subject(
    problem: Problem, subject: Subject, least_degree: int = 1, first_degree: int = 1
) -> tuple[Certificate, Problem]:
    """Return a function's certificate, and the problem on the mesh of the last round.

    Every round uses polynomials of `least_degree` or more, and the first of `first_degree` or more.
    The certificate's indicators are for the cells of the mesh that was given. If a time limit
    passes, the last round that was finished counts, unless it had met the tail of a feature.
    """
    original = problem.mesh
    if problem.failed_assumptions:
        return Certificate.declined(original, "; ".join(problem.failed_assumptions)), problem
    subject = subject.suited_to(problem)
    margins = LiftMargins(problem)  # the lift stays on this mesh, so refining cannot lower these
    outcome = unfinished = Certificate.declined(original, OUT_OF_TIME), problem
    refiner, feature_cells = Refiner(problem), 0
    refiner.take(
        graded_towards_axis(original, len(original) + CERTIFICATE.spare_cells[original.dim])
    )
    tightened: list[Round] = []  # the rounds that could be trusted, and were only too loose

    for number in range(1, CERTIFICATE.most_rounds + 1):
        problem, ancestors = refiner.current, refiner.ancestors
        budget = _RoundBudget(
            original, problem.mesh, least_degree, feature_cells, subject.is_costly
        )
        degree = max(budget.degree, first_degree if number == 1 else 1)
        try:
            with abandonable():
                latest = Round.precise_enough(problem, subject.on_finer_mesh(ancestors), degree)
        except OutOfTimeError:
            break
        if tightened and outcome is not unfinished and latest.only_bears_out(tightened[-1]):
            break
        improved = Sum((subject.on_finer_mesh(ancestors).with_lift, latest.phi))
        if not np.isfinite(in_lift := margins.about(improved, problem, ancestors)).all():
            return Certificate.declined(original, UNBOUNDED_LIFT), problem
        certificate = latest.certificate(original, ancestors, in_lift)
        error_field = ErrorField(problem, ancestors, latest.phi, subject.lift)
        outcome = replace(certificate, error_field=error_field), problem
        if number == CERTIFICATE.most_rounds:
            break

        refiner.follow(latest.with_features_resolved(budget.most_feature_cells))
        feature_cells += len(refiner.current.mesh) - len(problem.mesh)
        if refiner.current is problem:
            may_tighten = _is_worth_tightening(latest, tightened, subject)
            refiner.most_cells = budget.most_cells
            if not refiner.bisect(
                _cells_to_refine(latest, budget, may_tighten=may_tighten), original.dim
            ):
                break
            if latest.is_resolved and not latest.audit.spikes.any():
                tightened.append(latest)
        outcome = unfinished if latest.audit.spikes.any() else outcome
    return outcome


def _is_worth_tightening(latest: Round, tightened: list[Round], subject: Subject) -> bool:
    """Return whether another round may go to tightness alone, after these that have."""
    is_discarded = latest.bounds.lower / subject.discard_above > latest.bounds.function_norm
    return len(tightened) < CERTIFICATE.tightening_rounds and not (is_discarded or is_time_up())


def affordable_degree(dim: int, cells: int) -> tuple[int, float]:
    """Return the degree of a round on so many cells, and the most cells that get that degree."""
    return next(pair for pair in CERTIFICATE.degrees[dim] if cells <= pair[1])


class _RoundBudget:
    """What a round on `mesh` can afford, in a certificate that began on `original`.

    The `feature_cells` that were added for narrow features have a budget of their own.
    """

    def __init__(
        self, original: Mesh, mesh: Mesh, least_degree: int, feature_cells: int, is_costly: bool
    ) -> None:
        dim, children = mesh.dim, 2**mesh.dim
        # Refinement may double the cells before it lowers the degree.
        affordable, most = affordable_degree(dim, max(len(original), len(mesh) // 2))
        self.degree = max(affordable, least_degree)
        spare = CERTIFICATE.spare_cells[dim]
        self.most_feature_cells = len(mesh) + spare - feature_cells
        """The size to which narrow features may take the mesh."""
        self.spare_marks = (len(original) + feature_cells + spare - len(mesh)) // children
        """The most cells that may be marked."""
        self.most_cells = len(mesh) + CERTIFICATE.closure_factor * children * max(
            self.spare_marks, 0
        )
        """The most that their refinement may have, with the cuts that keep it conforming."""
        can_be_cheap = affordable >= least_degree and not is_costly
        cheap_cells = min(2 * most, CERTIFICATE.cheap_cells[dim]) if can_be_cheap else 0
        self.cheap_marks = (cheap_cells - len(mesh)) / children
        """The most cells that may be marked with the next round still cheap."""


def _cells_to_refine(latest: Round, budget: _RoundBudget, *, may_tighten: bool) -> Mask:
    """Return the most ambitious marking that the budget allows, which may be empty."""
    marked = latest.doubtful_cells()
    if may_tighten:
        tighter = marked | latest.loose_cells()
        bounds = latest.bounds
        is_negligible = bounds.upper < CERTIFICATE.negligible_error * bounds.function_norm
        margin = 0 if is_negligible else latest.widened_upper - bounds.upper
        is_acceptable = bounds.upper + margin <= CERTIFICATE.loose_ratio * (bounds.lower - margin)
        if tighter.sum() <= budget.cheap_marks or not is_acceptable:
            marked = tighter
    for candidate in (marked, latest.audit.spikes):
        if candidate.sum() <= budget.spare_marks:
            return candidate
    return np.zeros_like(marked)
