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

from vpinn_lightning.loss.block_matrix import BlockMatrix
from vpinn_lightning.loss.loss import Loss
from vpinn_lightning.loss.ranks import Ranks
from vpinn_lightning.models.model import Model
from vpinn_lightning.optim.objective import Objective


class Instruction(IntEnum):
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


def give(order: Instruction, model: Model, level: int = 0, number: float = 0.0) -> None:
    """Send an order from rank 0 with the model's weights, for the residual of this level."""
    weights = parameters_to_vector(model.parameters()).detach()
    distributed.broadcast(torch.cat([weights.new_tensor([order, level, number]), weights]), 0)


class LedObjective(Objective):
    """The objective of rank 0, for the residual at a `level` of those that all ranks have."""

    def __init__(self, residual: Loss, level: int, ranks: Ranks) -> None:
        self._model, self._level = residual.model, level
        give(Instruction.BEGIN, self._model, level)
        super().__init__(residual, ranks)

    def __call__(self) -> Tensor:
        give(Instruction.EVALUATE, self._model, self._level)
        return super().__call__()

    def differentiate(self, scale: float) -> Tensor:
        give(Instruction.DIFFERENTIATE, self._model, self._level, scale)
        return super().differentiate(scale)

    def jacobian(self, *, is_rough: bool = False) -> Tensor | BlockMatrix:
        give(Instruction.JACOBIAN, self._model, self._level, is_rough)
        return super().jacobian(is_rough=is_rough)

    def linear_system(self) -> tuple[Tensor | BlockMatrix, Tensor]:
        give(Instruction.LINEAR_SYSTEM, self._model, self._level)
        return super().linear_system()

    def settle(self) -> Tensor:
        give(Instruction.SETTLE, self._model, self._level)
        return super().settle()


@torch.no_grad()
def follow(residuals: Sequence[Loss], ranks: Ranks) -> Tensor | None:
    """Carry out orders until an epoch ends, and return its loss, or None if the training ends.

    The model is left with the weights that rank 0 has.
    """
    parameters, objectives = list(residuals[0].model.parameters()), {}
    sizes = [parameter.numel() for parameter in parameters]
    message = parameters[0].new_empty(3 + sum(sizes))
    while True:
        distributed.broadcast(message, 0)
        order, level, number = Instruction(int(message[0])), int(message[1]), message[2].clone()
        for parameter, weights in zip(parameters, message[3:].split(sizes), strict=True):
            parameter.copy_(weights.view_as(parameter))
        match order:
            case Instruction.BEGIN:
                objectives[level] = Objective(residuals[level], ranks)
            case Instruction.EVALUATE:
                objectives[level]()
            case Instruction.DIFFERENTIATE:
                objectives[level].differentiate(float(number))
            case Instruction.JACOBIAN:
                objectives[level].jacobian(is_rough=bool(number))
            case Instruction.LINEAR_SYSTEM:
                objectives[level].linear_system()
            case Instruction.SETTLE:
                objectives[level].settle()
            case Instruction.END_EPOCH:
                return number
            case Instruction.END_TRAINING:
                return None
