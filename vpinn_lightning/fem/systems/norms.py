"""The norms in which the unknowns of a system are compared, whatever their units are.

Each unknown has the energy norm of its own equation, linearised at a rough solution, or the L2 norm
if it has a constraint. Unknowns whose fluxes are coupled symmetrically, as in elasticity, form a
*group* with one energy. The loss, eta and the estimate divide each group's part by that group's
size, and multiply it by the size of the first. So they are in the units of that one's energy norm.

An unknown that vanishes, as a cross flow does in a channel, has no size of its own. So a size is
never less than a share of what the other unknowns' terms in its equation could give it.
"""

from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from vpinn_lightning.arrays import Array, Indices, Mask, scatter_sum
from vpinn_lightning.errors import UnsolvedError
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.galerkin import GalerkinSystem
from vpinn_lightning.fem.systems.spaces import jets_on
from vpinn_lightning.mesh.seams import glued_components
from vpinn_lightning.policies.checks import CHECKS
from vpinn_lightning.policies.inputs import INPUTS
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.systems.law import Tangent, applied
from vpinn_lightning.problem.systems.system import System


class SystemNorms:
    """The rough solution of a system on its mesh, and the norms and the sizes that it gives."""

    def __init__(self, system: System) -> None:
        self.system, self._is_constraint = system, np.array(system.is_constraint)
        self.rough, self.floats, form, imbalances = self._solved()
        self._measure(form)
        self._check_balance(imbalances)

    def _measure(self, form: SystemForm) -> None:
        """Take the groups, the diffusions and the sizes from the rough solution."""
        system, (jets, tangents) = self.system, self._linearized(form)
        in_cells = [term for term in tangents if not term[0].is_on_facets]

        self.groups = _symmetric_groups(in_cells, self._is_constraint, system.mesh.dim)
        self.diffusions = self._mean_diffusions(in_cells)
        """Each unknown's mean diffusion on each material, (m, materials)."""
        energies = [(block, self._energy(block, tangent)) for block, tangent in tangents]
        self._is_loose = self._loose_cells(energies)
        self.sizes, self.residual_sizes, self.variations = self._sizes(
            form, jets, in_cells, energies
        )
        """Each unknown's norm, the dual norm of its equation's terms, and how much it varies."""

    def _solved(self) -> tuple[Any, Mask, SystemForm, Array]:
        """Return the rough solution, the unknowns that float, its form and its imbalances."""
        equations = GalerkinSystem(self.system, SYSTEMS.rough_degree[self.system.mesh.dim])
        rough, solver = equations.solve()
        imbalances = solver.solve_with_imbalances(equations.residual(rough.coefficients))[1]
        return rough, equations.floats, equations.form, imbalances

    def _linearized(self, form: SystemForm) -> tuple[list[Array], list[tuple[Block, Tangent]]]:
        """Return the rough solution's jets on a form's blocks, and the tangents there."""
        jets = form.sample(self.rough)
        return jets, form.tangents(jets)

    def _tangent(self, block: Block) -> Tangent:
        """Return the tangent at the rough solution, on a block of the mesh."""
        return self.system.law_on(block).tangent(jets_on(self.rough, block))

    @classmethod
    def of(cls, system: System) -> Self:
        """Return those of a system, which are computed only once on each mesh."""
        if "norms" not in system.remembered:
            system.remembered["norms"] = cls(system)
        return cast(Self, system.remembered["norms"])

    @property
    def row_weights(self) -> Array:
        """The factor of each equation's residual in the loss."""
        return self.unit / self._by_group(self.residual_sizes)

    @property
    def weights(self) -> Array:
        """The factor of each unknown's error in the whole error."""
        return self.unit / self._by_group(self.sizes)

    @property
    def unit(self) -> float:
        """The size of the first group that has a diffusion."""
        return float(self._by_group(self.sizes)[self._is_constraint.argmin()])

    def energy(self, block: Block) -> Tangent:
        """Return the tangent of the unknowns' energy products on a block, with no weights."""
        return self._energy(block, self._tangent(block))

    def weighted(self, energy: Tangent) -> Tangent:
        """Return such a tangent with the unknowns' weights, which gives the whole error."""
        return {pair: self.weights[pair[0]] ** 2 * each for pair, each in energy.items()}

    def test_energy(self, block: Block) -> Tangent:
        """Return the tangent of the test functions' norm, whose dual has the rows' weights in it.

        It is definite. As for one equation, the rate at which a strong flow passes joins it.
        """
        tangent = self._tangent(block)
        energy, length = self._energy(block, tangent), self.system.mesh.extent
        for k in () if block.is_on_facets else np.flatnonzero(~self._is_constraint).tolist():
            mu = mean_diffusion(energy[k, k])
            speed = np.linalg.norm(tangent[k, k][..., 0, 1:], axis=-1) if (k, k) in tangent else 0
            rate = (speed / length - INPUTS.least_peclet * mu / length**2).clip(0)
            energy[k, k][..., 0, 0] += rate + self._is_loose[k, block.cells, None] * mu / length**2
        return {pair: each / self.row_weights[pair[0]] ** 2 for pair, each in energy.items()}

    def _energy(self, block: Block, tangent: Tangent) -> Tangent:
        size = 1 + self.system.mesh.dim
        energy = {
            (k, k): np.zeros((*block.weights.shape, size, size)) for k in range(len(self.groups))
        }
        for (i, k), matrices in tangent.items():
            if self.groups[i] == self.groups[k] and not self._is_constraint[i]:
                part = energy.setdefault((i, k), np.zeros(energy[i, i].shape))
                part[..., 1:, 1:] = matrices[..., 1:size, 1:size]
                part[..., 0, 0] = np.abs(matrices[..., 0, 0]) * (i == k)
        for k in () if block.is_on_facets else range(len(self.groups)):
            if self._is_constraint[k]:
                energy[k, k][..., 0, 0] = 1
            elif (self.groups == self.groups[k]).sum() == 1:
                least = self.diffusions[k, self.system.cell_materials[block.cells], None, None]
                energy[k, k][..., 1:, 1:] = _definite(
                    energy[k, k][..., 1:, 1:], SYSTEMS.least_diffusion_share * least
                )
        return energy

    def _by_group(self, sizes: Array) -> Array:
        return np.asarray(np.sqrt(np.bincount(self.groups, sizes**2))[self.groups])

    def _mean_diffusions(self, tangents: Sequence[tuple[Block, Tangent]]) -> Array:
        system, mesh = self.system, self.system.mesh
        integrals = np.zeros((len(self.groups), len(mesh)))
        for block, tangent in tangents:
            for k in range(len(self.groups)):
                if (k, k) in tangent:
                    np.add.at(
                        integrals[k],
                        block.cells,
                        block.integrate(np.abs(mean_diffusion(tangent[k, k]))),
                    )
        means = scatter_sum(system.cell_materials, integrals.T, len(system.materials)).T
        means /= np.bincount(system.cell_materials, mesh.measures)
        means = np.where(means > 0, means, means.max(axis=1, keepdims=True))
        return np.where(self._is_constraint[:, None], mesh.extent**2, np.where(means > 0, means, 1))

    def _loose_cells(self, energies: Sequence[tuple[Block, Tangent]]) -> Mask:
        """Return on which cells (m, n) a constant has no energy, as nothing holds their part."""
        mesh, parts, loose = self.system.mesh, glued_components(self.system.mesh), []
        for k, component in enumerate(self.system.components):
            holds = np.zeros(len(mesh))
            for block, energy in energies:
                np.add.at(holds, block.cells, block.integrate(energy[k, k][..., 0, 0]))
            holds[mesh.facet_sides[0][component.dirichlet_facets]] = np.inf
            scales = self.diffusions[k, self.system.cell_materials] * mesh.measures / mesh.extent**2
            loose.append(
                np.bincount(parts, holds) < SYSTEMS.least_hold * np.bincount(parts, scales)
            )
        return np.array(loose)[:, parts]

    def _sizes(
        self,
        form: SystemForm,
        jets: Sequence[Array],
        tangents: Sequence[tuple[Block, Tangent]],
        energies: Sequence[tuple[Block, Tangent]],
    ) -> tuple[Array, Array, Array]:
        mesh, is_constraint, share = self.system.mesh, self._is_constraint, SYSTEMS.least_share
        volume, length, means = mesh.measures.sum(), mesh.extent, form.means(jets)
        squares, spreads = np.zeros((2, len(means)))
        for (block, energy), each in zip(energies, jets, strict=True):
            squares += own_energies(block, energy, each).sum(axis=0)
            if not block.is_on_facets:
                spreads += np.einsum("nq,nqm->m", block.weights, (each[..., 0] - means) ** 2)
        # The norm of an unknown that varies by 1 over the domain.
        per_variation = (
            np.sqrt(self.diffusions[:, self.system.cell_materials] @ mesh.measures) / length
        )
        sizes = np.maximum(np.sqrt(squares), SYSTEMS.least_scale * np.abs(means) * per_variation)

        deviations = [
            np.stack(
                [np.abs(each[..., 0] - means), np.linalg.norm(each[..., 1:], axis=-1)], axis=-1
            )
            for each in jets
        ]
        terms = self._dual_sizes(tangents, energies, deviations)
        by_one = [np.broadcast_to([1, 1 / length], each.shape) for each in deviations]
        effects = self._dual_sizes(tangents, energies, by_one) / per_variation
        of_others = terms.sum(axis=1) - terms.diagonal()
        of_constraints = of_others + effects.diagonal() * sizes
        of_equations = np.maximum(sizes, share * of_others)
        # One that is rounding alone may still be tied to the others by a constraint.
        tied = _least_felt(of_constraints * is_constraint, effects)
        of_equations = np.where(
            of_equations < CHECKS.negligible_datum * tied, share * tied, of_equations
        )
        residual_sizes = np.where(is_constraint, of_constraints, of_equations)
        # The share is not taken twice, of the size of an unknown that vanishes itself.
        is_lent = ~is_constraint & (of_equations > sizes)
        lent = np.minimum(of_equations / share, np.maximum(of_others, tied))
        least = _least_felt(np.where(is_lent, lent, residual_sizes), effects)
        sizes = np.where(is_constraint, np.maximum(sizes, share * least), of_equations)
        sizes, residual_sizes = (
            np.where(each > 0, each, per_variation) for each in (sizes, residual_sizes)
        )
        variations = np.maximum(np.sqrt(spreads / volume), share * sizes / per_variation)
        return sizes, residual_sizes, variations

    def _dual_sizes(
        self,
        tangents: Sequence[tuple[Block, Tangent]],
        energies: Sequence[tuple[Block, Tangent]],
        magnitudes: Sequence[Array],
    ) -> Array:
        """Return about the dual norm (equation, unknown) of the terms, if none of them cancel.

        The `magnitudes` (n, q, m, 2) on each block are of each unknown's value and of its gradient.
        """
        mesh, squares = self.system.mesh, np.zeros((len(self.groups),) * 2)
        areas = [
            mesh.facet_areas[mesh.facet_sides][each.dirichlet_facets].sum()
            for each in self.system.components
        ]
        widths = [
            min(mesh.extent, 2 * mesh.volumes.sum() / (area or np.finfo(float).eps))
            for area in areas
        ]
        for (block, tangent), (_, energy), sizes in zip(
            tangents, energies, magnitudes, strict=False
        ):
            for (i, k), matrices in tangent.items():
                rows = np.abs(matrices[..., 0]) * sizes[:, :, k, :1]
                rows += np.linalg.norm(matrices[..., 1:], axis=-1) * sizes[:, :, k, 1:]
                mu = mean_diffusion(energy[i, i])
                density = rows[..., 0] ** 2 / (
                    energy[i, i][..., 0, 0] + mu * (np.pi / widths[i]) ** 2
                )
                if not self._is_constraint[i]:
                    density += (rows[..., 1:] ** 2).sum(axis=-1) / mu
                squares[i, k] += block.integrate(density).sum()
        return np.sqrt(squares)

    def imbalance_norms(self, imbalances: Array) -> Array:
        """Return about the dual norm of each equation's imbalance, which is a constant source."""
        mesh = self.system.mesh
        stiffness = self.diffusions[:, self.system.cell_materials] @ mesh.measures / mesh.extent**2
        return np.asarray(np.abs(imbalances) * mesh.measures.sum() / np.sqrt(stiffness))

    def _check_balance(self, imbalances: Array) -> None:
        shares = self.imbalance_norms(imbalances) / self.residual_sizes
        if shares[worst := shares.argmax()] > SYSTEMS.greatest_imbalance:
            name = self.system.names.unknowns[worst]
            total = self.system.mesh.measures.sum()
            raise UnsolvedError(
                f"The system has no solution: {name} is free up to a constant, so all that its "
                f"equation takes in must add up to 0, and not to {imbalances[worst] * total:.3g}. "
                "Mend the sources or the boundary data, or open a part of the boundary."
            )


