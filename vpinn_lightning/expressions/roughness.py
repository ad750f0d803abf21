"""How much of a datum can hide between the points of a quadrature rule.

An expression has a narrow feature only where one of its functions has an argument that sweeps
through that function's own scale many times, as -r^2 / 1e-10 does for `exp`. Such a node is *rough*
on a simplex, and all of its range counts as unseen. Every other node passes on the roughness of
its arguments, times its greatest slope. So the datum differs from a function that is smooth on the
simplex by no more than the roughness of its root, however narrow or faint the feature is.

What shows at every scale is left to the audit of the quadrature: an oscillation, a true pole, and a
single kink or step that runs through the middle of a simplex. A factor with a pole counts with the
greatest of its samples, so that a narrow feature beside it still shows.

A table is rough on a simplex that several of its pieces share, by its distance from a linear
function there. So is one that is called, where its argument passes several knots.

In a nonlinear law, an argument's sweep is taken at the middle of the states that u has on the
simplex. How much a rough node then matters is enclosed over all of those states.
"""

from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.expressions.enclosures import (
    Encloser,
    interval_rule,
    minimize,
    parts_for,
    pieces_of,
    with_constant_exponent,
)
from vpinn_lightning.expressions.functions import evaluate, primitive_name
from vpinn_lightning.expressions.interval_arithmetic import Interval, times
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.expressions.states import States
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.policies import ENCLOSURE, RESOURCES

EXPONENTIAL = ("exp", "sinh", "cosh", "tanh", "erf")
"""These vary on a scale of 1, wherever their argument is."""
ALGEBRAIC = ("atan", "asinh")
"""These vary on a scale of 1 near zero, and elsewhere on that of their argument."""
SWITCHES = ("abs", "sign", "min", "max")


def roughness(
    tree: Any,
    given: Simplices | Array,
    is_graded: Mask,
    sweep: float = ENCLOSURE.sweep,
    states: States | None = None,
) -> Array:
    """Return the root mean square (n,) of what a tree can hide on simplices (n, k, d).

    `is_graded` marks those whose rule is graded towards a pole. An argument is rough if it runs
    through more than `sweep` times its function's scale.
    """
    result, simplices = np.zeros(len(given)), Simplices.of(given)
    states = states or States.none(len(given))
    if simplices.shape[1] > 1 and can_be_rough(tree):
        for start in range(0, len(simplices), RESOURCES.block_points):
            rows = slice(start, start + RESOURCES.block_points)
            result[rows] = _roughness_of_block(
                tree, simplices[rows], is_graded[rows], sweep, states[rows]
            )
    return result


def can_be_rough(tree: Any) -> bool:
    """Return whether a tree has any node that is rough on some simplex."""
    seen, waiting = set(), [tree]
    while waiting:
        if (node := waiting.pop()) in seen or not node.args:
            continue
        if hasattr(node, "table_field") and not node.table_field.is_followed:
            return True
        if hasattr(node, "tabulated"):
            return True
        is_mild = node.is_Pow and node.exp.is_Number and 0 <= node.exp <= ENCLOSURE.sweep / 2
        if (node.is_Pow and not is_mild) or primitive_name(node) in (
            *EXPONENTIAL,
            *ALGEBRAIC,
            *SWITCHES,
        ):
            return True
        seen.add(node)
        waiting += node.args
    return False


