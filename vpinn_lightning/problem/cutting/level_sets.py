"""The level sets on which a condition can change.

A comparison changes where the difference of its sides does so in sign. That function is taken apart
into smooth ones, whose zero sets together cover the change. So a straight interface comes out as a
plane however it was written: as abs(x - 1) < 0.2, as x * y > 0, or as sin(10 x) > 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.enclosures import Encloser
from vpinn_lightning.expressions.functions import COORDINATES, Function, evaluate, primitive_name
from vpinn_lightning.expressions.predicates import Comparison, Predicate
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.policies import CUTTING

FLOAT_BITS = 53
"""An interval that is halved this often is as short as its ends' rounding."""


@dataclass(frozen=True)
class LevelSet:
    """A function whose sign changes across an interface. A callable's has the values -1 and 1."""

    source: Function | Predicate

    def __call__(self, points: Array) -> Array:
        """Return its values (...) at points (..., d)."""
        if isinstance(self.source, Function):
            return self.source(points)
        holds = self.source.holds(points.reshape(-1, points.shape[-1]), 0.0)
        return (2.0 * holds - 1).reshape(points.shape[:-1])

    @cached_property
    def normal(self) -> Array | None:
        """The unit normal of its zero set, if that is a plane."""
        if not isinstance(self.source, Function) or not _is_linear(self.source.tree):
            return None
        gradient = self.source.gradient(np.zeros(self.source.dim))
        return gradient / np.linalg.norm(gradient)

    @cached_property
    def plane(self) -> Array | None:
        """The vector p for which (x, 1) . p is the distance from its zero set, if a plane."""
        normal = self.normal
        return None if normal is None else np.append(normal, self.distance(0 * normal))

    @cached_property
    def quadric(self) -> Quadric | None:
        """Its zero set, if that is a circle, an ellipse, a sphere or a cylinder."""
        if not isinstance(self.source, Function) or _degree(self.source.tree) != 2:
            return None
        dim, at = self.source.dim, np.zeros(self.source.dim)
        hessian = np.array([Function(tree, dim).gradient(at) for tree in self.source.partials])
        if not hessian.any():
            return None
        at = np.linalg.lstsq(hessian, -self.source.gradient(at))[
            0
        ]  # No digits cancel at the centre.
        slope = self.source.gradient(at)
        is_level = np.abs(slope).max() <= CUTTING.single_precision * np.abs(hessian @ at).max()
        return Quadric.of_polynomial(hessian, 0 * slope, float(self(at)), at) if is_level else None

    def distance(self, points: Array) -> Array:
        """Return the signed distance of points (..., d) from its zero set, which is a plane."""
        assert isinstance(self.source, Function)
        return self(points) / np.linalg.norm(self.source.gradient(np.zeros(self.source.dim)))


def levels_of(tests: Sequence[Comparison | Predicate], bounds: Array) -> list[LevelSet]:
    """Return the distinct levels of some tests within a bounding box (2, d), the planes first."""
    levels: dict[Any, LevelSet] = {}
    for test in tests:
        if isinstance(test, Predicate):
            levels[test] = LevelSet(test)
            continue
        difference = test.left - test.right
        trees = list(islice(_smooth_parts(difference), CUTTING.most_levels + 1))
        for part in trees if len(trees) <= CUTTING.most_levels else [difference]:
            for tree in _by_roots(part, bounds):
                if -tree not in levels:
                    levels[tree] = LevelSet(Function(tree, bounds.shape[1]))
    return sorted(levels.values(), key=lambda level: level.normal is None)


def _is_linear(tree: Any) -> bool:
    if tree.is_Mul:
        return sum(bool(factor.free_symbols) for factor in tree.args) <= 1 and all(
            map(_is_linear, tree.args)
        )
    if tree.is_Add or primitive_name(tree) == "bracket":
        return all(map(_is_linear, tree.args))
    return bool(tree.is_Symbol or not tree.free_symbols)


def _degree(tree: Any) -> float:
    """Return a tree's degree as a polynomial in the coordinates, which is infinite if it is
    none."""
    if tree.is_Symbol or not tree.free_symbols:
        return int(tree.is_Symbol)
    if tree.is_Pow and tree.exp.is_Number and tree.exp > 0 and float(tree.exp).is_integer():
        return _degree(tree.base) * float(tree.exp)
    if tree.is_Mul:
        return sum(map(_degree, tree.args))
    is_sum = tree.is_Add or primitive_name(tree) == "bracket"
    return max(map(_degree, tree.args)) if is_sum else np.inf