def _least_felt(residual_sizes: Array, effects: Array) -> Array:
    """Return the least size at which each unknown's term is as large as some equation, or 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        felt = residual_sizes[:, None] / effects
    return np.asarray(np.nan_to_num(np.where(felt > 0, felt, np.inf).min(axis=0), posinf=0))


def mean_diffusion(matrices: Array) -> Array:
    """Return the mean eigenvalue of the part of some tangents (..., 1 + d, 1 + d) in gradients."""
    dim = matrices.shape[-2] - 1
    return np.asarray(np.einsum("...ii->...", matrices[..., 1:, 1 : 1 + dim]) / dim)


def own_energies(block: Block, energy: Tangent, jets: Array) -> Array:
    """Return the square (n, m) of each unknown's own norm on each cell or facet of a block."""
    squares = (
        block.integrate(dot(own, np.einsum("nqab,nqb->nqa", energy[k, k], own)))
        for k, own in enumerate(np.moveaxis(jets, 2, 0))
    )
    return np.column_stack(list(squares))


def shared_energies(block: Block, energy: Tangent, jets: Array) -> Array:
    """Return the whole energy on each cell or facet, shared out (n, m) as the own energies are."""
    own = own_energies(block, energy, jets)
    if all(i == k for i, k in energy):
        return own
    whole = block.integrate(np.einsum("nqmc,nqmc->nq", applied(energy, jets), jets)).clip(0)
    return np.asarray(own * (whole / own.sum(axis=1).clip(np.finfo(float).tiny))[:, None])


