"""The damped least-squares problem of a Gauss-Newton step, argmin |b - J s|^2 + damping |s|^2.

It is solved in the smaller of two spaces: from (J^T J + damping) s = J^T b, or as s = J^T y from
the dual form (J J^T + damping) y = b. Where QR takes the place of those equations, a wide J is
first reduced to the span of its rows, in which s lies. Many heads make it wide.
"""

from functools import cached_property

import torch
from torch import Tensor

from vpinn_lightning.fem.dense import factorized, lower_gram, substituted
from vpinn_lightning.loss.block_matrix import BlockMatrix
from vpinn_lightning.optim.block_least_squares import BlockSystem
from vpinn_lightning.policies import OPTIMIZER


class _RowSpace:
    """A wide matrix as `reduced` Q^T, where Q has orthonormal columns. Any other stays as it is."""

    def __init__(self, matrix: Tensor) -> None:
        rows, columns = matrix.shape
        self.reduced, self._reflectors = matrix, None
        if columns > OPTIMIZER.wide_ratio * rows > 0:
            self._reflectors = factorized(torch.geqrf, matrix.T)
            self.reduced = self._reflectors.a[:rows].triu().T

    def with_ridge(self, damping: float) -> Tensor:
        """Return the reduced matrix with the rows of a damping below it."""
        ridge = torch.diag(self.reduced.new_full(self.reduced.shape[1:], damping**0.5))
        return torch.cat([self.reduced, ridge])

    def expanded(self, solution: Tensor) -> Tensor:
        """Return the solution for the whole matrix, from that for the reduced one."""
        if self._reflectors is None:
            return solution
        padded = torch.nn.functional.pad(solution, (0, len(self._reflectors.a) - len(solution)))
        return torch.ormqr(self._reflectors.a, self._reflectors.tau, padded[:, None])[:, 0]


def damped_system(jacobian: Tensor | BlockMatrix, *, precise: bool) -> "DampedSystem | BlockSystem":
    """Return the solver that suits a Jacobian."""
    if isinstance(jacobian, BlockMatrix):
        return BlockSystem(jacobian)
    return DampedSystem(jacobian, precise=precise)


def damped_solution(matrix: Tensor | BlockMatrix, b: Tensor, damping: float) -> Tensor:
    """Return the minimiser s for one damping and one right-hand side, by QR if it is dense."""
    if isinstance(matrix, BlockMatrix):
        system = BlockSystem(matrix)
        is_solved = system.factorize(damping)
        return system.solve(b) if is_solved else b.new_zeros(matrix.width + matrix.border.shape[1])
    space = _RowSpace(matrix)
    goal = torch.cat([b, b.new_zeros(space.reduced.shape[1])])[:, None]
    found = factorized(torch.linalg.lstsq, space.with_ridge(damping), goal, driver="gels")
    return space.expanded(found.solution[:, 0])


class DampedSystem:
    """Solves that problem for several dampings and right-hand sides, from one Gram matrix.

    Rounding in the Gram matrix sets a floor to the damping, and so to the error. With `precise`, a
    smaller damping gets its triangular factor from QR, at several times the cost.
    """

    def __init__(self, jacobian: Tensor, *, precise: bool) -> None:
        self.jacobian, self.precise = jacobian, precise
        self.is_dual = jacobian.shape[0] < jacobian.shape[1]
        self._gram = lower_gram(jacobian if self.is_dual else jacobian.T)
        self._diagonal = self._gram.diagonal().clone()
        self.size = float(self._diagonal.sum())

    def factorize(self, damping: float) -> bool:
        """Factorise for this damping, and return False if rounding has swamped it."""
        self._by_qr = self.precise and damping < OPTIMIZER.gram_rounding * self.size
        if self._by_qr:
            stacked = self._row_space.with_ridge(damping)
            self._factor = factorized(torch.linalg.qr, stacked, mode="r").R.T
            return True
        self._gram.diagonal().copy_(self._diagonal + damping)
        self._factor, failure = factorized(torch.linalg.cholesky_ex, self._gram)
        return not failure

    def solve(self, b: Tensor) -> Tensor:
        """Return the minimiser s, for the damping that was last factorised."""
        if self._by_qr:  # J^T y would round as the Gram matrix does
            return self._row_space.expanded(self._substituted(b @ self._row_space.reduced))
        if self.is_dual:
            return self._substituted(b) @ self.jacobian
        return self._substituted(b @ self.jacobian)

    def _substituted(self, rhs: Tensor) -> Tensor:
        return substituted(self._factor, rhs[:, None])[:, 0]

    @cached_property
    def _row_space(self) -> _RowSpace:
        return _RowSpace(self.jacobian)
