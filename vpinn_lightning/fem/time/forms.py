"""A system's weak form at several instants at once."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.clock import check_time
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.spaces import MixedSpace
from vpinn_lightning.policies.checks import CHECKS
from vpinn_lightning.policies.time import TIME_STEPS
from vpinn_lightning.problem.systems.law import SystemLaw, Tangent
from vpinn_lightning.problem.time.evolution import Evolution, with_time


def time_rule(knots: Array, count: int) -> tuple[Array, Array]:
    """Return the instants and the weights of so many Gauss points on each step."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    lengths = np.diff(knots)[:, None] / 2
    return (knots[:-1, None] + lengths * (1 + nodes)).ravel(), (lengths * weights).ravel()


def lobatto_rule(knots: Array, count: int) -> tuple[Array, Array]:
    """Return the instants and the weights (steps, count) of a rule that has each step's ends.

    Those lie just inside, so that a function has its limit there.
    """
    highest = np.polynomial.Legendre.basis(count - 1)
    nodes = np.concatenate([[-1], highest.deriv().roots(), [1]])
    lengths = np.diff(knots)
    times = knots[:-1, None] + lengths[:, None] * (1 + nodes) / 2
    times[:, 0], times[:, -1] = just_after(knots[:-1], lengths), just_before(knots[1:], lengths)
    return times, np.outer(lengths, 1 / (count * (count - 1) * highest(nodes) ** 2))


def just_before(time: Any, length: Any) -> Any:
    """Return the instant at which data have their limit at the end of a step of this length."""
    return time - np.maximum(
        TIME_STEPS.same_time * length, CHECKS.roundings * np.spacing(abs(time))
    )


def just_after(time: Any, length: Any) -> Any:
    """Return the same at the start of a step."""
    return time + (time - just_before(time, length))


class SlabForm(SystemForm):
    """The blocks of a form on the mesh, each with its rows repeated for some instants in turn.

    Their points have the time as their last coordinate. Their weights are those in space, times any
    that are given for the instants.
    """

    system: Evolution

    def __init__(self, spatial: SystemForm, times: Array, weights: Array | float = 1.0) -> None:
        super().__init__(spatial.system, spatial.precision, spatial.parts)
        self.spatial, self.times = spatial, np.asarray(times, dtype=float)
        self.weights = np.broadcast_to(weights, len(self.times))

    @classmethod
    def batches(cls, spatial: SystemForm, times: Array) -> Iterator["SlabForm"]:
        """Yield the forms of runs of some instants."""
        return (cls(spatial, times[run]) for run in _runs(spatial, len(times), 1))

    @classmethod
    def on_steps(
        cls, spatial: SystemForm, knots: Array, count: int
    ) -> Iterator[tuple["SlabForm", Array]]:
        """Yield the forms of runs of whole steps, each with the weights of its `lobatto_rule`."""
        times, weights = lobatto_rule(knots, count)
        for steps in _runs(spatial, len(times), count):
            yield cls(spatial, times[steps].ravel()), weights[steps]

    @cached_property
    def terms(self) -> list[tuple[Block, SystemLaw]]:
        return [
            (block, self.system.law_on(block)) for block in map(self.placed, self.spatial.blocks)
        ]

    def placed(self, block: Block) -> Block:
        count = len(block.cells)
        repeated = replace(block, preimage=None).rows(np.tile(np.arange(count), len(self.times)))
        weights = repeated.weights * self.weights.repeat(count)[:, None]
        return replace(
            repeated, points=with_time(repeated.points, self.times.repeat(count)), weights=weights
        )

    def at(self, points: Array, cells: Indices) -> tuple[Array, Indices]:
        repeated = np.tile(points, (len(self.times), 1, 1))
        return with_time(repeated, self.times.repeat(len(cells))), np.tile(cells, len(self.times))

    def total(self, by_row: Array) -> Any:
        return np.asarray(self.by_instant(by_row).sum(axis=1))

    def by_instant(self, rows: Array) -> Array:
        """Return an array for the rows of a block, with an axis for the instants in front."""
        return rows.reshape(len(self.times), -1, *rows.shape[1:])

    def by_cell(self, by_row: Sequence[Array]) -> Array:
        """Return the sums (instants, cells, ...) of numbers for the rows of its first blocks."""
        total = np.zeros((len(self.times), len(self.system.mesh), *by_row[0].shape[1:]))
        for block, values in zip(self.spatial.blocks, by_row, strict=False):
            total[:, block.cells] += self.by_instant(values)
        return total

    def means_by_instant(self, jets: Sequence[Array]) -> Array:
        """Return each unknown's mean (instants, m) over the domain."""
        pairs = list(zip(self.cell_blocks, jets, strict=False))
        total = sum(
            self.total(np.einsum("nq,nqm->nm", block.weights, each[..., 0]))
            for block, each in pairs
        )
        return np.asarray(
            total / sum(self.total(block.weights.sum(axis=1, keepdims=True)) for block, _ in pairs)
        )

    def tested(self, space: MixedSpace, densities: Sequence[Array]) -> Array:
        """Return the integral of some densities times each basis function, at each instant."""
        total = np.zeros(len(self.times) * space.size)
        for block, density in zip(self.blocks, densities, strict=True):
            firsts = space.size * np.arange(len(self.times)).repeat(
                len(block.cells) // len(self.times)
            )
            for unknown, own in enumerate(space.spaces):
                local = own.test_by_cell(
                    block, density[:, :, unknown, 0], density[:, :, unknown, 1:]
                )
                places = space.dofs(unknown)[block.cells] + firsts[:, None]
                total += np.bincount(places.ravel(), local.ravel(), len(total))
        return total.reshape(len(self.times), -1)

    def averaged(self, tangent: Tangent) -> Tangent:
        """Return the mean over the instants of a tangent on one of its blocks."""
        return {
            pair: np.average(self.by_instant(each), 0, self.weights)
            for pair, each in tangent.items()
        }


def with_rates_as(rate: complex, tangent: Tangent) -> Tangent:
    """Return the steady tangent in which each unknown's rate is a multiple of its value."""
    return {
        pair: each[..., :-1] + rate * each[..., -1:] * np.eye(1, each.shape[-2])
        for pair, each in tangent.items()
    }


def _runs(spatial: SystemForm, count: int, instants_each: int) -> Iterator[slice]:
    """Yield runs of so many items, each small enough to keep its samples on a form."""
    points = instants_each * sum(block.weights.size for block in spatial.blocks)
    size = max(TIME_STEPS.batch_points // points, 1)
    for first in range(0, count, size):
        check_time()
        yield slice(first, first + size)
