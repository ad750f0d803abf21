"""The corners and the edges at which the gradient of a system's solution is unbounded.

There a solution behaves as r^l Phi(theta) (Williams, 1952; Kondratiev, 1967). With the principal
part T of the law frozen in each cell, testing it with r^-l Psi(theta) gives

    integral of  (-l Psi e_r + Psi' e_theta) . T (l Phi e_r + Phi' e_theta)  d theta  =  0.

That is a quadratic eigenproblem in l, which finite elements in the angle solve. It serves any law,
any supports and any materials. Across an edge, e_r and e_theta lie in the plane across it.
"""

from itertools import product

import numpy as np

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.quadrature import place_rule
from vpinn_lightning.fem.systems.norms import SystemNorms
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies.outputs import OUTPUTS
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.singularities.edges import Wedge, find_ridges
from vpinn_lightning.problem.systems.law import Tangent
from vpinn_lightning.problem.systems.system import System


def singular_ridges(system: System) -> tuple[Indices, Array]:
    """Return the singular vertices (k, 1) of a plane mesh or edges (k, 2) of a solid, and each
    l."""
    if "ridges" not in system.remembered:
        mesh, ridges = system.mesh, _candidates(system)
        centres = place_rule(mesh, np.arange(len(mesh)), gauss_rule(mesh.dim, 1))
        norms = SystemNorms.of(system)
        energy = norms.energy(centres)
        groups = np.unique(norms.groups[~np.array(system.is_constraint)])
        exponents = np.full(len(ridges), np.inf)
        for row, ridge in enumerate(ridges):
            if (wedge := Wedge.about(mesh, ridge)) is not None:
                members = (np.flatnonzero(norms.groups == group) for group in groups)
                exponents[row] = min(_exponent(system, wedge, energy, each) for each in members)
        is_singular = exponents < SYSTEMS.singular_exponent
        system.remembered["ridges"] = ridges[is_singular], exponents[is_singular]
    return system.remembered["ridges"]


def is_singular_at(system: System, point: Array) -> bool:
    """Return whether a point lies on one of those, or where the Dirichlet data jump."""
    mesh, ridges = system.mesh, singular_ridges(system)[0]
    jumps = [*system.jump_vertices, *system.rounded_jumps]
    starts, ends = (mesh.points[[*ridges[:, end], *jumps]] for end in (0, -1))
    lengths = ((ends - starts) ** 2).sum(axis=1).clip(np.finfo(float).tiny)
    shares = (dot(point - starts, ends - starts) / lengths).clip(0, 1)
    gaps = np.linalg.norm(starts + shares[:, None] * (ends - starts) - point, axis=1)
    return bool((gaps <= OUTPUTS.same_point * mesh.extent).any())


def _candidates(system: System) -> Indices:
    """Return where the boundary or an interface turns, forks or changes its condition."""
    mesh = system.mesh
    held = [
        each for each, skip in zip(system.components, system.is_constraint, strict=True) if not skip
    ]
    found = np.empty((0, max(mesh.dim - 1, 1)), dtype=np.int64)
    if mesh.dim == 3:
        found = np.unique(np.vstack([found, *map(find_ridges, held)]), axis=0)
    elif mesh.dim == 2:
        facets = np.setdiff1d(np.union1d(mesh.boundary, system.interfaces), mesh.twin_facets)
        starts, ends = mesh.facets[facets].ravel(), mesh.facets[facets][:, ::-1].ravel()
        tangents, size = mesh.tangents(starts, ends), len(mesh.points)
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        counts = np.bincount(starts, minlength=size)
        is_corner = np.linalg.norm(scatter_sum(starts, tangents, size), axis=1) > SYSTEMS.least_turn
        for each in held:
            is_corner |= (
                np.bincount(mesh.facets[each.dirichlet_facets].ravel(), minlength=size) == 1
            )
        is_corner = ((counts > 2) | ((counts == 2) & is_corner)) & ~mesh.is_on_axis
        found = np.flatnonzero(is_corner)[:, None]
    return found if len(found) <= SYSTEMS.most_corners else found[:0]


def _exponent(system: System, wedge: Wedge, energy: Tangent, members: Indices) -> float:
    """Return the least positive real part of l for one group of unknowns."""
    degree, count = SYSTEMS.angular_degree, len(members)
    space = LagrangeSpace(
        Mesh(wedge.angles[:, None], np.arange(len(wedge.cells))[:, None] + [0, 1]), degree
    )
    block = place_rule(space.mesh, np.arange(len(wedge.cells)), gauss_rule(1, 2 * degree + 4))
    theta, zero = block.points[..., 0], np.zeros(energy[members[0], members[0]].shape)
    polar = np.stack([[np.cos(theta), np.sin(theta)], [-np.sin(theta), np.cos(theta)]])
    frames = np.einsum("abnq,bd->nqad", polar, wedge.plane)
    tensors = np.array(
        [[energy.get((i, k), zero)[wedge.cells, 0, 1:, 1:] for k in members] for i in members]
    )
    basis = space.basis(block)  # The value goes with e_r, and the derivative with e_theta.
    local = np.einsum(
        "nq,nqja,nqad,ikndf,nqbf,nqlb->abnjilk",
        *(block.weights, basis, frames, tensors / np.abs(tensors).max(), frames, basis),
        optimize=True,
    )

    nodes = (
        space.dofs if len(wedge.sides) else np.where(space.dofs == len(wedge.cells), 0, space.dofs)
    )
    dofs = (nodes[..., None] * count + np.arange(count)).reshape(len(nodes), -1)
    matrices = np.zeros((2, 2, space.size * count, space.size * count))
    for cell, places in enumerate(dofs):
        rows, columns = np.meshgrid(places, places, indexing="ij")
        for a, b in product(range(2), repeat=2):
            np.add.at(matrices[a, b], (rows, columns), local[a, b, cell].reshape(rows.shape))
    is_free = np.isin(np.arange(space.size * count), dofs)
    for node, facet in zip((0, len(wedge.cells)), wedge.sides, strict=False):
        for place, unknown in enumerate(members):
            is_free[node * count + place] = facet not in system.components[unknown].dirichlet_facets

    (mass, mixed), (other, stiffness) = matrices[:, :, is_free][..., is_free]
    size = len(mass)
    lower = np.linalg.solve(mass, np.hstack([stiffness, other - mixed]))
    parts = np.linalg.eigvals(np.vstack([np.eye(size, 2 * size, size), lower])).real
    return float(parts[parts > 1 - SYSTEMS.singular_exponent].min(initial=np.inf))
