"""Whether a problem is well posed, and whether the assumptions of the error bounds hold.

The data are tested at sample points, and where their enclosures show that they are least.
"""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.errors import InputError, describe_point, warn
from vpinn_lightning.expressions.enclosures import minimize
from vpinn_lightning.expressions.functions import LARGEST_VALUE, SOLUTION, Function, finite_values
from vpinn_lightning.expressions.sample_points import by_side, scattered
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.mesh.seams import glued_components
from vpinn_lightning.problem.consistency import unmet_requirement
from vpinn_lightning.problem.laws.linear import Law
from vpinn_lightning.problem.laws.nonlinear.law import NonlinearLaw
from vpinn_lightning.problem.laws.tensors import check_symmetry
from vpinn_lightning.problem.materials import RobinCondition
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.jumps import (
    advection_is_periodic,
    advection_jumps,
    dirichlet_jumps,
)
from vpinn_lightning.problem.singularities.poles import unbounded_vertices
from vpinn_lightning.problem.singularities.singular_points import carried_jumps

NOT_COERCIVE = (
    "sigma - div(beta)/2 is negative somewhere, so the problem is not known to be coercive"
)
INFLOW = (
    "alpha + beta.n/2 is negative on a Neumann, Robin or interface facet (inflow, or a negative "
    "Robin coefficient), so the problem is not known to be coercive"
)
JUMPING_ADVECTION = "beta may jump inside a region, where div(beta) is then unknown (use `regions`)"
APERIODIC_ADVECTION = "beta.n differs between the two sides of a periodic pair"

FacetLaws = list[tuple[Indices, Law]]
"""The law on the facets that have terms, in groups, each with the cells that hold its facets."""


def checked(problem: Problem) -> Problem:
    """Refuse an ill-posed problem, or return it with its failed assumptions and singular vertices.

    Each assumption that fails gives a warning.
    """
    mesh = problem.mesh
    cells, corners = np.arange(len(mesh)), mesh.points[mesh.cells]
    mu = problem.by_material(
        lambda material, at: finite_values([material.diffusion], at), corners, cells
    )
    problem.check_diffusion(mu[..., 0], corners, cells)
    points = mesh.place(mesh.cells, scattered(mesh.dim, len(mesh)))
    if problem.has_tensor:
        keys = [problem.materials[number].diffusion.key for number in problem.cell_materials]
        check_symmetry(problem.diffusion(points, cells).mu, points, keys)
    cell_law = problem.law(np.hstack([points, _critical_points(problem, points[:, 0])]), cells)
    poles = unbounded_vertices(problem)
    facet_laws = _sample_facet_laws(problem)
    _check_contacts(problem)
    is_floating = _is_floating(problem, cell_law, facet_laws)

    failures = _coercivity_failures(problem, cell_law, facet_laws)
    for failure in failures:
        warn(f"{failure}: there will be no error bound, and eta may miss the error.")
    failures = [*problem.failed_assumptions, *failures]
    if len(pinches := _free_pinches(problem)):
        failures.append(f"the mesh touches itself in the single point {describe_point(pinches[0])}")
        warn(
            f"{failures[-1]}, where the solution is made continuous though nothing flows there: "
            "there will be no error bound. Separate the parts, or join them along a facet."
        )
    jump_vertices, inner_jumps = dirichlet_jumps(problem)
    problem = replace(problem, jump_vertices=jump_vertices, is_floating=is_floating)
    carried = carried_jumps(problem)
    others = np.setdiff1d(jump_vertices, [jump.vertex for jump in carried])
    if len(jump_points := np.vstack([mesh.points[others], inner_jumps])):
        where, carried = describe_point(jump_points[0]), ()
        failures.append(f"the Dirichlet data jump at {where}, so the solution has infinite energy")
        warn(
            f"{failures[-1]}: there will be no error bound, and the data are not met exactly next "
            "to the jump. Only a jump at a corner of one material in the plane, whose mu does not "
            "depend on u, is known in closed form. Make the data continuous to get both back."
        )
    _check_exact(problem, points)
    sources = [source.vertex for source in problem.point_sources]
    return replace(
        problem,
        singular_vertices=np.unique(np.concatenate([poles, jump_vertices, sources])).astype(
            np.int64
        ),
        carried_jumps=carried,
        failed_assumptions=tuple(failures),
    )


def _critical_points(problem: Problem, usual: Array) -> Array:
    """Return for each cell a point where mu is negative, and one where sigma - div(beta) / 2 is.

    The result is (n, 2, d). Where there is no such point, it has the cell's `usual` one (n, d).
    """
    points = np.stack([usual, usual], axis=1)
    for number, material in enumerate(problem.materials):
        cells = np.flatnonzero(problem.cell_materials == number)
        divergence = sum(term.tree for term in material.advection_divergence)
        absorption = Function(material.reaction.tree - divergence / 2, problem.mesh.dim)
        for place, function in enumerate((material.diffusion, absorption)):
            points[cells, place] = _where_negative(
                function, problem.mesh.cell_simplices(cells), usual[cells]
            )
    return points


def _where_negative(function: Function, shapes: Simplices, usual: Array) -> Array:
    """Return a point (n, d) of each simplex at which a function is negative, or else `usual`."""
    if function.tree.is_Number or not function.is_expression:
        return usual
    found = minimize(function.tree, shapes, lambda values, _: np.where(values < 0, -np.inf, 0))
    return np.where(
        ((found.value < 0) & (found.value > -LARGEST_VALUE))[:, None], found.point, usual
    )


