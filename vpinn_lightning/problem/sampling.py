"""Where the checks look: points scattered over simplices, and windows that close in on a spot."""

from collections.abc import Callable

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.mesh.refine import subdivision
from vpinn_lightning.mesh.topology import Mesh, local_entities

SAMPLES = 20_000
STEPS = 8
"""A window is cut into this many steps."""


def scattered(dim: int, simplices: int = SAMPLES) -> Array:
    """Barycentric points that spread over a simplex, and lie on no symmetry line.

    The fewer simplices there are, the more points each gets. By default there is one.
    """
    if dim == 0:
        return np.ones((1, 1))
    parts = int(np.clip((SAMPLES / simplices) ** (1 / dim), 1, 8))
    weights = np.sqrt([2, 3, 5, 7][: dim + 1])
    return weights / weights.sum() @ subdivision(dim, parts)


def by_side(mesh: Mesh, facets: Indices) -> list[tuple[int, Indices]]:
    """For each local facet number, the cells that have one of the facets there."""
    cells, sides = (array[facets] for array in mesh.facet_sides)
    return [(side, cells[sides == side]) for side in np.unique(sides)]


def edges_of(corners: Array) -> Array:
    """The ends (m, 2, d) of all edges of simplices with corners (n, k, d)."""
    return corners[:, local_entities(corners.shape[1] - 1, 2)].reshape(-1, 2, corners.shape[2])


def find_jumps(function: Callable[[Array], Array], ends: Array, slack: float) -> tuple[Mask, Array]:
    """Which segments (n, 2, d) the function jumps on, by more than `slack`, and where.

    Keep the step whose change is the least like the others', and cut it again. The change of a
    continuous function shrinks with the step, and that across a jump does not.
    """
    rows, changes = np.arange(len(ends)), []
    for _ in range(10):
        points = _window(ends)
        steps = np.diff(_finite_or_nan(function(points)))
        steps[np.isnan(steps)] = 0
        odd = np.abs(steps - np.median(steps, axis=1, keepdims=True)).argmax(axis=1)
        ends = points[rows[:, None], odd[:, None] + [0, 1]]
        changes.append(np.abs(steps[rows, odd]))
    return changes[-1] > np.maximum(0.9 * changes[4], slack), ends[:, 0]


def find_poles(function: Callable[[Array], Array], ends: Array) -> tuple[Mask, Array]:
    """Which segments (n, 2, d) the function grows on like 1/r or faster, and where.

    Keep the two steps around the largest value, and cut them again. Each round shrinks the window
    four times, and at a simple pole the typical value in it grows by as much. It must do so early
    and late: at a jump, or a narrow peak, it grows once only.
    """
    rows, sizes = np.arange(len(ends)), []
    for _ in range(16):
        points = _window(ends)
        values = np.nan_to_num(np.abs(function(points)), posinf=1e300)
        peak = values.argmax(axis=1).clip(1, STEPS - 1)
        ends = points[rows[:, None], peak[:, None] + [-1, 1]]
        sizes.append(np.median(values, axis=1))
    return (sizes[9] / 50 > sizes[5]) & (sizes[15] / 1000 > sizes[9]), ends.mean(axis=1)


def _window(ends: Array) -> Array:
    return np.linspace(ends[:, 0], ends[:, 1], STEPS + 1, axis=1)


def _finite_or_nan(values: Array) -> Array:
    return np.where(np.abs(values) < 1e150, values, np.nan)
