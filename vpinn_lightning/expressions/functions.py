"""Scalar functions of position, as SymPy trees that are differentiated and evaluated by walking.

No code is ever generated or executed. A torch callable enters a tree as one more function,
whose derivatives come from autograd.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import sympy
import torch
from scipy import special

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.expressions.callables import TorchCallable, evaluate_traced, partial_derivative

COORDINATES = sympy.symbols("x y z t")
"""The time is the coordinate after those of the mesh, and so on a line it has the symbol y."""

SOLUTION = sympy.Symbol("u")
GRADIENT = sympy.symbols("u_x u_y u_z u_t")
STATE = (SOLUTION, *GRADIENT)
"""A law may depend on these, beside the coordinates."""
LARGEST_VALUE = 1e150
"""A larger value counts as infinite, since its square would overflow."""
_PROBE = 2.0**10
"""An argument is moved by so many times its error, so that the change is not rounding itself."""


def state_symbols(unknown: int) -> tuple[Any, ...]:
    """Return the symbols of one unknown of a system and of its gradient. The first has `STATE`."""
    return tuple(sympy.Symbol(f"{symbol}#{unknown}") for symbol in STATE) if unknown else STATE


def new_primitive(
    name: str, values: Callable[..., Any], derivatives: Callable[..., Any], recipe: tuple[Any, ...]
) -> Any:
    """Return a SymPy function that is never rewritten, so it takes no time and has no surprises.

    Pickle cannot import a class that is made here. So a node is pickled as the call
    `recipe[0](*recipe[1:], *arguments)`, which makes it again.
    """
    members = {
        "__reduce_ex__": lambda node, protocol: (recipe[0], (*recipe[1:], *node.args)),
        "values": staticmethod(values),
        "derivatives": staticmethod(derivatives),
        "_should_evalf": classmethod(lambda cls, argument: -1),
    }
    return type(name, (sympy.Function,), members)


def _call(name: str, *arguments: Any) -> Any:
    return PRIMITIVES[name](*arguments)


def _call_bracket(argument: Any) -> Any:
    return BRACKET(argument)


def _call_opaque(function: TorchCallable, key: str, axes: Sequence[int], *at: Any) -> Any:
    return opaque(function, len(at), key, axes)(*at)


def _larger_smaller(a: Any, b: Any) -> list[Any]:
    """Return the derivatives of max(a, b) with respect to a and to b."""
    return [(1 + _call("sign", a - b)) / 2, (1 - _call("sign", a - b)) / 2]


_RULES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "sin": (np.sin, lambda t: [_call("cos", t)]),
    "cos": (np.cos, lambda t: [-_call("sin", t)]),
    "tan": (np.tan, lambda t: [1 + _call("tan", t) ** 2]),
    "asin": (np.arcsin, lambda t: [1 / _call("sqrt", 1 - t**2)]),
    "acos": (np.arccos, lambda t: [-1 / _call("sqrt", 1 - t**2)]),
    "atan": (np.arctan, lambda t: [1 / (1 + t**2)]),
    "sinh": (np.sinh, lambda t: [_call("cosh", t)]),
    "cosh": (np.cosh, lambda t: [_call("sinh", t)]),
    "tanh": (np.tanh, lambda t: [1 - _call("tanh", t) ** 2]),
    "asinh": (np.arcsinh, lambda t: [1 / _call("sqrt", t**2 + 1)]),
    "acosh": (np.arccosh, lambda t: [1 / _call("sqrt", t**2 - 1)]),
    "atanh": (np.arctanh, lambda t: [1 / (1 - t**2)]),
    "exp": (np.exp, lambda t: [_call("exp", t)]),
    "log": (np.log, lambda t: [1 / t]),
    "log10": (np.log10, lambda t: [1 / (t * np.log(10))]),
    "sqrt": (np.sqrt, lambda t: [1 / (2 * _call("sqrt", t))]),
    "erf": (special.erf, lambda t: [2 / np.sqrt(np.pi) * _call("exp", -(t**2))]),
    "abs": (np.abs, lambda t: [_call("sign", t)]),
    "sign": (np.sign, lambda t: [0]),
    "atan2": (np.arctan2, lambda y, x: [x / (x**2 + y**2), -y / (x**2 + y**2)]),
    "max": (np.maximum, _larger_smaller),
    "min": (np.minimum, lambda a, b: _larger_smaller(b, a)),
}
PRIMITIVES = {
    name: new_primitive(f"_{name}", *rule, (_call, name)) for name, rule in _RULES.items()
}
BRACKET = new_primitive("_bracket", np.asarray, lambda t: [1], (_call_bracket,))
"""The identity. It stops SymPy from expanding, so that a (x - b) is exactly 0 at b, and
(x / 1e3)^200 is finite."""


def primitive_name(node: Any) -> str:
    """Return the name of the primitive, or `bracket`, at a tree's root. Anything else has none."""
    return type(node).__name__[1:] if hasattr(node, "derivatives") else ""


