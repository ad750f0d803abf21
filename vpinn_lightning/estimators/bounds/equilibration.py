"""A flux tau that represents (r, v) + (j, v) as (tau, grad v), up to oscillation.

For each vertex a with hat function psi, tau_a is the broken Raviart-Thomas field on a's patch
that is nearest to -psi G, subject to (Ern and Vohralik, 2015)

    -div tau_a = Pi(psi r + G . grad psi)   in cells,      sum of tau_a . n = Pi(psi j)   on facets,

with no condition on Dirichlet facets. It exists because the residual vanishes on psi.

Each cell is condensed to its facets first: with multipliers lambda there, its outflow is
t0 - S lambda. A patch is then a small dense system for the facets that meet at its vertex.

In a body of revolution, the divergence and the projections Pi are those of its own measure, and no
flux crosses the axis.
"""

import atexit
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.estimators.bounds.patches import (
    Patches,
    matrix_batches,
    multipliers_of_whole_mesh,
)
from vpinn_lightning.estimators.residual_functional import CellResidual, Functional
from vpinn_lightning.fem.lagrange import orthonormal_basis
from vpinn_lightning.fem.quadrature import Block, facet_weights
from vpinn_lightning.mesh.gauss_rules import SIMPLICES, Rule, gauss_rule
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CERTIFICATE
from vpinn_lightning.threads import in_parallel


@dataclass(frozen=True)
class RaviartThomas:
    """The reference element RT_k. Piola's map tau = J tau_ref / |K| keeps its moments on a cell."""

    degree: int
    element: Any
    outflow: Array
    """The moments of tau . n on each facet in turn, with a column for each basis function."""
    source: Array
    """The matrix that takes moments of -div tau to a field that has them."""
    solenoidal: Array
    """A basis of the fields with no divergence."""
    mass: Array
    """The mass matrix of each pair of components, (d, d, basis, basis)."""

    @staticmethod
    @cache
    def of(dim: int, degree: int) -> "RaviartThomas":
        """Return the element whose divergence and normal traces have this degree."""
        family = basix.ElementFamily.P if dim == 1 else basix.ElementFamily.RT
        element = basix.create_element(
            family, SIMPLICES[dim], degree + 1, basix.LagrangeVariant.legendre, discontinuous=True
        )
        rule, facet = gauss_rule(dim, 2 * degree + 2), gauss_rule(dim - 1, 2 * degree)
        values, divergence = _tabulate(element, rule.barycentric)
        moments = -(orthonormal_basis(degree, rule.barycentric).T * rule.weights) @ divergence
        normals = -dim * np.vstack([-np.ones(dim), np.eye(dim)])
        on_facet = orthonormal_basis(degree, facet.barycentric).T * facet.weights
        outflow = [
            on_facet
            @ (_tabulate(element, np.insert(facet.barycentric, side, 0, axis=1))[0] @ normal)
            for side, normal in enumerate(normals)
        ]
        solenoidal = np.linalg.svd(moments)[2][len(moments) :].T
        mass = np.einsum("q,qia,qjb->abij", rule.weights, values, values, optimize=True)
        return RaviartThomas(
            degree, element, np.vstack(outflow), np.linalg.pinv(moments), solenoidal, mass
        )

    def sample(self, mesh: Mesh, flux: Array, block: Block) -> tuple[Array, Array]:
        """Return tau and its divergence on a block, from its coefficients `flux` by cell."""
        values, divergence = _tabulate(self.element, block.barycentric)
        on_block = flux[block.cells] / mesh.volumes[block.cells, None]
        reference_values = np.tensordot(on_block, values, (1, 1))
        tau = reference_values @ mesh.jacobians[block.cells].mT
        return tau, on_block @ divergence.T + mesh.radial_divergence(tau[..., 0], block.points)


atexit.register(RaviartThomas.of.cache_clear)


def _tabulate(element: Any, barycentric: Array) -> tuple[Array, Array]:
    table = element.tabulate(1, np.ascontiguousarray(barycentric[:, 1:]))
    return table[0], np.einsum("aqia->qi", table[1:])


def equilibrate(
    mesh: Mesh,
    reference: RaviartThomas,
    functionals: Sequence[Functional],
    facet_rule: Rule,
    dirichlet: Indices,
    resistivity: Array,
) -> Array:
    """Return the coefficients (functionals, cells, basis) of each equilibrated flux tau.

    The functionals are sampled on the same blocks, and at the points of `facet_rule`. They share
    all the matrices, so a further one costs little. The distance to -psi G is weighted by the
    `resistivity`, which is the inverse (d, d) of mu on each cell.
    """
    count, corners, size = len(functionals), mesh.dim + 1, len(reference.outflow)
    unconstrained = np.empty((len(mesh), count, reference.mass.shape[-1]))
    response = np.empty((len(mesh), reference.mass.shape[-1], size))
    outflow = np.empty((len(mesh), corners, size, count))

    def condense(parts: Sequence[CellResidual]) -> None:
        block = parts[0].block
        for rows in matrix_batches(np.arange(len(block.cells)), reference.mass.shape[-1]):
            cells = block.cells[rows]
            r = np.stack([part.scalar[rows] for part in parts], axis=1)
            vector = np.stack([part.vector[rows] for part in parts], axis=1)
            fields, response[cells] = _condense(
                mesh, reference, block.rule, cells, r, vector, resistivity[cells]
            )
            unconstrained[cells] = fields.sum(axis=2)
            outflow[cells] = np.moveaxis(fields @ reference.outflow.T, 1, -1)

    in_parallel(condense, zip(*(functional.cells for functional in functionals), strict=True))
    demand = _demand(
        mesh, reference.degree, facet_rule, [functional.facets for functional in functionals]
    )
    system = mesh, reference.outflow @ response, outflow, demand, dirichlet
    is_affordable = demand[:, 0, :, 0].size <= CERTIFICATE.most_multipliers[mesh.dim]
    if is_affordable and mesh.aspect_ratios.max() > CERTIFICATE.greatest_aspect:
        multipliers = multipliers_of_whole_mesh(*system)
    else:
        multipliers = Patches(*system).solve()
    return np.moveaxis(unconstrained - (response @ multipliers).mT, 1, 0)


