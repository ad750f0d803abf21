"""How far the numbers of a mesh's flat facets are from those of the curved part that it stands for.

The guarantee is for the facets. Where they look like chords, their midpoints are moved onto the
curve that they suggest, and the problem is solved by finite elements before and after. The
difference is an estimate, and nothing about it is guaranteed.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.clock import OutOfTimeError, abandonable
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.outputs.boundary_fluxes import facet_fluxes
from vpinn_lightning.estimators.outputs.values import own_value, total_weight
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.galerkin import galerkin_solution
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial, count_dofs
from vpinn_lightning.mesh.chords import Chords, facet_edges, find_chords
from vpinn_lightning.mesh.curves.bending import curved_facets
from vpinn_lightning.mesh.edges import split_edges
from vpinn_lightning.mesh.topology import Mesh, unique_rows
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.policies import CUTTING, OUTPUTS
from vpinn_lightning.problem.outputs import BoundaryFlux, Integral
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.system import System


def estimate_faceting(problem: Problem) -> dict[str, Any] | None:
    """Return the `faceting` entry of result.json, or None if no facets look like chords.

    It has the `distance` to the curve, and by how much each of the `outputs` and of the parts'
    `fluxes` would change there, as would `u` at most. Those are left out if they cannot be had.
    """
    if (
        problem.geometry.is_drawn
        or (chords := find_chords(problem.mesh, _surface(problem))) is None
    ):
        return None
    found: dict[str, Any] = {"distance": chords.distance, "u": None, "outputs": {}, "fluxes": {}}
    with suppress(InputError, OutOfTimeError), abandonable():
        can_move = not np.isin(chords.facets, problem.mesh.joint_facets).any()
        if can_move and problem.mesh.curving is None and not isinstance(problem, System):
            found |= _changes(problem, chords)
    return found


def _surface(problem: Problem) -> Indices:
    """Return the facets that have a meaning in the user's mesh: boundary, sheets, interfaces."""
    mesh, interfaces = problem.mesh, problem.interfaces
    sides = mesh.facet_sides[0][interfaces], mesh.neighbours[mesh.facet_sides][interfaces]
    is_meshed = np.zeros(len(interfaces), dtype=bool)
    for cells in mesh.cell_groups.values():
        is_meshed |= np.isin(sides[0], cells) != np.isin(sides[1], cells)
    facets = np.unique(np.concatenate([mesh.boundary, problem.sheets, interfaces[is_meshed]]))
    facets = np.setdiff1d(facets, curved_facets(mesh, facets))
    return np.setdiff1d(facets, np.union1d(mesh.axis_facets, mesh.twin_facets))


def _changes(problem: Problem, chords: Chords) -> dict[str, Any]:
    """Return the changes on the way to the curve, which a finer polygon shows most of."""
    mesh, corners = problem.mesh, problem.mesh.facets[chords.facets]
    edges, numbers = unique_rows(corners[:, facet_edges(mesh.dim)].reshape(-1, 2))
    is_kept = ~mesh.is_on_seam[edges].all(axis=1)  # the two sides of a seam have to stay alike
    is_on_joint = np.isin(np.arange(len(mesh.points)), mesh.facets[mesh.joint_facets])
    is_kept &= ~is_on_joint[edges].all(axis=1)
    fine = problem.refined(split_edges(mesh, edges[is_kept], mesh.points[edges[is_kept]].mean(1)))
    degree = max(
        (
            tried
            for tried in (1, 2, 3, 4)
            if count_dofs(fine.mesh, tried) <= OUTPUTS.faceting_unknowns[mesh.dim]
        ),
        default=0,
    )
    if not degree:
        return {}
    of_vertices = _means(corners.ravel(), chords.at_vertices, len(mesh.points))
    of_vertices[mesh.is_on_seam | mesh.is_on_axis | is_on_joint] = 0
    ways = np.vstack([of_vertices, _means(numbers, chords.at_midpoints, len(edges))[is_kept]])
    share = _unfolding_share(fine.mesh, ways)
    moved = replace(fine, mesh=replace(fine.mesh, points=fine.mesh.points + share * ways))

    (u, before), (other, after) = _numbers(fine, degree), _numbers(moved, degree)
    factor = _parabolas_over_polygon(mesh, chords) / share
    changes = {
        kind: {name: factor * (after[kind][name] - value) for name, value in values.items()}
        for kind, values in before.items()
    }
    # At a vertex that has not moved, the change is that of u at a fixed point.
    is_fixed = ~ways.any(axis=1)
    return changes | {"u": factor * float(np.abs(other - u)[is_fixed].max(initial=0))}


def _means(numbers: Indices, ways: Array, count: int) -> Array:
    """Return the mean of the ways that have each number, or zero if none has."""
    totals = scatter_sum(numbers, ways.reshape(len(numbers), -1), count)
    return totals / np.bincount(numbers, minlength=count).clip(1)[:, None]


def _unfolding_share(mesh: Mesh, ways: Array) -> float:
    """Return the share of their ways that the vertices can go without crushing a cell."""
    share, before = 1.0, np.linalg.det(mesh.jacobians)
    while (
        np.linalg.det(Mesh(mesh.points + share * ways, mesh.cells).jacobians) / before
    ).min() < CUTTING.least_volume:
        share /= 2
    return share


def _parabolas_over_polygon(mesh: Mesh, chords: Chords) -> float:
    """Return the volume under the parabolas, over that under their midpoints' polygon."""
    areas = mesh.facet_areas[mesh.facet_sides][chords.facets]
    at_vertices, at_midpoints = (
        areas @ np.linalg.norm(ways, axis=-1).mean(axis=1)
        for ways in (chords.at_vertices, chords.at_midpoints)
    )
    exact, linear = {2: (2 / 3, 1 / 2), 3: (1, 3 / 4)}[mesh.dim]  # the weights of the midpoints
    gap = at_midpoints - at_vertices
    return float((at_vertices + exact * gap) / (at_vertices + linear * gap))


def _numbers(problem: Problem, degree: int) -> tuple[Array, dict[str, dict[str, float]]]:
    """Return a finite-element solution at the vertices, and its outputs and its parts' fluxes."""
    space, form = LagrangeSpace(problem.mesh, degree), WeakForm(problem, 2 * degree + 2)
    data = Constraints.of(problem).dirichlet_nodes(space)[1]
    u, outputs = Polynomial(space, galerkin_solution(form, space, data)), {}
    ((through, _),) = facet_fluxes(form, u)
    for output in problem.outputs:
        if isinstance(output, BoundaryFlux):
            outputs[output.name] = float(through[output.facets].sum())
            continue
        is_mean = isinstance(output, Integral) and output.is_mean
        outputs[output.name] = own_value(form, output, u) / (
            total_weight(form, output) if is_mean else 1
        )
    fluxes = {name: float(through[facets].sum()) for name, facets in problem.boundary_parts.items()}
    return u.coefficients[: len(problem.mesh.points)], {"outputs": outputs, "fluxes": fluxes}
