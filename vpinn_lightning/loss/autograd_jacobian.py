"""The Jacobian of any tensor that has a graph, in parameters that its code does not name."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from vpinn_lightning.policies.resources import RESOURCES


def autograd_jacobian(outputs: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """Return the derivatives (outputs, entries of the parameters) of a vector.

    It takes a backward pass for each row, or for each column if those are fewer. The columns are
    the derivatives of a backward pass in its own seed.
    """
    sizes = [parameter.numel() for parameter in parameters]
    if not (outputs.requires_grad and len(outputs) and sizes):
        return outputs.new_zeros(len(outputs), sum(sizes))

    def pulled_back(seed: Tensor, *, keep_graph: bool = False) -> Tensor:
        parts = torch.autograd.grad(
            outputs, parameters, seed, retain_graph=True, create_graph=keep_graph, allow_unused=True
        )
        return torch.cat(
            [
                seed.new_zeros(size) if part is None else part.flatten().to(seed.dtype)
                for part, size in zip(parts, sizes, strict=True)
            ]
        )

    with torch.enable_grad():
        if len(outputs) <= sum(sizes):
            return _for_unit_vectors(pulled_back, outputs)
        seed = torch.zeros_like(outputs, requires_grad=True)
        if not (gradient := pulled_back(seed, keep_graph=True)).requires_grad:
            return outputs.new_zeros(len(outputs), sum(sizes))
        return _for_unit_vectors(
            lambda direction: torch.autograd.grad(gradient, seed, direction, retain_graph=True)[0],
            gradient,
        ).T


def _for_unit_vectors(function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return a linear function of each unit vector, several at a time if its operations allow."""
    units = torch.eye(len(like), dtype=like.dtype, device=like.device)
    try:
        return torch.func.vmap(function, chunk_size=RESOURCES.backward_passes)(units)
    except RuntimeError:
        return torch.stack([function(unit) for unit in units])
