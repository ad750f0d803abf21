"""Adam and L-BFGS on the loss |rho|^2. As with Gauss-Newton, one `step` is a whole epoch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from vpinn_lightning.loss.loss import Loss
from vpinn_lightning.optim.epoch_optimizer import EpochOptimizer
from vpinn_lightning.optim.objective import Objective
from vpinn_lightning.policies import OPTIMIZER


@dataclass(frozen=True)
class ScalarLoss:
    """Any function of some parameters, which need not be a sum of squares."""

    function: Callable[[], Tensor]
    parameters: Sequence[Tensor]

    @property
    def predicted_loss(self) -> Tensor:
        """Its value."""
        with torch.enable_grad():
            return self.function().detach()

    @torch.enable_grad()
    def differentiate(self, scale: float) -> Tensor:
        """Return it times a scale, and leave the gradient of that in the parameters."""
        for parameter in self.parameters:
            parameter.grad = None
        (loss := scale * self.function()).backward()
        return loss.detach()

    def settle(self) -> Tensor:
        """Return its value at the end of an epoch."""
        return self.predicted_loss


Differentiable = Objective | ScalarLoss


class _GradientOptimizer(EpochOptimizer):
    """Runs one of torch's optimisers, which need the gradient of the loss alone."""

    first_loss: float
    """The loss is scaled so that it starts at this value, whatever the problem's units are."""
    scalar_loss: ScalarLoss | None = None
    """If there is one, it is minimised in place of the residuals' squares."""

    def restart(self) -> None:
        """Forget the loss's scale, and the moments or the history of its gradients."""
        self.param_groups[0].pop("loss_scale", None)
        self.state.clear()

    def run_epoch(self) -> Tensor:
        """Take an epoch's steps on the last of the residuals, and return the loss."""
        objective: Differentiable = self.scalar_loss or self.objective(len(self.residuals) - 1)
        loss = abs(float(objective.predicted_loss))
        self.param_groups[0].setdefault("loss_scale", self.first_loss / (loss or self.first_loss))
        self._take_steps(objective)
        return objective.settle()

    def _take_steps(self, objective: Differentiable) -> None:
        raise NotImplementedError

    def _backward(self, objective: Differentiable) -> Tensor:
        """Return the scaled loss, and leave its gradient in the parameters."""
        return objective.differentiate(self.param_groups[0]["loss_scale"])


class EpochAdam(_GradientOptimizer, torch.optim.Adam):
    """Adam (Kingma and Ba, 2015), with a rate that falls along a cosine over `epochs` epochs."""

    first_loss = 1.0

    def __init__(self, residual: Loss, *, steps: int, learning_rate: float, epochs: int) -> None:
        torch.optim.Adam.__init__(
            self, residual.parameters, lr=learning_rate, eps=OPTIMIZER.adam_epsilon
        )
        self.use([residual])
        self.steps, self.first_rate = steps, learning_rate
        self.planned_steps = max(1, epochs * steps)

    def _take_steps(self, objective: Differentiable) -> None:
        group = self.param_groups[0]
        for _ in range(self.steps):
            progress = min(1, group.setdefault("steps_taken", 0) / self.planned_steps)
            fall = (1 - math.cos(math.pi * progress)) / 2
            group["lr"] = self.first_rate * (1 - (1 - OPTIMIZER.adam_final_rate) * fall)
            self._backward(objective)
            torch.optim.Adam.step(self)
            group["steps_taken"] += 1


class EpochLBFGS(_GradientOptimizer, torch.optim.LBFGS):
    """L-BFGS (Liu and Nocedal, 1989) with a strong Wolfe line search.

    It has no absolute tolerance, which a tiny loss would meet long before it has converged.
    """

    first_loss = OPTIMIZER.lbfgs_first_loss

    def __init__(self, residual: Loss, *, steps: int) -> None:
        evaluations = OPTIMIZER.lbfgs_evaluations_per_step * steps
        torch.optim.LBFGS.__init__(
            self,
            residual.parameters,
            max_iter=steps,
            max_eval=evaluations + OPTIMIZER.lbfgs_spare_evaluations,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=OPTIMIZER.lbfgs_history,
            line_search_fn="strong_wolfe",
        )
        self.use([residual])

    def _take_steps(self, objective: Differentiable) -> None:
        torch.optim.LBFGS.step(self, lambda: self._backward(objective))


# `LearningRateMonitor` logs these names, while LightningCLI has to tell the classes from torch's.
EpochAdam.__name__, EpochLBFGS.__name__ = "Adam", "LBFGS"
