"""Parsing the config's expressions. Python's parser gives the tree, and a whitelist reads it."""

import ast
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import sympy
import torch

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.config.fields import CALLABLE, unknown
from vpinn_lightning.errors import InputError
from vpinn_lightning.problem.callables import evaluate_callable
from vpinn_lightning.problem.functions import (
    BRACKET,
    COORDINATES,
    PRIMITIVES,
    Function,
    evaluate,
    opaque,
)

MAX_LENGTH = 2000
MAX_NESTING = 24
MAX_FACTORS = 16

_CONSTANTS = {"pi": np.pi, "e": np.e}
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_SPELLINGS = str.maketrans({"^": "**", "\u2212": "-", "\u03c0": "pi", "\xd7": "*", "\xb7": "*"})
_SUPERSCRIPT = re.compile("[\xb2\xb3\xb9\u2070\u2074-\u2079\u207b]+")
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_CHAINS = ((ast.Add, ast.Sub), (ast.Mult, ast.Div))
_COMPARISONS: dict[type, Callable[[Array, Array], Mask]] = {
    ast.Lt: lambda gap, slack: gap < -slack,
    ast.LtE: lambda gap, slack: gap <= slack,
    ast.Gt: lambda gap, slack: gap > slack,
    ast.GtE: lambda gap, slack: gap >= -slack,
    ast.Eq: lambda gap, slack: abs(gap) <= slack,
    ast.NotEq: lambda gap, slack: abs(gap) > slack,
}


def parse_function(given: Any, dim: int, key: str) -> Function:
    """From a number, an expression or a torch callable."""
    if callable(given):
        return Function(opaque(given, dim, key)(*COORDINATES[:dim]), dim, key)
    reader = _Reader(str(given), dim, key)
    return Function(reader.formula(reader.root), dim, key, str(given))


def select(given: Any, points: Array, key: str) -> Mask:
    """Where among points (n, d) a condition holds."""
    if callable(given):
        values = evaluate_callable(given, torch.tensor(points), key).detach().numpy()
        if not np.isin(values, (0, 1)).all():
            raise InputError(f"{key} must return booleans. Compare, as in x[:, 0] > 0.5.")
        return values == 1
    reader = _Reader(str(given), points.shape[1], key)
    return reader.condition(reader.root, points)


