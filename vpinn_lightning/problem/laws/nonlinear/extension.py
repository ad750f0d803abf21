"""Extending a law to every u, so that no network and no Newton step can leave its domain.

The argument of a root, of a logarithm or of a division is held where that is defined. Each such
place gives a `Limit`. A solution of the extended problem that keeps within them solves the user's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.enclosures import natural_range, with_constant_exponent
from vpinn_lightning.expressions.functions import (
    COORDINATES,
    GRADIENT,
    PRIMITIVES,
    SOLUTION,
    STATE,
    primitive_name,
)
from vpinn_lightning.expressions.interval_arithmetic import EVERYTHING
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.nonlinear.terms import Limit

ROOT = "it takes the root of a negative number"
LOGARITHM = "it takes the logarithm of a number that is not positive"
DIVISION = "it divides by zero"
NOT_POSITIVE = "the diffusion mu is not positive"


class Extender:
    """Extends the trees of one config key, and gathers their `limits`.

    `sample` gives a tree's values at the reference value of u, where the law is defined.
    """

    def __init__(self, key: str, sample: Callable[[Any], Array]) -> None:
        self.key, self.sample = key, sample
        self.limits: list[Limit] = []

    def __call__(self, node: Any) -> Any:
        """Return a tree that equals this one within the limits, and is defined beyond them."""
        if node in STATE or not node.has(*STATE):
            return node
        node = with_constant_exponent(node)
        first, *others = map(self, node.args)
        name = primitive_name(node)
        if node.is_Pow and float(node.exp) % 1:
            first = self.positive(first, ROOT) if node.exp < 0 else self._not_negative(first, ROOT)
        elif node.is_Pow and node.exp < 0:
            sign = 1 if np.median(self.sample(first)) > 0 else -1
            first = sign * self.positive(sign * first, DIVISION)
        elif name == "sqrt":
            first = self._not_negative(first, ROOT)
        elif name in ("log", "log10"):
            first = self.positive(first, LOGARITHM)
        elif name in ("asin", "acos", "atanh", "acosh"):
            breach = f"the argument of {name} is out of its range"
            first = self._at_least(
                first, (1 if name == "acosh" else -1) + NONLINEAR.range_inset, breach
            )
            if name != "acosh":
                first = -self._at_least(-first, NONLINEAR.range_inset - 1, breach)
        return node.func(first, *others)

    def positive(self, tree: Any, breach: str) -> Any:
        """Return a tree that is held above a small fraction of its least reference value."""
        if is_never_negative(tree):
            return PRIMITIVES["max"](tree, NONLINEAR.root_floor)
        least = float(np.abs(self.sample(tree)).min())
        return self._at_least(
            tree, max(NONLINEAR.least_fraction * least, NONLINEAR.root_floor), breach
        )

    def _not_negative(self, tree: Any, breach: str) -> Any:
        if not is_never_negative(tree):
            self.limits.append(Limit(tree, self.key, breach))
        return PRIMITIVES["max"](tree, NONLINEAR.root_floor)

    def _at_least(self, tree: Any, floor: float, breach: str) -> Any:
        self.limits.append(Limit(tree - floor, self.key, breach, is_strict=True))
        return PRIMITIVES["max"](tree, floor)


def is_never_negative(tree: Any) -> bool:
    """Return whether a tree in the gradient alone is shown not to be negative, as |grad u|^2 is.

    Its zero is no limit of a law, since a flux such as grad u / |grad u|^(1/2) is continuous there.
    """
    if not tree.has(*GRADIENT) or tree.has(SOLUTION, *COORDINATES):
        return False
    with np.errstate(all="ignore"):
        return bool(natural_range(tree, dict.fromkeys(GRADIENT, EVERYTHING), np.zeros(())).low >= 0)


def on_physical_branch(tree: Any, key: str) -> tuple[Any, list[Limit]]:
    """Return a tree with t^3 |t| for each power t^4 that depends on u, and the limits t >= 0."""
    limits = []

    def rewrite(power: Any) -> Any:
        breach = "the absolute temperature in its fourth power is negative"
        remedy = "Check the data. If that power is no radiation, write it as abs(u)^4."
        limits.append(Limit(power.base, key, breach, remedy))
        return power.base**3 * PRIMITIVES["abs"](power.base)

    def is_radiation(node: Any) -> bool:
        return bool(node.is_Pow and node.exp == 4 and node.has(SOLUTION))

    return tree.replace(is_radiation, rewrite), limits
