"""Interval arithmetic for the operations of an expression (Moore, 1966).

Each function takes intervals that hold its arguments, and returns one that holds its result. The
ends are arrays, and may be infinite. They are not rounded outwards, so they hold up to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from vpinn_lightning.arrays import Array


class Interval(NamedTuple):
    """The ends of some intervals."""

    low: Array
    high: Array

    @property
    def width(self) -> Array:
        """The distance between the ends, which is 0 if both have overflowed alike."""
        return np.where(self.high == self.low, 0.0, self.high - self.low)

    @property
    def magnitude(self) -> Array:
        """The greatest absolute value in each interval."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def mignitude(self) -> Array:
        """The least absolute value in each interval."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)


EVERYTHING = Interval(np.array(-np.inf), np.array(np.inf))


def times(a: Array, b: Array) -> Array:
    """Return the product of two ends, for which zero times infinity is zero."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def add(a: Interval, b: Interval) -> Interval:
    """Enclose a sum."""
    return Interval(np.fmax(a.low + b.low, -np.inf), np.fmin(a.high + b.high, np.inf))


def multiply(a: Interval, b: Interval) -> Interval:
    """Enclose a product."""
    products = [times(first, second) for first in a for second in b]
    return Interval(np.min(products, axis=0), np.max(products, axis=0))


def power(base: Interval, exponent: float) -> Interval:
    """Enclose a power with a constant exponent. Unless that is whole, the base is not negative."""
    if exponent % 1:
        base = Interval(np.maximum(base.low, 0.0), np.maximum(base.high, 0.0))
    elif exponent % 2 == 0:
        base = Interval(base.mignitude, base.magnitude)
    ends = base.low**exponent, base.high**exponent
    low, high = np.minimum(*ends), np.maximum(*ends)
    if exponent < 0 and exponent % 2 == 1:
        has_pole = (base.low <= 0) & (base.high >= 0)
        low = np.where(has_pole, np.where(base.low < 0, -np.inf, ends[1]), low)
        high = np.where(has_pole, np.where(base.high > 0, np.inf, ends[0]), high)
    return Interval(low, high)


def _increasing(
    function: Callable[[Array], Array], least: float = -np.inf, greatest: float = np.inf
) -> Callable[[Interval], Interval]:
    """Return the rule of an increasing function that is defined from `least` to `greatest`."""
    return lambda t: Interval(*(function(np.clip(end, least, greatest)) for end in t))


def _holds_phase(t: Interval, phase: float, period: float) -> Array:
    """Return whether an interval holds `phase` plus some multiple of the period."""
    return np.floor((t.high - phase) / period) >= np.ceil((t.low - phase) / period)


def _wave(function: Callable[[Array], Array], crest: float) -> Callable[[Interval], Interval]:
    """Return the rule of the sine or the cosine, which is 1 at `crest`."""

    def rule(t: Interval) -> Interval:
        ends = function(t.low), function(t.high)
        low = np.where(_holds_phase(t, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
        return Interval(low, np.where(_holds_phase(t, crest, 2 * np.pi), 1.0, np.maximum(*ends)))

    return rule


def _tan(t: Interval) -> Interval:
    has_pole = _holds_phase(t, np.pi / 2, np.pi)
    low, high = np.tan(t.low), np.tan(t.high)
    return Interval(np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high))


def _atan2(y: Interval, x: Interval) -> Interval:
    """Enclose the angle of a box, whose extremes are at its corners unless it meets the cut."""
    meets_cut = (y.low < 0) & (y.high >= 0) & (x.low <= 0)
    angles = [np.arctan2(up + 0.0, across) for up in y for across in x]
    low, high = np.min(angles, axis=0), np.max(angles, axis=0)
    return Interval(np.where(meets_cut, -np.pi, low), np.where(meets_cut, np.pi, high))


RULES: dict[str, Callable[..., Interval]] = {
    "bracket": lambda t: t,
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0),
    "tan": _tan,
    "asin": _increasing(np.arcsin, -1, 1),
    "acos": lambda t: Interval(*(np.arccos(np.clip(end, -1, 1)) for end in t[::-1])),
    "atan": _increasing(np.arctan),
    "sinh": _increasing(np.sinh),
    "cosh": lambda t: Interval(np.cosh(t.mignitude), np.cosh(t.magnitude)),
    "tanh": _increasing(np.tanh),
    "asinh": _increasing(np.arcsinh),
    "acosh": _increasing(np.arccosh, 1),
    "atanh": _increasing(np.arctanh, -1, 1),
    "exp": _increasing(np.exp),
    "log": _increasing(np.log, 0),
    "log10": _increasing(np.log10, 0),
    "sqrt": _increasing(np.sqrt, 0),
    "erf": _increasing(special.erf),
    "abs": lambda t: Interval(t.mignitude, t.magnitude),
    "sign": _increasing(np.sign),
    "atan2": _atan2,
    "max": lambda a, b: Interval(*map(np.maximum, a, b)),
    "min": lambda a, b: Interval(*map(np.minimum, a, b)),
}
"""The rule of each primitive function, by its name."""
