"""Where the checks look: points scattered over simplices, and windows that close in on a spot."""

from collections.abc import Callable

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.functions import LARGEST_VALUE
from vpinn_lightning.mesh.refine import subdivision
from vpinn_lightning.mesh.topology import Mesh, local_entities
from vpinn_lightning.policies import AUDIT, CHECKS


def scattered(dim: int, simplices: int | None = None) -> Array:
    """Return barycentric points that spread over a simplex, and lie on no symmetry line.

    The fewer `simplices` share the samples, the more points each gets. By default there is one.
    """
    if dim == 0:
        return np.ones((1, 1))
    share = 1 if simplices is None else CHECKS.samples / simplices
    parts = int(np.clip(share ** (1 / dim), 1, CHECKS.most_sample_parts))
    weights = np.sqrt([2, 3, 5, 7, 11][: dim + 1])
    return weights / weights.sum() @ subdivision(dim, parts)


def by_side(mesh: Mesh, facets: Indices) -> list[tuple[int, Indices]]:
    """Return each local facet number with the cells that have one of the facets in that place."""
    cells, sides = (array[facets] for array in mesh.facet_sides)
    return [(side, cells[sides == side]) for side in np.unique(sides)]


def edges_of(corners: Array) -> Array:
    """Return the ends (m, 2, d) of all edges of the simplices with corners (n, k, d)."""
    return corners[:, local_entities(corners.shape[1] - 1, 2)].reshape(-1, 2, corners.shape[2])


def find_jumps(function: Callable[[Array], Array], ends: Array, slack: float) -> tuple[Mask, Array]:
    """Return on which segments (n, 2, d) a function jumps by more than `slack`, and where.

    Each round keeps the step whose change is the least like the others', and cuts it again. The
    change of a continuous function shrinks with the step, and that across a jump does not.
    """
    rows, changes = np.arange(len(ends)), []
    for _ in range(CHECKS.jump_rounds):
        points = _window(ends)
        steps = np.diff(_finite_or_nan(function(points)))
        steps[np.isnan(steps)] = 0
        odd = np.abs(steps - np.median(steps, axis=1, keepdims=True)).argmax(axis=1)
        ends = points[rows[:, None], odd[:, None] + [0, 1]]
        changes.append(np.abs(steps[rows, odd]))
    halfway = changes[CHECKS.jump_rounds // 2 - 1]
    return changes[-1] > np.maximum(CHECKS.jump_persistence * halfway, slack), ends[:, 0]


def find_poles(function: Callable[[Array], Array], ends: Array) -> tuple[Mask, Array]:
    """Return on which segments (n, 2, d) a function grows like 1/r or faster, and where.

    Each round keeps the two steps around the largest value, and cuts them again. That shrinks the
    window four times, and at a simple pole the typical value in it grows by as much. It must do so
    early and late: at a jump, or a narrow peak, it grows once only.
    """
    rows, sizes = np.arange(len(ends)), []
    for _ in range(max(last for _, last, _ in CHECKS.pole_growth) + 1):
        points = _window(ends)
        values = np.nan_to_num(np.abs(function(points)), posinf=LARGEST_VALUE**2)
        peak = values.argmax(axis=1).clip(1, CHECKS.window_steps - 1)
        ends = points[rows[:, None], peak[:, None] + [-1, 1]]
        sizes.append(np.median(values, axis=1))
    grows = [sizes[last] / factor > sizes[first] for first, last, factor in CHECKS.pole_growth]
    return np.all(grows, axis=0), ends.mean(axis=1)


def _window(ends: Array) -> Array:
    return np.linspace(ends[:, 0], ends[:, 1], CHECKS.window_steps + 1, axis=1)


def _finite_or_nan(values: Array) -> Array:
    return np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)


def near_vertices(dim: int) -> Array:
    """Return the barycentric coordinates of a point just inside each vertex of a simplex."""
    return np.eye(dim + 1) * (1 - AUDIT.vertex_inset) + AUDIT.vertex_inset / (dim + 1)
