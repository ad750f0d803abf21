"""How several ranks take one optimiser's steps: rank 0 leads, and the others follow its orders.

An optimiser branches on rounded numbers and on the clock. If every rank ran it, they could part
ways and wait for each other for ever. So only rank 0 runs it. Whenever that evaluates its
objective, it first sends the name of the method and the weights, and all ranks make that call.
"""

from collections.abc import Sequence
from enum import IntEnum

import torch
from torch import Tensor, distributed
from torch.nn.utils import parameters_to_vector

from vpinn_lightning.trial.model import Model
from vpinn_lightning.trial.objective import Objective
from vpinn_lightning.trial.ranks import Ranks
from vpinn_lightning.trial.residual import Residual


class Order(IntEnum):
    """What rank 0 asks of the others."""

    BEGIN = 0
    """Make a new objective."""
    EVALUATE = 1
    DIFFERENTIATE = 2
    JACOBIAN = 3
    LINEAR_SYSTEM = 4
    SETTLE = 5
    END_EPOCH = 6
    END_TRAINING = 7


def give(order: Order, model: Model, level: int = 0, number: float = 0.0) -> None:
    """Send an order from rank 0 with the model's weights, for the residual of this level."""
    weights = parameters_to_vector(model.parameters()).detach()
    distributed.broadcast(torch.cat([weights.new_tensor([order, level, number]), weights]), 0)


class LedObjective(Objective):
    """The objective of rank 0, for the residual at a `level` of those that all ranks have."""

    def __init__(self, residual: Residual, level: int, ranks: Ranks) -> None:
        self._model, self._level = residual.model, level
        give(Order.BEGIN, self._model, level)
        super().__init__(residual, ranks)

    def __call__(self) -> Tensor:
        give(Order.EVALUATE, self._model, self._level)
        return super().__call__()

    def differentiate(self, scale: float) -> Tensor:
        give(Order.DIFFERENTIATE, self._model, self._level, scale)
        return super().differentiate(scale)

    def jacobian(self) -> Tensor:
        give(Order.JACOBIAN, self._model, self._level)
        return super().jacobian()

    def linear_system(self) -> tuple[Tensor, Tensor]:
        give(Order.LINEAR_SYSTEM, self._model, self._level)
        return super().linear_system()

    def settle(self) -> Tensor:
        give(Order.SETTLE, self._model, self._level)
        return super().settle()


@torch.no_grad()
def follow(residuals: Sequence[Residual], ranks: Ranks) -> Tensor | None:
    """Carry out orders until an epoch ends, and return its loss, or None if the training ends.

    The model is left with the weights that rank 0 has.
    """
    parameters, objectives = list(residuals[0].model.parameters()), {}
    sizes = [own.numel() for own in parameters]
    message = parameters[0].new_empty(3 + sum(sizes))
    while True:
        distributed.broadcast(message, 0)
        order, level, number = Order(int(message[0])), int(message[1]), message[2].clone()
        for own, weights in zip(parameters, message[3:].split(sizes), strict=True):
            own.copy_(weights.view_as(own))
        match order:
            case Order.BEGIN:
                objectives[level] = Objective(residuals[level], ranks)
            case Order.EVALUATE:
                objectives[level]()
            case Order.DIFFERENTIATE:
                objectives[level].differentiate(float(number))
            case Order.JACOBIAN:
                objectives[level].jacobian()
            case Order.LINEAR_SYSTEM:
                objectives[level].linear_system()
            case Order.SETTLE:
                objectives[level].settle()
            case Order.END_EPOCH:
                return number
            case Order.END_TRAINING:
                return None
