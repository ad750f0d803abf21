"""This module parses the config's expressions, and never runs them as Python.

Python's parser gives the syntax tree, and a whitelist of its nodes turns that into a SymPy tree.
"""

import ast
import keyword
import operator
import re
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.config.fields import CALLABLE
from vpinn_lightning.config.unsupported import (
    COMPLEX,
    IMAGINARY_NAMES,
    RATE,
    SECOND_RATE,
    SEVERAL_EQUATIONS,
    TIME,
    TIME_NAMES,
)
from vpinn_lightning.errors import InputError, unknown
from vpinn_lightning.expressions.functions import (
    BRACKET,
    COORDINATES,
    PRIMITIVES,
    Function,
    opaque,
    state_symbols,
)
from vpinn_lightning.expressions.names import ALIASES, NO_NAMES, TOKEN, Names, spelled, words_in
from vpinn_lightning.expressions.predicates import (
    AllOf,
    Comparison,
    Condition,
    Not,
    Predicate,
    any_of,
)

MAX_LENGTH = 2000
"""An expression has at most this many characters, which bounds the work of parsing it."""

MAX_NESTING = 24
"""Nesting is limited because reading, differentiating and evaluating a tree all recurse."""

MAX_FACTORS = 16
"""The factors of a product, and the arguments of min and max, are limited as derivatives grow."""

MAX_EXACT_INTEGER = 16
"""Integers up to this size stay exact, so x^2 is a polynomial but no huge exact power is formed."""

MAX_LITERAL = 1e308
"""A literal from this size up counts as infinite, since a larger integer may not fit a float."""

TIME_IN_TEXT, _TIME_WORD = re.compile(r"(?<!\w)t(?!\w)"), "time_"
"""The time is told from a name T before an expression is put in lower case."""

_CONSTANTS = {"pi": np.pi, "e": np.e}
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
"""The operators of each family have equal precedence, and chain into one sum or one product."""

_COMPARISONS: dict[type, tuple[int, ...]] = {
    ast.Lt: (-1,),
    ast.LtE: (-1, 0),
    ast.Gt: (1,),
    ast.GtE: (0, 1),
    ast.Eq: (0,),
    ast.NotEq: (-1, 1),
}
"""Each holds for these signs of its left side minus its right."""


def parse_function(given: Any, dim: int, key: str, names: Names = NO_NAMES) -> Function:
    """Return the function of `dim` coordinates that a number, expression or torch callable gives.

    `key` is its place in the config, which an `InputError` names. It may use the `names`.
    """
    count = dim + names.has_time
    if callable(given):
        return Function(opaque(given, count, key)(*COORDINATES[:count]), count, key)
    reader = _Reader(str(given), dim, key, names)
    return Function(reader.formula(reader.root), count, key, str(given))


def parse_condition(given: Any, dim: int, key: str, names: Names = NO_NAMES) -> Condition:
    """Return the condition on `dim` coordinates that an expression or a torch callable gives.

    `key` is its place in the config, which an `InputError` names. It may use the `names`.
    """
    if callable(given):
        return Predicate(given, key)
    reader = _Reader(str(given), dim, key, names)
    return reader.condition(reader.root)


