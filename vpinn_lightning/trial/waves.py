"""Fourier features: a wide layer of cosines with fixed frequencies, beside the deep network.

Each head has the waves

    product over the axes j of  cos(k_j theta_j),    theta_j = frequency_j (x_j - origin_j),

for the lowest orders k. They are the cosine series of a box around the head's cells. The box is
larger than the cells need, so the series converges geometrically to a smooth function, whatever
its boundary values: this is a Fourier extension. The price is that the waves are nearly dependent.
"""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.wavelength import resolved_orders
from vpinn_lightning.policies import MODEL
from vpinn_lightning.trial.features import FixedFeatures

SAME_RADIUS = 1e-9
"""Radii that differ by less than this fraction are equal but for rounding."""


class Waves(FixedFeatures):
    """The waves of all heads, in the network's scaled units. Only the coefficients are trained."""

    BUFFERS = ("heads", "orders", "origins", "frequencies")
    orders: Tensor
    """The orders k of each wave, (waves, d)."""
    origins: Tensor
    frequencies: Tensor
    """The origins and the frequencies of each head's box, both (heads, d)."""

    @classmethod
    def on_cells(
        cls,
        corners: Array,
        volumes: Array,
        heads: Indices,
        degree: int,
        most: int,
        axes: Array | None = None,
    ) -> Self | None:
        """Return the lowest waves that test functions of this degree resolve, or None if none.

        The cells have `corners` (n, d + 1, d) in scaled coordinates, and `volumes` in any unit.
        `axes` (heads, d) replace the semi-axes of the ellipsoids that hold the waves' orders.
        """
        pieces = [corners[heads == head] for head in range(heads.max() + 1)]
        limits = resolved_orders(corners, volumes, heads, degree) if axes is None else axes
        head, orders = _lowest(limits, most)
        if not len(head):
            return None
        counts = np.ones_like(limits)
        np.maximum.at(counts, head, orders + 1)
        # Adcock, Huybrechs and Martin-Vaquero (2014) give this ratio of the box to the cells.
        counts = counts.clip(MODEL.fewest_waves_for_box)
        stretch = np.pi / 4 / np.arctan(MODEL.wave_dependence ** (1 / counts))
        low = np.array([piece.min(axis=(0, 1)) for piece in pieces])
        high = np.array([piece.max(axis=(0, 1)) for piece in pieces])
        sides = stretch * (high - low)
        return cls(*map(torch.tensor, (head, orders, (low + high - sides) / 2, np.pi / sides)))

    def features(self, jet: Tensor, head: int) -> Tensor:
        """Return the jets (waves, c, points) of a head's waves, to first order."""
        orders, channels = self.orders[self.heads == head], torch.arange(jet.shape[1])
        # Channel j has the slope along axis j, and the cosines along the others.
        product, *factors = (
            table[(channels == axis + 1).long()].transpose(0, 1).index_select(0, orders[:, axis])
            for axis, table in enumerate(self._tables(jet, head))
        )
        for factor in factors:
            product *= factor
        return product

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, points) of their sum, an axis at a time so that no wave is formed."""
        own, tables = self.heads == head, self._tables(jet, head)
        series = jet.new_zeros([table.shape[1] for table in tables])
        series[tuple(self.orders[own].T)] = self.coefficients[own]
        last = [series @ table for table in tables[-1]]

        def derivative(*along: int) -> Tensor:
            total = last[along.count(len(tables) - 1)]
            for axis in reversed(range(len(tables) - 1)):
                total = (total * tables[axis][along.count(axis)]).sum(dim=-2)
            return total

        axes, parts = range(len(tables)), [derivative()]
        if len(last) > 1:
            parts += [derivative(axis) for axis in axes]
        if jet.shape[1] == len(axes) + 2:
            parts.append(torch.stack([derivative(axis, axis) for axis in axes]).sum(dim=0))
        elif len(last) > 2:
            parts += [derivative(first, second) for first in axes for second in axes]
        return torch.stack(parts)

    def _tables(self, jet: Tensor, head: int) -> list[Tensor]:
        """Return each axis' cos(k theta) with the derivatives that the jet has, (r, k, points)."""
        dim, channels, _ = jet.shape
        tables = []
        for axis, top in enumerate(self.orders.amax(dim=0).tolist()):
            rates = self.frequencies[head, axis] * torch.arange(top + 1).to(jet)[:, None]
            angles = rates * (jet[axis, 0] - self.origins[head, axis])
            table = [angles.cos()]
            if channels > 1:
                rates = rates * jet[axis, 1 + axis, :1]
                table.append(-rates * angles.sin())
            if channels > dim + 1:
                table.append(-(rates**2) * table[0])
            tables.append(torch.stack(table))
        return tables


def _lowest(limits: Array, most: int) -> tuple[Indices, Indices]:
    """Return the heads and orders in ellipsoids with semi-axes `limits`, shrunk to hold `most`."""
    heads, orders, radii = [], [], []
    for head, axes in enumerate(limits):
        grid = np.zeros((1, 0), dtype=np.int64)
        for count in np.ceil(axes).clip(max=most + 1).astype(int):
            grid = np.column_stack([grid.repeat(count, axis=0), np.tile(range(count), len(grid))])
            radius = np.linalg.norm((grid + 0.5) / axes[: grid.shape[1]], axis=1)
            kept = np.argsort(radius, kind="stable")[: most + 1]
            grid, radius = grid[kept], radius[kept]
        heads.append(np.full(len(grid), head))
        orders.append(grid)
        radii.append(radius)
    radius = np.concatenate(radii)
    # Waves of one radius are taken or left together, which keeps a mesh's symmetry.
    edge = np.sort(radius)[most] if len(radius) > most else np.inf
    chosen = radius < min(1, edge) * (1 - SAME_RADIUS)
    return np.concatenate(heads)[chosen], np.concatenate(orders)[chosen]
