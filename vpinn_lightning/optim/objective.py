"""The residual as an optimiser sees it for one epoch: with the fixed features at their best."""

import torch
from torch import Tensor

from vpinn_lightning.loss.block_matrix import BlockMatrix
from vpinn_lightning.loss.loss import Loss
from vpinn_lightning.loss.ranks import ALONE, Ranks


class Objective:
    """A residual with the features' coefficients eliminated, as a function of the other parameters.

    Making one fixes their ridge for an epoch, and `settle` ends that epoch. An optimiser then
    need not know of them. For a model that has none, it is the residual itself. A nonlinear law
    stays linearised for the epoch, which is thus one step of Newton's method.

    With several `ranks`, all have to make the same calls, and only rank 0 gets the whole matrices.
    """

    def __init__(self, residual: Loss, ranks: Ranks = ALONE) -> None:
        self.residual, self._layers, self._ranks = residual, residual.eliminated, ranks
        self._linear = residual = residual.linearized()
        self.parameters, self.linear_count = residual.parameters, residual.linear_count
        self._elimination = residual.assembly.elimination if self._layers else None
        with torch.no_grad():
            rho_0 = residual.without_features(ranks)
            if self._elimination is not None:
                self._elimination.choose_ridge(rho_0, residual.model.feature_coefficients())
            self.initial = self._reduced(rho_0)
            """Its value at the parameters with which the epoch began."""
        self.predicted_loss = self.initial.square().sum()
        """The loss of the linearised law, as it was when the epoch began or was settled."""

    @property
    def is_exact(self) -> bool:
        """Whether linearising has changed nothing."""
        return self._linear is self.residual

    def __call__(self) -> Tensor:
        """Return its value at the present parameters, which is differentiable."""
        return self._reduced(self._linear.without_features(self._ranks))

    @torch.enable_grad()
    def differentiate(self, scale: float) -> Tensor:
        """Return the loss times a scale, and leave the gradient of that in the parameters."""
        for parameter in self.parameters:
            parameter.grad = None
        loss = scale * self._reduced(self._linear.without_features(self._ranks)).square().sum()
        loss.backward()
        self._ranks.average_gradients(self.parameters)
        return loss.detach()

    @torch.no_grad()
    def jacobian(self, *, is_rough: bool = False) -> Tensor | BlockMatrix:
        """Return the Jacobian of its negative, with a column for each entry of `parameters`."""
        if self._linear.has_blocks:
            return self._linear.blocks(self._ranks, linear=False)
        return self._linear.whole_jacobian(
            self._summed(self._linear.share_of_jacobian(self._ranks, is_rough=is_rough))
        )

    @torch.no_grad()
    def linear_system(self) -> tuple[Tensor | BlockMatrix, Tensor]:
        """Return A and b such that its value is b - A c, where c are the linear parameters."""
        if self._linear.has_blocks:
            assembly = self._linear.assembly
            return self._linear.blocks(self._ranks, linear=True), assembly.weighted(
                assembly.data.clone()
            )
        system = self._summed(self._linear.share_of_linear_system(self._ranks))
        system = self._linear.whole_linear_system(system)
        return system[:, :-1], system[:, -1:].flatten()

    @torch.no_grad()
    def settle(self) -> Tensor:
        """Give the features the coefficients that were assumed, and return the model's loss."""
        rho_0 = self._linear.without_features(self._ranks)
        if self._elimination is not None:
            parts = self._elimination.coefficients(rho_0).split(
                [len(layer) for layer in self._layers]
            )
            for layer, part in zip(self._layers, parts, strict=True):
                layer.coefficients.copy_(part)
        self.predicted_loss = self._linear.less_features(rho_0).square().sum()
        return self.predicted_loss if self.is_exact else self.residual().square().sum()

    def _reduced(self, rho_0: Tensor) -> Tensor:
        return rho_0 if self._elimination is None else self._elimination.reduce(rho_0)

    def _summed(self, share: Tensor) -> Tensor:
        """Return the sum of the ranks' matrices, weighted and with the features eliminated."""

        def reduced(columns: Tensor) -> Tensor:
            columns = self._linear.assembly.weighted(columns)
            return columns if self._elimination is None else self._elimination.reduce_(columns)

        return self._ranks.map_sum(share, reduced)