class _Reader:
    def __init__(self, text: str, dim: int, key: str) -> None:
        self.text, self.key = text, key
        self.names = dict(zip("xyz", COORDINATES[:dim], strict=False)) | {
            name: np.float64(value) for name, value in _CONSTANTS.items()
        }
        if text == CALLABLE:
            raise self.refusal("a callable is not stored. Pass it again from Python.")
        if len(text) > MAX_LENGTH:
            raise self.refusal(f"longer than the limit of {MAX_LENGTH} characters.")
        if "#" in text:
            raise self.refusal("a comment belongs outside the quotes.")
        spelled = _SUPERSCRIPT.sub(r"**(\g<0>)", text)
        spelled = unicodedata.normalize("NFKC", spelled).lower().translate(_SPELLINGS)
        try:
            with warnings.catch_warnings(action="ignore"):
                self.root = ast.parse(" ".join(spelled.split()), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.refusal(
                "not an expression. Check the brackets, and write 2*x for 2x and == for =."
            ) from None

    def refusal(self, reason: str) -> InputError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return InputError(f"{self.key}: {shown!r}: {reason}")

    def formula(self, node: ast.expr, depth: int = 0) -> Any:
        tree = _symbolic(self.term(node, depth))
        if any(len(product.args) > MAX_FACTORS for product in tree.atoms(sympy.Mul)):
            raise self.refusal(f"a product is past the limit of {MAX_FACTORS} factors.")
        return tree

    def term(self, node: ast.expr, depth: int) -> Any:
        """A SymPy tree, or a float where there is no coordinate: 9^9^9 is then merely infinite."""
        self.check_depth(depth)
        # A long sum or product leans to the left, and is not nesting.
        chain = []
        kinds = next((it for it in _CHAINS if isinstance(getattr(node, "op", None), it)), ())
        while isinstance(node, ast.BinOp) and isinstance(node.op, kinds):
            chain.append(node)
            node = node.left
        result = self.term(node, depth + 1) if chain else self.factor(node, depth)
        for link in reversed(chain):
            result = self.combine(link.op, result, self.term(link.right, depth + 1))
        return result

    def factor(self, node: ast.expr, depth: int) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return self.finite(value if abs(value) < 1e308 else np.inf)
            case ast.Name(id=name):
                if name not in self.names:
                    raise self.refusal(unknown("name", name, self.names))
                return self.names[name]
            case ast.UnaryOp(op=op, operand=operand):
                return self.combine(op, self.term(operand, depth + 1))
            case ast.BinOp(op=op, left=base, right=power):
                return self.combine(op, self.term(base, depth + 1), self.term(power, depth + 1))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self.call(name, [self.term(item, depth + 1) for item in arguments])
            case ast.Tuple():
                raise self.refusal("a stray comma. Write decimals with a point, as in 1.5.")
            case ast.Compare() | ast.BoolOp():
                raise self.refusal("comparisons belong in `where`. Use `regions` for a jump.")
        raise self.refusal("only numbers, coordinates, + - * / ^ and known functions are allowed.")

    def combine(self, op: ast.AST, *operands: Any) -> Any:
        if type(op) not in _ARITHMETIC:
            raise self.refusal("the operators are + - * / and ^, and in `where` also and, or, not.")
        if isinstance(op, ast.Mult | ast.Div | ast.Pow):
            kept = (sympy.Add, sympy.Mul) if isinstance(op, ast.Pow) else sympy.Add
            operands = tuple(BRACKET(it) if isinstance(it, kept) else it for it in operands)
        return self.apply(_ARITHMETIC[type(op)], _ARITHMETIC[type(op)], operands)

    def call(self, name: str, arguments: list[Any]) -> Any:
        name = _ALIASES.get(name, name)
        if name not in PRIMITIVES:
            raise self.refusal(unknown("function", name, PRIMITIVES))
        function = PRIMITIVES[name]
        if name in ("min", "max") and 2 < len(arguments) <= MAX_FACTORS:
            return reduce(lambda a, b: self.call(name, [a, b]), arguments)
        if len(arguments) != function.values.nin:
            raise self.refusal(f"{name} takes {function.values.nin} argument(s).")
        return self.apply(function, function.values, arguments)

    def apply(self, symbolic: Any, numeric: Any, operands: Any) -> Any:
        if all(isinstance(operand, float) for operand in operands):
            with np.errstate(all="ignore"):
                return self.finite(numeric(*operands))
        try:
            result = symbolic(*map(_symbolic, operands))
        except ZeroDivisionError:
            result = sympy.nan
        for number in result.atoms(sympy.Number):
            self.finite(number)
        if result.has(sympy.zoo, sympy.I):
            self.finite(np.nan)
        return self.finite(result) if result.is_Number else result

    def finite(self, value: Any) -> np.float64:
        if not np.isfinite(float(value)):
            raise self.refusal("its value is not finite. Look for a division by 0 or an overflow.")
        return np.float64(value)

    def check_depth(self, depth: int) -> None:
        if depth > MAX_NESTING:
            raise self.refusal(f"nested past the limit of {MAX_NESTING} levels.")

    def condition(self, node: ast.expr, points: Array, depth: int = 0) -> Mask:
        self.check_depth(depth)
        match node:
            case ast.BoolOp(op=op, values=values):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return reduce(join, (self.condition(item, points, depth + 1) for item in values))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ~self.condition(operand, points, depth + 1)
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                trees = [self.formula(side, depth) for side in (node.left, *node.comparators)]
                holds = [
                    self.comparison(op, left, right, points)
                    for op, left, right in zip(ops, trees, trees[1:], strict=False)
                ]
                return reduce(np.logical_and, holds)
        raise self.refusal("not a condition. Compare, as in 'x > 0.5 and y < 1'.")

    def comparison(self, op: ast.cmpop, left: Any, right: Any, points: Array) -> Mask:
        """Sides count as equal if the rounding of the points explains their difference."""
        a, b = evaluate([left, right], points).T
        if not (np.abs([a, b]) < 1e300).all():
            raise self.refusal("it is not finite at every centroid.")
        slopes = np.abs(Function(left - right, points.shape[1]).gradient(points))
        shift = 1e-12 * np.ptp(points, axis=0).max() + 1e-15 * np.abs(points)
        slack = (np.where(slopes < 1e150, slopes, 0) * shift).sum(axis=1) + 1e-15 * np.abs(a)
        return _COMPARISONS[type(op)](a - b, slack)


def _symbolic(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return (
        sympy.Integer(int(value)) if value.is_integer() and abs(value) <= 16 else sympy.Float(value)
    )
