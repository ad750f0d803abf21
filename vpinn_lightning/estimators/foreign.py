"""Any torch callable as a field, and its certificate. Nothing about it is taken on trust."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.bounds import Certificate, certify_subject
from vpinn_lightning.estimators.bracket import Subject
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.forms import WeakForm, dot, energy_density
from vpinn_lightning.fem.quadrature import cell_blocks, cell_rule, facet_blocks, gauss_rule
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.refine import Refinement, inherit
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.callables import TorchCallable, evaluate_callable, gradient_of
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.trial.constraints import Constraints
from vpinn_lightning.trial.lift import Blending
from vpinn_lightning.trial.solution import Solution

PROBES = 300_000
BATCH = 4096


@dataclass(frozen=True, eq=False)
class TorchField:
    function: TorchCallable
    mesh: Mesh

    def __call__(self, points: Array, cells: Indices, *, curvature: bool = False) -> Sample:
        # Derivatives are taken a hair inside the cell, in case the function kinks on its facets.
        inward = 1e-12 * (self.mesh.centroids[cells, None] - points)
        flat = torch.tensor((points + inward).reshape(-1, self.mesh.dim))
        jet = np.concatenate([self._jet(part, curvature) for part in flat.split(BATCH)])
        jet = jet.reshape(*points.shape[:-1], -1)
        gradient = jet[..., 1 : 1 + self.mesh.dim]
        value = jet[..., 0] - dot(gradient, inward)
        if curvature:
            return Sample(value, gradient, smooth_gradient=gradient, laplacian=jet[..., -1])
        return Sample(value, gradient)

    def _jet(self, points: torch.Tensor, curvature: bool) -> Array:
        with torch.inference_mode(False), torch.enable_grad():
            points = points.clone().requires_grad_()
            value = evaluate_callable(self.function, points, "The function")
            if not value.requires_grad and value.max() > value.min():
                raise InputError(
                    "The function has no gradient in torch. Do not detach its input or output, "
                    "or call it under no_grad."
                )
            gradient = gradient_of(value, points, keep_graph=curvature)
            columns = [value, gradient]
            if curvature:
                slopes = enumerate(gradient.T)
                columns.append(
                    torch.stack(
                        [gradient_of(it, points, keep_graph=False)[:, axis] for axis, it in slopes]
                    ).sum(dim=0)
                )
        return torch.column_stack(columns).detach().numpy()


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
        gradient_gap, laplacian_gap = _divergence_gaps(fine, TorchField(function, fine.mesh))
        noise = 1e-10 * certificate.upper / certificate.relative if certificate.relative else 0.0
        if by_parts and laplacian_gap > 1e-3 * certificate.upper + noise:
            continue
        if gradient_gap <= 0.1 * certificate.upper + noise:
            rounding = noise / 10 + _single_precision_gap(problem, TorchField(function, mesh))
            return certificate.widened(rounding)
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


def _divergence_gaps(problem: Problem, field: TorchField) -> tuple[float, float]:
    """How far each cell is from the divergence theorem, for u and for grad u, in the energy norm.

    A jump of u inside a cell breaks the first, and a kink (as in a ReLU network) the second.
    """
    mesh, precision = problem.mesh, 12
    count = len(mesh) * len(gauss_rule(mesh.dim, precision).weights)
    parts = int(np.clip((PROBES / 3 / count) ** (1 / mesh.dim), 1, 8))
    gaps = np.zeros((len(mesh), mesh.dim + 1))
    for block in cell_blocks(mesh, precision, problem.singular_vertices, parts):
        u = field(block.points, block.cells, curvature=True)
        gaps[block.cells] += (block.weights[:, None] @ np.dstack([u.gradient, u.laplacian]))[:, 0]
    for block in facet_blocks(
        mesh, np.arange(len(mesh.facets)), cell_rule(mesh.dim - 1, precision + 6, parts)
    ):
        u, normal = field(block.points, block.cells), mesh.normals[block.cells, block.side]
        gaps[block.cells, :-1] -= block.integrate(u.value)[:, None] * normal
        gaps[block.cells, -1] -= block.integrate(dot(u.gradient, normal[:, None]))
    # Facets that end at a singular vertex are beyond these rules.
    gaps[np.isin(mesh.cells, problem.singular_vertices).any(axis=1)] = 0
    mu = problem.by_material(lambda it, at: it.diffusion(at), mesh.centroids, np.arange(len(mesh)))
    squares = gaps**2 * (mu / mesh.volumes)[:, None]
    return float(squares[:, :-1].sum() ** 0.5), float(
        (squares[:, -1] @ mesh.heights.min(axis=1) ** 2) ** 0.5
    )


def _single_precision_gap(problem: Problem, field: TorchField) -> float:
    """The bounds are for the function in float64. This is twice its distance to a float32 one."""
    try:
        field.function(torch.tensor(field.mesh.centroids[:2]))
        return 0.0
    except RuntimeError:
        pass  # it does not take float64 as it stands
    form, total = WeakForm(problem, 4), 0.0
    for (block, data), exact in zip(form.terms, form.sample(field), strict=True):
        with torch.inference_mode(False), torch.enable_grad():
            points = torch.tensor(block.points, dtype=torch.float32).flatten(0, 1).requires_grad_()
            try:
                value = field.function(points)
            except RuntimeError:  # nor float32 on the CPU, so there is nothing to compare with
                return 0.0
            gradient = gradient_of(value, points, keep_graph=False)
        gap = Sample(
            exact.value - value.detach().numpy().reshape(exact.value.shape),
            exact.gradient - gradient.numpy().reshape(exact.gradient.shape),
        )
        total += block.integrate(energy_density(data, gap)).sum()
    return 2 * total**0.5
