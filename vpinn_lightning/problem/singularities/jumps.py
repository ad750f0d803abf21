"""Where the Dirichlet data or the advection are not continuous."""

from functools import partial

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.functions import finite_values
from vpinn_lightning.expressions.piecewise import piecewise
from vpinn_lightning.expressions.sample_points import edges_of, find_jumps, scattered
from vpinn_lightning.expressions.tables.fields import fields_in
from vpinn_lightning.mesh.seams import vertex_orbits
from vpinn_lightning.mesh.topology import local_entities, unique_rows
from vpinn_lightning.policies import CHECKS
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.problem import Problem


def dirichlet_jumps(problem: Problem, *, searches_facets: bool = True) -> tuple[Indices, Array]:
    """Return the vertices where the data jump, and the points (n, d) of any other jumps.

    Data that differ at the two ends of a periodic pair jump there too. If each expression is known
    to be continuous, `searches_facets` may be false.
    """
    mesh, facets = problem.mesh, problem.dirichlet_facets
    if not len(facets):
        return facets, mesh.points[:0]
    vertices, slack = mesh.facets[facets], _slack(problem)
    values = problem.dirichlet_values(facets, mesh.points[vertices])
    high, low = np.full(len(mesh.points), -np.inf), np.full(len(mesh.points), np.inf)
    orbit = vertex_orbits(mesh)
    np.maximum.at(high, orbit[vertices], values)
    np.minimum.at(low, orbit[vertices], values)
    jumping = (high - low > slack)[orbit]
    between = mesh.points[:0]

    if mesh.dim > 1 and searches_facets:  # one expression can jump too, as sign(x) does
        ends = edges_of(mesh.points[vertices])
        owners = np.repeat(facets, len(ends) // len(facets))
        found, at = find_jumps(partial(_data, problem, owners), ends, slack)
        corners = mesh.facets[owners[found]]
        distances = np.linalg.norm(mesh.points[corners] - at[found, None], axis=-1)
        closeness = CHECKS.vertex_closeness * distances.max(axis=1, keepdims=True)
        jumping[corners[distances < closeness]] = True
        # Those that are inside a facet are searched again, which places them to rounding.
        is_inner = np.flatnonzero(found)[(distances >= closeness).all(axis=1)]
        if len(is_inner):
            reach = CHECKS.vertex_closeness * np.diff(ends[is_inner], axis=1) * [[-1], [1]]
            data = partial(_data, problem, owners[is_inner])
            between = find_jumps(data, at[is_inner, None] + reach, slack)[1]
            between = _as_written(between)
    if mesh.dim == 3:  # two faces can agree at the ends of their edge, and not along it
        edges = vertices[:, local_entities(2, 2)]
        points = mesh.place(edges.reshape(-1, 2), scattered(1)).reshape(len(facets), -1, 3)
        along = problem.dirichlet_values(facets, points).reshape(3 * len(facets), -1)
        numbers = unique_rows(edges.reshape(-1, 2))[1]
        first = np.unique(numbers, return_index=True)[1][numbers]
        differs = np.abs(along - along[first]) > slack
        between = np.concatenate([between, points.reshape(-1, 3)[differs.ravel()]])
    return np.flatnonzero(jumping), between


def _as_written(points: Array) -> Array:
    """Move each coordinate onto a short decimal, if only the rounding of a search parts the two."""
    decimals = np.array([float(f"{value:.10g}") for value in points.ravel()]).reshape(points.shape)
    is_near = np.abs(decimals - points) <= CHECKS.roundings * np.spacing(np.abs(points))
    return np.where(is_near, decimals, points)


def jumps_at_border(problem: Problem, facets: Indices) -> Array:
    """Return points (n, d) where some facets meet other Dirichlet facets, and the data jump."""
    mesh, dirichlet = problem.mesh, problem.dirichlet_facets
    may_jump = problem.failed_assumptions or problem.carried_jumps
    if mesh.dim == 1 or not (may_jump and len(dirichlet)):
        return mesh.points[:0]
    rows = mesh.facets[dirichlet][:, local_entities(mesh.dim - 1, mesh.dim - 1)]
    ridges, numbers = unique_rows(rows.reshape(-1, mesh.dim - 1))
    owners = dirichlet.repeat(mesh.dim)
    is_border = (np.bincount(numbers, np.isin(owners, facets)) == 1) & (np.bincount(numbers) == 2)
    if not is_border.any():
        return mesh.points[:0]
    order = np.argsort(numbers, kind="stable")
    pairs = owners[order[is_border[numbers[order]]]]
    middles = mesh.points[ridges[is_border]].mean(axis=1)
    # Each side is asked from a little way inside it, since one expression can jump there too.
    starts, centroids = middles.repeat(2, axis=0), mesh.points[mesh.facets[pairs]].mean(axis=1)
    steps = np.array(CHECKS.pole_distances)[:, None]
    values = problem.dirichlet_values(
        pairs, starts[:, None] + steps * (centroids - starts)[:, None]
    )
    far, near = np.abs(values[::2] - values[1::2]).T
    return middles[near > np.maximum(CHECKS.jump_persistence * far, _slack(problem))]


def advection_jumps(problem: Problem) -> bool:
    """Return whether beta jumps within a material, on some segment from a cell through a facet."""
    mesh = problem.mesh
    cells, sides = np.nonzero(~np.isin(mesh.cell_facets, problem.interfaces))
    inner = scattered(mesh.dim)[:1]
    starts = mesh.place(mesh.cells[cells], inner)
    on_facets = mesh.place(mesh.facets[mesh.cell_facets[cells, sides]], scattered(mesh.dim - 1)[:1])
    beyond = mesh.place(mesh.cells[mesh.neighbours[cells, sides]], inner)
    # A little past the facet, so that a jump on it is crossed. On the boundary, a little short.
    segments = np.hstack([starts, on_facets + CHECKS.facet_overshoot * (beyond - on_facets)])
    for number, material in enumerate(problem.materials):
        in_material = segments[problem.cell_materials[cells] == number]
        for beta in material.advection:
            if not all(f.is_followed or f.table.is_continuous for f in fields_in(beta.tree)):
                return True
            if len(in_material) and not beta.is_known_continuous:
                slack = CHECKS.negligible_advection_jump * np.abs(beta(in_material)).max()
                if find_jumps(beta, in_material, slack)[0].any():
                    return True
    return False


def advection_is_periodic(problem: Problem) -> bool:
    """Return whether all that beta carries out through one side of a seam enters at the other."""
    mesh = problem.mesh
    if not mesh.seams or problem.is_symmetric:
        return True
    vertices, outflows = np.concatenate(mesh.seams), []
    for side, facets in enumerate(mesh.twin_facets.T):
        cells = mesh.facet_sides[0][facets]
        at = mesh.place(vertices[:, side], scattered(mesh.dim - 1))
        beta = problem.by_material(
            lambda material, x: finite_values(material.advection, x), at, cells
        )
        outflows.append(dot(beta, mesh.normals[mesh.facet_sides][facets, None]))
    speed = np.abs(
        problem.law(mesh.place(mesh.cells, scattered(mesh.dim)), np.arange(len(mesh))).advection
    )
    return bool(
        np.abs(outflows[0] + outflows[1]).max() <= CHECKS.negligible_advection_jump * speed.max()
    )


def _data(problem: Problem, facets: Indices, points: Array) -> Array:
    """Return the facets' data at points that may lie off them, where they need not be finite."""
    numbers = problem.facet_conditions[facets]
    return piecewise(lambda condition, at: condition.value(at), problem.conditions, numbers, points)


def _slack(problem: Problem) -> float:
    """Return the largest difference in the Dirichlet data that rounding explains.

    sin(pi x) is 1e-16 and not 0 at x = 1, which is small only beside its values in the next cell.
    """
    mesh, facets = problem.mesh, problem.dirichlet_facets
    cells = mesh.facet_sides[0][facets]
    points = mesh.place(mesh.facets[facets], scattered(mesh.dim - 1, len(facets)))
    on = problem.dirichlet_values(facets, points)
    beside = _data(problem, facets, mesh.place(mesh.cells[cells], scattered(mesh.dim)))
    change = np.abs(np.where(np.isfinite(beside), beside - on, 0)).max(axis=1)
    noise = (problem.rounding[cells] * change).max() + CHECKS.value_rounding * np.abs(on).max()
    return float(CHECKS.negligible_datum * np.ptp(on) + CHECKS.roundings * noise)
