"""A term's probe of one output of the network, as tensors. `loss/terms.py` says what a probe is."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import torch
from torch import Tensor


@dataclass(frozen=True)
class HeadProbe:
    """A `Probe` of one output of the network, in its scaled units, on the device."""

    jet: Tensor
    """The jet of the coordinates, (d, c, n q), for c channels at q points in each of n cells."""
    head: int
    weights: Tensor
    """The weights (c, i, n, q) of each cell's i test functions."""
    rows: Tensor
    """The residual's rows (n, i) for those test functions."""
    derive: Callable[[Tensor, int], Tensor]
    """This gives the jet of a head's inputs, from that of the coordinates."""

    @cached_property
    @torch.inference_mode(False)
    def inputs(self) -> Tensor:
        """The jet of the network's inputs, which no weight changes."""
        return self.derive(self.jet, self.head)

    @cached_property
    @torch.inference_mode(False)
    def in_single_precision(self) -> "HeadProbe":
        """The same probe in float32. Its inputs are derived before they are rounded."""
        return HeadProbe(
            self.inputs.float(), self.head, self.weights.float(), self.rows, lambda jet, _: jet
        )

    @classmethod
    def join(cls, parts: list["HeadProbe"]) -> "HeadProbe":
        """Return one probe on the cells of several, which have the same head and shapes.

        The cells are sorted by their rows, so that a run of them has few rows that others have too.
        """
        jets = torch.cat([part.jet for part in parts], dim=2)
        weights = torch.cat([part.weights for part in parts], dim=2)
        rows = torch.cat([part.rows for part in parts])
        order = rows.amin(dim=1).argsort(stable=True)
        jets = jets.unflatten(2, weights.shape[2:])[:, :, order].flatten(2)
        return cls(jets, parts[0].head, weights[:, :, order], rows[order], parts[0].derive)

    def split_evenly(self, most_cells: int) -> Iterator["HeadProbe"]:
        """Yield it in parts of one size, of which there are an even number if there are several."""
        parts = ceil(len(self.rows) / max(1, most_cells))
        return self.split(ceil(len(self.rows) / (parts + parts % 2 * (parts > 1))))

    def split(self, cells: int) -> Iterator["HeadProbe"]:
        """Yield the probe in parts that have up to so many cells."""
        cells = max(1, cells)
        return (self.part(start, start + cells) for start in range(0, len(self.rows), cells))

    def part(self, start: int, end: int) -> "HeadProbe":
        """Return the probe on a run of its cells."""
        q = self.weights.shape[-1]
        jet, weights = self.jet[:, :, start * q : end * q], self.weights[:, :, start:end]
        return HeadProbe(
            jet.contiguous(), self.head, weights.contiguous(), self.rows[start:end], self.derive
        )

    @cached_property
    def distinct_rows(self) -> Tensor:
        """Its rows, each once and in increasing order."""
        return self.rows.unique()

    @cached_property
    def places(self) -> Tensor:
        """The place (n, i) of each row among those."""
        return torch.searchsorted(self.distinct_rows, self.rows)

    def placed(self, parts: Iterable["HeadProbe"]) -> Iterator[tuple[Tensor, "HeadProbe"]]:
        """Yield parts of this probe, each after the places of its rows."""
        return (
            (torch.searchsorted(self.distinct_rows, part.rows.flatten()), part) for part in parts
        )

    @cached_property
    @torch.inference_mode(False)  # a later gradient may need it
    def by_cell(self) -> Tensor:
        """Its weights as a matrix (i, c q) for each cell."""
        return self.weights.permute(2, 1, 0, 3).flatten(2)

    def apply(self, jets: Tensor) -> Tensor:
        """Return the probe (n i, k) of k functions, from their jets (k, c, n q)."""
        by_cell = jets.unflatten(2, self.weights.shape[2:]).permute(2, 0, 1, 3).flatten(2)
        return (self.by_cell @ by_cell.mT).flatten(0, 1)
