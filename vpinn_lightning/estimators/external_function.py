"""The certificate of a function from outside. Nothing about it is taken on trust."""

from dataclasses import replace
from typing import Any

import numpy as np

from vpinn_lightning.errors import InputError, UnsolvedError, as_clause
from vpinn_lightning.estimators.balance import check_balance
from vpinn_lightning.estimators.bounds.certificate import Certificate, Subject, lift_of
from vpinn_lightning.estimators.bounds.certification import (
    allowing_for_jumps,
    certify_subject,
    subject_of,
)
from vpinn_lightning.estimators.bounds.norms import norm_of
from vpinn_lightning.estimators.bounds.regularity import (
    DISCONTINUOUS,
    continuity_gaps,
    has_spike_at,
    missing_singular_part,
    single_precision_gap,
)
from vpinn_lightning.estimators.bounds.subgrid_features import resolve_features
from vpinn_lightning.estimators.outputs.certification import certify_outputs, without_function
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.estimators.torch_field import TorchField
from vpinn_lightning.expressions.callables import TorchCallable
from vpinn_lightning.expressions.names import NO_NAMES, spelled
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.mesh.locate import Locator, rounding_error
from vpinn_lightning.mesh.refine import Refinement, inherit
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.known_singularities import KnownSingularities
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies import AUDIT, CERTIFICATE
from vpinn_lightning.problem.outputs import PointValue
from vpinn_lightning.problem.problem import Problem


def as_field(function: TorchCallable, mesh: Mesh) -> Field:
    """Return a callable as a field. One of our solutions on this very mesh needs no autograd."""
    if not callable(function):
        raise InputError(
            f"The function must be callable on points (n, {mesh.dim}), not {function!r:.60}."
        )
    if isinstance(function, Solution) and has_same_cells(function.mesh, mesh):
        return function.field
    return TorchField(function, mesh)


def has_same_cells(mesh: Mesh, other: Mesh) -> bool:
    """Return whether two meshes have the same cells, which are also curved alike."""
    if not (
        np.array_equal(mesh.cells, other.cells)
        and np.array_equal(mesh.flat_points, other.flat_points)
    ):
        return False
    return bool(np.abs(mesh.centroids - other.centroids).max() <= rounding_error(mesh.bounds))


def certify_function(problem: Problem, function: TorchCallable) -> Certificate:
    """Certify any differentiable torch callable, and check that it is as regular as assumed.

    It is first integrated by parts, which is tighter. If it turns out to have kinks inside cells,
    or that gives no bound, it is certified again in the weak form alone. The certificate has the
    problem's outputs too.
    """
    check_balance(problem)
    try:
        return _certify(problem, function)
    except UnsolvedError as error:
        reason = as_clause(error)
        outputs = {
            output.name: OutputInterval(None, reason=reason).numbers() for output in problem.outputs
        }
        return replace(Certificate.declined(problem.mesh, reason), outputs=outputs)


def _certify(problem: Problem, function: TorchCallable) -> Certificate:
    mesh = problem.mesh
    if isinstance(function, Solution) and (refinement := nested(mesh, function.mesh)):
        fine, parents = problem.refined(refinement), refinement.parent_cells
        certificate = _certify_on_own_mesh(fine, function)
    else:
        most_cells = len(mesh) + CERTIFICATE.spare_cells[mesh.dim]
        refiner = resolve_features(problem, None, 0, most_cells)  # for the lift's sake
        certificate, parents = _certify_by_autograd(refiner.current, function), refiner.ancestors
    cells = gather_indicators(certificate.cells, parents)
    return replace(certificate, cells=cells, error_field=None)


