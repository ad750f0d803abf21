"""Calling and differentiating a user's torch function in float64, whatever it was built in."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from vpinn_lightning.errors import InputError

TorchCallable = Callable[[Tensor], Tensor]
"""(n, d) -> (n,) or (n, 1)."""

_NARROW = (torch.float32, torch.float16, torch.bfloat16)


class _InFloat64(TorchFunctionMode):
    """Widens a copy of each operand, on the points' device. The user's tensors do not change."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.float, Tensor.half, Tensor.bfloat16):
            return self._widen(args[0])
        options = {name: self._widen(value) for name, value in (kwargs or {}).items()}
        return self._widen(func(*self._widen(args), **options))

    def _widen(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(self.device, torch.float64 if value.dtype in _NARROW else value.dtype)
        if isinstance(value, torch.dtype) and value in _NARROW:
            return torch.float64
        if type(value) in (list, tuple):
            return type(value)(self._widen(item) for item in value)
        return value


def evaluate_callable(
    function: TorchCallable, points: Tensor, key: str, columns: int = 1
) -> Tensor:
    """Its values, (n,) or (n, columns)."""
    try:
        with _InFloat64(points.device):
            values = function(points)
    except (RuntimeError, TypeError, IndexError) as error:
        reason = str(error).split("\n")[0][:200]
        raise InputError(
            f"{key} failed on a tensor of points (n, {points.shape[1]}): {reason}"
        ) from error
    count = len(points)
    shapes = [(count,), (count, 1)] if columns == 1 else [(count, columns)]
    if not isinstance(values, Tensor) or values.shape not in shapes:
        got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise InputError(f"{key} must return a tensor of shape {shapes[0]} here, got {got}.")
    return values.reshape(shapes[0]).to(points.dtype)


def evaluate_traced(function: TorchCallable, points: Tensor, key: str) -> Tensor:
    """Refuses a function that varies unseen by autograd, whose derivatives would pass for zero."""
    values = evaluate_callable(function, points, key)
    if points.requires_grad and not values.requires_grad and len(points):
        step = 1e-9 * points.detach().abs().max()
        a, b = (evaluate_callable(function, points.detach() + k * step, key) for k in (1, 2))
        if ((a - values).abs().gt(0) & (b - a).abs().gt(0)).any():  # a step changes only once
            raise InputError(
                f"{key} cannot be differentiated. Write it in torch, without detach or NumPy."
            )
    return values


def gradient_of(values: Tensor, points: Tensor, *, keep_graph: bool) -> Tensor:
    """Of values (n,) that each depend on their own point (n, d), or on none."""
    if not values.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(
        values.sum(), points, create_graph=keep_graph, retain_graph=True, materialize_grads=True
    )[0]


def partial_derivative(function: TorchCallable, points: Tensor, axes: Sequence[int]) -> Tensor:
    with torch.inference_mode(False), torch.set_grad_enabled(bool(axes)):
        points = points.clone().requires_grad_(bool(axes))
        values = function(points)
        for axis in axes:
            values = gradient_of(values, points, keep_graph=True)[:, axis]
    return values.detach()