class _Reader:
    """A reader parses one text into the syntax tree `root`, and reads it by recursive descent.

    A method's `depth` is the nesting of its node. Anything outside the whitelist is refused.
    """

    def __init__(self, text: str, dim: int, key: str, declared: Names) -> None:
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
        self.spelled = spelled(TIME_IN_TEXT.sub(_TIME_WORD, text) if declared.has_time else text)
        self.declare(declared, dim)
        try:
            with warnings.catch_warnings(action="ignore"):
                self.root = ast.parse(TOKEN.sub(self.escaped, self.spelled), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.refusal(
                "not an expression. Check the brackets, and write 2*x for 2x and == for =."
            ) from None

    def declare(self, declared: Names, dim: int) -> None:
        """Add the declared names, and refuse any word that stands for what is unsupported."""
        values: dict[str, Any] = {}
        slopes: dict[str, Any] = {}
        for number, name in enumerate(map(spelled, declared.unknowns)):
            values[name], *gradient = state_symbols(number)
            slopes |= {
                f"{name}_{x}": symbol for x, symbol in zip("xyz"[:dim], gradient, strict=False)
            }
        self.names |= slopes if declared.has_gradient else {}
        self.functions = declared.functions
        self.names |= {name: np.float64(value) for name, value in declared.constants.items()}
        self.names |= declared.symbols
        self.names |= {name: field and field.tree for name, field in declared.fields.items()}
        for name in words_in(self.text) & declared.learned.keys():
            self.names[name] = opaque(declared.learned[name], dim, self.key)(*COORDINATES[:dim])
        self.names |= values if declared.has_solution else {}
        self.names |= {_TIME_WORD: COORDINATES[dim]} if declared.has_time else {}
        for word in sorted(words_in(self.spelled)):
            if word not in self.names and word.rpartition("_")[0] in values:
                if word.endswith("_tt"):
                    raise self.refusal(SECOND_RATE)
                if word.endswith("_t") and declared.has_time:
                    raise self.refusal(RATE)
            if word in values and not declared.has_solution:
                raise self.refusal(
                    f"the solution {word} cannot be used here. It may stand in the data of the "
                    "equation, and in the Neumann and Robin data."
                )
            if word in slopes and word not in self.names:
                raise self.refusal(
                    f"the derivative {word} cannot be used here. It may stand in the diffusion, "
                    "the flux, the advection, the reaction and the source."
                )
            if word in self.names:
                if self.names[word] is None and word not in self.functions:
                    raise self.refusal(
                        f"the table {word!r} cannot be used here. Tables are for coefficients, "
                        "sources, boundary data and weights."
                    )
            elif word in (*TIME_NAMES, *IMAGINARY_NAMES):
                reason = TIME if word in TIME_NAMES else COMPLEX
                raise self.refusal(
                    f"{reason} If {word} is a constant, add it to problem.parameters."
                )

    def escaped(self, token: re.Match[str]) -> str:
        """Return a token, or a stand-in for a declared name that Python reserves, as `lambda`."""
        if not (keyword.iskeyword(word := token[0]) and word in self.names):
            return word
        self.names[stand_in := word.upper()] = self.names[word]
        return stand_in

    def refusal(self, reason: str) -> InputError:
        """Return the error to raise, which names the key, the expression and the reason."""
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return InputError(f"{self.key}: {shown!r}: {reason}")

    def formula(self, node: ast.expr, depth: int = 0) -> Any:
        """Return the SymPy tree of an arithmetic node, even if it is a constant."""
        tree = as_tree(self.term(node, depth))
        if any(len(product.args) > MAX_FACTORS for product in tree.atoms(sympy.Mul)):
            raise self.refusal(f"a product is past the limit of {MAX_FACTORS} factors.")
        return tree

    def term(self, node: ast.expr, depth: int) -> Any:
        """Return the SymPy tree of an arithmetic node, or a float if it has no coordinate.

        Constants are computed in floating point, so that 9^9^9 is merely infinite.
        """
        self.check_depth(depth)
        # A long sum or product leans to the left, and is not nesting.
        chain = []
        outermost = getattr(node, "op", None)
        kinds = next((family for family in _CHAINS if isinstance(outermost, family)), ())
        while isinstance(node, ast.BinOp) and isinstance(node.op, kinds):
            chain.append(node)
            node = node.left
        result = self.term(node, depth + 1) if chain else self.factor(node, depth)
        for link in reversed(chain):
            result = self.combine(link.op, result, self.term(link.right, depth + 1))
        return result

    def factor(self, node: ast.expr, depth: int) -> Any:
        """Return the tree or float of a number, a name, a signed term, a power or a call."""
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return self.finite(value if abs(value) < MAX_LITERAL else np.inf)
            case ast.Name(id=name):
                if name in self.functions:
                    raise self.refusal(f"the table {name!r} needs an argument, as in {name}(u).")
                if name not in self.names:
                    raise self.refusal(
                        unknown("name", name, [key for key in self.names if key != _TIME_WORD])
                    )
                return self.names[name]
            case ast.UnaryOp(op=op, operand=operand):
                return self.combine(op, self.term(operand, depth + 1))
            case ast.BinOp(op=op, left=base, right=power):
                return self.combine(op, self.term(base, depth + 1), self.term(power, depth + 1))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self.call(name, [self.term(item, depth + 1) for item in arguments])
            case ast.Constant(value=complex()):
                raise self.refusal("write a product with *, as in 2*j.")
            case ast.List():
                raise self.refusal(f"it is a list, but {SEVERAL_EQUATIONS}")
            case ast.Tuple():
                raise self.refusal("a stray comma. Write decimals with a point, as in 1.5.")
            case ast.Compare() | ast.BoolOp():
                raise self.refusal(
                    "comparisons belong in `where`. Use `regions` for a jump, and write a switch "
                    "in time as (1 + sign(t - 2)) / 2."
                )
        raise self.refusal("only numbers, coordinates, + - * / ^ and known functions are allowed.")

    def combine(self, op: ast.AST, *operands: Any) -> Any:
        """Return the result of an arithmetic operator, bracketing what SymPy would expand."""
        if type(op) not in _ARITHMETIC:
            raise self.refusal("the operators are + - * / and ^, and in `where` also and, or, not.")
        if isinstance(op, ast.Mult | ast.Div | ast.Pow):
            unexpanded = (sympy.Add, sympy.Mul) if isinstance(op, ast.Pow) else sympy.Add
            operands = tuple(
                BRACKET(operand) if isinstance(operand, unexpanded) else operand
                for operand in operands
            )
        return self.apply(_ARITHMETIC[type(op)], _ARITHMETIC[type(op)], operands)

    def call(self, name: str, arguments: list[Any]) -> Any:
        """Return a known function of the arguments. Only min and max take more than two."""
        if table := self.functions.get(name):
            if len(arguments) != 1:
                raise self.refusal(f"the table {name!r} takes one argument.")
            return self.apply(table.primitive, table, arguments)
        name = ALIASES.get(name, name)
        if name not in PRIMITIVES:
            raise self.refusal(unknown("function", name, PRIMITIVES))
        function = PRIMITIVES[name]
        if name in ("min", "max") and 2 < len(arguments) <= MAX_FACTORS:
            return reduce(lambda a, b: self.call(name, [a, b]), arguments)
        if len(arguments) != function.values.nin:
            raise self.refusal(f"{name} takes {function.values.nin} argument(s).")
        return self.apply(function, function.values, arguments)

    def apply(self, symbolic: Any, numeric: Any, operands: Any) -> Any:
        """Return `numeric` of the operands if all are floats, and otherwise `symbolic` of them.

        A result that holds a number which is not finite and real is refused.
        """
        if all(isinstance(operand, float) for operand in operands):
            is_root = numeric is np.sqrt or (numeric is operator.pow and operands[1] % 1 == 0.5)
            if is_root and operands[0] < 0:
                raise self.refusal(
                    f"the root of a negative number is not finite and real: {COMPLEX}"
                )
            with np.errstate(all="ignore"):
                return self.finite(numeric(*operands))
        try:
            result = symbolic(*map(as_tree, operands))
        except ZeroDivisionError:
            result = sympy.nan
        for number in result.atoms(sympy.Number):
            self.finite(number)
        if result.has(sympy.zoo, sympy.I):
            self.finite(np.nan)
        return self.finite(result) if result.is_Number else result

    def finite(self, value: Any) -> np.float64:
        """Return the value as a float64, and refuse it if it is not finite."""
        if not np.isfinite(float(value)):
            raise self.refusal("its value is not finite. Look for a division by 0 or an overflow.")
        return np.float64(value)

    def check_depth(self, depth: int) -> None:
        """Refuse nesting that is past the limit."""
        if depth > MAX_NESTING:
            raise self.refusal(f"nested past the limit of {MAX_NESTING} levels.")

    def condition(self, node: ast.expr, depth: int = 0) -> Condition:
        """Return the condition that a logical node stands for."""
        self.check_depth(depth)
        match node:
            case ast.BoolOp(op=op, values=values):
                parts = tuple(self.condition(item, depth + 1) for item in values)
                return AllOf(parts) if isinstance(op, ast.And) else any_of(parts)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return Not(self.condition(operand, depth + 1))
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                trees = [self.formula(side, depth) for side in (node.left, *node.comparators)]
                refusal = self.refusal("it is not finite everywhere on the mesh.")
                return AllOf(
                    tuple(
                        Comparison(_COMPARISONS[type(op)], left, right, refusal)
                        for op, left, right in zip(ops, trees, trees[1:], strict=False)
                    )
                )
        raise self.refusal("not a condition. Compare, as in 'x > 0.5 and y < 1'.")


def as_tree(value: Any) -> Any:
    """Return a float as a SymPy number, exact if it is a small integer, and a tree as it is."""
    if not isinstance(value, float):
        return value
    is_small_integer = value.is_integer() and abs(value) <= MAX_EXACT_INTEGER
    return sympy.Integer(int(value)) if is_small_integer else sympy.Float(value)
