"""The damped least-squares problem of a Gauss-Newton step, argmin |b - J s|^2 + mu |s|^2.

It is solved in the smaller of two spaces, from (J^T J + mu) s = J^T b or (J J^T + mu) y = b.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from vpinn_lightning.fem.dense import lower_gram

ROUNDING = 1e-16
"""Of the Gram matrix, relative to its trace."""


class DampedSystem:
    """For several mu and b.

    Rounding in the Gram matrix sets a floor to mu, and so to the error. With `precise`, a smaller
    mu gets its triangular factor from QR, at several times the cost.
    """

    def __init__(self, jacobian: Tensor, *, precise: bool) -> None:
        self.jacobian, self.precise = jacobian, precise
        self.is_dual = jacobian.shape[0] < jacobian.shape[1]
        self._gram = lower_gram(jacobian if self.is_dual else jacobian.T)
        self._diagonal = self._gram.diagonal().clone()

    def factorize(self, damping: float) -> bool:
        """False if rounding has swamped the damping."""
        by_qr = self.precise and bool(damping < ROUNDING * self._diagonal.sum())
        self._solves_dual = self.is_dual and not by_qr  # J^T y would round as the Gram matrix does
        if by_qr:
            ridge = torch.diag(torch.full_like(self.jacobian[0], damping**0.5))
            self._factor = torch.linalg.qr(torch.cat([self.jacobian, ridge]), mode="r").R.T
            return True
        self._gram.diagonal().copy_(self._diagonal + damping)
        self._factor, failure = torch.linalg.cholesky_ex(self._gram)
        return not failure

    def solve(self, b: Tensor) -> Tensor:
        rhs = b if self._solves_dual else b @ self.jacobian
        half = solve_triangular(self._factor, rhs[:, None], upper=False)
        solution = solve_triangular(self._factor.T, half, upper=True)[:, 0]
        return solution @ self.jacobian if self._solves_dual else solution
