"""A symmetric stress that is nearly in equilibrium with a functional, and the bound that it gives.

The functional is  R(w) = (f, w) + (g, w) - (S, grad w),  with g on the loaded boundary and a
symmetric S. Take any symmetric stress sigma on each cell, and any traction t on each edge that is g
where the boundary is loaded, and that balances f on each cell: its force and its moment. Then

    |R(w)| <= sum over the cells of
              (|sigma - S| + C |f + div sigma| + sum over the sides of C |t - sigma n|) |||w|||,

with the complementary energy as the first norm, and the constants of `korn.py`. Here sigma and t
are the polynomials that minimise the squares of those terms, with the last two penalised. The
stress is symmetric by construction, on curved cells too.

A stress is held as (p, d, s), and is [[p + d, s], [s, p - d]]. Its complementary energy is then
p^2 / (lambda + mu) + (d^2 + s^2) / mu.
"""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.elasticity.korn import RigidConstants
from vpinn_lightning.fem.dissection import dissection_blocks
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.forms import block_matrices
from vpinn_lightning.fem.lagrange import lagrange_basis, orthonormal_basis
from vpinn_lightning.fem.quadrature import Block, facet_blocks
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.solvers import BalancedFactors
from vpinn_lightning.fem.systems.spaces import BrokenSpace, MixedSpace, jets_on
from vpinn_lightning.policies.systems import ELASTICITY
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.systems.elasticity import rigid_motions
from vpinn_lightning.problem.systems.law import applied
from vpinn_lightning.problem.systems.system import System

TENSORS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], dtype=float)
"""The matrices that p, d and s multiply."""


class Loads(NamedTuple):
    """A functional at the points of one rule."""

    cells: Array
    """Its density (cells, q, 2, 3), which has f and then -S."""

    sides: Array
    """Its g (cells, 3, q, 2), which is zero off the boundary."""


class BodyRule:
    """The blocks of one form on a plane body, and on all the sides of its cells."""

    def __init__(self, form: SystemForm) -> None:
        self.form, mesh = form, form.system.mesh
        self.sides = list(facet_blocks(mesh, np.arange(len(mesh.facets)), form.facet_rule))
        at_rest = [np.zeros((*block.weights.shape, 2, 3)) for block in form.blocks]
        self.tangents = form.tangents(at_rest)
        self.compliances = np.empty((*self.zero().cells.shape[:2], 3))
        """What multiplies the squares of p, d and s."""
        for block, tangent in self.tangents[: len(form.cell_blocks)]:
            shear = tangent[0, 0][..., 2, 2]
            self.compliances[block.cells] = 1 / np.dstack(
                [tangent[0, 0][..., 1, 1] - shear, shear, shear]
            )

    def zero(self) -> Loads:
        """Return the functional that is zero."""
        count, points = len(self.form.system.mesh), self.form.blocks[0].weights.shape[1]
        on_sides = len(self.form.facet_rule.weights)
        return Loads(np.zeros((count, points, 2, 3)), np.zeros((count, 3, on_sides, 2)))

    def gathered(self, densities: Iterable[tuple[Block, Array]]) -> Loads:
        """Return the functional that has some densities, each on a block of this rule."""
        loads = self.zero()
        for block, density in densities:
            if block.is_on_facets:
                loads.sides[block.cells, block.side] += density[..., 0]
            else:
                loads.cells[block.cells] += density
        return loads

    def tested(self, space: MixedSpace, loads: Loads) -> Array:
        """Return a functional's value for each basis function."""
        total = sum(space.test(block, loads.cells[block.cells]) for block in self.form.cell_blocks)
        for block in self.sides:
            if (g := loads.sides[block.cells, block.side]).any():
                total += space.test(block, g[..., None] * [1, 0, 0])
        return np.asarray(total)

    def stresses(self, function: Field) -> Loads:
        """Return the functional a(function, .)."""
        in_cells = self.tangents[: len(self.form.cell_blocks)]
        return self.gathered(
            (block, applied(tangent, jets_on(function, block))) for block, tangent in in_cells
        )

    def energies(self, loads: Loads) -> Array:
        """Return the complementary energy on each cell of a functional's S."""
        energies = np.zeros(len(loads.cells))
        for block in self.form.cell_blocks:
            parts = _parts(loads.cells[block.cells, ..., 1:])
            energies[block.cells] = block.integrate(dot(self.compliances[block.cells], parts**2))
        return energies


