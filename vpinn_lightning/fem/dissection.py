"""The order of nested dissection (George, 1973), in which a sparse factorisation fills little."""

from math import ceil, log2

import numpy as np

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.policies.resources import RESOURCES


def dissection_blocks(
    centroids: Array, dofs: Indices, size: int, parts: Indices | None = None
) -> Indices:
    """Return a number for each of `size` unknowns, by which they are sorted into blocks.

    The cells have these `centroids` and unknowns `dofs`, and are halved again and again. An unknown
    belongs to the smallest part that has all of its cells, and comes after those of that part's two
    halves. One that belongs to no cell comes last. If the cells are in `parts` already, the first
    halvings keep each of those whole.
    """
    parts = np.zeros(len(centroids), dtype=np.int64) if parts is None else parts
    counts = np.bincount(parts)
    middles = scatter_sum(parts, centroids, len(counts)) / counts[:, None]
    outer = ceil(log2(len(counts)))
    inner = max(ceil(log2(size / len(counts) / RESOURCES.whitening_block)), 0)
    start = _halved(middles, np.zeros_like(counts), outer)[parts]
    leaves, depth = _halved(centroids, start, inner)[:, None], outer + inner
    first, last = np.full(size, 2**depth - 1), np.zeros(size, dtype=np.int64)
    np.minimum.at(first, dofs, leaves)
    np.maximum.at(last, dofs, leaves)
    heights = np.frexp(first ^ last)[1]  # the number of halvings that the two leaves differ by
    return (last | (2**heights - 1)) * (depth + 1) + heights


def _halved(points: Array, parts: Indices, times: int) -> Indices:
    """Return each point's part, after every part has been cut across its longest side so often."""
    parts, everyone = parts.copy(), np.arange(len(points))
    for _ in range(times):
        low, high = np.full((2, parts.max() + 1, points.shape[1]), [[[np.inf]], [[-np.inf]]])
        np.minimum.at(low, parts, points)
        np.maximum.at(high, parts, points)
        order = np.lexsort((points[everyone, (high - low).argmax(axis=1)[parts]], parts))
        counts = np.bincount(parts)
        middles = np.cumsum(counts) - counts // 2
        parts[order] = 2 * parts[order] + (everyone >= middles[parts[order]])
    return parts
