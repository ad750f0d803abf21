"""What the bounds assume of a function from outside, measured in the units of the energy norm."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import describe_point
from vpinn_lightning.estimators.torch_field import TorchField
from vpinn_lightning.expressions.callables import gradient_of
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.quadrature import cell_blocks, cell_rule, facet_blocks
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.model import ModelField
from vpinn_lightning.policies import AUDIT, MODEL, OUTPUTS
from vpinn_lightning.problem.laws.linear import Curvature, dot
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.cones import Cone
from vpinn_lightning.problem.singularities.singular_points import beside_jump
from vpinn_lightning.problem.time.evolution import with_time


class Gaps(NamedTuple):
    """How far a function is from being continuous, and from having a continuous gradient."""

    across_facets: float
    """The difference between its values from the two sides of a facet."""
    inside_cells: float
    """The gap in the divergence theorem for u on a cell, which a jump inside the cell opens."""
    kinks: float
    """The gap in that theorem for grad u, which a ReLU network opens."""

    @property
    def of_values(self) -> float:
        """The two gaps that a jump opens, together."""
        return self.across_facets + self.inside_cells

    def scaled(self, factor: float) -> "Gaps":
        """Return them in a norm that is this many times as large."""
        return Gaps(*(factor * gap for gap in self))

    def show_continuity(self, upper: float, noise: float) -> bool:
        """Return whether those two are small enough to be a margin of an upper bound."""
        return (
            self.inside_cells <= AUDIT.greatest_cell_gap * upper + noise
            and self.across_facets <= AUDIT.greatest_facet_jump * upper + noise
        )


def continuity_gaps(problem: Problem, field: Field) -> Gaps:
    """Measure the gaps, by comparing integrals over each cell with integrals over its boundary.

    For a smooth u, the integral of grad u equals that of u n over the boundary, and the integral of
    its Laplacian equals that of du/dn. A plateau inside one cell escapes the first test, as its
    jumps cancel. So the divergence of u times the arm from the cell's centre is tested too.
    """
    mesh = replace(problem.mesh, is_revolved=False, is_spherical=False)
    precision = AUDIT.regularity_precision
    count = len(mesh) * len(gauss_rule(mesh.dim, precision).weights)
    wanted_parts = (AUDIT.regularity_points / count) ** (1 / mesh.dim)
    parts = int(np.clip(wanted_parts, 1, AUDIT.most_regularity_parts))
    gaps, moments = np.zeros((len(mesh), mesh.dim + 1)), np.zeros(len(mesh))
    levels = np.zeros((len(mesh), 1))  # Without them, a constant would leave its rounding.
    for block in cell_blocks(mesh, precision, problem.singular_vertices, parts):
        u = field(block.points, block.cells, curvature=True)
        gaps[block.cells] += (
            block.weights[:, None] @ np.dstack([u.gradient, 0 * u.value + u.laplacian])
        )[:, 0]
        arms = block.points - mesh.centroids[block.cells, None]
        levels[block.cells] = u.value[:, :1]
        rises = u.value - levels[block.cells]
        moments[block.cells] += block.integrate(mesh.dim * rises + dot(arms, u.gradient))

    rule = cell_rule(mesh.dim - 1, AUDIT.regularity_facet_precision, parts)
    jumps = np.zeros((len(mesh.facets), len(rule.weights)))
    for block in facet_blocks(mesh, np.arange(len(mesh.facets)), rule):
        at = block.cells, block.side
        u, normals = field(block.points, block.cells), np.asarray(block.normals)
        gaps[block.cells, :-1] -= ((block.weights * u.value)[..., None] * normals).sum(axis=1)
        gaps[block.cells, -1] -= block.integrate(dot(u.gradient, normals))
        arms = block.points - mesh.centroids[block.cells, None]
        rises = u.value - levels[block.cells]
        moments[block.cells] -= block.integrate(rises * dot(arms, normals))
        orientation = np.sign(mesh.neighbours[at] - block.cells)  # 0 on the boundary
        np.add.at(jumps, mesh.cell_facets[at], orientation[:, None] * u.value)
    gaps = np.column_stack([moments / mesh.diameters, gaps])
    # Facets that end at a singular vertex are beyond these rules.
    gaps[np.isin(mesh.cells, problem.singular_vertices).any(axis=1)] = 0

    mu = problem.diffusion(mesh.centroids, np.arange(len(mesh))).greatest_eigenvalue
    mu = mu * problem.mesh.greatest_density
    energies = gaps**2 * (mu / mesh.volumes)[:, None]
    across = (jumps**2 @ rule.weights)[mesh.cell_facets] * mesh.facet_areas / mesh.heights
    return Gaps(
        across_facets=float(np.sqrt(mu @ across.sum(axis=1))),
        inside_cells=float(np.sqrt(energies[:, :-1].sum())),
        kinks=float(np.sqrt(energies[:, -1] @ mesh.heights.min(axis=1) ** 2)),
    )


def network_gaps(
    problem: Problem, core: ModelField, parents: Indices, time: float | None = None
) -> Gaps:
    """Measure a user's network on a mesh whose cells have these parents in its own.

    Only the gap inside the cells counts, since the lift closes those between its heads.
    """

    def network(points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        at = points if time is None else with_time(points, time)
        u = core.model.sample(core.model.network_jet, at, core.heads[parents[cells]], False)
        return Sample(u.value, u.gradient[..., : problem.mesh.dim])

    return Gaps(0.0, continuity_gaps(problem, network).inside_cells, 0.0)


def missing_singular_part(problem: Problem, field: Field) -> str | None:
    """Return why a function's error has infinite energy, or None if it has the singular part.

    Close to a source its gradient must be Green's, and at a jump its own must be that of the data.
    """
    mesh = problem.mesh
    for vertex, strength in problem.point_sources:
        cone = Cone(problem, vertex)
        near = cone.center + MODEL.jump_inset * (mesh.centroids[cone.patch, None] - cone.center)
        wanted, actual = cone.green(strength)(near).gradient, field(near, cone.patch).gradient
        is_right = np.abs(actual - wanted).max() <= AUDIT.singular_part_gap * np.abs(wanted).max()
        if vertex in problem.infinite_vertices and not is_right:
            return (
                f"the function lacks the pole of the point source at {describe_point(cone.center)},"
                " so its error has infinite energy. Add Green's function to it"
            )
    for vertex, rise in problem.carried_jumps:
        sides, center, steps = beside_jump(problem, vertex)
        first, last = field(center + steps, mesh.facet_sides[0][sides]).value[:, 0]
        if not abs(last - first - rise) <= AUDIT.singular_part_gap * abs(rise):
            return (
                f"the function lacks the jump of the Dirichlet data at {describe_point(center)}, "
                "so its error has infinite energy. Add that multiple of the angle to it"
            )
    return None


def has_spike_at(mesh: Mesh, point: Array, field: Field) -> bool:
    """Return whether a function's value at a point is at odds with its gradient around it.

    That is integrated along a ray from the point to the far end of its cell, by a graded rule. So a
    spike at the point shows however narrow it is, which no rule on the cells could promise.
    """
    cell = holding_cells(mesh, point, np.inf)[:1]
    corners = (mesh.points[mesh.cells[cell[0]]] + mesh.centroids[cell]) / 2
    ray = corners[np.linalg.norm(corners - point, axis=1).argmax()] - point
    rule = cell_rule(1, OUTPUTS.ray_precision // 2, 1, ((0, None),))
    steps = np.concatenate([[0, 1], rule.barycentric[:, 1]])
    u = field((point + steps[:, None] * ray)[None], cell)
    gap = u.value[0, 1] - u.value[0, 0] - rule.weights @ (u.gradient[0, 2:] @ ray)
    return not abs(gap) <= OUTPUTS.rounding * np.abs(u.value).max()


def single_precision_gap(problem: Problem, field: TorchField) -> float:
    """Return the margin between the function in float64, which is certified, and as it runs.

    It is their measured distance in the energy norm, times the audit's safety factor.
    """
    # On a facet, a kink could pass for rounding.
    terms = WeakForm(problem, AUDIT.foreign_form_precision).cell_terms
    for dtype in (torch.float64, torch.float32):
        try:
            runs = [
                _as_it_runs(field, torch.tensor(block.points, dtype=dtype)) for block, _ in terms
            ]
        except RuntimeError:
            continue
        energy = 0.0
        for (block, law), run in zip(terms, runs, strict=True):
            gap = field(block.points, block.cells) - run
            energy += block.integrate(law.energy_density(gap)).sum()
        return AUDIT.safety_factor * energy**0.5
    return 0.0  # it does not run on the CPU as it stands, so there is nothing to compare with


def _as_it_runs(field: TorchField, points: torch.Tensor) -> Sample:
    """Sample the function in its own precision, with nothing widened to float64."""
    with torch.inference_mode(False), torch.enable_grad():
        flat = points.flatten(0, 1).clone().requires_grad_()
        value = field.function(flat)
        gradient = gradient_of(value, flat, keep_graph=False)
    return Sample(
        value.detach().reshape(points.shape[:-1]).numpy(), gradient.reshape(points.shape).numpy()
    )


DISCONTINUOUS = (
    "the function's values do not match its gradient: it jumps, has a ridge narrower than "
    "the quadrature sees, or is not differentiated correctly by autograd"
)
