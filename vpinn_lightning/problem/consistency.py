"""Does `exact` solve the problem? If not, the true error that is reported would mislead."""

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.problem.functions import Function
from vpinn_lightning.problem.model import Material, Problem, apply_operator, finite_values
from vpinn_lightning.problem.sampling import SAMPLES, by_side, edges_of, find_jumps, scattered

TOLERANCE = 1e-5
"""Relative to the variation of u, or to the size of its flux."""

Gaps = dict[str, tuple[Array, Array | float]]
"""For each requirement, by how much it fails at some points, and what to compare that with."""


def unmet_requirement(problem: Problem, points: Array) -> str | None:
    """The first that `exact` fails, if any. `points` (n, q, d) are samples in every cell."""
    mesh = problem.mesh
    cells = np.arange(len(mesh))
    inside = problem.by_material(_state, points, cells)
    u_scale = np.ptp(inside[..., 0]) + 1e-6 * np.abs(inside[..., 0]).max()
    data = problem.coefficients(points, cells)
    flux_scale = np.abs(inside[..., 1:]).max() + data.diffusion.min() * u_scale / mesh.extent
    gaps: Gaps = {
        "the equation with the given source": (
            data.source - problem.by_material(_operator_on_exact, points, cells),
            np.abs(data.source).max() + flux_scale / mesh.extent,
        )
    }
    # On a facet itself, abs or atan2 could take the other cell's branch. So extrapolate to it.
    rounding = problem.rounding.max()
    near, further = (
        _facet_gaps(problem, steps * max(1e-11, 20 * rounding), u_scale, flux_scale)
        for steps in (1, 2)
    )
    gaps |= {name: (2 * gap - further[name][0], scale) for name, (gap, scale) in near.items()}
    for name, (gap, scale) in gaps.items():
        if (np.abs(gap) > (TOLERANCE + 100 * rounding) * scale).any():
            return name
    return "continuity of the flux" if _kinks_inside_cells(problem) else None


def _state(it: Material, points: Array) -> Array:
    """u and mu grad u."""
    assert it.exact is not None
    flux = it.diffusion(points)[..., None] * it.exact.gradient(points)
    return np.concatenate([finite_values([it.exact], points), flux], axis=-1)


def _operator_on_exact(it: Material, points: Array) -> Array:
    assert it.exact is not None
    return apply_operator(it.diffusion, it.advection, it.reaction, it.exact)(points)


def _facet_gaps(problem: Problem, inset: float, u_scale: float, flux_scale: float) -> Gaps:
    """At one point by each facet of each cell, a fraction `inset` of its height inside."""
    mesh = problem.mesh
    spot = scattered(mesh.dim - 1)
    barycentric = [np.insert(spot[0] * (1 - inset), i, inset) for i in range(mesh.dim + 1)]
    points = mesh.place(mesh.cells, np.array(barycentric))
    traces = problem.by_material(_state, points, np.arange(len(mesh)))
    u, outflow = traces[..., 0], (traces[..., 1:] * mesh.normals).sum(axis=-1)
    on_facets = u[mesh.facet_sides]
    net, gross = (
        np.delete(np.bincount(mesh.cell_facets.ravel(), values.ravel()), mesh.boundary)
        for values in (outflow, np.abs(outflow))
    )
    # A thin layer can lie between the samples that gave the scales.
    u_scale = max(u_scale, np.ptp(u))
    gaps: Gaps = {
        "continuity": (u - on_facets[mesh.cell_facets], u_scale),
        "continuity of the flux": (net, flux_scale + gross),
    }
    if len(facets := problem.dirichlet_facets):
        given = problem.dirichlet_values(facets, mesh.place(mesh.facets[facets], spot))
        gaps["the Dirichlet condition"] = given[:, 0] - on_facets[facets], u_scale
    if len(problem.natural_facets):
        gap, scale = np.zeros_like(u), np.zeros_like(u)
        for side, cells in by_side(mesh, problem.natural_facets):
            it = problem.facet_coefficients(points[cells, side, None], cells, side)[:, 0]
            gap[cells, side] = it.source - it.reaction * u[cells, side] - outflow[cells, side]
            scale[cells, side] = np.abs(outflow[cells, side]) + np.abs(it.reaction) * u_scale
        gaps["a Neumann or Robin condition"] = gap, flux_scale + scale
    return gaps


def _kinks_inside_cells(problem: Problem) -> bool:
    """As abs(x) has. Its source would be a Dirac mass, which differentiating does not give."""
    mesh = problem.mesh
    for number, it in enumerate(problem.materials):
        assert it.exact is not None
        cells = np.flatnonzero(problem.cell_materials == number)
        cells = cells[:: 1 + len(cells) // SAMPLES]
        centres = mesh.centroids[cells, None]
        ends = edges_of(centres + 0.99 * (mesh.points[mesh.cells[cells]] - centres))
        for slope in (Function(tree, mesh.dim) for tree in it.exact.partials):
            if slope.has_steps and not it.diffusion.has_steps:
                slack = TOLERANCE * np.abs(slope(ends)).max()
                if find_jumps(slope, ends, slack)[0].any():
                    return True
    return False
