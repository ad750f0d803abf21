"""Enclosures of an expression on simplices: intervals that hold all of its values there.

Interval arithmetic alone forgets that x is the same number wherever it occurs, and knows a simplex
only by its box. So each node also carries a linear function with a bound of its distance from it,
as in affine arithmetic (Comba and Stolfi, 1993). That is exact for a linear expression, and too
wide by the square of the diameter for a smooth one. The tighter of the two counts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions import interval_arithmetic as intervals
from vpinn_lightning.expressions.functions import COORDINATES, PRIMITIVES, evaluate, primitive_name
from vpinn_lightning.expressions.interval_arithmetic import EVERYTHING, Interval, times
from vpinn_lightning.expressions.states import States
from vpinn_lightning.expressions.tables.ranges import TableRange, table_range
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.mesh.refine import subdivision
from vpinn_lightning.policies import ENCLOSURE


@dataclass(frozen=True)
class Enclosure:
    """A function on n simplices. It lies in `range`, and within `error` of a linear function."""

    range: Interval
    linear: Array
    """That function's values at the corners, (corners, n)."""
    error: Array

    @classmethod
    def of(cls, interval: Interval, linear: Array, error: Array) -> "Enclosure":
        """Return the enclosure whose range is as tight as both descriptions allow."""
        is_usable = np.isfinite(error + linear.sum(axis=0))
        linear, error = np.where(is_usable, linear, 0.0), np.where(is_usable, error, np.inf)
        # The linear function may have lost digits by cancellation, which the interval has not.
        reach = error + ENCLOSURE.rounding * np.abs(linear).max(axis=0) * (error > 0)
        low = np.fmax(interval.low, linear.min(axis=0) - reach)
        high = np.fmin(interval.high, linear.max(axis=0) + reach)
        return cls(Interval(np.minimum(low, high), np.maximum(low, high)), linear, error)

    @cached_property
    def centre(self) -> Array:
        """A value in the range, about which a function of this one is linearised."""
        return np.clip(self.linear.mean(axis=0), *self.range)

    @cached_property
    def radius(self) -> Array:
        """How far the range reaches from the centre."""
        return np.maximum(self.range.high - self.centre, self.centre - self.range.low)


class Encloser:
    """Encloses trees on simplices, or on corners (n, k, d). A branch that they share is done once.

    On a curved simplex, a coordinate is within the bulge of a linear function. A tree may hold u
    and its gradient if their `states` are given.
    """

    def __init__(self, simplices: Simplices | Array, states: States | None = None) -> None:
        self._simplices = simplices = Simplices.of(simplices)
        self._zero, corners, bulges = np.zeros(len(simplices)), simplices.corners, simplices.bulges
        self._tables: dict[Any, TableRange] = {}
        self._known = {
            x: Enclosure(
                Interval(values.min(axis=0) - bulges, values.max(axis=0) + bulges), values, bulges
            )
            for x, values in zip(COORDINATES, np.ascontiguousarray(corners.T), strict=False)
        }
        for symbol, span in states.ranges.items() if states else ():
            self._known[symbol] = Enclosure.of(
                span, (span.low + span.high)[None] / 2, span.width / 2
            )

    def __call__(self, tree: Any) -> Enclosure:
        if tree not in self._known:
            with np.errstate(all="ignore"):
                self._known[tree] = self._enclose(with_constant_exponent(tree))
        return self._known[tree]

    def table(self, node: Any) -> TableRange:
        """Return what is known of a table's node on the simplices."""
        if node not in self._tables:
            self._tables[node] = table_range(node, self._simplices)
        return self._tables[node]

    def slopes(self, node: Any) -> list[Interval]:
        """Enclose the derivatives of a power or a primitive with respect to its arguments."""
        ranges = [self(argument).range for argument in node.args]
        if node.is_Pow:
            exponent = float(node.exp)
            factor = Interval(self._zero + exponent, self._zero + exponent)
            return [intervals.multiply(factor, intervals.power(ranges[0], exponent - 1))]
        symbols, trees = _derivative_trees(node.func, len(ranges))
        known = dict(zip(symbols, ranges, strict=True))
        slopes = [natural_range(tree, known, self._zero) for tree in trees]
        if primitive_name(node) in ("sign", "atan2"):  # these jump, which no slope describes
            jumps = (ranges[0].low <= 0) & (ranges[0].high >= 0) & (ranges[-1].low <= 0)
            return [Interval(*np.where(jumps, [[-np.inf], [np.inf]], slope)) for slope in slopes]
        if getattr(node, "is_slope", False):
            jumps = node.rule(ranges[0]).width > 0
            return [Interval(*np.where(jumps, [[-np.inf], [np.inf]], 0.0))]
        return slopes

    def _enclose(self, node: Any) -> Enclosure:
        if node.is_number and not node.has(sympy.zoo):
            value = self._zero + evaluate([node], np.zeros(1))[0]
            return Enclosure(Interval(value, value), value[None], self._zero)
        if node.is_Add:
            return reduce(_sum, map(self, node.args))
        if node.is_Mul:
            return reduce(_product, map(self, node.args))
        if primitive_name(node) == "bracket":
            return self(node.args[0])
        if hasattr(node, "table_field"):
            return Enclosure.of(*self.table(node)[:3])
        if not (node.is_Pow or interval_rule(node)):  # a user's callable
            return Enclosure.of(EVERYTHING, self._zero[None], self._zero + np.inf)
        return self._by_mean_value(node)

    def _by_mean_value(self, node: Any) -> Enclosure:
        """Linearise a function about its arguments' centres, by the mean value theorem."""
        arguments = [self(argument) for argument in node.args[: 1 if node.is_Pow else None]]
        ranges = [argument.range for argument in arguments]
        centres = [argument.centre for argument in arguments]
        if node.is_Pow:
            interval = intervals.power(ranges[0], float(node.exp))
            value = centres[0] ** float(node.exp)
        else:
            interval, value = interval_rule(node)(*ranges), node.values(*centres)
        linear, error = value[None], self._zero
        for enclosure, centre, slope in zip(arguments, centres, self.slopes(node), strict=True):
            middle = (slope.low + slope.high) / 2
            linear = linear + middle * (enclosure.linear - centre)
            error = (
                error
                + times(np.abs(middle), enclosure.error)
                + times(slope.width / 2, enclosure.radius)
            )
        return Enclosure.of(interval, linear, error)