def _smooth_parts(tree: Any) -> Iterator[Any]:
    """Yield functions with no kinks or factors, one of which is 0 where the tree changes sign."""
    if not tree.free_symbols:
        return
    if _is_linear(tree):
        if any(slope != 0 for slope in Function(tree, 3).partials):
            yield tree
    elif tree.is_Mul or primitive_name(tree) == "bracket":
        for factor in tree.args:
            yield from _smooth_parts(factor)
    elif tree.is_Pow and tree.exp.is_Number:
        yield from _smooth_parts(tree.base)
    elif (switch := _outermost_switch(tree)) is not None:
        argument, name = switch.args[0], primitive_name(switch)
        branches = {"abs": (argument, -argument), "sign": (1, -1)}.get(name, switch.args)
        parts = [tree.xreplace({switch: sympy.sympify(branch)}) for branch in branches]
        # On one branch the tree may jump over zero, or be zero throughout.
        if name == "sign" or any(part.is_zero for part in parts):
            parts.append(argument - switch.args[1] if len(switch.args) == 2 else argument)
        for part in parts:
            yield from _smooth_parts(part)
    elif squares := _difference_of_squares(tree):
        for sign in (1, -1):
            yield from _smooth_parts(squares[0] + sign * squares[1])
    elif (fraction := sympy.fraction(sympy.together(tree)))[1].free_symbols:
        for part in fraction:
            yield from _smooth_parts(part)
    else:
        yield tree


def _difference_of_squares(tree: Any) -> list[Any]:
    """Return a and b if the tree is a^2 - b^2, and else nothing."""
    terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(tree)]
    if len(terms) != 2 or terms[0][0] * terms[1][0] > 0:
        return []
    if not all(square.is_Pow and square.exp == 2 for _, square in terms):
        return []
    return [abs(float(factor)) ** 0.5 * square.base for factor, square in terms]


def _outermost_switch(tree: Any) -> Any:
    nodes = (node for node in sympy.preorder_traversal(tree) if node.free_symbols)
    return next((n for n in nodes if primitive_name(n) in ("abs", "sign", "min", "max")), None)


def _by_roots(tree: Any, bounds: Array) -> list[Any]:
    """Replace a function h(q) of one inner quantity q by the functions q - r, for each root r of h.

    If q is an angle, each is a straight line, and so is the angle's branch cut.
    """
    if _is_linear(tree):
        return [tree]
    t = sympy.Dummy()
    inner = next(
        node
        for node in sympy.postorder_traversal(tree)
        if node.free_symbols and tree.xreplace({node: t}).free_symbols == {t}
    )
    low, high = (float(end[0]) for end in Encloser(_box_corners(bounds)[None])(inner).range)
    outer = tree.xreplace({inner: t}).xreplace({t: COORDINATES[0]})
    roots = _roots(outer, low, high) if np.isfinite(high - low) else None
    if roots is None:
        return [tree]
    if primitive_name(inner) == "atan2":
        y, x = inner.args
        return [y, *(y * float(np.cos(root)) - x * float(np.sin(root)) for root in roots)]
    return [inner - sympy.Float(root) for root in roots]


def _box_corners(bounds: Array) -> Array:
    return np.stack(np.meshgrid(*bounds.T), axis=-1).reshape(-1, bounds.shape[1])


def _roots(tree: Any, low: float, high: float) -> Array | None:
    """Return where a function of x changes sign in an interval, or None if that cannot be told.

    Halves that cannot hold a zero or a pole are dropped (Moore, 1966). Several roots that are as
    close as rounding count as one.
    """
    ends = np.array([[low, high]])
    for _ in range(FLOAT_BITS - 5):
        values = Encloser(ends[..., None])(tree).range
        ends = ends[(values.low <= 0) & (values.high >= 0) & (values.width > 0)]
        if len(ends) > CUTTING.most_roots:
            return None
        if not len(ends):
            return np.empty(0)
        middles = ends.mean(axis=1)
        ends = np.column_stack([ends[:, 0], middles, middles, ends[:, 1]]).reshape(-1, 2)
    begins = np.flatnonzero(np.r_[True, ends[1:, 0] != ends[:-1, 1]])
    clusters = np.column_stack([ends[begins, 0], ends[np.r_[begins[1:], len(ends)] - 1, 1]])
    signs = np.sign(evaluate([tree], clusters[..., None])[..., 0])
    clusters = clusters[signs[:, 0] != signs[:, 1]]
    points = crossings(LevelSet(Function(tree, 1)), Simplices(clusters[..., None]))
    return clusters[:, 0] + points * (clusters[:, 1] - clusters[:, 0])


def crossings(level: LevelSet, edges: Simplices) -> Array:
    """Return at what fraction of each edge a level changes sign, by bisection."""
    low, high = np.zeros(len(edges)), np.ones(len(edges))
    first = np.sign(level(edges.corners[:, 0]))
    for _ in range(FLOAT_BITS if len(edges) else 0):
        middle = (low + high) / 2
        points = edges.place(np.column_stack([1 - middle, middle])[:, None])[:, 0]
        is_before = np.sign(level(points)) == first
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return high
