"""A flux tau that represents (r, v) + (j, v) as (tau, grad v), up to oscillation.

For each vertex a with hat function psi, tau_a is the broken Raviart-Thomas field on a's patch
that is nearest to -psi G, subject to (Ern and Vohralik)

    -div tau_a = Pi(psi r + G . grad psi)   in cells,      sum of tau_a . n = Pi(psi j)   on facets,

with no condition on Dirichlet facets. It exists because the residual vanishes on psi.

Each cell is condensed to its facets first: with multipliers lambda there, its outflow is
t0 - S lambda. A patch is then a small dense system for the facets that meet at its vertex.
"""

import atexit
from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.estimators.patches import Patches, in_parallel
from vpinn_lightning.fem.lagrange import orthonormal_basis
from vpinn_lightning.fem.quadrature import SIMPLICES, Block, Rule, chunks, gauss_rule
from vpinn_lightning.mesh.topology import Mesh

Volume = tuple[Block, Array, Array]
"""A block of cells with r and G."""


@dataclass(frozen=True)
class Reference:
    """The space RT_k, mapped to a cell by tau = J tau_ref / |K|, which keeps these moments."""

    degree: int
    element: Any
    outflow: Array
    """Moments of tau . n on each facet in turn, by basis function."""
    source: Array
    """Takes moments of -div tau to a field that has them."""
    solenoidal: Array
    """A basis of the fields with no divergence."""
    mass: Array
    """(d, d, basis, basis)."""

    @staticmethod
    @cache
    def of(dim: int, degree: int) -> "Reference":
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
        return Reference(
            degree, element, np.vstack(outflow), np.linalg.pinv(moments), solenoidal, mass
        )

    def sample(self, mesh: Mesh, flux: Array, block: Block) -> tuple[Array, Array]:
        """tau and its divergence."""
        values, divergence = _tabulate(self.element, block.barycentric)
        own = flux[block.cells] / mesh.volumes[block.cells, None]
        return np.tensordot(own, values, (1, 1)) @ mesh.jacobians[
            block.cells
        ].mT, own @ divergence.T


atexit.register(Reference.of.cache_clear)


def _tabulate(element: Any, barycentric: Array) -> tuple[Array, Array]:
    table = element.tabulate(1, np.ascontiguousarray(barycentric[:, 1:]))
    return table[0], np.einsum("aqia->qi", table[1:])


def equilibrate(
    mesh: Mesh,
    reference: Reference,
    volumes: list[Volume],
    jumps: Array,
    facet_rule: Rule,
    dirichlet: Indices,
    mu: Array,
) -> Array:
    """The coefficients of tau by cell. `jumps` is j by facet, and `mu` a mean by cell."""
    corners, size = mesh.dim + 1, len(reference.outflow)
    free = np.empty((len(mesh), reference.mass.shape[-1]))
    response = np.empty((len(mesh), reference.solenoidal.shape[1], size))
    outflow = np.empty((len(mesh), corners, size))

    def condense(volume: Volume) -> None:
        block, r, vector = volume
        for rows in chunks(np.arange(len(block.cells)), reference.mass[0, 0].size // 50 + 1):
            cells = block.cells[rows]
            fields, response[cells] = _condense(
                mesh, reference, block.rule, cells, r[rows], vector[rows], mu
            )
            free[cells], outflow[cells] = fields.sum(axis=1), fields @ reference.outflow.T

    in_parallel(condense, volumes)
    areas = mesh.facet_areas[mesh.facet_sides]
    tests = (
        orthonormal_basis(reference.degree, facet_rule.barycentric) * facet_rule.weights[:, None]
    )
    demand = (areas[:, None, None] * jumps[:, None] * facet_rule.barycentric.T) @ tests
    compliance = reference.outflow @ reference.solenoidal @ response
    multipliers = Patches(mesh, compliance, outflow, demand, dirichlet).solve()
    return free - (response @ multipliers[..., None])[..., 0] @ reference.solenoidal.T


def _condense(
    mesh: Mesh, reference: Reference, rule: Rule, cells: Indices, r: Array, vector: Array, mu: Array
) -> tuple[Array, Array]:
    """Each vertex's best field for lambda = 0, and how the solenoidal part answers to lambda."""
    jacobians, volumes = mesh.jacobians[cells], mesh.volumes[cells, None, None]
    hats = rule.barycentric.T
    weight = 1 / mu[cells, None, None]
    mass = np.tensordot(weight * jacobians.mT @ jacobians / volumes, reference.mass, 2)
    sources = hats * r[:, None] + mesh.barycentric_gradients[cells] @ vector.mT
    moments = (
        volumes * (sources * rule.weights) @ orthonormal_basis(reference.degree, rule.barycentric)
    )
    fields = moments @ reference.source.T

    values, _ = _tabulate(reference.element, rule.barycentric)
    pulled = weight * (vector @ jacobians) * rule.weights[:, None]
    forces = (
        np.tensordot(hats[..., None] * pulled[:, None], values, ([2, 3], [0, 2])) + fields @ mass
    )
    basis = reference.solenoidal
    outflow = np.broadcast_to(
        (reference.outflow @ basis).T, (len(cells), basis.shape[1], len(reference.outflow))
    )
    solved = np.linalg.solve(
        basis.T @ mass @ basis, np.concatenate([(forces @ basis).mT, outflow], axis=2)
    )
    return fields - solved[..., : mesh.dim + 1].mT @ basis.T, solved[..., mesh.dim + 1 :]