def interval_rule(node: Any) -> Any:
    """Return the function that encloses a primitive's node, or None for any other node."""
    return getattr(node, "rule", None) or intervals.RULES.get(primitive_name(node))


def with_constant_exponent(node: Any) -> Any:
    """Return a node as it is, unless it is a^b with a variable b. That is exp(b log a)."""
    if node.is_Pow and not node.exp.is_Number:
        return PRIMITIVES["exp"](node.exp * PRIMITIVES["log"](node.base))
    return node


def _sum(a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure.of(intervals.add(a.range, b.range), a.linear + b.linear, a.error + b.error)


def _product(a: Enclosure, b: Enclosure) -> Enclosure:
    first, second = a.centre, b.centre
    linear = first * (b.linear - second) + second * a.linear
    error = np.abs(first) * b.error + np.abs(second) * a.error + a.radius * b.radius
    return Enclosure.of(intervals.multiply(a.range, b.range), linear, error)


@cache
def _derivative_trees(primitive: Any, count: int) -> tuple[Sequence[Any], list[Any]]:
    """Return symbols for a primitive's arguments, and its derivatives in terms of them."""
    symbols = sympy.symbols(f"t:{count}")
    return symbols, [sympy.sympify(tree) for tree in primitive.derivatives(*symbols)]


def natural_range(node: Any, known: dict[Any, Interval], zero: Array) -> Interval:
    """Enclose a small tree by interval arithmetic alone, given the ranges of its symbols."""
    if node in known:
        return known[node]
    if node.is_Number:
        return Interval(zero + float(node), zero + float(node))
    ranges = [natural_range(argument, known, zero) for argument in node.args]
    if node.is_Pow:
        return intervals.power(ranges[0], float(node.exp))
    if node.is_Add or node.is_Mul:
        return reduce(intervals.add if node.is_Add else intervals.multiply, ranges)
    return interval_rule(node)(*ranges)


def parts_for(simplices: Simplices) -> int:
    """Return into how many parts to cut an edge. With time, a solid has four dimensions."""
    return ENCLOSURE.parts[min(simplices.shape[2], 3)]


def pieces_of(simplices: Simplices, parts: int) -> Simplices:
    """Return the equal pieces of each simplex in turn, with each edge cut into so many parts."""
    return simplices.pieces(subdivision(simplices.shape[1] - 1, parts))


class Minimum(NamedTuple):
    """What is known of a function's least value on each of n simplices."""

    bound: Array
    """The function is nowhere below this."""
    value: Array
    """It takes this value."""
    point: Array
    """It does so at this point, (n, d)."""


def minimize(
    tree: Any, given: Simplices | Array, enough: Callable[[Array, Indices], Array]
) -> Minimum:
    """Close in on a tree's least value on each simplex, by branch and bound (Skelboe, 1974).

    `enough(values, simplices)` gives the bound that would do, beside the least values found so far.
    Pieces that may be lower are cut again, until they are too many or too small.
    """
    simplices = Simplices.of(given)
    count, owners = len(simplices), np.arange(len(simplices))
    bound, value, point = np.full(count, np.inf), np.full(count, np.inf), simplices.centres
    parts = parts_for(simplices)
    for depth in range(1, ENCLOSURE.most_halvings // int(np.log2(parts)) + 1):
        centres = simplices.centres
        samples = np.fmin(evaluate([tree], centres)[:, 0], np.inf)
        np.minimum.at(value, owners, samples)
        is_least = samples == value[owners]
        point[owners[is_least]] = centres[is_least]

        low = Encloser(simplices)(tree).range.low
        is_open = low < enough(value[owners], owners)
        children = parts ** (simplices.shape[1] - 1)
        is_last = (depth + 1) * np.log2(parts) > ENCLOSURE.most_halvings or children == 1
        if is_last or is_open.sum() * children > max(ENCLOSURE.most_pieces, count):
            is_open[:] = False
        np.minimum.at(bound, owners[~is_open], low[~is_open])
        if not is_open.any():
            break
        simplices = pieces_of(simplices[is_open], parts)
        owners = owners[is_open].repeat(children)
    return Minimum(np.minimum(bound, value), value, point)
