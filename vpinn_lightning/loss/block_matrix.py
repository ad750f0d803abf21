"""The Jacobian of a loss whose heads have weights of their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class ColumnBlock(NamedTuple):
    """Some `columns` of a matrix, with their `values` on the `rows` where they are not zero."""

    rows: Tensor
    columns: Tensor
    values: Tensor


@dataclass(frozen=True)
class BlockMatrix:
    """A matrix whose leading columns are in `blocks`, and whose last ones are a dense `border`."""

    blocks: Sequence[ColumnBlock]
    border: Tensor

    @property
    def width(self) -> int:
        """The number of columns in the blocks."""
        return sum(len(block.columns) for block in self.blocks)

    def __matmul__(self, vector: Tensor) -> Tensor:
        return self.blocks_times(vector) + self.border @ vector[self.width :]

    def blocks_times(self, factor: Tensor) -> Tensor:
        """Return the product of the blocks alone with a vector or a matrix."""
        product = factor.new_zeros(len(self.border), *factor.shape[1:])
        for rows, columns, values in self.blocks:
            product.index_add_(0, rows, values @ factor[columns])
        return product
