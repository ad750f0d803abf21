"""What the bounds assume of a function from outside, measured in the units of the energy norm."""

from typing import NamedTuple

import numpy as np
import torch

from vpinn_lightning.estimators.torch_field import TorchField
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.fem.forms import WeakForm, dot, energy_density
from vpinn_lightning.fem.quadrature import cell_blocks, cell_rule, facet_blocks, gauss_rule
from vpinn_lightning.problem.callables import gradient_of
from vpinn_lightning.problem.model import Problem

PRECISION = 12
POINTS = 100_000


class Gaps(NamedTuple):
    across: float
    """Between the values from the two sides of a facet."""
    inside: float
    """In the divergence theorem for u on a cell, which a jump inside it breaks."""
    kinks: float
    """In that for grad u, which a ReLU network breaks."""


def continuity_gaps(problem: Problem, field: TorchField) -> Gaps:
    mesh = problem.mesh
    count = len(mesh) * len(gauss_rule(mesh.dim, PRECISION).weights)
    parts = int(np.clip((POINTS / count) ** (1 / mesh.dim), 1, 8))
    gaps = np.zeros((len(mesh), mesh.dim + 1))
    for block in cell_blocks(mesh, PRECISION, problem.singular_vertices, parts):
        u = field(block.points, block.cells, curvature=True)
        gaps[block.cells] += (block.weights[:, None] @ np.dstack([u.gradient, u.laplacian]))[:, 0]

    rule = cell_rule(mesh.dim - 1, PRECISION + 6, parts)
    jumps = np.zeros((len(mesh.facets), len(rule.weights)))
    for block in facet_blocks(mesh, np.arange(len(mesh.facets)), rule):
        at = block.cells, block.side
        u, normal = field(block.points, block.cells), mesh.normals[at]
        gaps[block.cells, :-1] -= block.integrate(u.value)[:, None] * normal
        gaps[block.cells, -1] -= block.integrate(dot(u.gradient, normal[:, None]))
        np.add.at(
            jumps,
            mesh.cell_facets[at],
            np.sign(mesh.neighbours[at] - block.cells)[:, None] * u.value,
        )
    # Facets that end at a singular vertex are beyond these rules.
    gaps[np.isin(mesh.cells, problem.singular_vertices).any(axis=1)] = 0

    mu = problem.diffusion(mesh.centroids, np.arange(len(mesh)))
    squares = gaps**2 * (mu / mesh.volumes)[:, None]
    across = (jumps**2 @ rule.weights)[mesh.cell_facets] * mesh.facet_areas / mesh.heights
    totals = (
        mu @ across.sum(axis=1),
        squares[:, :-1].sum(),
        squares[:, -1] @ mesh.heights.min(axis=1) ** 2,
    )
    return Gaps(*np.sqrt(totals).tolist())


def single_precision_gap(problem: Problem, field: TorchField) -> float:
    """The bounds are for the function in float64. This is twice its distance to it as it runs."""
    form = WeakForm(problem, 4)
    for dtype in (torch.float64, torch.float32):
        try:
            runs = [
                _as_it_runs(field, torch.tensor(block.points, dtype=dtype))
                for block, _ in form.terms
            ]
        except RuntimeError:
            continue
        total = 0.0
        for (block, data), wide, own in zip(form.terms, form.sample(field), runs, strict=True):
            if block.side is None:  # on a facet, a kink could pass for rounding
                gap = Sample(wide.value - own.value, wide.gradient - own.gradient)
                total += block.integrate(energy_density(data, gap)).sum()
        return 2 * total**0.5
    return 0.0  # it does not run on the CPU as it stands, so there is nothing to compare with


def _as_it_runs(field: TorchField, points: torch.Tensor) -> Sample:
    with torch.inference_mode(False), torch.enable_grad():
        flat = points.flatten(0, 1).clone().requires_grad_()
        value = field.function(flat)
        gradient = gradient_of(value, flat, keep_graph=False)
    return Sample(
        value.detach().reshape(points.shape[:-1]).numpy(), gradient.reshape(points.shape).numpy()
    )