def _certify_by_autograd(problem: Problem, function: TorchCallable) -> Certificate:
    mesh = problem.mesh
    field, is_singular = as_field(function, mesh), bool(KnownSingularities.of(problem))
    if isinstance(field, TorchField):
        field = replace(field, has_poles=is_singular)
    if reason := missing_singular_part(problem, field):
        return replace(
            Certificate.declined(mesh, reason), outputs=_outputs(problem, Subject(field), None)
        )
    subject = Subject(field, lift_of(problem, field), is_foreign=True)
    for by_parts in (False,) if is_singular else (True, False):
        certificate, fine = certify_subject(problem, replace(subject, by_parts=by_parts))
        if certificate.reason is not None:
            continue
        gaps, upper = continuity_gaps(fine, TorchField(function, fine.mesh)), certificate.upper
        noise = certificate.noise
        if by_parts and gaps.kinks > AUDIT.greatest_kink * upper + noise:
            continue
        if gaps.show_continuity(upper, noise):
            margin = gaps.of_values + AUDIT.foreign_rounding * noise
            error = certificate.error_field if by_parts and gaps.of_values <= noise else None
            outputs = _outputs(problem, subject, error, margin + gaps.kinks)
            margin += single_precision_gap(problem, TorchField(function, mesh))
            return replace(
                certificate.widened(margin * norm_of(problem).scale(field)), outputs=outputs
            )
        certificate = Certificate.declined(mesh, DISCONTINUOUS)
    return replace(certificate, outputs=_outputs(problem, subject, None))


def _certify_on_own_mesh(problem: Problem, solution: Solution) -> Certificate:
    """Certify one of our solutions, given the problem on its mesh.

    It may have been trained on other Dirichlet data, so it is lifted like any other function.
    """
    subject = subject_of(solution, lift_of(problem, solution.field))
    if reason := missing_singular_part(problem, solution.field):
        return replace(
            Certificate.declined(problem.mesh, reason), outputs=_outputs(problem, subject, None)
        )
    degree = 1 if solution.polynomial is None else solution.polynomial.space.degree + 1
    certificate, _ = certify_subject(problem, subject, degree)
    certificate = allowing_for_jumps(certificate, problem, solution)
    error = None if certificate.reason else certificate.error_field
    return replace(certificate, outputs=_outputs(problem, subject, error, certificate.doubt))


def _outputs(
    problem: Problem, subject: Subject, error: ErrorField | None, doubt: float = 0.0
) -> dict[str, dict[str, Any]]:
    """Return the outputs as result.json has them, from a function and its certificate's `error`.

    If it has no such `error`, as it is too rough for quadrature, finite elements do all the work.
    """
    if not problem.outputs:
        return {}
    function, mesh = subject.field, problem.mesh
    points = [output.point for output in problem.outputs if isinstance(output, PointValue)]
    if error is None or (
        subject.is_foreign and any(has_spike_at(mesh, at, function) for at in points)
    ):
        (subject, error), doubt = without_function(problem), 0.0
    intervals = certify_outputs(
        problem, subject, error, function=function, doubt=doubt, meets_tolerances=True
    )
    return {
        output.name: interval.numbers()
        for output, interval in zip(problem.outputs, intervals, strict=True)
    }


def nested(coarse: Mesh, fine: Mesh) -> Refinement | None:
    """Return how the fine mesh lies in the coarse one, if it is that mesh or a refinement of it."""
    if not np.array_equal(fine.points[: len(coarse.points)], coarse.points):
        return None
    parents = Locator(coarse.flat)(fine.flat.centroids)
    corners = coarse.flat.barycentric(fine.flat_points[fine.cells], parents)
    if (
        parents.min() < 0
        or corners.min() < -AUDIT.nesting_tolerance
        or not np.isclose(fine.volumes.sum(), coarse.volumes.sum(), atol=0)
    ):
        return None
    refinement = inherit(coarse, fine.flat_points, fine.cells, parents)
    return refinement if has_same_cells(refinement.mesh, fine) else None


def as_learned(problem: Problem, function: TorchCallable) -> Problem:
    """Return the problem with the values that a solution has learned for its unknowns, if any.

    Its callables are taken as they are now, since they may have been trained.
    """
    if problem.builder is None:
        return problem
    names, unknowns = problem.names, set(map(spelled, problem.builder.unknowns))
    theirs = function.constraints.names if isinstance(function, Solution) else NO_NAMES
    if missing := sorted(unknowns - theirs.constants.keys() - theirs.learned.keys()):
        raise InputError(
            f"The config leaves {missing[0]} to be learned, and this function has no value for it. "
            "Give it one in the config, or pass the solution that learned it."
        )
    return problem.builder.again(problem, names.with_values_of(theirs, unknowns))
