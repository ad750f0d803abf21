"""The integral of mu du/dn over parts of the boundary: what flows into the domain by diffusion.

On a Dirichlet facet the pointwise flux is the least accurate thing a solution has. So it is taken
variationally, as minus the residual of a function that is 1 on the part (Babuska and Miller, 1984).
The solution is first improved by the certificate's phi. Its residual then vanishes on every test
function, so the fluxes balance the sources, and their error is a product of two energy errors.
"""

from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import describe_point
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.fields import Field, OnFinerMesh, Remembered, Sum, sample_on
from vpinn_lightning.fem.forms import WeakForm, conormal_flux
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.operators import Operator
from vpinn_lightning.fem.quadrature import cell_rule, facet_blocks
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.mesh.topology import shared_faces
from vpinn_lightning.policies import AUDIT
from vpinn_lightning.problem.cutting.selectors import simplex_measures
from vpinn_lightning.problem.materials import RobinCondition
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.jumps import jumps_at_border


@dataclass(frozen=True)
class Flux:
    """The flux through one part of the boundary."""

    value: float
    error: float
    """An estimate of how far it is from the true flux, which is not guaranteed."""
    reason: str | None = None
    """Why it is infinite, if it is. The value and the error then mean nothing."""


def part_fluxes(field: Field, error: ErrorField, relative_error: float) -> dict[str, Flux]:
    """Return the flux through each of the problem's boundary parts, by name.

    `error` improves the field, whose energy error is the fraction `relative_error` of its norm. The
    estimate of a flux's error has three terms: what that improvement changed, the square of the
    relative error, and what had to be shared out at the vertices where two Dirichlet parts meet.
    Neumann data have only the error of their quadrature. A curved `where` adds its slivers.
    """
    problem = error.problem
    lifted = OnFinerMesh(field if error.lift is None else Sum((field, error.lift)), error.ancestors)
    form, remembered = WeakForm(problem, 2 * error.phi.space.degree + 2), Remembered(lifted)
    (improved, shared), (plain, _) = facet_fluxes(form, Sum((remembered, error.phi)), remembered)
    finer = _given_fluxes(problem, form.precision)
    gross, fluxes = np.abs(improved).sum() / 2, {}
    misplaced = np.zeros(len(improved))
    if problem.geometry.of_borders:
        pairs, slivers = slivers_at_borders(problem)
        densities = np.abs(improved) / problem.mesh.facet_areas[problem.mesh.facet_sides]
        np.add.at(misplaced, pairs[:, 0], slivers * densities[pairs].sum(axis=1))
    for name, facets in problem.boundary_parts.items():
        has_data = is_given(problem, facets)
        value, others = improved[facets].sum(), np.setdiff1d(problem.dirichlet_facets, facets)
        meetings = np.intersect1d(problem.mesh.facets[facets], problem.mesh.facets[others])
        uncertainty = AUDIT.safety_factor * abs(value - plain[facets].sum())
        if not has_data:
            uncertainty += min(relative_error, 1) ** 2 * gross + np.abs(shared[meetings]).sum() / 2
        else:
            uncertainty += AUDIT.safety_factor * abs(value - finer[facets].sum())
        uncertainty += misplaced[facets].sum() if has_data else misplaced.sum()
        uncertainty += AUDIT.relative_rounding * (abs(value) if has_data else gross)
        fluxes[name] = Flux(float(value), float(uncertainty), why_infinite(problem, facets))
    return fluxes


def boundary_fluxes(form: WeakForm, field: Field) -> dict[str, float]:
    """Return the flux through each boundary part, with only a linear function to improve it."""
    ((fluxes, _),) = facet_fluxes(form, Remembered(field))
    return {name: float(fluxes[part].sum()) for name, part in form.problem.boundary_parts.items()}


def flux_through(form: WeakForm, field: Field, facets: Indices) -> Flux:
    """Return the flux through any facets of the boundary in that way, with no estimate."""
    ((fluxes, _),) = facet_fluxes(form, Remembered(field))
    return Flux(float(fluxes[facets].sum()), np.inf, why_infinite(form.problem, facets))