def _parts(stresses: Array) -> Array:
    """Return (p, d, s) of symmetric matrices (..., 2, 2)."""
    return np.asarray(stresses.reshape(*stresses.shape[:-2], 4) @ TENSORS.reshape(3, 4).T / 2)


class Equilibrium(NamedTuple):
    """The coefficients of a stress (cells, 3, nodes) and of the tractions (facets, 2, modes)."""

    stress: Array
    tractions: Array


class Misfit(NamedTuple):
    """What such a pair leaves of a functional."""

    gaps: Array
    """Each cell's term of the bound."""

    of_stress: Array
    of_tractions: Array
    """Those are the gradients of the sum of squares, in each cell's own coefficients."""

    imbalances: Array
    """The force and the moment (cells, 3) that are left on each cell."""


class StressEquilibrator:
    """Finds that pair for any functional on one mesh, from one factorisation."""

    def __init__(
        self, system: System, degree: int, rule: BodyRule, constants: RigidConstants
    ) -> None:
        self.mesh, self.degree, self.constants = system.mesh, degree, constants
        mesh = self.mesh
        self._space = BrokenSpace(mesh, degree, np.arange(len(mesh)))
        is_inner = ~np.isin(np.arange(len(mesh.facets)), mesh.boundary)
        is_free = np.tile(is_inner[:, None], 2)
        for axis, component in enumerate(system.components):
            is_free[component.dirichlet_facets, axis] = True
        outwards = np.where(mesh.neighbours >= np.arange(len(mesh))[:, None], 1.0, -1.0)
        self._signs = outwards[..., None] * is_free[mesh.cell_facets]
        """What takes a facet's traction to that on each side (cells, 3, 2). It is 0 if given."""
        self._is_free = np.repeat(is_free[..., None], degree + 1, axis=2)
        numbers = np.where(
            self._is_free, self._is_free.cumsum().reshape(self._is_free.shape) - 1, -1
        )
        self._places = numbers[mesh.cell_facets].reshape(len(mesh), -1)

        # On a slender cell the constants are so large that they would swamp the energy's digits.
        heights = mesh.heights.min(axis=1)
        most = ELASTICITY.greatest_penalty * rule.compliances.max(axis=(1, 2)) * heights
        self._in_cells = np.minimum(ELASTICITY.penalty * constants.cells**2, most * heights)
        self._on_sides = np.minimum(ELASTICITY.penalty * constants.sides**2, most[:, None])

        stiffness, coupling, on_tractions, balances = self._cell_matrices(rule)
        self._whitening = np.linalg.inv(np.linalg.cholesky(stiffness))
        self._coupling = self._whitening @ coupling
        self._factors = self._factorized(
            on_tractions - self._coupling.mT @ self._coupling, balances
        )

    def settled(
        self, rule: BodyRule, loads: Loads, start: Equilibrium | None = None
    ) -> tuple[Equilibrium, Array, Array]:
        """Return the pair for a functional, its gaps, and the size on each cell of its steps.

        Each step corrects the rounding of the one before. With no `start`, only the last counts.
        """
        shape = len(self.mesh), 3, len(self._space.nodes)
        pair = start or Equilibrium(np.zeros(shape), np.zeros(self._is_free.shape))
        misfit, moved = self._misfit(rule, loads, pair), np.zeros(len(self.mesh))
        for _ in range(ELASTICITY.most_corrections):
            step = self._step(misfit)
            pair = Equilibrium(pair.stress + step.stress, pair.tractions + step.tractions)
            misfit, size = self._misfit(rule, loads, pair), self._size(rule, step)
            moved = size + moved * (start is not None)
            if np.linalg.norm(size) <= ELASTICITY.settled_step * np.linalg.norm(misfit.gaps):
                break
        return pair, misfit.gaps, moved

    def _on_side(self, block: Block) -> tuple[Array, Array, Array, Array]:
        """Return the stress's basis, the traction's, the map (n, q, 2, 3) to sigma n, and the
        rigid motions (n, q, 2, 3) on a block of sides."""
        normals = np.broadcast_to(np.asarray(block.normals), block.points.shape)
        return (
            lagrange_basis(self.degree, block.barycentric)[0],
            orthonormal_basis(self.degree, block.rule.barycentric),
            np.einsum("kij,nqj->nqik", TENSORS, normals),
            self._motions(block),
        )

    def _motions(self, block: Block) -> Array:
        offsets = block.points - self.mesh.centroids[block.cells, None]
        return rigid_motions(offsets / self.mesh.diameters[block.cells, None, None])

    def _cell_matrices(self, rule: BodyRule) -> tuple[Array, Array, Array, Array]:
        """Return each cell's Hessian in its three blocks, and the rows of its balance."""
        space, count, modes = self._space, len(self.mesh), self.degree + 1
        nodes = len(space.nodes)
        stiffness = np.zeros((count, 3, nodes, 3, nodes))
        coupling = np.zeros((count, 3, nodes, 3, 2, modes))
        balances = np.zeros((count, 3, 3, 2, modes))
        on_tractions = np.zeros((count, 3, 2, modes, 3, 2, modes))
        for block in rule.form.cell_blocks:
            penalties = self._in_cells[block.cells, None, None, None]
            for i, k in product(range(3), repeat=2):
                tangent = np.zeros((*block.weights.shape, 3, 3))
                tangent[..., 1:, 1:] = penalties * (TENSORS[i].T @ TENSORS[k])
                tangent[..., 0, 0] = rule.compliances[block.cells, :, i] * (i == k)
                stiffness[block.cells, i, :, k] = block_matrices(space, space, block, tangent)
        for block in rule.sides:
            cells, side, (basis, shapes, to_traction, motions) = (
                block.cells,
                block.side,
                self._on_side(block),
            )
            weights = self._on_sides[cells, side, None] * block.weights
            signs, weighted = self._signs[cells, side], weights[..., None, None] * to_traction
            stiffness[cells] += np.einsum(
                "nqik,qa,qb->niakb",
                weighted.mT @ to_traction,
                basis,
                basis,
                optimize=["einsum_path", (1, 2), (0, 1)],
            )
            coupling[cells, :, :, side] = -np.einsum(
                "nqci,qa,qj->niacj",
                weighted * signs[:, None, :, None],
                basis,
                shapes,
                optimize=["einsum_path", (1, 2), (0, 1)],
            )
            for axis in range(2):
                on_tractions[cells, side, axis, :, side, axis] = (
                    shapes.T * weights[:, None] @ shapes
                )
            balances[cells, :, side] = np.einsum(
                "nq,nqcr,qj->nrcj",
                block.weights,
                motions * signs[:, None, :, None],
                shapes,
                optimize=True,
            )
        return (
            stiffness.reshape(count, 3 * nodes, -1),
            coupling.reshape(count, 3 * nodes, -1),
            on_tractions.reshape(count, 6 * modes, -1),
            balances.reshape(count, 3, -1),
        )

    def _factorized(self, condensed: Array, balances: Array) -> BalancedFactors:
        """Return the factors in the free tractions, and then in a multiplier for each balance."""
        count, free = len(self.mesh), int(self._is_free.sum())
        places = np.hstack([self._places, free + np.arange(3 * count).reshape(count, 3)])
        local = np.block([[condensed, balances.mT], [balances, np.zeros((count, 3, 3))]])
        rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None])
        kept = (rows >= 0) & (columns >= 0) & (local != 0)
        size = free + 3 * count
        matrix = sparse.csr_array((local[kept], (rows[kept], columns[kept])), shape=(size, size))
        # A cell's multipliers come after all its tractions, so that their pivots are not zero.
        places = self._places % (free + 1)
        blocks = dissection_blocks(self.mesh.centroids, places, free + 1)
        blocks[free] = 0
        numbers = np.concatenate([blocks[:free], blocks[places].max(axis=1).repeat(3)])
        return BalancedFactors(matrix, np.argsort(numbers, kind="stable"))

    def _step(self, misfit: Misfit) -> Equilibrium:
        count, free = len(self.mesh), int(self._is_free.sum())
        alone = self._whitening @ misfit.of_stress.reshape(count, -1, 1)
        local = (self._coupling.mT @ alone)[..., 0] - misfit.of_tractions.reshape(count, -1)
        rhs = np.bincount(self._places.ravel() + 1, local.ravel(), free + 1)[1:]
        found = self._factors.solve(np.concatenate([rhs, -misfit.imbalances.ravel()]))
        tractions = np.zeros(self._is_free.shape)
        tractions[self._is_free] = found[:free]
        on_cells = tractions[self.mesh.cell_facets].reshape(count, -1, 1)
        stress = -self._whitening.mT @ (alone + self._coupling @ on_cells)
        return Equilibrium(stress.reshape(count, 3, -1), tractions)

    def _size(self, rule: BodyRule, step: Equilibrium) -> Array:
        """Return the norm of a stress on each cell."""
        sizes = np.zeros(len(self.mesh))
        for block in rule.form.cell_blocks:
            values = step.stress[block.cells] @ lagrange_basis(self.degree, block.barycentric)[0].T
            sizes[block.cells] = block.integrate(dot(rule.compliances[block.cells], values.mT**2))
        return np.sqrt(sizes)

    def _misfit(self, rule: BodyRule, loads: Loads, pair: Equilibrium) -> Misfit:
        space, count = self._space, len(self.mesh)
        gaps, imbalances = np.zeros(count), np.zeros((count, 3))
        of_stress = np.zeros(pair.stress.shape)
        of_tractions = np.zeros((count, 3, 2, self.degree + 1))
        for block in rule.form.cell_blocks:
            cells, density = block.cells, loads.cells[block.cells]
            parts = [space.sample_by_cell(pair.stress[cells, k], block) for k in range(3)]
            excess = np.dstack([part.value for part in parts]) + _parts(density[..., 1:])
            left = density[..., 0] + sum(
                p.gradient @ T for p, T in zip(parts, TENSORS, strict=True)
            )
            strains, constants = rule.compliances[cells] * excess, self.constants.cells[cells]
            gaps[cells] = np.sqrt(block.integrate(dot(strains, excess)))
            gaps[cells] += constants * np.sqrt(block.square(left))
            left *= self._in_cells[cells, None, None]
            for k, tensor in enumerate(TENSORS):
                of_stress[cells, k] = space.test_by_cell(block, strains[..., k], left @ tensor)
            forces = block.weights[..., None] * density[..., 0]
            imbalances[cells] = np.einsum("nqc,nqcr->nr", forces, self._motions(block))
        for block in rule.sides:
            cells, side, (basis, shapes, to_traction, motions) = (
                block.cells,
                block.side,
                self._on_side(block),
            )
            signs, constants = self._signs[cells, side, None], self.constants.sides[cells, side]
            chosen = signs * (pair.tractions[self.mesh.cell_facets[cells, side]] @ shapes.T).mT
            tractions = np.where(signs == 0, loads.sides[cells, side], chosen)
            left = tractions - np.einsum("nqck,nkq->nqc", to_traction, pair.stress[cells] @ basis.T)
            gaps[cells] += constants * np.sqrt(block.square(left))
            left *= (self._on_sides[cells, side, None] * block.weights)[..., None]
            of_stress[cells] -= np.einsum("nqc,nqck->nkq", left, to_traction) @ basis
            of_tractions[cells, side] = (signs * left).mT @ shapes
            imbalances[cells] += np.einsum(
                "nqc,nqcr->nr", block.weights[..., None] * tractions, motions
            )
        return Misfit(gaps, of_stress, of_tractions, imbalances)
