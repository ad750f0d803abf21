"""Eliminating fixed linear columns from a least-squares problem, by variable projection.

With A the features' columns, their coefficients c minimise  |rho_0 - A c|^2 + |D c|^2.  A does not
change in training, so a factorisation  [D; A] = Q R  serves for many steps (Golub and Pereyra,
1973): the leading rows of  Q^T [0; rho_0]  give c, and the others are the residual that no
feature can remove.

The ridge D keeps nearly dependent features from cancelling each other with huge coefficients, which
would gain little and hide from the network what it should learn. It falls with the residual.

D is diagonal, so the Householder vectors are the columns of [I; V], and with a triangular T

    Q^T [0; x] = [-y; x - V y],    T y = V^T x,    T = diag(1 / tau) + V^T V below the diagonal.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from vpinn_lightning.fem.dense import factorized, lower_gram
from vpinn_lightning.policies import OPTIMIZER
from vpinn_lightning.threads import by_columns_


class Elimination:
    """The factorisation of `columns` with a ridge. `data_norm` is the residual of a zero model."""

    def __init__(self, columns: Tensor, data_norm: Tensor) -> None:
        self.columns, self.data_norm = columns, data_norm
        self.ridge = 0.0
        """The ridge as a fraction of each column's length. It is 0 until one has been chosen."""

    def choose_ridge(self, rho_0: Tensor, coefficients: Tensor) -> None:
        """Factorise with the ridge that suits the residual of these coefficients.

        It is a power of ten, so that it seldom changes, and the least until they have been tried.
        """
        least, greatest = OPTIMIZER.least_ridge, OPTIMIZER.greatest_ridge
        ridge = least
        if coefficients.any():
            relative = (rho_0 - self.columns @ coefficients).norm() / self.data_norm
            wanted = (OPTIMIZER.ridge_per_residual * relative).nan_to_num(least)
            ridge = float(10 ** wanted.clamp(least, greatest).log10().round())
        if ridge != self.ridge:
            self._factorize(ridge)

    def coefficients(self, rho_0: Tensor) -> Tensor:
        """Return the best coefficients c for a residual."""
        return solve_triangular(self._r, -self._y(rho_0[:, None]), upper=True)[:, 0]

    def reduce(self, rho_0: Tensor) -> Tensor:
        """Return the part of a residual that the columns cannot remove. It is differentiable."""
        return rho_0 - (self._v @ self._y(rho_0[:, None]))[:, 0]

    def reduce_(self, matrix: Tensor) -> Tensor:
        """Do the same to every column of a matrix, in place."""
        return by_columns_(lambda part: part.addmm_(self._v, self._y(part), alpha=-1), matrix)

    def _factorize(self, ridge: float) -> None:
        lengths = self.columns.norm(dim=0)
        diagonal = torch.diag(ridge * lengths.where(lengths > 0, 1))
        factors, tau = factorized(torch.geqrf, torch.cat([diagonal, self.columns]))
        self._r, self._v = factors.split([len(diagonal), len(self.columns)])
        self._t = lower_gram(self._v.T)
        self._t.diagonal().copy_(1 / tau)
        self.ridge = ridge

    def _y(self, matrix: Tensor) -> Tensor:
        return solve_triangular(self._t, self._v.T @ matrix, upper=False)
