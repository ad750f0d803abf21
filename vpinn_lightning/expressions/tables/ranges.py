"""What a table can be on a simplex: its range, and its distance from a linear function."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.interval_arithmetic import Interval
from vpinn_lightning.expressions.tables.table import Axes, Table
from vpinn_lightning.mesh.curves.simplices import Simplices


class TableRange(NamedTuple):
    """The parts of an `Enclosure` on n simplices, and on which of them the table is not smooth."""

    range: Interval
    linear: Array
    error: Array
    is_broken: Mask


def table_range(node: Any, simplices: Simplices) -> TableRange:
    """Enclose a table's node on simplices, each of which lies in a cell of its mesh."""
    field, axes = node.table_field, node.axes
    table, pieces, corners = field.table, field.pieces(simplices), simplices.corners
    is_broken, centres = pieces < 0, simplices.centres
    offsets = corners - centres[:, None]
    radii = np.abs(offsets).max(axis=1) + simplices.bulges[:, None]
    low, high = np.full((2, len(corners)), [[-np.inf], [np.inf]])
    if not axes:
        overshoot = table.overshoots.max()
        low[:], high[:] = table.values.min() - overshoot, table.values.max() + overshoot
    value, slopes, error = _taylor(table, pieces.clip(0), centres, radii, axes)

    if len(axes) > 1:
        error[is_broken] = np.inf
    elif len(rows := np.flatnonzero(is_broken)):
        least, most = table.spans(simplices[rows].hulls)
        middle, spread = (least + most) / 2, (most - least) / 2
        column = 1 + axes[0] if axes else 0
        low[rows], high[rows] = least[:, column], most[:, column]
        if table.is_continuous and not axes:  # by the mean value theorem
            value[rows], slopes[rows] = field(centres[rows]), middle[:, 1:]
            error[rows] = (spread[:, 1:] * radii[rows]).sum(axis=1)
        else:
            value[rows], slopes[rows], error[rows] = middle[:, column], 0, spread[:, column]
    error += np.abs(slopes).sum(axis=1) * simplices.bulges
    linear = value + np.einsum("nkd,nd->kn", offsets, slopes)
    return TableRange(Interval(low, high), linear, error, is_broken)


def _taylor(
    table: Table, pieces: Indices, centres: Array, radii: Array, axes: Axes
) -> tuple[Array, Array, Array]:
    """Return the value and the gradient of the pieces' polynomials, and a bound of the rest."""
    slopes, error = np.zeros(centres.shape), np.zeros(len(centres))
    others = [] if table.is_stepped else [axis for axis in range(table.dim) if axis not in axes]
    for axis in others:
        slopes[:, axis] = table.polynomial(pieces, centres, (*axes, axis))
    for more in (*combinations(others, 2), *combinations(others, 3)):
        mixed = table.polynomial(pieces, centres, (*axes, *more))
        error += np.abs(mixed) * radii[:, more].prod(axis=1)
    return table.polynomial(pieces, centres, axes), slopes, error
