"""Dense linear algebra that torch lacks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from vpinn_lightning.policies import RESOURCES
from vpinn_lightning.threads import in_parallel, splitting_if_large


def lower_gram(rows: Tensor) -> Tensor:
    """Return A A^T for about half the work, by strips. Only its lower triangle is complete."""
    count = len(rows)
    gram = rows.new_zeros(count, count)
    size = max(RESOURCES.least_gram_strip, count // RESOURCES.gram_strips + 1)

    def fill(start: int) -> None:
        end = start + size
        torch.mm(rows[start:end], rows[:end].T, out=gram[start:end, :end])

    in_parallel(fill, reversed(range(0, count, size)))  # the longest strips come first
    return gram


def factorized(method: Callable[..., Any], matrix: Tensor, *arguments: Any, **options: Any) -> Any:
    """Return what one of torch's factorisations gives, by all the threads if that is worth it."""
    with splitting_if_large(matrix.numel() * min(matrix.shape)):
        return method(matrix, *arguments, **options)


def substituted(factor: Tensor, b: Tensor) -> Tensor:
    """Return the solution X of L L^T X = B, given the lower triangular factor L."""
    return solve_triangular(factor.T, solve_triangular(factor, b, upper=False), upper=True)
