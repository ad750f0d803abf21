"""Guaranteed intervals as text. Every end is rounded outwards, so that the text still holds."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import Any

MOST_DIGITS = 10
"""An end is shown to at most this many digits. The rest are in result.json."""


def describe_interval(lower: float, upper: float) -> str:
    """Return an interval in words, with two digits of its width."""
    low, high = _ends(lower, upper)
    return f"exactly {low}" if low == high else f"between {low} and {high}"


def describe_output(output: Mapping[str, Any]) -> str:
    """Return an output in words, from its entry in result.json.

    The solution's own value is added if it is outside the interval. It is then the certificate's
    finite elements that have made the interval so narrow.
    """
    if output["reason"] is not None:
        value = "" if output["value"] is None else f"about {output['value']:.6g}, NOT guaranteed: "
        if "error" in output:
            own = f"the network itself gives {output['own_value']:.7g}"
            is_known = output["error"] is not None and math.isfinite(output["error"])
            off = f"off by about {output['error']:.1e}" if is_known else "off by an unknown amount"
            value = f"about {output['value']:.7g} ({own}, {off}), NOT guaranteed: "
        return value + output["reason"]
    lower, upper, own_value = output["lower"], output["upper"], output["own_value"]
    low, high = map(float, _ends(lower, upper))
    text = describe_interval(lower, upper)
    if own_value is None or low <= own_value <= high:
        return text
    shown = _to_place(own_value, _last_place(own_value, output["value"]), ROUND_HALF_EVEN)
    return f"{text} (the solution itself gives {shown})"


def missed_outputs(outputs: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return a clause for each output that misses its tolerance, given as in result.json."""
    clauses = []
    for name, output in outputs.items():
        tolerance, start = output["tolerance"], f"outputs.{name}.tolerance was not reached"
        if tolerance and output["reason"]:
            clauses.append(f"{start}: there is no interval, as {output['reason']}")
        elif tolerance and (half_width := (output["upper"] - output["lower"]) / 2) > tolerance:
            clauses.append(f"{start}: half the width of its interval is {half_width:.2e}")
    return clauses


def compact_interval(lower: float, upper: float) -> str:
    """Return an interval as its middle and a radius of one digit, for a table."""
    place = _last_place(lower, upper) + 1
    middle = _to_place((lower + upper) / 2, place, ROUND_HALF_EVEN)
    radius = max(upper - float(middle), float(middle) - lower)
    first_digit = math.floor(math.log10(radius)) if radius else 0
    return f"{middle}+-{float(_to_place(radius, first_digit, ROUND_CEILING)):.1g}"


def _ends(lower: float, upper: float) -> tuple[str, str]:
    place = _last_place(lower, upper)
    return _to_place(lower, place, ROUND_FLOOR), _to_place(upper, place, ROUND_CEILING)


def _last_place(first: float, second: float) -> int:
    """Return the power of ten of the last digit to show, which is their difference's second."""
    size = max(abs(first), abs(second)) or 1
    finest = math.floor(math.log10(size)) + 1 - MOST_DIGITS
    return max(math.floor(math.log10(abs(second - first) or 10.0**finest)) - 1, finest)


def _to_place(value: float, place: int, rounding: str) -> str:
    rounded = Decimal(repr(value)).quantize(Decimal(1).scaleb(place), rounding)
    if not rounded:
        return "0"
    return format(rounded, "f" if -5 < rounded.adjusted() < MOST_DIGITS else "e")
