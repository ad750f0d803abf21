"""Is the problem well posed, and do the error bounds' assumptions hold? Tested on sample points."""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.consistency import unmet_requirement
from vpinn_lightning.problem.jumps import advection_jumps, dirichlet_jumps
from vpinn_lightning.problem.model import Problem, describe_point, finite_values
from vpinn_lightning.problem.poles import unbounded_vertices
from vpinn_lightning.problem.sampling import by_side, scattered

NOT_COERCIVE = (
    "sigma - div(beta)/2 is negative somewhere, so the problem is not known to be coercive"
)
INFLOW = (
    "alpha + beta.n/2 is negative on a Neumann, Robin or interface facet (inflow, or a negative "
    "Robin coefficient), so the problem is not known to be coercive"
)
JUMPING_ADVECTION = "beta may jump inside a region, where div(beta) is then unknown (use `regions`)"


def checked(problem: Problem) -> Problem:
    """Raises on an ill-posed problem, and returns it with its defects and rough spots noted."""
    mesh = problem.mesh
    cells, corners = np.arange(len(mesh)), mesh.points[mesh.cells]
    mu = problem.by_material(lambda it, at: finite_values([it.diffusion], at), corners, cells)
    problem.check_diffusion(mu[..., 0], corners, cells)
    points = mesh.place(mesh.cells, scattered(mesh.dim, len(mesh)))
    inside = problem.coefficients(points, cells)
    poles = unbounded_vertices(problem)

    anchored = np.count_nonzero(inside.reaction, axis=1) > 0
    anchored[mesh.facet_sides[0][problem.dirichlet_facets]] = True
    defects = [NOT_COERCIVE] if (inside.absorption < 0).any() else []
    spots = scattered(mesh.dim - 1, len(mesh))
    for side, holders in by_side(mesh, problem.facets_with_terms):
        at = mesh.place(mesh.facets[mesh.cell_facets[holders, side]], spots)
        on_facets = problem.facet_coefficients(at, holders, side)
        anchored[holders] |= on_facets.reaction.any(axis=1)
        if (on_facets.absorption < 0).any() and INFLOW not in defects:
            defects.append(INFLOW)
    if advection_jumps(problem):
        defects.append(JUMPING_ADVECTION)
    _check_uniqueness(mesh, anchored)
    for defect in defects:
        warn(f"{defect}: there will be no error bound, and eta may miss the error.")

    if len(pinches := _free_pinches(problem)):
        defects.append(f"the mesh touches itself in the single point {describe_point(pinches[0])}")
        warn(
            f"{defects[-1]}, where the solution is made continuous though nothing flows there: "
            "there will be no error bound. Separate the parts, or join them along a facet."
        )

    jumps, places = dirichlet_jumps(problem)
    if len(places):
        where = describe_point(places[0])
        defects.append(f"the Dirichlet data jump at {where}, so the solution has infinite energy")
        warn(
            f"{defects[-1]}: there will be no error bound, and the data are not met exactly next "
            "to the jump. Make them continuous to get both back."
        )
    if not problem.has_exact:
        if any(material.exact is not None for material in problem.materials):
            warn("`exact` is not given on every region, so the true error is not measured.")
    elif unmet := unmet_requirement(problem, points):
        warn(
            f"problem.exact does not satisfy {unmet}, so the reported error is only the "
            "distance to that function. Check it, or leave the data to be derived from it."
        )
    singular = np.union1d(poles, jumps)
    return replace(problem, singular_vertices=singular, jump_vertices=jumps, defects=tuple(defects))


def _free_pinches(problem: Problem) -> Array:
    """The vertices whose cells are not joined by facets, unless Dirichlet data hold them anyway."""
    mesh = problem.mesh
    free = np.intersect1d(mesh.pinched_vertices, mesh.facets[problem.natural_facets])
    return mesh.points[free]


def _check_uniqueness(mesh: Mesh, anchored: Mask) -> None:
    floating = np.bincount(mesh.components, weights=anchored) == 0
    if floating.any():
        cell = np.flatnonzero(floating[mesh.components])[0]
        part = "The problem"
        if len(floating) > 1:
            where = describe_point(mesh.centroids[cell])
            part = f"The disconnected part of the mesh with cell {cell}, near {where},"
        raise InputError(
            f"{part} has no unique solution: any constant can be added to it. Give it a Dirichlet "
            "or Robin condition in problem.boundary, or a positive problem.reaction."
        )
