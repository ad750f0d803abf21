"""Whether an expression is a sum of products of a function of the parameters and one of position.

Only the functions of the parameters are found here. They are called the expression's *factors*.
"""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import sympy

from vpinn_lightning.expressions.functions import COORDINATES, PRIMITIVES, primitive_name
from vpinn_lightning.policies import FAMILY

Factors = frozenset[Any]

_ONE: Factors = frozenset([sympy.S.One])
_ADDITION_THEOREMS = {
    "exp": ("exp",),
    "sin": ("sin", "cos"),
    "cos": ("sin", "cos"),
    "sinh": ("sinh", "cosh"),
    "cosh": ("sinh", "cosh"),
}
"""Each of these functions of a + b is a combination of the functions beside it, taken of a."""


class NotSeparableError(Exception):
    """No short sum of products was found for an expression."""


def factors_of(trees: Iterable[Any]) -> list[Any]:
    """Return functions of the parameters of which each tree is a combination at every point.

    The constant 1 is the first of them. Raise NotSeparableError if there are no such few.
    """
    found = _limited(_ONE.union(*map(_factors, trees)))
    return [sympy.S.One, *sorted(found - _ONE, key=sympy.default_sort_key)]


def has_parameters(tree: Any) -> bool:
    """Return whether a tree has a symbol that is no coordinate."""
    return not tree.free_symbols <= set(COORDINATES)


def _factors(node: Any) -> Factors:
    if not has_parameters(node):
        return _ONE
    if not node.has(*COORDINATES):
        return frozenset([node.as_coeff_Mul()[1]])
    name = primitive_name(node)
    if node.is_Add or name == "bracket":
        return _limited(frozenset().union(*map(_factors, node.args)))
    if node.is_Mul:
        return reduce(_products, map(_factors, node.args))
    if node.is_Pow and node.exp.is_Integer and node.exp > 0:
        return reduce(_products, [_factors(node.base)] * int(node.exp))
    if name in _ADDITION_THEOREMS:
        shift = _shift(node.args[0])
        return frozenset(PRIMITIVES[other](shift) for other in _ADDITION_THEOREMS[name])
    if name in ("sqrt", "abs") or (node.is_Pow and not node.exp.has(*COORDINATES)):
        return frozenset([_of_one_product(node)])
    raise NotSeparableError


def _products(some: Factors, others: Factors) -> Factors:
    return _limited(frozenset(one * other for one in some for other in others))


def _limited(factors: Factors) -> Factors:
    if len(factors) > FAMILY.most_factors:
        raise NotSeparableError
    return factors


def _shift(argument: Any) -> Any:
    """Return a, for an argument a + b in which a has only parameters and b has none."""
    while primitive_name(argument) == "bracket":
        argument = argument.args[0]
    shift = sympy.Add(*filter(has_parameters, sympy.Add.make_args(argument)))
    if shift.has(*COORDINATES):
        raise NotSeparableError
    return shift


def _of_one_product(node: Any) -> Any:
    """Return the factor of a power, a root or an absolute value of a single product."""
    factor, *others = _factors(node.args[0])
    if others or (node.is_Pow and has_parameters(node.exp)):
        raise NotSeparableError
    if node.is_Pow and node.exp.is_Integer:
        return factor**node.exp
    return node.func(PRIMITIVES["abs"](factor), *node.args[1:])
