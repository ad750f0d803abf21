"""Fourier features: a wide layer of cosines with fixed frequencies, beside the deep network.

Each head has the waves

    product over the axes j of  cos(k_j theta_j),    theta_j = frequency_j (x_j - origin_j),

for the lowest orders k. They are the cosine series of a box around the head's cells. The box is
larger than the cells need, so the series converges geometrically to a smooth function, whatever
its boundary values: this is a Fourier extension. The price is that the waves are nearly dependent.
"""

from functools import cache, reduce
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.wavelength import resolved_orders
from vpinn_lightning.models.components.fixed_features import FixedFeatures
from vpinn_lightning.policies import MODEL

SAME_RADIUS = 1e-9
"""Radii that differ by less than this fraction are equal but for rounding."""


class Waves(FixedFeatures):
    """The waves of all heads, in the network's scaled units. Only the coefficients are trained."""

    name = "waves"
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

    def functions(self, points: Tensor, head: int) -> Tensor:
        """Return the values (n, waves) of a head's waves."""
        angles = self.frequencies[head] * (points - self.origins[head])
        factors = torch.cos(angles[:, None] * self.orders[self.run_of(head)])
        return reduce(torch.mul, factors.unbind(2))

    def features(self, jet: Tensor, head: int) -> Tensor:
        """Return the jets (waves, c, points) of a head's waves, to first order."""
        orders, factors = self.orders[self.heads == head], []
        for axis in range(len(jet)):
            # Channel j has the slope along axis j, and the cosines along the others.
            table = self._table(jet, head, axis)
            channels = [table.cosines] * jet.shape[1]
            if len(channels) > 1:
                channels[1 + axis] = table.factors(1)[:, None] * table.sines
            factors.append(torch.stack(channels, dim=1).index_select(0, orders[:, axis]))
        return reduce(Tensor.mul_, factors)

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, points) of their sum. The first axis is summed apart, to save work."""
        of_head, (dim, channels, _) = self.heads == head, jet.shape
        tables = [self._table(jet, head, axis) for axis in range(dim)]
        series = jet.new_zeros([len(table.rates) for table in tables])
        series[tuple(self.orders[of_head].T)] = self.coefficients[of_head]

        def derivative(*along: int) -> Tensor:
            """Return the coefficients of the series' derivative along some axes."""
            scaled = series
            for axis in set(along):
                factors = tables[axis].factors(along.count(axis))
                scaled = scaled * factors.view(-1, *[1] * (dim - 1 - axis))
            return scaled

        @cache
        def products(*orders: int) -> Tensor:
            """Return the products of the waves of the last axes, for derivatives of some orders."""
            factors = [
                table.waves(order) for table, order in zip(tables[::-1], orders[::-1], strict=False)
            ]
            return reduce(lambda later, waves: (waves[:, None] * later).flatten(0, 1), factors)

        def summed(scaled: Tensor, *along: int) -> Tensor:
            """Return the sum of a series of cosines, but of sines for an odd derivative."""
            first, *others = (along.count(axis) % 2 for axis in range(dim))
            if not others:
                return scaled @ products(first)
            return (scaled.flatten(1) @ products(*others)).mul_(tables[0].waves(first)).sum(dim=0)

        axes, parts = range(dim), [summed(series)]
        if channels > 1:
            parts += [summed(derivative(axis), axis) for axis in axes]
        if channels == dim + 2:
            parts.append(summed(torch.stack([derivative(axis, axis) for axis in axes]).sum(dim=0)))
        elif channels > dim + 2:
            parts += [summed(derivative(a, b), a, b) for a in axes for b in axes]
        return torch.stack(parts)

    def _table(self, jet: Tensor, head: int, axis: int) -> "_CosineTable":
        """Return the waves along one axis, at the points of a jet."""
        frequency, count = self.frequencies[head, axis], int(self.orders[:, axis].max()) + 1
        angles = frequency * (jet[axis, 0] - self.origins[head, axis])
        stretch = jet[axis, 1 + axis, :1] if jet.shape[1] > 1 and jet.shape[2] else 1
        return _CosineTable(
            frequency * stretch * torch.arange(count).to(jet), *_harmonics(angles, count)
        )


class _CosineTable(NamedTuple):
    """The rates k d(theta)/dx along one axis, with cos(k theta) and sin(k theta), (k, points)."""

    rates: Tensor
    cosines: Tensor
    sines: Tensor

    def waves(self, order: int) -> Tensor:
        """Return what the cosines' derivatives of this order are multiples of."""
        return self.sines if order % 2 else self.cosines

    def factors(self, order: int) -> Tensor:
        """Return the factors of those multiples, for the first or the second order."""
        return -(self.rates**order)


def _harmonics(angles: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the cosines and the sines (count, points) of the first multiples of some angles.

    The addition theorems double their number at each pass. That is several times as fast as taking
    each by itself, and as each pass starts from a true cosine and sine, hardly less accurate.
    """
    if angles.requires_grad:  # autograd cannot follow what is written in place
        multiples = torch.arange(count, device=angles.device)[:, None] * angles
        return multiples.cos(), multiples.sin()
    cosines, sines = angles.new_empty(2, count, len(angles))
    cosines[0], sines[0] = 1, 0
    for known in (2**power for power in range((count - 1).bit_length())):
        old, new = slice(min(known, count - known)), slice(known, 2 * known)
        cosine, sine = (known * angles).cos(), (known * angles).sin()
        torch.mul(cosines[old], cosine, out=cosines[new]).addcmul_(sines[old], sine, value=-1)
        torch.mul(sines[old], cosine, out=sines[new]).addcmul_(cosines[old], sine)
    return cosines, sines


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