def _sample_facet_laws(problem: Problem) -> FacetLaws:
    mesh = problem.mesh
    barycentric, laws = scattered(mesh.dim - 1, len(mesh)), []
    for side, cells in by_side(mesh, np.setdiff1d(problem.facets_with_terms, mesh.joint_facets)):
        facets = mesh.cell_facets[cells, side]
        points = mesh.place(mesh.facets[facets], barycentric)
        for number, condition in enumerate(problem.conditions):
            if (
                isinstance(condition, RobinCondition)
                and (is_chosen := problem.facet_conditions[facets] == number).any()
            ):
                shapes = mesh.simplices(mesh.facets[facets[is_chosen]])
                points[is_chosen, 0] = _where_negative(
                    condition.coefficient, shapes, points[is_chosen, 0]
                )
        laws.append((cells, problem.facet_law(points, cells, side)))
    return laws


def _check_contacts(problem: Problem) -> None:
    """Refuse a contact whose conductance is negative somewhere, or is zero throughout."""
    mesh = problem.mesh
    for number in np.unique(problem.facet_conditions[problem.contact_facets]):
        conductance, greatest = problem.conditions[number].value, 0.0
        for side, cells in by_side(mesh, np.flatnonzero(problem.facet_conditions == number)):
            shapes = mesh.simplices(mesh.facets[mesh.cell_facets[cells, side]])
            points = shapes.place(scattered(mesh.dim - 1, len(mesh)))
            points[:, 0] = _where_negative(conductance, shapes, points[:, 0])
            greatest = max(greatest, problem.facet_law(points, cells, side).reaction.max())
        if not greatest:
            raise InputError(
                f"{conductance.key} is 0, so nothing joins the two sides. Give it a positive "
                "conductance, or cut a gap there."
            )


def _is_floating(problem: Problem, cell_law: Law, facet_laws: FacetLaws) -> bool:
    """Return whether there is no reaction, Dirichlet condition or Robin condition.

    Such a part of a mesh that has several is refused, since it is most often a fault of the mesh.
    """
    mesh, components = problem.mesh, glued_components(problem.mesh)
    is_anchored = _depends_on_level(cell_law)
    is_anchored[mesh.facet_sides[0][problem.dirichlet_facets]] = True
    for cells, law in facet_laws:
        is_anchored[cells] |= _depends_on_level(law)
    if not np.bincount(components, weights=is_anchored).all():
        is_anchored |= _has_narrow_anchor(problem)
    is_floating = np.bincount(components, weights=is_anchored) == 0
    if is_floating.any() and (len(is_floating) > 1 or not problem.ignores_level):
        cell = np.flatnonzero(is_floating[components])[0]
        where = describe_point(mesh.centroids[cell])
        part = f"The disconnected part of the mesh with cell {cell}, near {where},"
        raise InputError(
            f"{part if len(is_floating) > 1 else 'The problem'} has no unique solution: nothing "
            "holds its level. Give it a Dirichlet or Robin condition in problem.boundary, or a "
            "positive problem.reaction."
        )
    return bool(is_floating.any())


def _depends_on_level(law: Law) -> Mask:
    """Return in which rows of its points the net source depends on the value of u."""
    depends = law.reaction != 0
    if isinstance(law, NonlinearLaw):
        terms = enumerate(law.sites.terms)
        depends |= np.isin(
            law.sites.numbers, [n for n, term in terms if term and term.source.has(SOLUTION)]
        )
    return depends.any(axis=1)


def _has_narrow_anchor(problem: Problem) -> Mask:
    """Return the cells where enclosures find a positive reaction or Robin coefficient."""
    mesh, found = problem.mesh, np.zeros(len(problem.mesh), dtype=bool)

    def search(function: Function, simplices: Indices, cells: Indices) -> None:
        if len(cells):
            shapes, negated = mesh.simplices(simplices), Function(-function.tree, mesh.dim)
            found[cells[negated(_where_negative(negated, shapes, shapes.centres)) < 0]] = True

    for number, material in enumerate(problem.materials):
        cells = np.flatnonzero(problem.cell_materials == number)
        search(material.reaction, mesh.cells[cells], cells)
    for number, condition in enumerate(problem.conditions):
        if isinstance(condition, RobinCondition):
            facets = np.flatnonzero(problem.facet_conditions == number)
            search(condition.coefficient, mesh.facets[facets], mesh.facet_sides[0][facets])
    return found


def _coercivity_failures(problem: Problem, cell_law: Law, facet_laws: FacetLaws) -> list[str]:
    """Return the reasons why a(v, v) may be less than the energy of the diffusion alone."""
    fails = {
        NOT_COERCIVE: (cell_law.absorption < 0).any(),
        INFLOW: any((law.absorption < 0).any() for _, law in facet_laws),
        JUMPING_ADVECTION: advection_jumps(problem),
        APERIODIC_ADVECTION: not advection_is_periodic(problem),
    }
    return [reason for reason, is_found in fails.items() if is_found]


def _free_pinches(problem: Problem) -> Array:
    """Return the points where cells meet in a vertex alone, unless Dirichlet data hold it."""
    mesh = problem.mesh
    free = np.intersect1d(mesh.pinched_vertices, mesh.facets[problem.natural_facets])
    return mesh.points[free]


def _check_exact(problem: Problem, points: Array) -> None:
    """Warn if the true error cannot be measured, or would be the distance to a wrong function."""
    if not problem.has_exact:
        if any(material.exact is not None for material in problem.materials):
            warn("`exact` is not given on every region, so the true error is not measured.")
    elif unmet := unmet_requirement(problem, points):
        warn(
            f"problem.exact does not satisfy {unmet}, so the reported error is only the "
            "distance to that function. Check it, or leave the data to be derived from it."
        )
