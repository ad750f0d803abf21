"""Which optimisers a config asks for, and which epochs each of them has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from vpinn_lightning.config.schema import TrainingConfig
from vpinn_lightning.errors import warn
from vpinn_lightning.loss.loss import Loss
from vpinn_lightning.models.model import Model
from vpinn_lightning.optim.first_order import EpochAdam, EpochLBFGS, ScalarLoss
from vpinn_lightning.optim.gauss_newton import GaussNewton
from vpinn_lightning.policies import OPTIMIZER, STOPPING


def count_linear_epochs(config: TrainingConfig, model: Model) -> int:
    """Return how many of the first epochs only solve for the linear parameters: 0 or 1."""
    is_wanted = config.coarse_start and config.optimizer == "gauss-newton"
    return int(is_wanted and bool(model.fixed_features))


def count_adam_epochs(config: TrainingConfig, max_epochs: int | None) -> int:
    """Return how many of a Trainer's first epochs are Adam's. With no limit, plan by the config."""
    planned = max_epochs if max_epochs is not None and max_epochs > 0 else config.max_epochs
    switch = config.adam_epochs or max(1, planned // OPTIMIZER.adam_share)
    return {"adam": planned, "adam+lbfgs": switch}.get(config.optimizer, 0)


@dataclass(frozen=True)
class Schedule:
    """The plan of one training."""

    config: TrainingConfig
    linear_epochs: int
    adam_epochs: int
    has_neurons: bool
    test_count: int

    @classmethod
    def of(cls, module: Any) -> "Schedule":
        """Return the plan of a VPINN."""
        return cls(
            module.config.training,
            module.linear_epochs,
            module.adam_epochs,
            module.model.neurons is not None,
            module.trial.discretization.test_count,
        )

    @property
    def patience(self) -> int:
        """The number of epochs over which progress is judged."""
        is_default = self.config.patience == TrainingConfig().patience
        return (
            STOPPING.patience_with_neurons
            if self.has_neurons and is_default
            else self.config.patience
        )

    def optimizers(self, residuals: Sequence[Loss]) -> list[Optimizer]:
        """Return the optimisers in the order in which they act. The last residual is the loss's."""
        config = self.config
        if config.optimizer == "gauss-newton":
            usual = (
                OPTIMIZER.steps_with_neurons if self.has_neurons else OPTIMIZER.gauss_newton_steps
            )
            steps = config.steps_per_epoch or usual
            precise, linear = config.tolerance is not None, bool(self.linear_epochs)
            return [GaussNewton(residuals, steps=steps, precise=precise, linear_start=linear)]
        steps, rate = config.steps_per_epoch or OPTIMIZER.first_order_steps, config.learning_rate
        available: dict[str, Optimizer] = {
            "adam": EpochAdam(
                residuals[-1], steps=steps, learning_rate=rate, epochs=self.adam_epochs
            ),
            "lbfgs": EpochLBFGS(residuals[-1], steps=steps),
        }
        return [available[name] for name in config.optimizer.split("+")]

    def scalar_optimizers(self, residual: Loss, loss: Callable[[], Tensor]) -> list[Optimizer]:
        """Return those that minimise any `loss`, in the parameters of a residual."""
        config = self.config
        if config.optimizer == "gauss-newton":
            warn(
                "Gauss-Newton needs residuals, so L-BFGS minimises your own loss(). To keep it, "
                "give your term as extra_residuals()."
            )
            config = config.model_copy(update={"optimizer": "lbfgs"})
        optimizers: list[Any] = replace(self, config=config).optimizers([residual])
        for optimizer in optimizers:
            optimizer.scalar_loss = ScalarLoss(loss, residual.parameters)
        return optimizers
