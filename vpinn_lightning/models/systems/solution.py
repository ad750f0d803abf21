"""A trained function with several unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.quadrature import chunks
from vpinn_lightning.fem.systems.spaces import Stack, jets_at
from vpinn_lightning.models.solution import Solution


@dataclass(eq=False, repr=False)
class SystemSolution(Solution):
    """A solution whose values are (n, m), and whose gradients are (n, m, d).

    Its `parts` are the solutions of its unknowns, which share one model.
    """

    parts: tuple[Solution, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Solution]) -> "SystemSolution":
        """Return the solution that has these parts."""
        first = parts[0]
        return cls(first.constraints, first.config, first.core, parts=tuple(parts))

    @property
    def field(self) -> Stack:
        return Stack(tuple(part.field for part in self.parts))

    def jet(self, points: Any) -> Array:
        """Return the values and the gradients side by side, (n, m, 1 + d)."""
        at, rounding = self._checked(points)
        cells = self._locate(at, rounding)
        jets = np.full((len(at), len(self.parts), 1 + self.mesh.dim), np.nan)
        for rows in chunks(np.flatnonzero(cells >= 0), 1):
            jets[rows] = jets_at(self.field, at[rows, None], cells[rows])[:, 0]
        return jets

    def _values(self, points: Tensor, cells: Tensor) -> Tensor:
        return torch.stack([part._values(points, cells) for part in self.parts], dim=1)

    def _gradient_in_torch(self, points: Tensor) -> Tensor:
        return torch.stack([part._gradient_in_torch(points) for part in self.parts], dim=1)
