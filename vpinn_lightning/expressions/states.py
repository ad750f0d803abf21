"""The values that u and its gradient can take on some simplices, for enclosing a nonlinear law."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.functions import GRADIENT, SOLUTION
from vpinn_lightning.expressions.interval_arithmetic import Interval
from vpinn_lightning.policies import NONLINEAR

STATE = SOLUTION, *GRADIENT
"""These are the symbols of a state."""


@dataclass(frozen=True)
class States:
    """On each of n simplices, the middle (n, k) of the range of each symbol, and its radius."""

    middle: Array
    radius: Array

    @classmethod
    def none(cls, count: int) -> "States":
        """Return those for trees that depend on the point alone."""
        return cls(np.zeros((count, 0)), np.zeros((count, 0)))

    @classmethod
    def around(cls, values: Array, gradients: Array) -> "States":
        """Return the padded ranges of some samples, (n, q) and (n, q, d)."""
        samples = np.concatenate([values[..., None], gradients], axis=-1)
        low, high = samples.min(axis=1), samples.max(axis=1)
        return cls((low + high) / 2, (1 / 2 + NONLINEAR.range_padding) * (high - low))

    def __getitem__(self, rows: Any) -> "States":
        return States(self.middle[rows], self.radius[rows])

    @property
    def middles(self) -> dict[Any, Array]:
        """The middle (n, 1) of each symbol's range, as `evaluate` takes parameters."""
        return dict(zip(STATE, self.middle.T[..., None], strict=False))

    @property
    def ranges(self) -> dict[Any, Interval]:
        """The range of each symbol."""
        low, high = (self.middle - self.radius).T, (self.middle + self.radius).T
        return dict(zip(STATE, map(Interval, low, high), strict=False))
