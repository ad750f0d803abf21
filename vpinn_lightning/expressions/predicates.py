"""The condition of a `where`: at which points it holds, and on which simplices it may change."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.callables import TorchCallable, evaluate_callable
from vpinn_lightning.expressions.enclosures import Encloser
from vpinn_lightning.expressions.functions import PRIMITIVES, Function, evaluate
from vpinn_lightning.mesh.curves.simplices import Simplices

MAX_COMPARED = 1e300
"""The sides of a comparison must be smaller than this, so that their difference is finite."""

MAX_SLOPE = 1e150
"""A slope from this size up marks a singularity and is ignored, or any two sides would be equal."""

EXTENT_TOLERANCE = 1e-12
"""A point may be off by this fraction of the mesh's extent, as its coordinates are rounded."""

RELATIVE_ROUNDING = 1e-15
"""A computed coordinate or value may be off by this fraction of itself, a few machine epsilons."""


class Verdict(NamedTuple):
    """On which simplices a condition is known to hold throughout, and on which nowhere."""

    always: Mask
    never: Mask


class Condition(Protocol):
    """A set of points. `extent` is the size of the mesh, which says how much rounding to allow."""

    def holds(self, points: Array, extent: float) -> Mask:
        """Return a mask (n,) of the points (n, d) that are in the set."""

    def verdict(self, simplices: Simplices | Array, extent: float) -> Verdict:
        """Judge the insides of some simplices. It may leave any undecided."""

    def tests(self) -> Sequence["Comparison | Predicate"]:
        """Return the elementary conditions that it is made of."""


def point_rounding(points: Array, extent: float) -> Array:
    """Return how far each coordinate of a mesh's points may be from where it was meant to be."""
    return EXTENT_TOLERANCE * extent + RELATIVE_ROUNDING * np.abs(points)


@dataclass(frozen=True)
class Comparison:
    """It holds where `left` minus `right` has one of the `signs`.

    The sides count as equal if rounding explains their difference. `refusal` is raised where they
    are not finite.
    """

    signs: tuple[int, ...]
    left: Any
    right: Any
    refusal: InputError

    def holds(self, points: Array, extent: float) -> Mask:
        difference, slack = self._difference(points, extent)
        if np.isnan(difference).any():
            raise self.refusal
        return self._accepts(difference, slack)

    def verdict(self, simplices: Simplices | Array, extent: float) -> Verdict:
        tree = self.left - self.right
        difference, slack = self._difference(Simplices.of(simplices).centres, extent)
        low, high = Encloser(simplices)(tree).range
        is_decided = (low > slack) | (high < -slack) | ((low >= -slack) & (high <= slack))
        # A smooth function that touches zero does so on no volume. One with a switch may.
        if not tree.has(*(PRIMITIVES[name] for name in ("abs", "sign", "min", "max"))):
            is_decided |= ((low >= -slack) | (high <= slack)) & (np.abs(difference) > slack)
        is_decided &= ~np.isnan(difference)
        holds = self._accepts(difference, slack)
        return Verdict(is_decided & holds, is_decided & ~holds)

    def tests(self) -> Sequence["Comparison"]:
        return [self]

    def _accepts(self, difference: Array, slack: Array) -> Mask:
        return np.isin(np.sign(difference) * (np.abs(difference) > slack), self.signs)

    def _difference(self, points: Array, extent: float) -> tuple[Array, Array]:
        """Return the difference of the sides, or NaN, and how much of it rounding can explain."""
        left, right = evaluate([self.left, self.right], points).T
        is_finite = (np.abs([left, right]) < MAX_COMPARED).all(axis=0)
        left, right = np.where(is_finite, [left, right], np.nan)
        slopes = np.abs(Function(self.left - self.right, points.shape[1]).gradient(points))
        slopes = np.where(slopes < MAX_SLOPE, slopes, 0)
        slack = (slopes * point_rounding(points, extent)).sum(axis=1)
        return left - right, slack + RELATIVE_ROUNDING * np.abs(left)


@dataclass(frozen=True)
class Predicate:
    """It holds where a user's callable returns true. Nothing is known of it between points."""

    function: TorchCallable
    key: str

    def holds(self, points: Array, extent: float) -> Mask:
        values = evaluate_callable(self.function, torch.tensor(points), self.key).detach().numpy()
        if not np.isin(values, (0, 1)).all():
            raise InputError(f"{self.key} must return booleans. Compare, as in x[:, 0] > 0.5.")
        return values == 1

    def verdict(self, simplices: Simplices | Array, extent: float) -> Verdict:
        return Verdict(*np.zeros((2, len(simplices)), dtype=bool))

    def tests(self) -> Sequence["Predicate"]:
        return [self]


@dataclass(frozen=True)
class Not:
    """It holds where its part does not."""

    part: Condition

    def holds(self, points: Array, extent: float) -> Mask:
        return ~self.part.holds(points, extent)

    def verdict(self, simplices: Simplices | Array, extent: float) -> Verdict:
        return Verdict(*self.part.verdict(simplices, extent)[::-1])

    def tests(self) -> Sequence[Comparison | Predicate]:
        return self.part.tests()


@dataclass(frozen=True)
class AllOf:
    """It holds where all of its parts do, and so with none of them everywhere."""

    parts: tuple[Condition, ...]

    def holds(self, points: Array, extent: float) -> Mask:
        holds = np.ones(len(points), dtype=bool)
        for part in self.parts:
            holds &= part.holds(points, extent)
        return holds

    def verdict(self, simplices: Simplices | Array, extent: float) -> Verdict:
        always, never = np.ones(len(simplices), dtype=bool), np.zeros(len(simplices), dtype=bool)
        for part in self.parts:
            if (is_open := ~never).any():
                of_part = part.verdict(simplices[is_open], extent)
                always[is_open] &= of_part.always
                never[is_open] = of_part.never
        return Verdict(always, never)

    def tests(self) -> Sequence[Comparison | Predicate]:
        return [test for part in self.parts for test in part.tests()]


def any_of(parts: Sequence[Condition]) -> Condition:
    """Return the condition that holds where any of the parts does, by De Morgan's law."""
    return Not(AllOf(tuple(map(Not, parts))))
