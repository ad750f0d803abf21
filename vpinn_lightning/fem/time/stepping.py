"""Radau's collocation method in time, with finite elements in space (Hairer and Wanner, 1996).

It finds a trajectory x such that base + x has no residual at the nodes of each step. With no base
that is a solution, and with a network as the base it is that network's error. The method is
L-stable, and it takes equations that have no capacity. The stages are found by Newton's method with
one Jacobian for the whole step, whose matrix of derivatives in time is diagonalised.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.clock import check_time
from vpinn_lightning.errors import UnsolvedError
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.solvers import (
    SingularMatrixError,
    SystemSolver,
    floating_unknowns,
    generic_state,
)
from vpinn_lightning.fem.systems.spaces import MixedPolynomial, MixedSpace, jets_on
from vpinn_lightning.fem.time.forms import SlabForm, just_before, with_rates_as
from vpinn_lightning.fem.time.trajectory import Trajectory, cardinal_polynomials, radau_nodes
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.policies.time import TIME_STEPS
from vpinn_lightning.problem.systems.law import Tangent
from vpinn_lightning.problem.time.evolution import Evolution


class Stepper:
    """Steps a system in polynomials of one degree. A `base` has to meet the Dirichlet data."""

    def __init__(self, system: Evolution, degree: int, base: Field | None = None) -> None:
        self.system, self.base, self.space = system, base, MixedSpace(system, degree)
        self.form, self.nodes = SystemForm(system, 2 * degree + 2), radau_nodes(TIME_STEPS.stages)
        rates, self._modes = np.linalg.eig(
            cardinal_polynomials(self.nodes, self.nodes[1:])[1][:, 1:]
        )
        self._rates, self._to_modes = rates, np.linalg.inv(self._modes)
        self._is_steady = (~system.has_capacity).repeat(np.diff(self.space.starts))
        self._kept: dict[float, dict[int, SystemSolver]] = {}
        self.imbalances = np.zeros(len(system.is_constraint))
        """The greatest imbalance of each unknown in any step so far."""

    def started(self, time: float, values: Callable[[Array, Indices], Array]) -> Array:
        """Return the coefficients with which base + x is nearest in L2 to some values (n, q, m)."""
        space, slab = self.space, SlabForm(self.form, np.array([time]))
        start, load = self._dirichlet_data(time), np.zeros(space.size)
        for block, placed in zip(self.form.cell_blocks, slab.cell_blocks, strict=True):
            gaps = (
                values(block.points, block.cells) - MixedPolynomial(space, start).on(block)[..., 0]
            )
            gaps -= 0 if self.base is None else jets_on(self.base, placed)[..., 0]
            load += space.test(
                block, np.nan_to_num(gaps)[..., None] * np.eye(1, 1 + space.mesh.dim)
            )
        return np.asarray(start + self._projection.solve(load))

    def integrate(
        self, start: Array, knots: Array, is_fine: Callable[[Trajectory], bool] = lambda _: True
    ) -> Trajectory:
        """Return the trajectory from a start. A step that fails or is not fine is halved."""
        waiting, ends, stages = list(pairwise(knots))[::-1], [knots[0]], []
        while waiting:
            check_time()
            begin, end = waiting.pop()
            step = self._step(start, begin, end)
            may_halve = end - begin > TIME_STEPS.shortest_step * self.system.duration
            may_halve &= len(ends) + len(waiting) < TIME_STEPS.most_steps
            if may_halve and (step is None or not is_fine(step)):
                waiting += [((begin + end) / 2, end), (begin, (begin + end) / 2)]
            elif step is None:
                raise UnsolvedError(
                    f"No solution was found beyond t = {begin:.6g}, however short the steps. "
                    "It may blow up there, or leave the domain of its law. End problem.time "
                    "before that."
                )
            else:
                start = step.stages[0, -1]
                ends.append(end)
                stages.append(step.stages[0])
        return Trajectory(self.space, np.array(ends), np.array(stages))

    def check_regular(self, start: Array) -> None:
        """Refuse a system whose steps have no unique solution, even from a generic state."""
        matrix = self._generic_matrix(start)
        SystemSolver(self.form, self.space, matrix, self.floats).check_regular()

    @cached_property
    def floats(self) -> Mask:
        """Which unknowns are determined only up to a constant, at each instant."""
        start = self.started(self.system.span[0], self.system.initial_values)
        return floating_unknowns(self.space, lambda: self._generic_matrix(start))

    def _generic_matrix(self, start: Array) -> sparse.csr_array:
        stages = np.tile(generic_state(self.space, start), (1, len(self.nodes), 1))
        slab = SlabForm(self.form, np.array([np.mean(self.system.span)]))
        state = Trajectory(self.space, np.array(self.system.span), stages)
        return self._matrix(1 / self.system.duration, self._mean_tangents(slab, slab.sample(state)))

    def _step(self, start: Array, begin: float, end: float) -> Trajectory | None:
        """Return one step, or None if its iteration fails."""
        space, length = self.space, end - begin
        slab = SlabForm(
            self.form, np.minimum(begin + length * self.nodes[1:], just_before(end, length))
        )
        stages = np.tile(start, (len(self.nodes), 1))
        if self.base is None:
            stages[1:] = np.where(
                space.free_places >= 0, start, list(map(self._dirichlet_data, slab.times))
            )
        step = Trajectory(space, np.array([begin, end]), stages[None])
        of_base = [0.0] * len(slab.blocks) if self.base is None else slab.sample(self.base)
        solvers, last = self._kept.get(key := float(f"{length:.10g}")), np.inf
        for _ in range(TIME_STEPS.most_iterations):
            with np.errstate(all="ignore"):
                jets = [own + other for own, other in zip(slab.sample(step), of_base, strict=True)]
                if not np.isfinite(residuals := slab.residual(space, jets)).all():
                    return None
                try:
                    solvers = solvers or self._solvers(length, self._mean_tangents(slab, jets))
                except SingularMatrixError:
                    return None
                change, imbalances = self._change(solvers, residuals)
            stages[1:] += change
            size = 0.0 if self.system.is_autonomous else self._relative_size(change, stages, jets)
            if size <= TIME_STEPS.newton_tolerance:
                break
            solvers, last = (solvers if size < TIME_STEPS.slow_contraction * last else None), size
        else:
            return None
        if self.system.is_autonomous:
            self._kept = dict([*self._kept.items(), (key, solvers)][-TIME_STEPS.kept_factors :])
        self.imbalances = np.maximum(self.imbalances, imbalances)
        backwards = cardinal_polynomials(self.nodes[1:], self.nodes[:1])[0][0]
        stages[0, self._is_steady] = backwards @ stages[1:, self._is_steady]
        return step

    def _relative_size(self, change: Array, stages: Array, jets: Sequence[Array]) -> float:
        """Return the greatest change of an unknown, over its variation or else its rounding."""
        levels = np.max([np.abs(each[..., 0]).max(axis=(0, 1)) for each in jets], axis=0)
        sizes = []
        for moved, own, level in zip(
            self.space.split(change.T), self.space.split(stages.T), levels, strict=True
        ):
            sizes.append((np.abs(moved).max(), np.ptp(own) + SYSTEMS.least_scale * level))
        changes, scales = np.array(sizes).T / self._units
        return float(
            (changes / (scales + SYSTEMS.least_scale * scales.max() + np.finfo(float).tiny)).max()
        )

    def _mean_tangents(self, slab: SlabForm, jets: Sequence[Array]) -> list[Tangent]:
        return [slab.averaged(tangent) for _, tangent in slab.tangents(jets)]

    def _matrix(self, rate: float, tangents: Sequence[Tangent]) -> sparse.csr_array:
        return self.space.matrix(
            zip(self.form.blocks, (with_rates_as(rate, each) for each in tangents), strict=True)
        )

    def _solvers(self, length: float, tangents: Sequence[Tangent]) -> dict[int, SystemSolver]:
        """Return a solver for one of each conjugate pair of the stages' modes."""
        stiffness = self._matrix(0.0, tangents)
        mass = self._matrix(
            1.0,
            [
                {
                    pair: each * (np.arange(each.shape[-1]) == each.shape[-1] - 1)
                    for pair, each in tangent.items()
                }
                for tangent in tangents
            ],
        )
        solvers = {
            mode: SystemSolver(self.form, self.space, stiffness + rate / length * mass, self.floats)
            for mode, rate in enumerate(self._rates)
            if rate.imag >= 0
        }
        self._units = next(iter(solvers.values())).units()
        return solvers

    def _change(self, solvers: Mapping[int, SystemSolver], residuals: Array) -> tuple[Array, Array]:
        """Return Newton's change to the stages, and the size of each unknown's imbalance."""
        change, imbalances = np.zeros(residuals.shape), np.zeros((len(residuals), len(self.floats)))
        for mode, solver in solvers.items():
            found = solver.solve_with_imbalances(self._to_modes[mode] @ residuals)
            for total, part in zip((change, imbalances), found, strict=True):
                total += (1 + (self._rates[mode].imag > 0)) * np.outer(
                    self._modes[:, mode], part
                ).real
        return change, np.abs(imbalances).max(axis=0)

    def _dirichlet_data(self, time: float) -> Array:
        return self.space.dirichlet_data(time) if self.base is None else np.zeros(self.space.size)

    @cached_property
    def _projection(self) -> SystemSolver:
        count, size = len(self.space.spaces), 1 + self.space.mesh.dim
        mass = np.diag(np.eye(size)[0])
        terms = (
            (
                block,
                dict.fromkeys(
                    zip(range(count), range(count), strict=True),
                    np.tile(mass, (*block.weights.shape, 1, 1)),
                ),
            )
            for block in self.form.cell_blocks
        )
        return SystemSolver(
            self.form, self.space, self.space.matrix(terms), np.zeros(count, dtype=bool)
        )
