"""A user's torch function is called and differentiated in float64, whatever it was built in."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from vpinn_lightning.errors import InputError

_ONE_AT_A_TIME = threading.RLock()
"""A user's code need not be safe for threads, so no two of ours evaluate such data at once."""

TorchCallable = Callable[[Tensor], Tensor]
"""A user's function maps points (n, d) to values (n,) or (n, 1)."""

_NARROW = (torch.float32, torch.float16, torch.bfloat16)
RELATIVE_STEP = 1e-9
"""A probe moves the points by this fraction of their size: past rounding, but not over two jumps.
"""


class _InFloat64(TorchFunctionMode):
    """In this mode, every torch operation works in float64 on the points' device.

    It widens a copy of each operand, so the user's tensors do not change.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Call `func` with widened operands, and skip any cast to a narrower float."""
        if func in (Tensor.float, Tensor.half, Tensor.bfloat16):
            return self._widen(args[0])
        options = {name: self._widen(value) for name, value in (kwargs or {}).items()}
        return self._widen(func(*self._widen(args), **options))

    def _widen(self, value: Any) -> Any:
        """Return the value with its tensors on the device, and its narrow floats as float64."""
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
    """Return the function's values at points (n, d), as (n,), or (n, columns) if there are several.

    Raise `InputError`, naming the config's `key`, if it fails or returns another shape.
    """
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
    """Return the function's values (n,) at points (n, d), and check that autograd follows them.

    A function that varies unseen by autograd is refused, since its derivatives would pass for zero.
    It is taken to vary if it changes over both of two small steps, since a step function changes
    only once.
    """
    values = evaluate_callable(function, points, key)
    if points.requires_grad and not values.requires_grad and len(points):
        step = RELATIVE_STEP * points.detach().abs().max()
        near, far = (evaluate_callable(function, points.detach() + k * step, key) for k in (1, 2))
        changes_twice = (near - values).abs().gt(0) & (far - near).abs().gt(0)
        if changes_twice.any():
            raise InputError(
                f"{key} cannot be differentiated. Write it in torch, without detach or NumPy."
            )
    return values


def gradient_of(values: Tensor, points: Tensor, *, keep_graph: bool) -> Tensor:
    """Return the gradients (n, d) of values (n,) with respect to their points (n, d).

    Each value must depend on its own point only, or on none. With `keep_graph`, the result can be
    differentiated again.
    """
    if not values.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(
        values.sum(), points, create_graph=keep_graph, retain_graph=True, materialize_grads=True
    )[0]


def partial_derivative(function: TorchCallable, points: Tensor, axes: Sequence[int]) -> Tensor:
    """Return the function's derivative (n,) at points (n, d), taken along each of `axes` in turn.

    With no axes, these are its values. The result is detached from the graph.
    """
    with _ONE_AT_A_TIME, torch.inference_mode(False), torch.set_grad_enabled(bool(axes)):
        points = points.clone().requires_grad_(bool(axes))
        values = function(points)
        for axis in axes:
            values = gradient_of(values, points, keep_graph=True)[:, axis]
    return values.detach()


def is_recorded() -> bool:
    """Return whether torch is tracing or exporting, and so keeps only its own operations."""
    return bool(torch.jit.is_tracing() or torch.compiler.is_exporting())


def is_transformed(tensor: Tensor) -> bool:
    """Return whether a tensor's values may not be looked at: while recorded, or in `torch.func`."""
    if is_recorded():
        return True
    try:
        tensor.detach().cpu().numpy()
    except RuntimeError:
        return True
    return False


def column_of(
    function: TorchCallable, columns: int, key: str, number: int, points: Tensor
) -> Tensor:
    """Return one of the columns that a function has at points (n, d)."""
    return evaluate_callable(function, points, key, columns).reshape(len(points), -1)[:, number]
