"""Adam and L-BFGS on the loss |rho|^2. One `step` is an epoch of several iterations."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from vpinn_lightning.trial.elimination import Objective, objective
from vpinn_lightning.trial.residual import Residual

FINAL_RATE = 1e-2
"""Adam's learning rate falls along a cosine to this fraction of the first."""
HISTORY = 100
LBFGS_LOSS = 1e20
"""torch's L-BFGS drops any update with y . s < 1e-10, so it is shown a loss that starts here."""


def _backward(optimizer: torch.optim.Optimizer, residual: Objective, start: float) -> Tensor:
    """The loss, scaled so that its first value is `start` in any units, with its gradient taken."""
    optimizer.zero_grad()
    with torch.enable_grad():
        loss = residual().square().sum()
        scale = optimizer.param_groups[0].setdefault("loss_scale", start / (loss.item() or start))
        loss = scale * loss
        loss.backward()
    return loss.detach()


class Adam(torch.optim.Adam):
    def __init__(
        self, residual: Residual, *, steps: int, learning_rate: float, epochs: int
    ) -> None:
        super().__init__(residual.parameters, lr=learning_rate, eps=1e-14)
        self.residual, self.steps, self.first_rate = objective(residual), steps, learning_rate
        self.planned_steps = max(1, epochs * steps)

    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        group = self.param_groups[0]
        with self.residual.epoch():
            for _ in range(self.steps):
                progress = min(1, group.setdefault("steps_taken", 0) / self.planned_steps)
                fall = (1 - math.cos(math.pi * progress)) / 2
                group["lr"] = self.first_rate * (1 - (1 - FINAL_RATE) * fall)
                _backward(self, self.residual, 1.0)
                super().step()
                group["steps_taken"] += 1


class LBFGS(torch.optim.LBFGS):
    def __init__(self, residual: Residual, *, steps: int) -> None:
        super().__init__(
            residual.parameters,
            max_iter=steps,
            max_eval=4 * steps + 25,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=HISTORY,
            line_search_fn="strong_wolfe",
        )
        self.residual = objective(residual)

    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        with self.residual.epoch():
            super().step(lambda: _backward(self, self.residual, LBFGS_LOSS))
