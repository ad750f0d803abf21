"""All that the bounds over time need of a function, taken by one rule in space and time.

The function is w = v + known, where v is what is certified. So `known` is the part of the error of
v that has been found, and the residual of w is small.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, UnsolvedError
from vpinn_lightning.estimators.bounds.inequalities import flat_diffusion_shares
from vpinn_lightning.estimators.time.estimate import ErrorOverTime
from vpinn_lightning.estimators.time.gap import HOLDER, StepNorms
from vpinn_lightning.estimators.time.majorant import FluxMajorant
from vpinn_lightning.estimators.time.norm import InstantNorms, NormOverTime
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.time.forms import SlabForm
from vpinn_lightning.policies.time import TIME_BOUND
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.time.dissipation import absorptions, least_values

TINY = np.finfo(float).tiny


class Survey:
    """Samples a scalar problem's residual on the steps of an error that was solved for.

    What the source and the initial value may have `hidden` between the rule's points is added.
    """

    def __init__(
        self,
        function: Field,
        error: ErrorOverTime,
        form: SystemForm,
        instants: int,
        hidden: tuple[Array, Array],
    ) -> None:
        self.system, self.form, self.instants = error.problem, form, instants
        mesh, knots = self.system.mesh, error.phi.knots
        self.known = NormOverTime()
        self.size = self.change = self.level = 0.0
        """The integrals over time of mu |grad v|^2 and of |v_t|, and the greatest |v|."""
        self.capacities, self.diffusions = np.full((2, len(mesh)), np.inf)
        """The least capacity and the least diffusion on each cell, for the flat mesh."""
        self._degree = error.phi.space.degree + TIME_BOUND.flux_extra_degree[mesh.dim]
        self._majorant: FluxMajorant | None = None
        self._before = self._in_cells(
            self.system.initial_values(block.points, block.cells)[..., 0]
            for block in form.cell_blocks
        )[0]
        self._weights = self._in_cells(block.weights for block in form.cell_blocks)[0]

        runs = []
        for slab, weights in SlabForm.on_steps(form, knots, instants):
            own, known = slab.sample(function), slab.sample(error.phi)
            if error.lift is not None:
                known = list(map(np.add, known, slab.sample(error.lift)))
            if not all(np.isfinite(each).all() for each in own):
                raise InputError(
                    "The function or its gradient is not finite somewhere on the mesh."
                )
            norms = InstantNorms(slab, own)
            self.known.add(norms, known, weights)
            self._add_sizes(norms, own, weights.ravel())
            runs.append(self._on_steps(norms, list(map(np.add, own, known)), weights))
        *terms, in_space, in_time, of_jumps = map(np.concatenate, zip(*runs, strict=True))
        steps, lengths = StepNorms(*terms), np.diff(knots)

        sources = hidden[0] ** 2 * mesh.measures / self.capacities
        of_jumps[0] += (initial := hidden[1] ** 2 * mesh.measures * self._greatest_capacities)
        rho, jump = np.sqrt(sources.sum(axis=1)), initial.sum() ** 0.5 * np.eye(1, len(lengths))[0]
        self.steps = steps._replace(
            rho=steps.rho + lengths * rho,
            high_rho=steps.high_rho + lengths ** (1 / HOLDER) * rho,
            jump=steps.jump + jump,
            jump_rho=steps.jump_rho + jump,
            growth=steps.growth + self._nonlinear_growth(knots),
        )
        sources *= self.system.duration * lengths[:, None]
        # A feature that moves is in other cells at each step, and needs shorter steps too.
        in_time += (sources * (sources == 0).any(axis=0)).sum(axis=1)
        in_space += sources
        self.in_space = in_space.sum(axis=1) / (in_space.sum(axis=1) + in_time).clip(TINY)
        """The fraction of each step's residual that is due to the mesh."""
        self.of_residuals, self.of_jumps = (
            each / each.sum(axis=1, keepdims=True).clip(TINY) for each in (in_space, of_jumps)
        )
        """How that and the jump are spread, (steps, cells)."""

    def _add_sizes(self, norms: InstantNorms, jets: Sequence[Array], weights: Array) -> None:
        self.size += float(weights @ norms.diffused(jets).sum(axis=(1, 2)))
        rates = norms.stored([each[..., -1:] for each in jets]).sum(axis=(1, 2))
        self.change += float(weights @ np.sqrt(rates))
        self.level = max(self.level, float(norms.stored(jets).sum(axis=(1, 2)).max() ** 0.5))

    def _in_cells(self, samples: Iterable[Array]) -> Array:
        """Return samples on the blocks of a form or of a slab as one array (j, cells, q, ...)."""
        pairs = zip(self.form.cell_blocks, samples, strict=False)
        joined = np.hstack(
            [each.reshape(-1, len(block.cells), *each.shape[1:]) for block, each in pairs]
        )
        return joined[
            :, np.argsort(np.concatenate([block.cells for block in self.form.cell_blocks]))
        ]

    def _on_steps(
        self, norms: InstantNorms, jets: Sequence[Array], weights: Array
    ) -> tuple[Array, ...]:
        """Return the `StepNorms` of some steps, and then what says where to refine."""
        slab = norms.slab
        capacity, mu, absorption = (
            self._in_cells(each)[:, :, :, 0]
            for each in (norms.capacities, norms.diffusions, norms.absorptions)
        )
        w = self._in_cells(jets)[:, :, :, 0]
        values, rates = (w[..., place].reshape(*weights.shape, *w.shape[1:3]) for place in (0, -1))
        jumps = values[:, 0] - np.concatenate([self._before[None], values[:-1, -1]])
        self._before = values[-1, -1]

        densities = slab.densities(jets)
        inside, given = self._in_cells(densities)[:, :, :, 0], self._on_sides(slab, densities)
        eta, rho = self._bounds(capacity[0], mu, inside[..., 0], -inside[..., 1:], given)
        eta, rho = (each.reshape(*weights.shape, -1) for each in (eta, rho))
        starts, zero = mu[:: weights.shape[1]], np.zeros((*jumps.shape, mu.shape[-1]))
        jump_eta, jump_rho = self._bounds(
            capacity[0], starts, capacity[0] * jumps, zero, 0 * given[: len(jumps)]
        )

        # A jump inside a step, or a rate that the rule misses, shows in the fundamental theorem.
        defects = values[:, -1] - values[:, 0] - np.einsum("sj,sjnq->snq", weights, rates)
        of_jumps, of_defects = (
            dot(each**2, capacity[0] * self._weights) for each in (jumps, defects)
        )
        defect, lengths = np.sqrt(of_defects.sum(axis=1)), weights.sum(axis=1)

        def over_steps(by_cell: Array, power: int) -> Array:
            return np.asarray(dot(weights, by_cell.sum(axis=2) ** (power / 2)) ** (1 / power))

        growths = (
            (-absorption / capacity).max(axis=(1, 2)).reshape(weights.shape).max(axis=1).clip(0)
        )
        steps = (
            over_steps(eta, 2),
            over_steps(rho, 1) + defect,
            over_steps(eta, HOLDER),
            over_steps(rho, HOLDER) + defect * lengths ** (1 / HOLDER - 1),
            *(np.sqrt(each.sum(axis=1)) for each in (of_jumps, jump_eta, jump_rho)),
            TIME_BOUND.between_samples * growths * lengths,
        )
        # A step's end is one of Radau's nodes, so only the mesh leaves a residual there.
        mixed = eta + self.system.duration * rho
        whole = dot(weights, mixed.sum(axis=2)) + self.system.duration * defect**2 / lengths
        in_space = lengths[:, None] * mixed[:, -1]
        return *steps, in_space, (whole - in_space.sum(axis=1)).clip(0), of_jumps

    def _on_sides(self, slab: SlabForm, densities: Sequence[Array]) -> Array:
        """Return the residual's g (j, cells, d + 1, q), which is zero off the boundary."""
        mesh = self.system.mesh
        given = np.zeros((len(slab.times), *mesh.cells.shape, len(slab.facet_rule.weights)))
        for block, density in zip(self.form.blocks, densities, strict=True):
            if block.is_on_facets:
                given[:, block.cells, block.side] = slab.by_instant(density[..., 0, 0])
        return given

    def _bounds(
        self, capacity: Array, mu: Array, sources: Array, fluxes: Array, given: Array
    ) -> tuple[Array, Array]:
        """Return the squares (j, cells) of eta and of rho, for a residual at j instants."""
        mesh, identity = self.system.mesh, np.eye(mu.shape[-1])
        is_isotropic = bool((mu == mu[..., :1, :1] * identity).all())
        least = mu[..., 0, 0] if is_isotropic else np.linalg.eigvalsh(mu)[..., 0]
        if not (least.min() > 0 and capacity.min() > 0):
            raise UnsolvedError("The diffusion or the capacity is not positive everywhere.")
        if self._majorant is None:
            self._majorant = FluxMajorant(
                self.form, self._degree, least.mean(axis=(0, 2)), capacity.mean(axis=1)
            )
        excess, oscillations, imbalances = self._majorant.misfits(sources, fluxes, given)
        slopes = (
            excess / least[..., None]
            if is_isotropic
            else np.linalg.solve(mu, excess[..., None])[..., 0]
        )
        diffusions = flat_diffusion_shares(mesh) * _least_by_cell(least)
        capacities = mesh.stretch_bounds.least_volume * _least_by_cell(capacity)
        self.diffusions = np.minimum(self.diffusions, diffusions.min(axis=0))
        self.capacities, self._greatest_capacities = capacities, capacity.max(axis=1)
        eta = np.sqrt(dot(dot(excess, slopes), self._weights)) + oscillations / np.sqrt(diffusions)
        return eta**2, imbalances**2 / capacities

    def _nonlinear_growth(self, knots: Array) -> Array:
        """Return what the part of the source that is not linear adds to each step's growth."""
        system, rates = self.system, np.zeros(len(knots) - 1)
        for number, (_, rest) in enumerate(absorptions(system)):
            if rest != 0 and len(cells := np.flatnonzero(system.cell_materials == number)):
                slopes = -least_values(system, rest, system.mesh.cells[cells], knots)
                rates = np.maximum(rates, (slopes / self.capacities[cells]).max(axis=1))
        return np.asarray(rates * np.diff(knots))


def _least_by_cell(samples: Array) -> Array:
    """Return a positive datum's least values (..., cells), lowered to allow for the sides."""
    least = samples.min(axis=-1)
    return np.asarray(least**2 / samples.max(axis=-1))