def _demand(mesh: Mesh, degree: int, rule: Rule, jumps: list[Array]) -> Array:
    """Return the moments of Pi(psi j), as (facets, vertices of each, modes, functionals)."""
    basis, weights = orthonormal_basis(degree, rule.barycentric), facet_weights(mesh, rule)
    loads = np.stack(jumps, axis=-1) * weights[..., None]
    moments = (rule.barycentric.T[:, None] * basis.T) @ loads[:, None]
    if not mesh.is_revolved:
        return moments
    grams = basis.T * weights[:, None] @ basis / mesh.facet_areas[mesh.facet_sides][:, None, None]
    grams[mesh.axis_facets] = np.eye(basis.shape[1])
    return np.linalg.solve(grams[:, None], moments)


def _revolved_divergence(
    mesh: Mesh, reference: RaviartThomas, rule: Rule, cells: Indices
) -> tuple[Array, Array]:
    """Return `source` and `solenoidal` of the reference element, for each cell of a revolved mesh.

    The divergence is then that of x^m tau, and its moments are over x^m at the centroid.
    """
    values, divergence = _tabulate(reference.element, rule.barycentric)
    radii = mesh.points[mesh.cells[cells], 0] @ rule.barycentric.T
    radial = np.moveaxis(values @ mesh.jacobians[cells, 0].T, -1, 0)
    tests = orthonormal_basis(reference.degree, rule.barycentric).T * rule.weights
    power = mesh.radial_power
    weighted = (radii[..., None] * divergence + power * radial) * radii[..., None] ** (power - 1)
    moments = -tests @ weighted / mesh.centroids[cells, :1, None] ** power
    q, r = np.linalg.qr(moments.mT, mode="complete")
    count = len(tests)
    return np.linalg.solve(r[:, :count], q[..., :count].mT).mT, q[..., count:]


def _condense(
    mesh: Mesh,
    reference: RaviartThomas,
    rule: Rule,
    cells: Indices,
    r: Array,
    vector: Array,
    resistivity: Array,
) -> tuple[Array, Array]:
    """Solve each cell's part of the patch problems, with the facets' multipliers left open.

    `r` is (n, functionals, q), and `vector` has one more axis. Return each vertex's best field for
    lambda = 0, as (n, functionals, d + 1, basis), and the matrix by which lambda changes it.
    A field with the right divergence is known, so only its solenoidal part is unknown.
    """
    jacobians, volumes = mesh.jacobians[cells], mesh.volumes[cells, None, None]
    hats, count = rule.barycentric.T, r.shape[1] * (mesh.dim + 1)
    pull_back = resistivity @ jacobians * mesh.density(mesh.centroids[cells])[:, None, None]
    # Across a very thin cell a flux would cost less than the rounding of the cost along it.
    floor = np.einsum("nij,nij->n", jacobians, pull_back) / CERTIFICATE.most_anisotropic_metric
    pull_back += floor[:, None, None] * mesh.barycentric_gradients[cells, 1:].mT
    mass = np.tensordot(jacobians.mT @ pull_back / volumes, reference.mass, 2)

    sources = hats * r[:, :, None] + mesh.barycentric_gradients[cells, None] @ vector.mT
    sources = volumes * sources.reshape(len(cells), count, -1) * rule.weights
    source, basis = reference.source, reference.solenoidal
    if mesh.is_revolved:
        source, basis = _revolved_divergence(mesh, reference, rule, cells)
        radii = mesh.points[mesh.cells[cells], 0] @ hats / mesh.centroids[cells, :1]
        sources *= radii[:, None] ** mesh.radial_power
    fields = sources @ orthonormal_basis(reference.degree, rule.barycentric) @ source.mT

    values, _ = _tabulate(reference.element, rule.barycentric)
    pulled = vector @ pull_back[:, None] * rule.weights[:, None]
    forces = np.tensordot(hats[..., None] * pulled[:, :, None], values, ([3, 4], [0, 2]))
    forces = forces.reshape(fields.shape) + fields @ mass
    outflow = np.broadcast_to(
        (reference.outflow @ basis).mT, (len(cells), basis.shape[-1], len(reference.outflow))
    )
    solved = basis @ np.linalg.solve(
        basis.mT @ mass @ basis, np.concatenate([(forces @ basis).mT, outflow], axis=2)
    )
    fields -= solved[..., :count].mT
    return fields.reshape(*r.shape[:2], mesh.dim + 1, -1), solved[..., count:]
