"""Dense linear algebra that torch lacks."""

from torch import Tensor


def lower_gram(rows: Tensor) -> Tensor:
    """A A^T for half the work: only its lower triangle is whole."""
    count = len(rows)
    gram, size = rows.new_zeros(count, count), max(128, count // 8 + 1)
    for start in range(0, count, size):
        end = start + size
        gram[start:end, :end] = rows[start:end] @ rows[:end].T
    return gram
