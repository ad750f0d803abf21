"""Is the problem well posed, and do the error bounds' assumptions hold? Tested on sample points."""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.mesh.refine import subdivision
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.functions import Function
from vpinn_lightning.problem.model import (
    Dirichlet,
    Material,
    Problem,
    Robin,
    apply_operator,
    describe_point,
    finite_values,
    piecewise,
)

SAMPLES = 20_000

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
    cells = np.arange(len(mesh))
    corners = mesh.points[mesh.cells]
    problem.check_diffusion(problem.by_material(_diffusion, corners, cells), corners, cells)
    points = mesh.place(mesh.cells, _scattered(mesh.dim, len(mesh)))
    inside = problem.coefficients(points, cells)
    anchored = inside.reaction.any(axis=1)
    anchored[mesh.facet_sides[0][problem.dirichlet_facets]] = True
    defects = [NOT_COERCIVE] if (inside.absorption < 0).any() else []
    for side, holders, at in _facet_samples(mesh, problem.facets_with_terms):
        on_facets = problem.facet_coefficients(at, holders, side)
        anchored[holders] |= on_facets.reaction.any(axis=1)
        if (on_facets.absorption < 0).any() and INFLOW not in defects:
            defects.append(INFLOW)
    if any(beta.has_steps for material in problem.materials for beta in material.advection):
        defects.append(JUMPING_ADVECTION)
    _check_uniqueness(mesh, anchored)
    for defect in defects:
        warn(f"{defect}: there will be no error bound, and eta may miss the error.")

    jumps = _dirichlet_jumps(problem)
    if len(jumps):
        where = describe_point(mesh.points[jumps[0]])
        defects.append(f"the Dirichlet data jump at {where}, so the solution has infinite energy")
        warn(
            f"{defects[-1]}: there will be no error bound, and the data are not met exactly next "
            "to the jump. Make them continuous to get both back."
        )
    if problem.has_exact:
        _check_exact(problem, points)
    elif any(material.exact is not None for material in problem.materials):
        warn("`exact` is not given on every region, so the true error is not measured.")
    singular = np.union1d(_unbounded_vertices(problem), jumps)
    return replace(problem, singular_vertices=singular, jump_vertices=jumps, defects=tuple(defects))


def _diffusion(material: Material, points: Array) -> Array:
    return finite_values([material.diffusion], points)[..., 0]


def _scattered(dim: int, simplices: int) -> Array:
    """Barycentric points that spread over a simplex, and lie on no symmetry line."""
    if dim == 0:
        return np.ones((1, 1))
    parts = int(np.clip((SAMPLES / simplices) ** (1 / dim), 1, 8))
    weights = np.sqrt([2, 3, 5, 7][: dim + 1])
    return weights / weights.sum() @ subdivision(dim, parts)


def _facet_samples(mesh: Mesh, facets: Indices) -> list[tuple[int, Indices, Array]]:
    """For each side, the cells whose facet it is, and points on those facets."""
    cells, sides = (array[facets] for array in mesh.facet_sides)
    points = mesh.place(mesh.facets[facets], _scattered(mesh.dim - 1, len(mesh)))
    return [(side, cells[sides == side], points[sides == side]) for side in np.unique(sides)]


def _check_uniqueness(mesh: Mesh, anchored: Array) -> None:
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


def _dirichlet_values(problem: Problem, facets: Indices, points: Array) -> Array:
    def sample(condition: Dirichlet | Robin, at: Array) -> Array:
        return finite_values([condition.value], at)[..., 0]

    return piecewise(sample, problem.conditions, problem.facet_conditions[facets], points)


def _dirichlet_jumps(problem: Problem) -> Indices:
    """The vertices at which, or on whose edges, the data of two facets differ."""
    mesh, facets = problem.mesh, problem.dirichlet_facets
    if not len(facets):
        return facets
    vertices = mesh.facets[facets]
    inner = _dirichlet_values(
        problem, facets, mesh.place(vertices, _scattered(mesh.dim - 1, len(mesh)))
    )
    values = _dirichlet_values(problem, facets, mesh.points[vertices])
    # One expression can jump too, as sign(x) does. Then its values from either side stay apart.
    towards = mesh.points[vertices].mean(axis=1, keepdims=True) - mesh.points[vertices]
    near, nearer = (
        _dirichlet_values(problem, facets, mesh.points[vertices] + step * towards)
        for step in (1e-3, 1e-7)
    )
    values = np.where(np.abs(nearer - values) > 0.9 * np.abs(near - values), nearer, values)
    high, low = np.full(len(mesh.points), -np.inf), np.full(len(mesh.points), np.inf)
    np.maximum.at(high, vertices, values)
    np.minimum.at(low, vertices, values)
    offset = np.abs(mesh.bounds).max() / mesh.extent
    slack = (1e-10 + 1e-14 * offset) * np.ptp(inner) + 1e-14 * np.abs(inner).max()
    return np.flatnonzero(high - low > slack + 1e-14 * _natural_scale(problem))


