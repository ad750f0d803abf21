"""A residual on a periodic mesh, as one with no seams.

A test function is periodic, so adding a flux lambda to j on one side of a seam and taking it from
the other leaves the residual as it is. With a good lambda, each side can then be equilibrated
alone, as if it had Neumann data. That lambda is the mean of the two sides' own fluxes, plus the
least piecewise linear function that makes the residual vanish on each side's own hat functions.
"""

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.residual_functional import Functional
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, orthonormal_basis
from vpinn_lightning.fem.operators import factorize_reduced
from vpinn_lightning.fem.projection import project
from vpinn_lightning.fem.quadrature import facet_weights
from vpinn_lightning.mesh.gauss_rules import Rule
from vpinn_lightning.mesh.seams import vertex_orbits
from vpinn_lightning.mesh.topology import Mesh


def across_seams(mesh: Mesh, degree: int, rule: Rule, values: Array) -> Array:
    """Swap values (m, 2, q) on the `twin_facets`, each projected and taken at its twin's points."""
    coefficients = project(degree, rule, values)[0]
    vertices, swapped = mesh.twin_vertices, np.empty_like(values)
    for side in (0, 1):
        by_own_order = np.take_along_axis(
            vertices[:, 1 - side], vertices[:, side].argsort(axis=1), 1
        )
        orders = by_own_order.argsort(axis=1)
        for order in np.unique(orders, axis=0):
            rows = (orders == order).all(axis=1)
            basis = orthonormal_basis(degree, rule.barycentric[:, order])
            swapped[rows, side] = coefficients[rows, 1 - side] @ basis.T
    return swapped


def balanced_across_seams(
    form: WeakForm, degree: int, residual: Functional, mu: Array
) -> Functional:
    """Return a residual that vanishes on the periodic P1 functions as one that does on all.

    `mu` is the size of the diffusion on each cell.
    """
    mesh, rule, twins = form.problem.mesh, form.facet_rule, form.problem.mesh.twin_facets
    beside = mu[mesh.facet_sides[0][twins]]
    wanted = -_normal_traces(mesh, degree, rule, residual) - residual.facets[twins]
    wanted -= project(degree, rule, wanted)[1]
    wanted *= (beside[:, ::-1] / beside.sum(axis=1, keepdims=True))[..., None]
    jumps = residual.facets.copy()
    jumps[twins] += wanted - across_seams(mesh, degree, rule, wanted)

    weights, p1 = facet_weights(mesh, rule), LagrangeSpace(mesh, 1)
    on_hats = np.bincount(mesh.facets.ravel(), ((weights * jumps) @ rule.barycentric).ravel())
    for block, scalar, vector, *_ in residual.cells:
        on_hats += p1.test(block, scalar, vector)
    conductances = (
        beside.prod(axis=1) / beside.sum(axis=1) / mesh.heights[mesh.facet_sides][twins[:, 0]]
    )
    nodal = _least_linear_flux(form, conductances, weights[twins[:, 0]], on_hats)
    linear = np.stack([nodal @ rule.barycentric.T, np.zeros(weights[twins[:, 0]].shape)], axis=1)
    jumps[twins] += linear - across_seams(mesh, 1, rule, linear)
    return residual._replace(facets=jumps)


def _normal_traces(mesh: Mesh, degree: int, rule: Rule, residual: Functional) -> Array:
    """Return G . n on the `twin_facets`, from G's projection on polynomials in each cell."""
    cells, sides = (array[mesh.twin_facets] for array in mesh.facet_sides)
    traces = np.zeros((*cells.shape, len(rule.weights)))
    rows = np.full(len(mesh), -1)
    for block, _, vector, *_ in residual.cells:
        rows[:], rows[block.cells] = -1, np.arange(len(block.cells))
        for side in range(mesh.dim + 1):
            if (chosen := (rows[cells] >= 0) & (sides == side)).any():
                normal = (vector[rows[cells[chosen]]] @ mesh.normals[cells[chosen], side, :, None])[
                    ..., 0
                ]
                basis = orthonormal_basis(degree, np.insert(rule.barycentric, side, 0, axis=1))
                traces[chosen] = project(degree, block.rule, normal)[0] @ basis.T
    return traces


def _least_linear_flux(
    form: WeakForm, conductances: Array, weights: Array, on_hats: Array
) -> Array:
    """Return the flux at each vertex of each seam's first side that cancels `on_hats` there.

    The least one is a conductance times the difference of a potential across the seam.
    """
    problem, mesh, hats = form.problem, form.problem.mesh, form.facet_rule.barycentric
    first, second = mesh.twin_vertices.swapaxes(0, 1)
    first, second = np.sort(first, axis=1), np.take_along_axis(second, first.argsort(axis=1), 1)
    select = sparse.eye_array(len(mesh.points), format="csr")
    difference = select[first.ravel()] - select[second.ravel()]
    masses = sparse.block_diag(list((conductances[:, None] * weights)[:, None] * hats.T @ hats))

    orbit, held = vertex_orbits(mesh), np.unique(mesh.facets[problem.dirichlet_facets])
    is_free = mesh.is_on_seam & ((orbit != np.arange(len(orbit))) | np.isin(orbit, orbit[held]))
    is_free[held] = False
    difference = difference[:, is_free]
    potential = factorize_reduced(sparse.csr_array(difference.T @ masses @ difference))(
        -on_hats[is_free]
    )
    return np.asarray(conductances[:, None] * (difference @ potential).reshape(first.shape))
