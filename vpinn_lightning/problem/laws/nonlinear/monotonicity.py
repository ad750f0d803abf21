"""Establishing that a net source n(x, u) never rises with u, by interval arithmetic.

Its slope dn/du is enclosed for all x at once, on intervals of u that are cut until its sign is
known on each. They are cut in the order of the floating-point numbers, which reaches every scale.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.enclosures import Encloser, natural_range, with_constant_exponent
from vpinn_lightning.expressions.functions import (
    GRADIENT,
    PRIMITIVES,
    SOLUTION,
    derivative,
    evaluate,
)
from vpinn_lightning.expressions.interval_arithmetic import Interval
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.nonlinear.algebra import factored
from vpinn_lightning.problem.laws.nonlinear.terms import Limit


def is_continuous_in_solution(tree: Any) -> bool:
    """Return whether no function that jumps has u in its argument."""
    calls = tree.atoms(*(PRIMITIVES[name] for name in ("sign", "atan2", "tan")))
    return not any(call.has(SOLUTION) for call in calls)


def never_rises(
    extended: Any, written: Any, limits: Sequence[Limit], simplices: Simplices | Array
) -> bool:
    """Return whether an extended law is shown not to rise with u, on some simplices.

    Within its `limits` it equals the law as it was `written`, whose slope is the simpler one.
    """
    if extended.has(*GRADIENT) or not is_continuous_in_solution(extended):
        return False
    enclose, slope = TreeEncloser(simplices), derivative(extended, SOLUTION)
    written = written.replace(lambda node: node.is_Pow, with_constant_exponent)
    simple_slope = factored(derivative(written, SOLUTION))

    def is_settled(u: Interval) -> Mask:
        is_within = np.ones(len(u.low), dtype=bool)
        for limit in limits:
            is_within &= enclose(limit.margin, u).low > 0
        return (enclose(slope, u).high <= 0) | (is_within & (enclose(simple_slope, u).high <= 0))

    for sign in (1, -1):
        ends = np.array([[0.0, NONLINEAR.largest_solution]]).view(np.int64)
        while len(ends):
            u = Interval(*np.sort(sign * ends.view(np.float64), axis=1).T)
            is_wide = ends[:, 1] - ends[:, 0] > NONLINEAR.narrowest_interval
            is_open = ~is_settled(u)
            narrow = Interval(u.low[is_open & ~is_wide], u.high[is_open & ~is_wide])
            ends = _cut(ends[is_open & is_wide])
            if len(ends) > NONLINEAR.most_intervals or _rises_across(extended, narrow, simplices):
                return False
    return True


def _rises_across(tree: Any, u: Interval, simplices: Simplices | Array) -> bool:
    """Return whether a law steps up across any of some intervals that are too narrow to cut."""
    chosen = Simplices.of(simplices)[:: 1 + len(simplices) // NONLINEAR.sampled_cells].centres
    points = np.broadcast_to(chosen, (len(u.low), *chosen.shape))
    before, after = (evaluate([tree], points, end[:, None]) for end in u)
    with np.errstate(all="ignore"):
        return bool((after - before > NONLINEAR.newton_rounding * np.abs(before)).any())


def _cut(ends: Indices) -> Indices:
    """Cut intervals (n, 2) of whole numbers into nearly equal parts."""
    parts = NONLINEAR.interval_parts
    breaks = ends[:, :1] + np.diff(ends) // parts * np.arange(parts + 1)
    breaks[:, -1] = ends[:, 1]
    return np.stack([breaks[:, :-1].ravel(), breaks[:, 1:].ravel()], axis=1)


class TreeEncloser:
    """Encloses trees in x and u, for all x in some simplices and for each interval of u."""

    def __init__(self, simplices: Simplices | Array) -> None:
        self._in_space = Encloser(simplices)

    def __call__(self, tree: Any, u: Interval) -> Interval:
        known, waiting, zero = {SOLUTION: u}, [tree], np.zeros(len(u.low))
        while waiting:
            if (node := waiting.pop()).has(SOLUTION):
                waiting += node.args
            elif not node.is_Number:
                low, high = self._in_space(node).range
                known[node] = Interval(zero + low.min(), zero + high.max())
        with np.errstate(all="ignore"):
            return natural_range(tree, known, zero)
