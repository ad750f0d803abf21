"""Whether `exact` solves the problem. If it does not, the reported true error would mislead."""

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.functions import Function, finite_values
from vpinn_lightning.expressions.sample_points import by_side, edges_of, find_jumps, scattered
from vpinn_lightning.policies import CHECKS
from vpinn_lightning.problem.laws.linear import Jet, dot
from vpinn_lightning.problem.materials import Material
from vpinn_lightning.problem.problem import Problem

Gaps = dict[str, tuple[Array, Array | float]]
"""For each requirement, by how much it fails at some points, and what to compare that with."""


def unmet_requirement(problem: Problem, points: Array) -> str | None:
    """Name the first requirement that `exact` fails, from sample points (n, q, d) in every cell.

    Values are compared with the variation of u, and fluxes with the size of its flux.
    """
    mesh = problem.mesh
    cells = np.arange(len(mesh))
    u, law = _exact_jet(problem, points), problem.law(points, cells)
    u_scale = np.ptp(u.value) + CHECKS.exact_offset * np.abs(u.value).max()
    least_flux = law.diffusion.least_eigenvalue.min() * u_scale / mesh.extent
    flux_scale = np.abs(law.flux(u)).max() + least_flux
    derived = problem.by_material(lambda material, at: material.derived_source()(at), points, cells)
    gaps: Gaps = {
        "the equation with the given source": (
            law.source - derived,
            np.abs([law.source, law.reaction_term(u)]).max() + flux_scale / mesh.extent,
        )
    }
    # On a facet itself, abs or atan2 could take the other cell's branch. So extrapolate to it.
    rounding = problem.rounding.max()
    inset = max(CHECKS.trace_inset, CHECKS.trace_roundings * rounding)
    near, further = (_facet_gaps(problem, steps * inset, u_scale, flux_scale) for steps in (1, 2))
    gaps |= {name: (2 * gap - further[name][0], scale) for name, (gap, scale) in near.items()}
    for name, (gap, scale) in gaps.items():
        if (np.abs(gap) > (CHECKS.exact_tolerance + CHECKS.roundings * rounding) * scale).any():
            return name
    return "continuity of the flux" if _kinks_inside_cells(problem) else None


def _exact_jet(problem: Problem, points: Array) -> Jet:
    """Return `exact` at points (n, q, d) in every cell. Only its values have to be finite."""

    def sample(material: Material, at: Array) -> Array:
        assert material.exact is not None
        return np.dstack([finite_values([material.exact], at), material.exact.gradient(at)])

    jets = problem.by_material(sample, points, np.arange(len(problem.mesh)))
    return Jet(jets[..., 0], jets[..., 1:])


def _exact_values(material: Material, points: Array) -> Array:
    assert material.exact is not None
    return material.exact(points)


def _facet_gaps(problem: Problem, inset: float, u_scale: float, flux_scale: float) -> Gaps:
    """Test the traces at one point by each facet of each cell, a fraction `inset` inside it."""
    mesh = problem.mesh
    spot = scattered(mesh.dim - 1)
    barycentric = [np.insert(spot[0] * (1 - inset), i, inset) for i in range(mesh.dim + 1)]
    points = mesh.place(mesh.cells, np.array(barycentric))
    u = _exact_jet(problem, points)
    normals = mesh.pull_back(points, np.arange(len(mesh)))[1].facet_frame(mesh.normals)[0]
    conormal_flux = dot(problem.flux(points, np.arange(len(mesh)), u), normals)
    on_facets = u.value[mesh.facet_sides]
    net_flux, gross_flux = (
        np.delete(
            np.bincount(mesh.cell_facets.ravel(), values.ravel()),
            np.union1d(mesh.boundary, problem.sheets),
        )
        for values in (conormal_flux, np.abs(conormal_flux))
    )
    # A thin layer can lie between the samples that gave the scales.
    u_scale = max(u_scale, np.ptp(u.value))
    gaps: Gaps = {
        "continuity": (u.value - on_facets[mesh.cell_facets], u_scale),
        "continuity of the flux": (net_flux, flux_scale + gross_flux),
    }
    if len(facets := problem.dirichlet_facets):
        given = problem.dirichlet_values(facets, mesh.place(mesh.facets[facets], spot))
        gaps["the Dirichlet condition"] = given[:, 0] - on_facets[facets], u_scale
    if mesh.seams:
        first, second = (
            problem.by_material(
                _exact_values, mesh.place(vertices, spot), mesh.facet_sides[0][twins]
            )
            for vertices, twins in zip(
                np.concatenate(mesh.seams).swapaxes(0, 1), mesh.twin_facets.T, strict=True
            )
        )
        gaps["periodicity"] = first - second, u_scale
    if len(
        natural := np.setdiff1d(
            problem.natural_facets,
            np.concatenate([problem.sheets, mesh.axis_facets, problem.contact_facets]),
        )
    ):
        gap, scale = np.zeros((2, *u.value.shape))
        for side, cells in by_side(mesh, natural):
            at = cells, side
            law = problem.facet_law(points[cells, side, None], cells, side)[:, 0]
            trace = Jet(u.value[at], u.gradient[at])
            gap[at] = law.net_source(trace) - conormal_flux[at]
            scale[at] = np.abs(conormal_flux[at]) + np.abs(law.linearized(trace).reaction) * u_scale
        gaps["a Neumann or Robin condition"] = gap, flux_scale + scale
    gap = np.zeros(u.value.shape)
    for side, cells in by_side(mesh, problem.contact_facets):
        near = points[cells, side, None]
        beyond = mesh.cells_across_joints(mesh.cell_facets[cells, side])
        jump = u.value[cells, side] - problem.by_material(_exact_values, near, beyond)[:, 0]
        gap[cells, side] = (
            problem.facet_law(near, cells, side).reaction[:, 0] * jump + conormal_flux[cells, side]
        )
    gaps["a contact"] = gap, flux_scale + np.abs(conormal_flux)
    return gaps


def _kinks_inside_cells(problem: Problem) -> bool:
    """Return whether `exact` has a kink inside a cell, as abs(x) has.

    Its source would then be a Dirac mass, which differentiating does not give.
    """
    mesh = problem.mesh
    for number, material in enumerate(problem.materials):
        assert material.exact is not None
        cells = np.flatnonzero(problem.cell_materials == number)
        cells = cells[:: 1 + len(cells) // CHECKS.samples]
        centres = mesh.centroids[cells, None]
        ends = edges_of(centres + CHECKS.kink_reach * (mesh.points[mesh.cells[cells]] - centres))
        for slope in (Function(tree, mesh.dim) for tree in material.exact.partials):
            if slope.has_steps and not any(entry.has_steps for entry in material.diffusion_entries):
                slack = CHECKS.exact_tolerance * np.abs(slope(ends)).max()
                if find_jumps(slope, ends, slack)[0].any():
                    return True
    return False
