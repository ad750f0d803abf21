"""The loss with the waves' coefficients at their best, as a function of the other parameters.

With A the waves' columns, the coefficients c minimise  |rho_0 - A c|^2 + |D c|^2.  A does not
change in training, so a factorisation  [D; A] = Q R  serves for many steps (Golub and Pereyra): the
leading rows of  Q^T [0; rho_0]  give c, and the others are the residual that no wave can remove.

The ridge D keeps nearly dependent waves from cancelling each other with huge coefficients, which
would gain little and hide from the network what it should learn. It falls with the residual.

D is diagonal, so the Householder vectors are the columns of [I; V], and with a triangular T

    Q^T [0; x] = [-y; x - V y],    T y = V^T x,    T = diag(1 / tau) + V^T V below the diagonal.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from vpinn_lightning.fem.dense import lower_gram
from vpinn_lightning.trial.residual import Residual

RIDGE, LEAST_RIDGE, GREATEST_RIDGE = 0.3, 1e-10, 1e-4
"""Of a column's length: the first times the relative residual, but between the other two."""


class ReducedResidual:
    """Stands in for a `Residual` before an optimiser, which then need not know of the waves."""

    def __init__(self, residual: Residual) -> None:
        assert residual.model.waves is not None
        self.whole, self.coefficients = residual, residual.model.waves.coefficients
        self.parameters, self.linear_count = residual.parameters, residual.linear_count
        self.ridge = 0.0

    @contextmanager
    def epoch(self) -> Iterator[None]:
        """It can be evaluated within. Afterwards the model has the coefficients that it assumed."""
        with torch.no_grad():
            if (ridge := self._wanted_ridge()) != self.ridge:
                self._factorize(ridge)
        yield
        with torch.no_grad():
            y = self._y(self.whole.without_waves()[:, None])
            self.coefficients.copy_(solve_triangular(self._r, -y, upper=True)[:, 0])

    def __call__(self) -> Tensor:
        rho = self.whole.without_waves()[:, None]
        return (rho - self._v @ self._y(rho))[:, 0]

    @torch.no_grad()
    def jacobian(self) -> Tensor:
        return self._reduce_(self.whole.jacobian())

    @torch.no_grad()
    def linear_system(self) -> tuple[Tensor, Tensor]:
        system = self._reduce_(torch.column_stack(self.whole.linear_system_without_waves()))
        return system[:, :-1], system[:, -1]

    def _wanted_ridge(self) -> float:
        """A power of ten, so that it seldom changes. The least, until the waves have been tried."""
        if not self.coefficients.any():
            return LEAST_RIDGE
        ridge = (RIDGE * self.whole().norm() / self.whole.size).nan_to_num(LEAST_RIDGE)
        return float(10 ** ridge.clamp(LEAST_RIDGE, GREATEST_RIDGE).log10().round())

    def _factorize(self, ridge: float) -> None:
        columns = self.whole.wave_columns
        lengths = columns.norm(dim=0)
        diagonal = torch.diag(ridge * lengths.where(lengths > 0, 1))
        factors, tau = torch.geqrf(torch.cat([diagonal, columns]))
        self._r, self._v = factors.split([len(diagonal), len(columns)])
        self._t = lower_gram(self._v.T)
        self._t.diagonal().copy_(1 / tau)
        self.ridge = ridge

    def _reduce_(self, columns: Tensor) -> Tensor:
        return columns.addmm_(self._v, self._y(columns), alpha=-1)

    def _y(self, columns: Tensor) -> Tensor:
        return solve_triangular(self._t, self._v.T @ columns, upper=False)


Objective = Residual | ReducedResidual
"""What an optimiser minimises the square of."""


def objective(residual: Residual) -> Objective:
    return residual if residual.model.waves is None else ReducedResidual(residual)