def _natural_scale(problem: Problem) -> float:
    """The size of the data's expressions inside the domain, which sets their rounding on it."""
    points = problem.mesh.centroids
    values = np.abs(
        [
            condition.value(points)
            for condition in problem.conditions
            if isinstance(condition, Dirichlet)
        ]
    )
    return 100 * float(np.median(np.nan_to_num(values, posinf=0), axis=1).max())


def _unbounded_vertices(problem: Problem) -> Indices:
    """Where the source, or the exact solution's gradient, has a pole."""
    mesh = problem.mesh
    cells = np.arange(len(mesh))
    corners = mesh.points[mesh.cells]
    poles = ~np.isfinite(problem.by_material(lambda it, at: it.source(at), corners, cells))
    for cell in np.flatnonzero(poles.any(axis=1))[:1000]:
        source = problem.materials[problem.cell_materials[cell]].source
        if source.text is not None:
            _check_square_integrable(source, corners[cell], poles[cell])
    return np.unique(mesh.cells[poles])


def _check_square_integrable(source: Function, corners: Array, poles: Array) -> None:
    """r^-a is square integrable across a face of codimension c if a < c / 2."""
    face = corners[poles].mean(axis=0)
    near, nearer = np.abs(source(face + np.outer([1e-4, 1e-6], corners.mean(axis=0) - face)))
    codimension = len(corners) - poles.sum()
    if codimension and nearer > near * 100 ** (0.49 * codimension):
        raise InputError(
            f"{source.key} is not finite at {describe_point(face)}, and grows too fast there to "
            "be square integrable. Smooth it, as in 1/sqrt(x^2 + 1e-6) for 1/x."
        )


def _check_exact(problem: Problem, points: Array) -> None:
    """Warns if `exact` does not solve the problem, since the true error would then mislead."""
    mesh = problem.mesh
    cells = np.arange(len(mesh))

    def state(material: Material, at: Array) -> Array:
        assert material.exact is not None
        flux = material.diffusion(at)[..., None] * material.exact.gradient(at)
        return np.concatenate([finite_values([material.exact], at), flux], axis=-1)

    def imbalance(it: Material, at: Array) -> Array:
        assert it.exact is not None
        if it.source.key.startswith("the source derived"):
            return np.zeros(at.shape[:-1])
        return it.source(at) - apply_operator(it.diffusion, it.advection, it.reaction, it.exact)(at)

    inside = problem.by_material(state, points, cells)
    u_scale = np.ptp(inside[..., 0]) + 1e-6 * np.abs(inside[..., 0]).max()
    flux_scale = np.abs(inside[..., 1:]).max()
    source_scale = np.abs(problem.coefficients(points, cells).source).max()
    gaps = {
        "the equation with the given source": (
            problem.by_material(imbalance, points, cells),
            source_scale + flux_scale / mesh.extent,
        )
    }
    # Approach each facet from within each of its cells.
    inner = _scattered(mesh.dim - 1, SAMPLES)[0] * (1 - 1e-9)
    near = mesh.place(
        mesh.cells, np.array([np.insert(inner, i, 1e-9) for i in range(mesh.dim + 1)])
    )
    traces = problem.by_material(state, near, cells)
    u, outflow = traces[..., 0], (traces[..., 1:] * mesh.normals).sum(axis=-1)
    held = mesh.facet_sides
    net = np.bincount(mesh.cell_facets.ravel(), outflow.ravel())
    gaps["continuity between regions"] = u - u[held][mesh.cell_facets], u_scale
    gaps["continuity of the flux"] = np.delete(net, mesh.boundary), flux_scale
    if len(facets := problem.dirichlet_facets):
        at = mesh.place(mesh.facets[facets], inner[None] / inner.sum())
        given = _dirichlet_values(problem, facets, at)[:, 0]
        gaps["the Dirichlet condition"] = given - u[held][facets], u_scale
    for side, holders, _ in _facet_samples(mesh, problem.natural_facets):
        it = problem.facet_coefficients(near[holders, side, None], holders, side)
        gap = it.source[:, 0] - it.reaction[:, 0] * u[holders, side] - outflow[holders, side]
        if np.abs(gap).max() > 1e-5 * np.abs(it.source).max():
            gaps["a Neumann or Robin condition"] = gap, flux_scale
    for name, (gap, scale) in gaps.items():
        if np.abs(gap).max(initial=0) > 1e-5 * scale:
            warn(
                f"problem.exact does not satisfy {name}, so the reported error is only the "
                "distance to that function. Check it, or leave the data to be derived from it."
            )
            return
