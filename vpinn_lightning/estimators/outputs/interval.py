"""What is known of one output of the true solution."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array


@dataclass(frozen=True)
class OutputInterval:
    """An output of the true solution: lower <= Q(u) <= upper, unless `reason` says why not."""

    value: float | None
    """The middle of the interval, or else the best value that is known. None means infinite."""
    lower: float | None = None
    upper: float | None = None
    reason: str | None = None
    own_value: float | None = None
    """The same output of the function itself, without the certificate's finite elements."""
    tolerance: float | None = None
    cells: Array | None = field(default=None, repr=False)
    """Each cell's part of the half-width, as far as refining can lower that."""
    floor: float = 0.0
    """The part that refining cannot lower."""

    error: float | None = None
    """Where there is no interval, an estimate of how far `own_value` is from the true output."""

    @property
    def half_width(self) -> float:
        """Half the width of the interval, which is infinite if there is none."""
        return np.inf if self.lower is None or self.upper is None else (self.upper - self.lower) / 2

    @property
    def excess(self) -> float:
        """The half-width as a multiple of the tolerance, or 0 if there is no tolerance."""
        return self.half_width / self.tolerance if self.tolerance else 0.0

    def numbers(self) -> dict[str, Any]:
        """Return its entry in result.json."""
        names = "value", "lower", "upper", "reason", "own_value", "tolerance"
        return {name: getattr(self, name) for name in names} | (
            {} if self.error is None else {"error": self.error}
        )
