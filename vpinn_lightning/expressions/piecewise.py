"""Evaluating a different function on each part of a mesh."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.one_sided_points import seen_from

T = TypeVar("T")


def piecewise(
    function: Callable[[T, Array], Array],
    pieces: Sequence[T],
    numbers: Indices,
    points: Array,
    inside: Array | None = None,
) -> Array:
    """Return function(pieces[numbers[i]], points[i]) for every i, with one call for each piece.

    Tables are taken as their limits from the points `inside`, if those are given.
    """
    present, counts = np.unique(numbers, return_counts=True)
    if len(present) == 1:
        return function(pieces[present[0]], seen_from(points, inside))
    values, order = [], np.argsort(numbers, kind="stable")
    for number, members in zip(present, np.split(order, counts.cumsum()[:-1]), strict=False):
        at = seen_from(points[members], None if inside is None else inside[members])
        values.append(function(pieces[number], at))
    return np.concatenate(values)[np.argsort(order)]
