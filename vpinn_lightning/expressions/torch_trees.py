"""An expression's tree in torch, so that autograd can differentiate it to any order."""

import math
import operator
from functools import reduce
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.callables import evaluate_callable, gradient_of, is_transformed
from vpinn_lightning.expressions.functions import COORDINATES, primitive_name

_OTHER_NAMES = {"max": "maximum", "min": "minimum", "bracket": "positive"}
"""Torch has these names for some primitives, and our own for all the others."""


def evaluate_in_torch(tree: Any, points: Tensor) -> Tensor:
    """Return a tree's values (n,) at points (n, d), with a graph in those and in any callable."""
    known: dict[Any, Tensor] = dict(zip(COORDINATES, points.unbind(1), strict=False))

    def value(node: Any) -> Tensor:
        if node not in known:
            arguments = [value(argument) for argument in node.args]
            if hasattr(node, "table_field") or hasattr(node, "torch_function"):
                arguments = [each + torch.zeros_like(points[:, 0]) for each in arguments]
            known[node] = _apply(node, arguments) if arguments else points.new_tensor(float(node))
        return known[node]

    return value(tree) + torch.zeros_like(points[:, 0])


def _apply(node: Any, arguments: list[Tensor]) -> Tensor:
    if node.is_Add or node.is_Mul:
        return reduce(operator.add if node.is_Add else operator.mul, arguments)
    if node.is_Pow:
        return arguments[0] ** (float(node.exp) if node.exp.is_Number else arguments[1])
    if hasattr(node, "table_field"):
        return _table(node, torch.stack(arguments, dim=1))
    if hasattr(node, "torch_function"):
        return _callable(node, torch.stack(arguments, dim=1))
    if hasattr(node, "tabulated"):
        return _tabulated(node, arguments[0])
    name = primitive_name(node)
    return getattr(torch, _OTHER_NAMES.get(name, name))(*arguments)


def _callable(node: Any, points: Tensor) -> Tensor:
    """Return a user's callable, or the derivative of it that a node stands for."""
    if node.axes and not points.requires_grad:
        points = points.clone().requires_grad_()
    values = evaluate_callable(node.torch_function, points, node.key)
    for axis in node.axes:
        values = gradient_of(values, points, keep_graph=True)[:, axis]
    return values


def _tabulated(node: Any, t: Tensor) -> Tensor:
    """Return a tabulated function, or its slope."""
    table = node.tabulated
    knots, values, slopes = map(t.new_tensor, (table.knots, table.values, table.slopes))
    pieces = torch.searchsorted(knots, t.detach().contiguous(), right=True)
    starts = (pieces - 1).clamp(min=0)
    return (
        slopes[pieces] if node.is_slope else values[starts] + slopes[pieces] * (t - knots[starts])
    )


def _table(node: Any, points: Tensor) -> Tensor:
    """Return a table as its Taylor series, which is exact since it is linear along each axis."""
    field = node.table_field
    if is_transformed(points):
        raise InputError(
            f"The table {field.name} is looked up outside torch, so a function that has it in its "
            "data cannot be exported, traced or mapped. Call it on all the points at once."
        )
    at, moved = points.detach().cpu().numpy(), points - points.detach()
    free = [] if field.table.is_stepped else sorted(set(range(at.shape[1])) - set(node.axes))
    return sum(
        (
            points.new_tensor(field(at, tuple(sorted((*node.axes, *axes)))))
            * math.prod(moved[:, axis] for axis in axes)
            for order in range(len(free) + 1)
            for axes in combinations(free, order)
        ),
        points.new_zeros(()),
    )
