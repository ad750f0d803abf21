"""Establishing a constant m > 0 with (A(g) - A(h)) . (g - h) >= m |g - h|^2, for all gradients.

Two kinds of flux come down to functions a(t) of one variable, each of which must rise at the rate
m. If A = h(|g|) g, then a(t) = h(|t|) t, since the eigenvalues of A's derivative are a'(t) and a(t)
/ t. If each component of A has only its own derivative of u, then those components are the a. Terms
in x alone cancel in the difference.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.expressions.functions import (
    BRACKET,
    GRADIENT,
    PRIMITIVES,
    SOLUTION,
    derivative,
    evaluate,
    primitive_name,
)
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.nonlinear.algebra import without_signs
from vpinn_lightning.problem.laws.nonlinear.extension import Extender
from vpinn_lightning.problem.laws.nonlinear.monotonicity import never_rises
from vpinn_lightning.problem.laws.nonlinear.reference import Piece

T = SOLUTION
"""The symbol of u stands for t, so that `never_rises` serves."""


def monotonicity_constant(
    flux: Sequence[Any], piece: Piece, slope: float, secant: float
) -> float | None:
    """Return such an m for a piece's flux, or None. `secant` is a(t) / t at a typical `slope`."""
    if not (profiles := _profiles(flux)):
        return None
    extend = Extender("", partial(piece.sample, u=slope))
    extended = [extend(profile) for profile in profiles]
    sizes = np.r_[slope * np.geomspace(1e-6, 1e6, NONLINEAR.balance_samples), 1e-20, 1e20]
    t = np.r_[-sizes, sizes][:, None]
    slopes = evaluate([derivative(profile, T) for profile in extended], piece.few_points(len(t)), t)
    least = float(np.fmin(slopes, np.inf).min())
    if not NONLINEAR.least_monotonicity * secant < least < np.inf:
        return None
    for share in NONLINEAR.monotonicity_shares:
        m = float(f"{share * least:.3g}")
        if all(
            never_rises(m * T - profile, m * T - written, extend.limits, piece.simplices)
            for profile, written in zip(extended, profiles, strict=True)
        ):
            return m
    return None


def _profiles(flux: Sequence[Any]) -> list[Any]:
    """Return the functions a(t) of a flux, or none if it is of neither kind."""
    if any(component.has(SOLUTION) for component in flux):
        return []
    slopes = GRADIENT[: len(flux)]
    terms = [
        [term for term in sympy.Add.make_args(component) if term.has(*GRADIENT)]
        for component in flux
    ]
    pairs = list(zip(terms, slopes, strict=True))
    own = [sympy.Add(*summands).xreplace({slope: T}) for summands, slope in pairs]
    if not any(profile.has(*GRADIENT) for profile in own):
        return [without_signs(_with_sizes(profile)) for profile in own]
    factors = {sympy.Add(*(term / slope for term in summands)) for summands, slope in pairs}
    rest = T**2 - sum(slope**2 for slope in slopes[1:])
    factor = factors.pop().xreplace({slopes[0] ** 2: rest})
    return [] if factors or factor.has(*GRADIENT) else [BRACKET(_with_sizes(factor)) * T]


def _with_sizes(tree: Any) -> Any:
    """Return a tree with |t| for the root of t^2, which has no zero over zero in its slope."""
    size = PRIMITIVES["abs"](T)

    def rewrite(node: Any) -> Any:
        if primitive_name(node) == "sqrt" and node.args[0] in (T**2, BRACKET(T**2)):
            return size
        if node.is_Pow and node.base in (T**2, BRACKET(T**2)):
            return size ** (2 * node.exp)
        return node

    return tree.replace(lambda node: bool(node.args), rewrite)
