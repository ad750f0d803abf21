"""The test functions of a system on one window of time, and the choice of the windows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, repeat
from math import ceil
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.quadrature import Block, place_rule
from vpinn_lightning.fem.systems.discretization import SystemDiscretization
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.time.forms import SlabForm, lobatto_rule
from vpinn_lightning.fem.time.norms import EvolutionNorms
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.policies.time import TIME_STEPS, WINDOWS
from vpinn_lightning.problem.materials import Material
from vpinn_lightning.problem.systems.law import Tangent
from vpinn_lightning.problem.systems.system import pure_diffusion
from vpinn_lightning.problem.time.events import distinct_times, events_of, halved
from vpinn_lightning.problem.time.evolution import Evolution


@dataclass(eq=False)
class EvolutionDiscretization(SystemDiscretization):
    """The test functions on the mesh, at Lobatto's points of each cell of time in a window."""

    problem: Evolution
    planned: tuple[Array, ...] = ()
    """The cells of time of this window and of all later ones. With none, it has the whole span."""

    past: tuple[Any, ...] = ()
    """The finished `Window`s before this one."""

    @property
    def norms(self) -> EvolutionNorms:
        return EvolutionNorms.of(self.problem)

    @cached_property
    def knots(self) -> Array:
        """The ends of this window's cells of time."""
        return (
            self.planned[0] if self.planned else np.unique(np.concatenate(plan_windows(self.norms)))
        )

    @property
    def duration(self) -> float:
        """The length of this window."""
        return float(np.ptp(self.knots))

    @property
    def times(self) -> Array:
        return self.form.times

    @property
    def bounds(self) -> Array:
        return np.column_stack([self.mesh.bounds, self.knots[[0, -1]]])

    @property
    def windows_left(self) -> int:
        return len(self.planned[1:])

    @property
    def later_growth(self) -> float:
        return float(sum(self.norms.growths(knots).sum() for knots in self.planned[1:]))

    @property
    def test_count(self) -> int:
        return len(self.times) * super().test_count

    @cached_property
    def form(self) -> SlabForm:  # type: ignore[override]
        times, weights = lobatto_rule(self.knots, 1 + instants_each_cell(self.knots, self.mesh.dim))
        weights[:-1, -1] += weights[1:, 0]  # Two cells share the instant between them.
        rule = (np.append(each[0, 0], each[:, 1:]) for each in (times, weights))
        return SlabForm(SystemForm(self.problem, self.precision), *rule)

    def test_energy(self, block: Block) -> Tangent:
        """Return that norm, in which a rate counts as the value over this window's duration."""
        energy, norms = super().test_energy(block), self.norms
        more = (1 / self.duration - 1 / self.problem.duration) * norms.capacities(block)
        for k, weight in enumerate(norms.row_weights):
            energy[k, k][..., 0, 0] += more[..., k] / weight**2
        return energy

    def _materials(self, unknown: int) -> Iterable[Material]:
        mesh, materials = self.mesh, self.problem.cell_materials
        capacities = self.norms.capacities(
            place_rule(mesh, np.arange(len(mesh)), gauss_rule(mesh.dim, 1))
        )
        rates = (
            np.bincount(materials, capacities[:, 0, unknown])
            / np.bincount(materials)
            / self.duration
        )
        return map(pure_diffusion, self.norms.diffusions[unknown], repeat(mesh), rates)

    def following(self, finished: Any) -> "EvolutionDiscretization":
        """Return the tests of the next window, given the function that this one has come to."""
        return replace(self, planned=self.planned[1:], past=(*self.past, finished))

    def shortened(self) -> "EvolutionDiscretization":
        """Return tests with twice the instants. If it may, a window with too many becomes two."""
        knots = self.knots
        while (len(knots) - 1) * instants_each_cell(knots, self.mesh.dim) < 2 * (
            len(self.times) - 1
        ):
            knots = halved(knots, np.ones(len(knots) - 1, dtype=bool))
        middle, is_long = len(knots) // 2, len(knots) - 1 > 2 * WINDOWS.most_cells
        may_part = is_long and self.problem.measurements is None
        own = (knots[: middle + 1], knots[middle:]) if may_part else (knots,)
        return replace(self, planned=(*own, *self.planned[1:]), is_adapted=True)

    def numbers(self) -> dict[str, int]:
        windows = len(self.past) + 1 + self.windows_left
        return super().numbers() | {"instants": len(self.times), "windows": windows}


def instants_each_cell(knots: Array, dim: int) -> int:
    """Return the number of instants that each of a window's cells of time adds to its first."""
    return max(WINDOWS.cell_instants[dim], ceil(WINDOWS.least_instants[dim] / (len(knots) - 1)))


def plan_windows(norms: EvolutionNorms) -> tuple[Array, ...]:
    """Return the cells of time of each window, which are the rough solution's steps.

    A window ends where the data jump, or at one of a few kinks. It also ends if it has many cells,
    or if the sources could have made an error much larger, as the loss does not see that.
    """
    system, windows, events = norms.system, [], events_of(norms.system)
    breaks = events.kinks if len(events.kinks) <= WINDOWS.most_kinks else events.jumps
    for span in pairwise([system.span[0], *breaks, system.span[1]]):
        knots = _joined_at_onset(distinct_times(norms.rough.knots, span))
        while (is_long := norms.growths(knots) > WINDOWS.most_growth).any() and len(
            knots
        ) < TIME_STEPS.most_steps:
            knots = halved(knots, is_long)
        is_onset = knots[1:] - knots[0] < WINDOWS.onset_share * np.ptp(knots)
        costs = np.maximum(
            np.where(is_onset, 1 / 2, 1) / WINDOWS.most_cells,
            norms.growths(knots) / WINDOWS.most_growth,
        )
        owners = ((np.cumsum(costs) - costs / 2) * ceil(costs.sum()) / costs.sum()).astype(int)
        runs = (np.flatnonzero(owners == number) for number in np.unique(owners))
        first, *later = (knots[cells[0] : cells[-1] + 2] for cells in runs)
        # Data seldom fit together smoothly at a start, and a loss is the most easily cheated there.
        windows += [
            np.insert(first, 1, first[0] + (first[1] - first[0]) / WINDOWS.onset_ratio),
            *later,
        ]
    return tuple(windows)


def _joined_at_onset(knots: Array) -> Array:
    """Return fewer of the knots that crowd towards the first."""
    kept, ages = [0], knots - knots[0]
    for number, age in enumerate(ages[1:], 1):
        least = (WINDOWS.onset_ratio - TIME_STEPS.same_time**0.5) * ages[kept[-1]]
        if age >= min(least, WINDOWS.onset_share * ages[-1]):
            kept.append(number)
    return knots[kept]