def opaque(function: TorchCallable, dim: int, key: str, axes: Sequence[int] = ()) -> Any:
    """Return a SymPy function of the coordinates that is a callable's derivative along `axes`."""

    def values(*coordinates: Array) -> Array:
        points = np.stack(np.broadcast_arrays(*coordinates), axis=-1)
        flat = torch.tensor(points.reshape(-1, dim))
        result = partial_derivative(lambda x: evaluate_traced(function, x, key), flat, axes)
        return result.numpy().reshape(points.shape[:-1])

    def derivatives(*at: Any) -> list[Any]:
        return [opaque(function, dim, key, (*axes, axis))(*at) for axis in range(dim)]

    recipe = _call_opaque, function, key, axes
    primitive = new_primitive(f"_callable_{id(values)}", values, derivatives, recipe)
    primitive.torch_function, primitive.key, primitive.axes = staticmethod(function), key, axes
    return primitive


def has_risk_of_jump(tree: Any) -> bool:
    """Return whether a tree has a step, or a quotient with a kink in it such as abs(x) / x."""
    divides = any(power.exp.is_negative for power in tree.atoms(sympy.Pow))
    risky = ["sign", "atan2", *(["abs", "min", "max", "sqrt"] if divides else [])]
    return bool(tree.has(*(PRIMITIVES[name] for name in risky)))


def callables_in(tree: Any) -> list[Any]:
    """Return the nodes of a tree that are a torch callable, or one of its derivatives."""
    nodes = (node for node in tree.atoms(sympy.Function) if hasattr(node, "torch_function"))
    return sorted(nodes, key=lambda node: (node.key, node.axes))


@dataclass(frozen=True)
class Function:
    """A scalar function of position. Calling it on points (..., d) gives its values (...)."""

    tree: Any
    dim: int
    key: str = field(default="", compare=False)
    """The config key that gave the function, which messages name."""
    text: str | None = field(default=None, compare=False)
    """The expression that it was parsed from, if any."""

    def __call__(self, points: Array) -> Array:
        return evaluate([self.tree], points)[..., 0]

    def gradient(self, points: Array) -> Array:
        """Return the gradient (..., d) at points (..., d)."""
        return evaluate(self.partials, points)

    @property
    def is_expression(self) -> bool:
        """Whether no callable enters the function, so that it can be enclosed."""
        return not callables_in(self.tree)

    @property
    def has_steps(self) -> bool:
        """Whether the function contains `sign`, as the derivative of a kink does."""
        return bool(self.tree.has(PRIMITIVES["sign"]))

    @property
    def is_known_continuous(self) -> bool:
        """Whether the expression shows that the function is continuous wherever it is finite.

        A callable shows nothing, and a table counts only if its kinks are on facets.
        """
        tables = (getattr(call, "table_field", None) for call in self.tree.atoms(sympy.Function))
        if not all(table.table.is_continuous and table.is_followed for table in tables if table):
            return False
        return self.text is not None and not has_risk_of_jump(self.tree)

    @cached_property
    def partials(self) -> list[Any]:
        """The trees of the d partial derivatives."""
        return [derivative(self.tree, x) for x in COORDINATES[: self.dim]]


def derivative(tree: Any, x: Any) -> Any:
    """Differentiate a tree by the chain rule. Unlike SymPy's `diff`, take a shared branch once."""
    known = {x: sympy.S.One}

    def slope(node: Any) -> Any:
        if node not in known:
            inner = [slope(argument) for argument in node.args]
            terms = [
                _outer_slope(node, i) * factor for i, factor in enumerate(inner) if factor != 0
            ]
            known[node] = sympy.Add(*terms)
        return known[node]

    return slope(tree)


def _outer_slope(node: Any, index: int) -> Any:
    """Return a node's derivative with respect to one of its arguments."""
    if node.is_Add:
        return 1
    if node.is_Mul:
        return sympy.Mul(*node.args[:index], *node.args[index + 1 :])
    if node.is_Pow:
        base, power = node.args
        return node * _call("log", base) if index else power * base ** (power - 1)
    return node.derivatives(*node.args)[index]