def facet_fluxes(form: WeakForm, *fields: Field) -> list[tuple[Array, Array]]:
    """Return for each field its flux by facet, and by vertex what its pointwise flux missed.

    A linear function is added that makes the residual vanish on the free hats in this very form. A
    Neumann or Robin facet then has the flux that its condition gives. A Dirichlet facet has its
    pointwise flux, and a share by area of what that misses of the residual at its vertices. The two
    sides of a seam have the mean of their pointwise fluxes. The fields share one factorisation, so
    a nonlinear law is linearised at the first.
    """
    form = form.linearized(fields[0])
    operator = Operator(
        ConstrainedSpace(form.problem, LagrangeSpace(form.problem.mesh, 1)), form.terms
    )
    return [_facet_fluxes(form, operator, field) for field in fields]


def _facet_fluxes(form: WeakForm, operator: Operator, field: Field) -> tuple[Array, Array]:
    problem, mesh, p1 = form.problem, form.problem.mesh, operator.space.space
    facets, residual = problem.dirichlet_facets, form.residual(p1, field)
    linear = operator.solve_whole(residual)
    field, missing = Sum((field, Polynomial(p1, linear))), operator.functional(linear) - residual

    fluxes = np.zeros(len(mesh.facets))
    for block, law in form.facet_terms:
        density = law.net_source(sample_on(field, block))
        np.add.at(fluxes, mesh.cell_facets[block.cells, block.side], block.integrate(density))
    for block in facet_blocks(
        mesh, np.union1d(facets, mesh.twin_facets), gauss_rule(mesh.dim - 1, form.precision)
    ):
        density = conormal_flux(problem, block, field(block.points, block.cells))
        fluxes[mesh.cell_facets[block.cells, block.side]] = block.integrate(density)
        is_held = problem.facet_conditions[mesh.cell_facets[block.cells, block.side], None] >= 0
        missing -= p1.test(block, is_held * density)
    first, second = mesh.twin_facets.T
    fluxes[first] = (fluxes[first] - fluxes[second]) / 2
    fluxes[second] = -fluxes[first]
    missing = np.bincount(p1.orbits, missing, p1.size)
    vertices, areas = p1.orbits[mesh.facets[facets]], mesh.facet_areas[mesh.facet_sides][facets]
    around = np.bincount(vertices.ravel(), areas.repeat(mesh.dim), p1.size)
    fluxes[facets] += areas * (missing[vertices] / around[vertices]).sum(axis=1)
    return fluxes, missing * (around > 0)


def _given_fluxes(problem: Problem, precision: int) -> Array:
    """Return the integral of g over each Neumann facet, by a finer rule than the form's."""
    mesh, fluxes = problem.mesh, np.zeros(len(problem.mesh.facets))
    facets = np.setdiff1d(problem.natural_facets, problem.contact_facets)
    for block in facet_blocks(mesh, facets, cell_rule(mesh.dim - 1, precision, 2)):
        assert block.side is not None
        source = problem.facet_law(block.points, block.cells, block.side).source
        np.add.at(fluxes, mesh.cell_facets[block.cells, block.side], block.integrate(source))
    return fluxes


def slivers_at_borders(problem: Problem) -> tuple[Indices, Array]:
    """Return the pairs of boundary facets whose conditions differ, and the sliver between each.

    That is the area by which their common border may be off a curved `where`.
    """
    mesh = problem.mesh
    ridges, pairs = shared_faces(mesh.facets[mesh.boundary])
    facets = mesh.boundary[pairs]
    is_border = np.ptp(problem.facet_conditions[facets], axis=1) > 0
    lengths = simplex_measures(mesh.points[ridges]) * mesh.density(mesh.points)[ridges].max(axis=1)
    return facets[is_border], problem.geometry.of_borders * lengths[is_border]


def is_given(problem: Problem, facets: Indices) -> bool:
    """Return whether all the facets have Neumann data, so that their flux is only an integral."""
    numbers = set(problem.facet_conditions[facets])
    conditions = [problem.conditions[number] if number >= 0 else None for number in numbers]
    return all(
        isinstance(condition, RobinCondition) and condition.is_neumann for condition in conditions
    )


def why_infinite(problem: Problem, facets: Indices) -> str | None:
    """Return the reason if the Dirichlet data jump where these facets end, or else None.

    The flux then grows as 1 / r towards the jump. Within one part, its two sides cancel.
    """
    if not len(jumps := jumps_at_border(problem, facets)):
        return None
    return f"the Dirichlet data jump at {describe_point(jumps[0])}"
