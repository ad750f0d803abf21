"""How far a solution is from all that is asked of it, and in which cells that is decided."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.functions import LARGEST_VALUE


class Target(NamedTuple):
    """One thing that has a tolerance: the relative energy error, or an output's half-width."""

    excess: float
    """Its size as a multiple of its tolerance."""
    cells: Array
    """Numbers in proportion to each cell's part of it, or of its square."""


@dataclass(frozen=True)
class Shortfall:
    """All the targets of one solution."""

    targets: Sequence[Target]

    @property
    def excess(self) -> float:
        """The greatest excess. Every tolerance is met once this is 1 or less."""
        return max((target.excess for target in self.targets), default=0.0)

    @property
    def indicators(self) -> Array:
        """Indicators by which to refine, in which a target counts with the square of its excess."""
        parts = [
            min(target.excess, LARGEST_VALUE) ** 2 * (target.cells / (target.cells.sum() or 1))
            for target in self.targets
        ]
        return np.sqrt(np.sum(parts, axis=0))