def divergence(trees: Sequence[Any]) -> Any:
    """Return the tree of the divergence of a vector field, from those of its components."""
    return sympy.Add(*(derivative(tree, x) for tree, x in zip(trees, COORDINATES, strict=False)))


def evaluate(
    trees: Sequence[Any],
    points: Array,
    u: Array | float = np.nan,
    parameters: Mapping[Any, Array] | None = None,
    gradient: Array | None = None,
) -> Array:
    """Return the trees' values at points (..., d) along a last axis, taking each branch once.

    The trees of a nonlinear law need the solution's values `u` and its `gradient` too, and those of
    a family need the values of its `parameters`, by their symbols.
    """
    inside, points = (
        getattr(points, "inside", None),
        np.asarray(points),
    )  # see `one_sided_points.py`
    known: dict[Any, Any] = {
        axis: points[..., n] for n, axis in enumerate(COORDINATES[: points.shape[-1]])
    }
    known |= {SOLUTION: u, **(parameters or {})}
    if gradient is not None:
        known |= zip(GRADIENT, np.moveaxis(gradient, -1, 0), strict=False)

    def value(node: Any) -> Any:
        if node not in known:
            known[node] = _apply(node, [value(argument) for argument in node.args], inside)
        return known[node]

    result = np.empty((*points.shape[:-1], len(trees)))
    with np.errstate(all="ignore"):
        for index, tree in enumerate(trees):
            result[..., index] = value(tree)
    return result


def rounding_of(trees: Sequence[Any], points: Array) -> Array:
    """Return how far rounding can have moved the values that `evaluate` gives, to first order.

    This is a running error analysis (Wilkinson, 1963). Each operation adds a unit of its own
    rounding to what it inherits, so terms that cancel keep the error of their own size.
    """
    epsilon, points = np.finfo(float).eps, np.asarray(points)
    known: dict[Any, tuple[Any, Any]] = {
        axis: (points[..., n], epsilon * np.abs(points[..., n]))
        for n, axis in enumerate(COORDINATES[: points.shape[-1]])
    }

    def with_error(node: Any) -> tuple[Any, Any]:
        if node not in known:
            pairs = [with_error(argument) for argument in node.args]
            arguments = [value for value, _ in pairs]
            value = _apply(node, arguments, None)
            error = 0.0 if node.is_Rational else epsilon * np.abs(value)
            for place, (argument, inherited) in enumerate(pairs):
                if node.is_Add:
                    error = error + inherited
                elif np.any(inherited):
                    moved = [*arguments[:place], argument + _PROBE * inherited]
                    change = _apply(node, [*moved, *arguments[place + 1 :]], None) - value
                    error = error + np.nan_to_num(np.abs(change), posinf=0) / _PROBE
            known[node] = value, error
        return known[node]

    errors = np.empty((*points.shape[:-1], len(trees)))
    with np.errstate(all="ignore"):
        for index, tree in enumerate(trees):
            errors[..., index] = with_error(tree)[1]
    return np.nan_to_num(errors, posinf=0)


def finite_values(functions: Sequence[Function], points: Array) -> Array:
    """Return the functions' values along a last axis, or refuse the first that is not finite."""
    values = evaluate([function.tree for function in functions], points)
    if not (is_finite := np.abs(values) < LARGEST_VALUE).all():
        *where, which = np.argwhere(~is_finite)[0]
        raise InputError(
            f"{functions[which].key} is not finite at {describe_point(points[tuple(where)])}. "
            "Look for a division by 0, the root or logarithm of a negative number, or an overflow."
        )
    return values


def _apply(node: Any, arguments: list[Any], inside: Array | None) -> Any:
    if node.is_Add:
        return reduce(np.add, arguments)
    if node.is_Mul:
        return reduce(np.multiply, arguments)
    if node.is_Pow:
        return arguments[0] ** arguments[1]
    if hasattr(node, "table_field"):
        return node.values(*arguments, inside=inside)
    if hasattr(node, "values"):
        return node.values(*arguments)
    return np.float64(node if node.is_Atom and node.is_extended_real else np.nan)


def functions_in(data: object) -> list[Function]:
    """Return the functions that nested records and sequences hold."""
    if isinstance(data, Function):
        return [data]
    data = list(vars(data).values()) if is_dataclass(data) else data
    items = data if isinstance(data, list | tuple) else ()
    return [function for item in items for function in functions_in(item)]
