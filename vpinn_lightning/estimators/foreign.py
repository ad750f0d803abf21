"""The certificate of a function from outside. Nothing about it is taken on trust."""

from dataclasses import replace

import numpy as np

from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.audit import continuity_gaps, single_precision_gap
from vpinn_lightning.estimators.bounds import Certificate, certify_subject
from vpinn_lightning.estimators.bracket import Subject
from vpinn_lightning.estimators.torch_field import TorchField
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.refine import Refinement, inherit
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.callables import TorchCallable
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.trial.constraints import Constraints
from vpinn_lightning.trial.lift import Blending
from vpinn_lightning.trial.solution import Solution

PROBES = 300_000


def as_field(function: TorchCallable, mesh: Mesh) -> Field:
    """One of our solutions on this very mesh knows its cells, and needs no autograd."""
    if not callable(function):
        raise InputError(
            f"The function must be callable on points (n, {mesh.dim}), not {function!r:.60}."
        )
    if (
        isinstance(function, Solution)
        and np.array_equal(function.mesh.cells, mesh.cells)
        and np.array_equal(function.mesh.points, mesh.points)
    ):
        return function.field
    return TorchField(function, mesh)


def certify_function(problem: Problem, function: TorchCallable) -> Certificate:
    mesh = problem.mesh
    if isinstance(function, Solution) and (refinement := _nested(mesh, function.mesh)):
        # Its data may be another problem's, so it is lifted like any other function.
        fine, own = problem.refined(refinement), function.field
        degree = 1 if function.polynomial is None else function.polynomial.space.degree + 1
        found, _ = certify_subject(fine, Subject(own, _lift(fine, own)), degree)
        return replace(found, cells=gather_indicators(found.cells, refinement.parent_cells))

    field = as_field(function, mesh)
    subject = Subject(field, _lift(problem, field), probes=PROBES)
    for by_parts in (True, False):
        certificate, fine = certify_subject(problem, replace(subject, by_parts=by_parts))
        if certificate.reason is not None:
            continue
        gaps = continuity_gaps(fine, TorchField(function, fine.mesh))
        upper = certificate.upper
        noise = 1e-10 * upper / certificate.relative if certificate.relative else upper
        if by_parts and gaps.kinks > 1e-3 * upper + noise:
            continue
        if gaps.inside <= 0.1 * upper + noise and gaps.across <= 1e-3 * upper + noise:
            rounding = noise / 10 + single_precision_gap(problem, TorchField(function, mesh))
            return certificate.widened(gaps.inside + gaps.across + rounding)
        certificate = Certificate.declined(
            mesh,
            "the function's values do not match its gradient: it jumps, has a ridge narrower than "
            "the quadrature sees, or is not differentiated correctly by autograd",
        )
    return certificate


def _lift(problem: Problem, field: Field) -> Field | None:
    if not len(problem.dirichlet_facets):
        return None
    return Blending(Constraints.of(problem).with_one_head(), WeakForm(problem, 4))(field)


def _nested(coarse: Mesh, fine: Mesh) -> Refinement | None:
    """If the fine mesh is the coarse one, or was refined from it."""
    if not np.array_equal(fine.points[: len(coarse.points)], coarse.points):
        return None
    parents = Locator(coarse)(fine.centroids)
    corners = coarse.barycentric(fine.points[fine.cells], parents)
    if (
        parents.min() < 0
        or corners.min() < -1e-6
        or not np.isclose(fine.volumes.sum(), coarse.volumes.sum(), atol=0)
    ):
        return None
    return inherit(coarse, fine.points, fine.cells, parents)
