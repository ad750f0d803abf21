"""The damped least-squares problem of a Gauss-Newton step, for a Jacobian that is made of blocks.

Most rows belong to one block alone. With A_k those rows of block k, and B_k its rows on the
interfaces, the normal matrix is block diagonal but for a term of low rank. So with

    L_k L_k^T = A_k^T A_k + damping,    Z_k = L_k^-1 B_k^T,    t_k = L_k^-1 A_k^T b_k,

the step is  s_k = L_k^-T (t_k + Z_k y),  where the residual y on the interfaces solves

    (I + sum of Z_k^T Z_k) y = b - sum of Z_k^T t_k.

This is the substructuring of domain decomposition, and all but that last solve costs in proportion
to the number of blocks. The few columns of a dense border are then eliminated by their Schur
complement.
"""

from functools import partial

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from vpinn_lightning.fem.dense import factorized, lower_gram, substituted
from vpinn_lightning.loss.block_matrix import BlockMatrix, ColumnBlock
from vpinn_lightning.threads import in_parallel


class _Substructure:
    """One block, with its rows divided between its inside and the interfaces."""

    def __init__(self, block: ColumnBlock, is_shared: Tensor) -> None:
        shared = is_shared[block.rows]
        self.columns, self.inner_rows = block.columns, block.rows[~shared]
        self.inner, self.outer = block.values[~shared], block.values[shared]
        self.places = (is_shared.cumsum(0) - 1)[block.rows[shared]]
        self._gram = lower_gram(self.inner.T)
        self._diagonal = self._gram.diagonal().clone()

    def factorize(self, damping: float) -> Tensor | None:
        """Find L and Z, and return Z^T Z, or None if rounding has swamped the damping."""
        self._gram.diagonal().copy_(self._diagonal + damping)
        self.factor, failure = torch.linalg.cholesky_ex(self._gram)
        if failure:
            return None
        self.z = solve_triangular(self.factor, self.outer.T, upper=False)
        return self.z.T @ self.z


class BlockSystem:
    """Solves that problem for several dampings and right-hand sides, as `DampedSystem` does."""

    def __init__(self, jacobian: BlockMatrix) -> None:
        self.jacobian = jacobian
        self.size = float(sum(block.values.norm() ** 2 for block in jacobian.blocks))
        rows = torch.cat([block.rows for block in jacobian.blocks])
        self._is_shared = rows.bincount(minlength=len(jacobian.border)) > 1
        self._parts = in_parallel(
            partial(_Substructure, is_shared=self._is_shared), jacobian.blocks
        )

    def factorize(self, damping: float) -> bool:
        """Factorise for this damping, and return False if rounding has swamped it."""
        border = self.jacobian.border
        interfaces = torch.diag(border.new_ones(int(self._is_shared.sum())))
        products = in_parallel(lambda part: part.factorize(damping), self._parts)
        for part, product in zip(self._parts, products, strict=True):
            if product is None:
                return False
            interfaces[part.places[:, None], part.places] += product
        self._interfaces, failure = factorized(torch.linalg.cholesky_ex, interfaces)
        if failure:
            return False
        self._imitation = self._for_blocks(border)
        self._left = border - self.jacobian.blocks_times(self._imitation)
        schur = self._left.T @ self._left + damping * self._imitation.T @ self._imitation
        schur.diagonal().add_(damping)
        self._schur, failure = torch.linalg.cholesky_ex(schur)
        return not failure

    def solve(self, b: Tensor) -> Tensor:
        """Return the minimiser s, for the damping that was last factorised."""
        of_border = substituted(self._schur, self._left.T @ b[:, None])
        return torch.cat([self._for_blocks(b[:, None]) - self._imitation @ of_border, of_border])[
            :, 0
        ]

    def _for_blocks(self, b: Tensor) -> Tensor:
        """Return the minimisers for some right-hand sides, if the border's unknowns are zero."""
        gap, halves = b[self._is_shared], []
        for part in self._parts:
            halves.append(
                solve_triangular(part.factor, part.inner.T @ b[part.inner_rows], upper=False)
            )
            gap.index_add_(0, part.places, part.z.T @ halves[-1], alpha=-1)
        y, steps = substituted(self._interfaces, gap), b.new_empty(self.jacobian.width, b.shape[1])
        for part, half in zip(self._parts, halves, strict=True):
            steps[part.columns] = solve_triangular(
                part.factor.T, half + part.z @ y[part.places], upper=True
            )
        return steps
