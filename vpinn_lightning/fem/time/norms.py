"""The rough solution of a system over time, and the norms that it gives the unknowns.

Those are the norms of a steady system, averaged over the span. In them a rate counts as the value
over the duration, so that a capacity acts as a reaction does.
"""

from collections.abc import Callable
from functools import cached_property, partial
from math import ceil

import numpy as np
from numpy.polynomial import legendre

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.fem.lagrange import lagrange_basis
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.norms import SystemNorms, own_energies
from vpinn_lightning.fem.systems.spaces import MixedPolynomial
from vpinn_lightning.fem.time.forms import SlabForm, just_after, time_rule, with_rates_as
from vpinn_lightning.fem.time.stepping import Stepper
from vpinn_lightning.fem.time.trajectory import Trajectory, radau_nodes
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.policies.time import TIME_STEPS, WINDOWS
from vpinn_lightning.problem.systems.law import Tangent
from vpinn_lightning.problem.time.evolution import Evolution
from vpinn_lightning.problem.time.hidden_data import resolved_knots


class EvolutionNorms(SystemNorms):
    """Its rough solution has steps that follow the solution, and so shows where that is fast."""

    system: Evolution
    rough: Trajectory

    def _solved(self) -> tuple[Trajectory, Mask, SystemForm, Array]:
        system = self.system
        stepper = Stepper(system, SYSTEMS.rough_degree[system.mesh.dim])
        knots = resolved_knots(system, np.linspace(*system.span, TIME_STEPS.first_steps + 1))
        start = stepper.started(just_after(knots[0], knots[1] - knots[0]), system.initial_values)
        stepper.check_regular(start)

        # A first pass gives the sizes, against which a second one judges its steps.
        self.rough, self.floats = stepper.integrate(start, knots), stepper.floats
        self._measure(self._sampling(stepper.form))
        self.rough = stepper.integrate(start, self.rough.knots, self._step_test(stepper.form))
        return self.rough, self.floats, self._sampling(stepper.form), stepper.imbalances

    def _sampling(self, spatial: SystemForm) -> SlabForm:
        """Return the form whose instants average over the span."""
        knots = self.rough.knots
        every = ceil(len(knots) / TIME_STEPS.averaged_steps)
        times, weights = time_rule(np.union1d(knots[::every], knots[-1]), 2)
        self._instants = times, weights / self.system.duration
        return SlabForm(spatial, *self._instants)

    def _linearized(self, form: SystemForm) -> tuple[list[Array], list[tuple[Block, Tangent]]]:
        """Return the jets of the rough solution less its means, which have no bearing on sizes."""
        jets, rate = form.sample(self.rough), 1 / self.system.duration
        tangents = [(block, with_rates_as(rate, tangent)) for block, tangent in form.tangents(jets)]
        means = form.means(jets)[:, None] * np.eye(1, jets[0].shape[-1] - 1)
        means *= 1 - SYSTEMS.least_scale
        return [each[..., :-1] - means for each in jets], tangents

    def _tangent(self, block: Block) -> Tangent:
        return with_rates_as(1 / self.system.duration, self._mean_tangent(block))

    def _mean_tangent(self, block: Block) -> Tangent:
        slab = SlabForm(SystemForm(self.system, 0), *self._instants)
        if self.system.is_autonomous:
            slab = SlabForm(slab.spatial, slab.times[:1])
        placed = slab.placed(block)
        tangent = self.system.law_on(placed).tangent(self.rough.on(placed))
        # A reaction or a flow that changes its sign must not average out.
        for (i, k), matrices in tangent.items():
            if i == k:
                matrices[..., 0, :] = np.abs(matrices[..., 0, :])
        return slab.averaged(tangent)

    def capacities(self, block: Block) -> Array:
        """Return each unknown's mean capacity (n, q, m) on a block of the mesh."""
        tangent, zero = self._mean_tangent(block), np.zeros(block.weights.shape)
        own = (
            tangent[k, k][..., 0, -1] if (k, k) in tangent else zero
            for k in range(len(self.floats))
        )
        return np.dstack(list(own))

    def by_cell(
        self, form: SystemForm
    ) -> Callable[[Callable[[Block], Array], float, float], Array]:
        """Return what takes the jets of a function on a block to its squared relative norms.

        Those are by cell, with one factor for the norm of the capacity and one for that in space.
        """
        parts = [(block, self.energy(block), self.capacities(block)) for block in form.cell_blocks]
        weights = (self.weights / self.unit) ** 2 / self.system.duration

        def squares(jets_of: Callable[[Block], Array], at_once: float, over: float) -> Array:
            found = np.zeros(len(self.system.mesh))
            for block, energy, capacities in parts:
                jets = jets_of(block)
                stored = np.einsum("nq,nqm->nm", block.weights, capacities * jets[..., 0] ** 2)
                found[block.cells] = (
                    at_once * stored + over * own_energies(block, energy, jets)
                ) @ weights
            return found

        return squares

    def _step_test(self, form: SystemForm) -> Callable[[Trajectory], bool]:
        """Return the test of whether a step's highest mode in time is small."""
        squares, nodes = self.by_cell(form), radau_nodes(TIME_STEPS.stages)
        highest = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))[-1]

        def is_fine(step: Trajectory) -> bool:
            mode = MixedPolynomial(step.space, highest @ step.stages[0])
            return bool(
                squares(mode.on, 1, float(np.ptp(step.knots))).sum() <= TIME_STEPS.step_aim**2
            )

        return is_fine

    def growths(self, knots: Array) -> Array:
        """Return the logarithm of what the sources alone can multiply an error by on each step."""
        times, rates = time_rule(knots, 2)[0], []
        for slab in SlabForm.batches(SystemForm(self.system, 2), times):
            found = np.zeros(len(slab.times))
            for block, law in slab.terms[: len(slab.cell_blocks)]:
                values = self.rough.on(block) * np.eye(1, 2 + self.system.mesh.dim)
                for (i, k), matrices in law.tangent(values).items():
                    if i == k and matrices[..., 0, -1].all():
                        rises = slab.by_instant(-matrices[..., 0, 0] / matrices[..., 0, -1])
                        found = np.maximum(found, rises.max(axis=(1, 2)))
            rates.append(found)
        return np.asarray(np.concatenate(rates).reshape(-1, 2).mean(axis=1) * np.diff(knots))

    @cached_property
    def unresolved_in_space(self) -> Array:
        """This is each cell's part of the rough solution's highest modes and initial error."""
        rough, system = self.rough, self.system
        form = SystemForm(system, 2 * rough.space.degree + 4)
        squares = self.by_cell(form)

        def highest(coefficients: Array, block: Block) -> Array:
            jets = []
            for space, own in zip(rough.space.spaces, rough.space.split(coefficients), strict=True):
                lower = (
                    lagrange_basis(space.degree - 1, space.nodes)[0]
                    if space.degree > 1
                    else np.ones((len(space.nodes), 1))
                )
                local = own[space.dofs[block.cells]]
                u = space.sample_by_cell(local - local @ (lower @ np.linalg.pinv(lower)), block)
                jets.append(np.dstack([u.value, u.gradient]))
            return np.stack(jets, axis=2)

        def initial_error(block: Block) -> Array:
            jets = MixedPolynomial(rough.space, rough.stages[0, 0]).on(block)
            jets[..., 0] -= np.nan_to_num(system.initial_values(block.points, block.cells))
            return jets

        def gradients(function: MixedPolynomial, block: Block) -> Array:
            return np.asarray(function.on(block) * (1 - np.eye(1, 1 + system.mesh.dim)))

        total = squares(initial_error, 1, 0)
        slopes = 0.0
        for stages, length in zip(rough.stages, np.diff(rough.knots), strict=True):
            middle = MixedPolynomial(rough.space, stages[len(stages) // 2])
            total += squares(partial(highest, middle.coefficients), 0, length)
            slopes += squares(partial(gradients, middle), 0, length).sum()
        total += squares(partial(highest, rough.stages[-1, -1]), 1, 0)
        # A relative error is measured by the gradients, unless there are hardly any.
        return np.asarray(np.sqrt(total / np.clip(slopes, WINDOWS.least_slope_share**2, 1)))
