"""A table on a rectilinear grid, which is constant or multilinear on each box."""

from functools import cached_property
from itertools import product

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.tables.table import Axes, Table
from vpinn_lightning.policies import TABLES


class GridTable(Table):
    """The increasing `lines` of each axis, named x, y and z, bound the boxes.

    `values` has an entry for each box, or else for each node, and is then interpolated.
    """

    def __init__(self, values: Array, **lines: Array) -> None:
        self.values, self.dim = values, values.ndim
        self.lines = [lines[axis] for axis in "xyz"[: self.dim]]
        self.shape = tuple(len(line) - 1 for line in self.lines)
        self.is_stepped = values.shape == self.shape
        self.is_continuous = not self.is_stepped or values.size == 1

    @classmethod
    def on_lines(cls, lines: list[Array], values: Array) -> "GridTable":
        """Return the table with these lines, less those across which nothing changes."""
        lines = list(lines)
        for axis, line in enumerate(lines):
            changes = np.moveaxis(np.diff(values, axis=axis) != 0, axis, 0)
            changes = changes.any(axis=tuple(range(1, values.ndim)))
            if len(line) > values.shape[axis]:
                lines[axis] = line[np.r_[True, changes, True]]
                values = values.compress(np.r_[True, changes], axis=axis)
            else:
                is_kept = np.r_[True, changes[:-1] | changes[1:], True]
                lines[axis], values = line[is_kept], values.compress(is_kept, axis=axis)
        return cls(values, **dict(zip("xyz", lines, strict=False)))

    def arrays(self) -> dict[str, Array]:
        return {"values": self.values, **dict(zip("xyz", self.lines, strict=False))}

    def locate(self, points: Array) -> Indices:
        return np.asarray(np.ravel_multi_index(tuple(self._boxes(points).T), self.shape))

    def covers(self, points: Array, margin: float) -> Mask:
        low, high = np.array([line[[0, -1]] for line in self.lines]).T
        return np.asarray(((points >= low - margin) & (points <= high + margin)).all(axis=1))

    def polynomial(self, pieces: Indices, points: Array, axes: Axes = ()) -> Array:
        boxes = np.unravel_index(pieces, self.shape)
        if self.is_stepped:
            return self.values[boxes] * (not axes)
        ends = np.indices((2,) * self.dim)[..., None]
        values = self.values[tuple(box + end for box, end in zip(boxes, ends, strict=True))]
        for axis, (line, box) in enumerate(zip(self.lines, boxes, strict=True)):
            slope = (values[1] - values[0]) / (line[box + 1] - line[box])
            values = slope if axis in axes else values[0] + slope * (points[:, axis] - line[box])
        return values

    def spans(self, corners: Array) -> tuple[Array, Array]:
        """Read the bounds from the finest level at which a few blocks cover a simplex's box."""
        first, last = self._boxes(corners.min(axis=1)), self._boxes(corners.max(axis=1))
        least = np.full((len(corners), 2, 1 + self.dim), np.inf)
        is_open = np.ones(len(corners), dtype=bool)
        for blocks in self._pyramid:
            rows = np.flatnonzero(is_open & (last - first < TABLES.blocks_per_axis).all(axis=1))
            for step in product(range(TABLES.blocks_per_axis), repeat=self.dim):
                block = np.minimum(first[rows] + step, last[rows])
                least[rows] = np.minimum(least[rows], blocks[tuple(block.T)])
            is_open[rows], first, last = False, first // 2, last // 2
            if not is_open.any():
                break
        return least[:, 0], -least[:, 1]

    def _boxes(self, points: Array) -> Indices:
        """Return the place (n, d) along each axis of the box that holds each point."""
        pairs = zip(self.lines, points.T, strict=True)
        return np.column_stack(
            [np.searchsorted(line[1:-1], at, side="right") for line, at in pairs]
        )

    @cached_property
    def _pyramid(self) -> list[Array]:
        """The least of the value and the gradient, and of their negatives, on blocks of boxes.

        Each level has the shape (blocks..., 2, 1 + d), and its blocks are twice the last one's.
        """
        columns = [self._least_on_boxes(self.values)]
        for axis, line in enumerate(self.lines):
            steps = np.diff(line).reshape(-1, *[1] * (self.dim - 1 - axis))
            slopes = 0 * self.values if self.is_stepped else np.diff(self.values, axis=axis) / steps
            columns.append(self._least_on_boxes(slopes))
        levels = [np.stack(columns, axis=-1)]
        while max((blocks := levels[-1]).shape[:-2]) > TABLES.blocks_per_axis:
            for axis in range(self.dim):
                blocks = np.minimum.reduceat(blocks, np.arange(0, blocks.shape[axis], 2), axis=axis)
            levels.append(blocks)
        return levels

    def _least_on_boxes(self, values: Array) -> Array:
        """Return the least of some values, and of their negatives, around each box."""
        least = np.stack([values, -values], axis=-1)
        for axis, count in enumerate(self.shape):
            if least.shape[axis] > count:
                least = np.minimum(np.delete(least, 0, axis), np.delete(least, -1, axis))
        return least