def _definite(matrices: Array, least: Array) -> Array:
    """Return the symmetric parts of some matrices, with eigenvalues of at least these sizes."""
    identity = np.eye(matrices.shape[-1])
    if not (matrices * (1 - identity)).any():
        return np.maximum(np.abs(matrices), least[..., None]) * identity
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return np.asarray(vectors * np.maximum(np.abs(values), least)[..., None, :] @ vectors.mT)


def _symmetric_groups(
    tangents: Sequence[tuple[Block, Tangent]], is_constraint: Mask, dim: int
) -> Indices:
    """Return a label for each unknown, which it shares with those that have one energy with it."""
    count, links = len(is_constraint), np.eye(len(is_constraint), dtype=bool)
    for _, tangent in tangents:
        for (i, k), matrices in tangent.items():
            links[i, k] |= matrices[..., 1:, 1 : 1 + dim].any() and not is_constraint[[i, k]].any()
    labels = connected_components(links & links.T, directed=False)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label).tolist()
        for block, tangent in tangents:
            zero = np.zeros((*block.weights.shape, 1 + dim, 1 + dim))
            whole = np.block(
                [
                    [tangent.get((i, k), zero)[..., 1:, 1 : 1 + dim] for k in members]
                    for i in members
                ]
            )
            diagonal = np.einsum("...ii->...i", whole)
            if (diagonal > 0).all():
                whole = whole / np.sqrt(diagonal[..., None] * diagonal[..., None, :])
                skew = np.abs(whole - whole.mT).max()
                if max(skew, -np.linalg.eigvalsh(whole).min()) < CHECKS.negligible_datum:
                    continue
            labels[members] = count + np.array(members)
            break
    return np.asarray(np.unique(labels, return_inverse=True)[1])
