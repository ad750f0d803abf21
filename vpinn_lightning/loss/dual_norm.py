"""The map r -> L^-1 r, where K = L L^T, which turns the dual norm r^T K^-1 r into a sum of squares.

Gauss-Newton applies it to every column of a Jacobian, and sparse triangular solves are slow at
that. In the order of nested dissection (George, 1973), L consists of a few dense blocks for each
part of the mesh and for each separator between two parts. The multifrontal method (Duff and Reid,
1983) computes those blocks, and the solve is a short chain of matrix products.
"""

import copy
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.threads import by_columns_


class _Supernode(NamedTuple):
    """Some consecutive columns of L."""

    rows: slice
    inverse: Tensor
    """The inverse of their diagonal block."""
    later_rows: Tensor
    """The rows below that block in which they are not zero."""
    below: Tensor
    """Their entries in those rows."""


class DualNorm:
    """Applies L^-1 for a positive definite matrix, whose rows have these sorted block numbers.

    Any blocks give the right result, and those of `dissection_blocks` give it quickly. With several
    `copies`, it is applied to so many runs of rows in turn.
    """

    def __init__(
        self, matrix: sparse.csr_array, numbers: Indices, device: torch.device, copies: int = 1
    ) -> None:
        self._size, self._copies = len(numbers), copies
        edges = np.append(np.unique(numbers, return_index=True)[1], len(numbers))
        updates: dict[int, list[tuple[Indices, Array]]] = defaultdict(list)
        self.blocks: list[_Supernode] = []
        for start, end in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
            rows, front = _front(matrix, start, end, updates.pop(start, []))
            size, later = end - start, rows[end - start :]
            factor = torch.linalg.cholesky(torch.from_numpy(front[:size, :size]))
            identity = torch.eye(size, dtype=torch.float64)
            inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
            below = (inverse @ torch.from_numpy(front[:size, size:])).T
            if len(later):
                parent = edges[np.searchsorted(edges, later[0], side="right") - 1]
                updates[parent].append((later, front[size:, size:] - (below @ below.T).numpy()))
            parts = (part.to(device) for part in (inverse, torch.from_numpy(later), below))
            self.blocks.append(_Supernode(slice(start, end), *parts))

    def apply_(self, columns: Tensor) -> Tensor:
        """Multiply the leading rows of a vector or a matrix by L^-1 in place, and return it."""
        return by_columns_(self._apply_, columns) if columns.ndim > 1 else self._apply_(columns)

    def _apply_(self, columns: Tensor) -> Tensor:
        if self._copies == 1:
            return self._solve_(columns)
        # The copies are solved for side by side, as further columns.
        rows = columns[: self._size * self._copies].unflatten(0, (self._copies, self._size))
        side_by_side = rows.transpose(0, 1).clone(memory_format=torch.contiguous_format)
        rows.copy_(
            self._solve_(side_by_side.view(self._size, -1))
            .view(self._size, self._copies, *rows.shape[2:])
            .transpose(0, 1)
        )
        return columns

    def _solve_(self, columns: Tensor) -> Tensor:
        for rows, inverse, later_rows, below in self.blocks:
            columns[rows] = solved = inverse @ columns[rows]
            columns.index_add_(0, later_rows, below @ solved, alpha=-1)
        return columns

    def restricted(self, reached: Tensor, first: int) -> "DualNorm":
        """Return the map for columns that are zero off the `reached` rows, and hold only those.

        Its own rows begin at `first` among them. Those that it fills in are marked as reached.
        """
        used = []
        for node in self.blocks:
            if reached[first:][node.rows].any():
                reached[first:][node.rows] = reached[first:][node.later_rows] = True
                used.append(node)
        places, other = reached.cumsum(0)[first:] - 1, copy.copy(self)
        other.blocks = []
        for rows, inverse, later_rows, below in used:
            start = int(places[rows.start])
            other.blocks.append(
                _Supernode(slice(start, start + len(inverse)), inverse, places[later_rows], below)
            )
        return other


class Support:
    """The rows on which some columns are not zero, before or after dual norms are applied to them.

    Those are the `reached` ones and what the norms fill in. Each norm comes after its first row.
    The last row is a spare one, which is dropped.
    """

    def __init__(self, reached: Tensor, norms: Sequence[tuple[int, DualNorm]]) -> None:
        self._norms = [norm.restricted(reached, first) for first, norm in norms]
        self.rows, self.places = reached.nonzero()[:-1, 0], reached.cumsum(0) - 1

    def weighted(self, columns: Tensor) -> Tensor:
        """Apply the norms in place to columns that hold these rows, and drop the spare one."""
        for norm in self._norms:
            norm.apply_(columns)
        return columns[:-1]


def _front(
    matrix: sparse.csr_array, start: int, end: int, updates: list[tuple[Indices, Array]]
) -> tuple[Indices, Array]:
    """Return the rows that a block touches, and on them its part of what is left to factorise.

    That is its own rows of the matrix, plus the `updates` that earlier blocks have left for it.
    """
    entries = slice(matrix.indptr[start], matrix.indptr[end])
    local_rows = np.arange(end - start).repeat(np.diff(matrix.indptr[start : end + 1]))
    columns, values = matrix.indices[entries], matrix.data[entries]
    is_left = columns >= start
    touched = [np.arange(start, end), columns[is_left], *(rows for rows, _ in updates)]
    rows = np.unique(np.concatenate(touched))
    front = np.zeros((len(rows), len(rows)))
    front[local_rows[is_left], np.searchsorted(rows, columns[is_left])] = values[is_left]
    for others, update in updates:
        places = np.searchsorted(rows, others)
        front[np.ix_(places, places)] += update
    return rows, front
