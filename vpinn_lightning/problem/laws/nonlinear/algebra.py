"""The little exact algebra that a law needs: cancelling fractions, and splitting products."""

from math import floor
from typing import Any

import sympy

from vpinn_lightning.expressions.functions import (
    BRACKET,
    COORDINATES,
    PRIMITIVES,
    SOLUTION,
    primitive_name,
)
from vpinn_lightning.expressions.parser import MAX_EXACT_INTEGER
from vpinn_lightning.policies import NONLINEAR


def factored(tree: Any) -> Any:
    """Return a tree as one factorised fraction, in which terms that cancel have done so.

    Interval arithmetic cannot see that 1 / (1 + u) - u / (1 + u)^2 is positive, but it can see that
    1 / (1 + u)^2 is. Numbers count as the decimals that they were written as.
    """
    names: dict[Any, Any] = {}

    def named(node: Any) -> Any:
        return names.setdefault(node, sympy.Dummy())

    def plain(node: Any) -> Any:
        if node.is_Number:
            return sympy.Rational(f"{float(node):.15g}")
        if node == SOLUTION:
            return node
        if not node.has(SOLUTION):
            return named(node)
        name, first = primitive_name(node), node.args[0]
        if node.is_Add or node.is_Mul:
            return node.func(*map(plain, node.args))
        if name == "bracket":
            return plain(first)
        if name == "sqrt":
            return sympy.sqrt(plain(first))
        if name == "sign":
            return named(PRIMITIVES["abs"](first)) / plain(first)
        if node.is_Pow and node.exp.is_Number and abs(node.exp) <= MAX_EXACT_INTEGER:
            whole, part = floor(node.exp), round(float(node.exp) % 1, 12)
            root = sympy.sqrt(plain(first)) if part == 0.5 else named(first**part) if part else 1
            return plain(first) ** whole * root
        return named(node)

    simple = plain(tree)
    if sympy.count_ops(simple) > NONLINEAR.most_factored_operations:
        return tree
    return sympy.factor(simple).xreplace({dummy: node for node, dummy in names.items()})


def factor_in_solution(tree: Any) -> Any | None:
    """Return m such that a tree is k(x) m(u), or None if it is not seen to be such a product."""
    for candidate in (tree, factored(tree)):
        factors = [factor for factor in sympy.Mul.make_args(candidate) if factor.has(SOLUTION)]
        if not any(factor.has(*COORDINATES) for factor in factors):
            return sympy.Mul(*factors)
    return None


def are_proportional(first: Any, second: Any) -> bool:
    """Return whether the quotient of two trees is seen not to depend on u."""
    return not factored(first / second).has(SOLUTION)


def without_signs(tree: Any) -> Any:
    """Return a tree with t |t|^(p - 1) for each sign(t) |t|^p in u, so it shows no jump."""

    def rewrite(product: Any) -> Any:
        for factor in product.args:
            if primitive_name(factor) == "sign" and factor.has(SOLUTION):
                size = PRIMITIVES["abs"](*factor.args)
                power = product.as_powers_dict().get(size, sympy.S.Zero)
                if sympy.sympify(power).is_Number and power >= 1:
                    return product / factor / size * BRACKET(*factor.args)
        return product

    return tree.replace(lambda node: node.is_Mul, rewrite) if tree.has(SOLUTION) else tree