def _roughness_of_block(
    tree: Any, simplices: Simplices, is_graded: Mask, sweep: float, states: States
) -> Array:
    """Measure on whole simplices, then on the pieces of the rough ones, which is tighter."""
    whole = _Walk(simplices, is_graded, sweep, states)
    result, is_unbounded = whole.of_whole_simplices(tree), whole.may_have_pole
    parts = parts_for(simplices)
    suspects = np.flatnonzero((result > 0) | is_unbounded)
    suspects = suspects[np.argsort(-result[suspects])][: ENCLOSURE.most_suspects]
    if len(suspects):
        pieces = pieces_of(simplices[suspects], parts)
        owners = suspects.repeat(len(pieces) // len(suspects))
        walk = _Walk(pieces, is_graded[owners], sweep / parts, states[owners])
        amplitudes = walk.of_pieces(tree).reshape(len(suspects), -1)
        is_unbounded[suspects] &= walk.may_have_pole.reshape(len(suspects), -1).any(axis=1)
        with np.errstate(over="ignore"):
            result[suspects] = np.minimum(result[suspects], np.sqrt((amplitudes**2).mean(axis=1)))
    has_overflowed = ~(result < ENCLOSURE.largest_roughness)
    result[has_overflowed] = 0
    if len(rows := np.flatnonzero(is_unbounded | has_overflowed)):
        middles = states[rows].middles.items()
        typical = tree.xreplace({symbol: sympy.Float(each.mean()) for symbol, each in middles})
        result[rows] = np.maximum(result[rows], _beyond_samples(typical, simplices[rows]))
    return result


def _beyond_samples(tree: Any, simplices: Simplices) -> Array:
    """Return a tree's whole range where that is far wider than samples show, and else 0.

    This is for simplices on which a plain enclosure is unbounded. If the range cannot be bounded by
    cutting them either, there is a pole or a quotient like sin(r) / r, and no hidden feature.
    """
    samples = evaluate([tree], simplices.place(scattered(simplices.shape[1] - 1)))[..., 0]
    samples = np.nan_to_num(samples, posinf=0, neginf=0)
    spread = np.ptp(samples, axis=1) + ENCLOSURE.rounding * np.abs(samples).max(axis=1)
    widths = np.zeros(len(simplices))
    for sign in (1, -1):
        seen = (sign * samples).min(axis=1)

        def enough(values: Array, owners: Array, seen: Array = seen) -> Array:
            return values - spread[owners] - np.abs(seen[owners] - values)

        widths -= minimize(sign * tree, simplices, enough).bound
        if not np.isfinite(widths).any():
            break
    is_hidden = (widths > ENCLOSURE.sweep * spread) & (widths < ENCLOSURE.largest_roughness)
    return np.where(is_hidden, widths, 0.0)


class _Walk:
    """The roughness of each node of a tree, on some simplices.

    It has two rows. The first leaves out the switches that samples see, and the second has all.
    """

    def __init__(self, simplices: Simplices, is_graded: Mask, sweep: float, states: States) -> None:
        self.simplices, self.is_graded, self.sweep = simplices, is_graded, sweep
        self.enclose = self.along_x = Encloser(simplices, states)
        self._middles = states.middles
        if self._middles:
            self.along_x = Encloser(simplices, States(states.middle, 0 * states.radius))
        self.may_have_pole = np.zeros(len(simplices), dtype=bool)
        """Where a denominator may vanish, though no rule is graded there."""
        self._smooth = np.zeros((2, len(simplices)))
        self._known: dict[Any, Array] = {}
        self._switches: dict[frozenset[Any], Mask] = {}

    def of_whole_simplices(self, tree: Any) -> Array:
        """Return a tree's roughness. Two switches count even if seen, as a gap between may hide."""
        rows = self._of(tree)
        return np.where(sum(self._switches.values()) > 1, rows[1], rows[0])

    def of_pieces(self, tree: Any) -> Array:
        """Return a tree's roughness on pieces, which are too small for samples to see a switch."""
        return self._of(tree)[1]

    def _of(self, node: Any) -> Array:
        if node not in self._known:
            with np.errstate(all="ignore"):
                self._known[node] = self._measure(with_constant_exponent(node))
        return self._known[node]

    def _measure(self, node: Any) -> Array:
        if hasattr(node, "table_field"):
            found = self.enclose.table(node)
            hidden = np.fmin(2 * found.error, self.enclose(node).range.width)
            return (
                self._smooth + hidden * found.is_broken if found.is_broken.any() else self._smooth
            )
        if not (node.is_Add or node.is_Mul or node.is_Pow or interval_rule(node)):
            return self._smooth  # a number, a coordinate, or a callable, of which nothing is known
        if self._middles and node.free_symbols <= self._middles.keys():
            return self._smooth
        total = self._own(node) + self._inherited(node)
        return np.fmin(total, self.enclose(node).range.width) if total.any() else self._smooth

    def _inherited(self, node: Any) -> Array:
        """Return the roughness of a node's arguments, times its greatest slope in each."""
        inner = [self._of(argument) for argument in node.args]
        if node.is_Add or all(argument is self._smooth for argument in inner):
            return np.sum(inner, axis=0)
        if node.is_Mul:
            sizes = [self._size(argument) for argument in node.args]
            others = (sizes[:place] + sizes[place + 1 :] for place in range(len(sizes)))
            slopes = [np.nan_to_num(np.prod(other, axis=0), posinf=np.inf) for other in others]
        else:
            slopes = [slope.magnitude for slope in self.enclose.slopes(node)]
        return np.sum([times(*pair) for pair in zip(slopes, inner, strict=False)], axis=0)

    def _size(self, node: Any) -> Array:
        """Return a node's greatest absolute value, or where it has none, that of its samples."""
        size = self.enclose(node).range.magnitude
        if len(rows := np.flatnonzero(np.isinf(size))):
            points = self.simplices[rows].place(scattered(self.simplices.shape[1] - 1))
            middles = {symbol: each[rows] for symbol, each in self._middles.items()}
            samples = np.abs(evaluate([node], points, parameters=middles))
            size[rows] = np.nan_to_num(samples, posinf=0).max(axis=(1, 2))
        return size

    def _own(self, node: Any) -> Array:
        """Return the roughness that a node makes of smooth arguments. Infinity stands for all."""
        name = primitive_name(node)
        if name in SWITCHES:
            return self._of_switch(node)
        if hasattr(node, "tabulated"):
            return self._of_knots(node)
        if not (node.is_Pow or name in (*EXPONENTIAL, *ALGEBRAIC)):
            return self._smooth
        t = self.along_x(node.args[0]).range
        if node.is_Pow:
            is_rough = self._is_steep_power(t, float(node.exp))
        else:
            scale = np.maximum(t.mignitude, 1) if name in ALGEBRAIC else 1
            is_rough = t.width > self.sweep * scale
        return self._smooth + np.where(is_rough, np.inf, 0.0)

    def _is_steep_power(self, base: Interval, exponent: float) -> Mask:
        if exponent >= 0:
            is_high = exponent > ENCLOSURE.sweep / 2
            return is_high & (exponent * base.width > self.sweep * base.magnitude)
        growth = (base.magnitude / base.mignitude) ** -exponent
        self.may_have_pole |= (base.mignitude == 0) & ~self.is_graded
        return (growth > ENCLOSURE.algebraic_growth) & (base.mignitude > 0) & ~self.is_graded

    def _of_switch(self, node: Any) -> Array:
        """Return how far a switch differs from the branch that holds on most of each simplex."""
        argument = node.args[0] - node.args[1] if len(node.args) == 2 else node.args[0]
        t = self.along_x(argument)
        lesser_side, width = np.minimum(-t.range.low, t.range.high), t.range.width
        noise = ENCLOSURE.rounding_of_switch * np.nan_to_num(width)
        at_corners = evaluate([argument], self.simplices.corners, parameters=self._middles)
        at_a_corner = np.abs(at_corners).min(axis=(1, 2)) <= noise
        switches = lesser_side > np.where(at_a_corner, noise, 0)
        self._switches[frozenset((argument, -argument))] = switches
        surely = np.minimum(-t.linear.min(axis=0), t.linear.max(axis=0)) - t.error
        is_seen = surely > ENCLOSURE.visible_side * width
        amplitude = 2.0 if primitive_name(node) == "sign" else 2 * lesser_side
        return np.where([switches & ~is_seen, switches], amplitude, 0.0)

    def _of_knots(self, node: Any) -> Array:
        """Return how far a tabulated function is from a linear one. A single kink shows anyway."""
        table, t = node.tabulated, self.along_x(node.args[0]).range
        spread = table.slope_range(t).width
        amplitude = spread if node.is_slope else times(spread, t.width / 2)
        knots = table.pieces(t.high) - table.pieces(t.low)
        return np.where([knots > 1, knots > 0], amplitude, 0.0)
