"""The damped Gauss-Newton optimiser for min |rho|^2, an epoch at a time."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from vpinn_lightning.clock import is_time_up
from vpinn_lightning.loss.loss import Loss
from vpinn_lightning.optim.epoch_optimizer import EpochOptimizer
from vpinn_lightning.optim.levenberg_marquardt import Step, solve_linear_parameters, take_step
from vpinn_lightning.optim.objective import Objective
from vpinn_lightning.policies import NONLINEAR, OPTIMIZER
from vpinn_lightning.threads import sharing_pieces_only


class GaussNewton(EpochOptimizer):
    """One `step` is an epoch of up to `steps` steps of `levenberg_marquardt.py`.

    `residuals` belong to one model on ever richer test functions, and the last is the loss's. This
    is nested iteration: each of the others is cheaper, and stands in for the loss for as long as it
    sees most of the error. With `linear_start`, the first epoch solves for the linear parameters
    alone. With `precise`, the damping may fall below the rounding of the normal equations.

    The parameter group holds the `damping`, the `level` among the residuals, the last `velocity`
    and `size` of a step, and a step length `lr`, which is 1 unless a scheduler changes it.
    """

    def __init__(
        self,
        residuals: Sequence[Loss],
        *,
        steps: int,
        precise: bool = False,
        linear_start: bool = False,
    ) -> None:
        super().__init__(
            residuals[-1].parameters,
            {"lr": 1.0, "damping": None, "level": 0, "velocity": None, "size": 0.0},
        )
        self.steps, self.precise, self.linear_start = steps, precise, linear_start
        self.use(residuals)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state, which may be from other test functions, or lack some entries."""
        super().load_state_dict(state_dict)
        self.param_groups[0].update(self.defaults | self.param_groups[0])
        self.use(self.residuals)

    def use(self, residuals: Sequence[Loss]) -> None:
        """Take these residuals, and keep the level among them."""
        super().use(residuals)
        group = self.param_groups[0]
        group["level"] = min(group["level"], len(residuals) - 1)

    def restart(self) -> None:
        """Forget the steps so far, and the damping, which was in the units of the old loss."""
        self.param_groups[0].update(damping=None, velocity=None, size=0.0)

    @torch.no_grad()
    def run_epoch(self) -> Tensor:
        """Take an epoch's steps, and return the loss, even if they were on a coarse level."""
        loss, device = self.residuals[-1], self.param_groups[0]["params"][0].device
        with sharing_pieces_only() if loss.model.suits_threads and loss.is_plain else nullcontext():
            # A Trainer of mixed precision would round a rough Jacobian further still.
            with torch.autocast(device.type, enabled=False):
                objective = self._take_steps()
            return objective.settle() if objective.residual is loss else loss().square().sum()

    @property
    def is_coarse(self) -> bool:
        """Whether the next step is on a cheaper residual, and so need not lower the loss."""
        return self.param_groups[0]["level"] < len(self.residuals) - 1

    def _take_steps(self) -> Objective:
        """Take an epoch's steps, and return the objective on which they ended."""
        group = self.param_groups[0]
        objective = first = self.objective(group["level"])
        rho = objective.initial
        if not 0 < rho.norm() < torch.inf:
            return objective
        if group["damping"] is None:
            group["damping"] = damping = OPTIMIZER.first_damping * float(rho @ rho)
            rho = solve_linear_parameters(objective, damping)
            if self.linear_start:
                return self._repeat_linear_solves(objective, damping)

        finer = None
        for number in range(self.steps):
            if number and is_time_up():
                break
            step = self._step(objective, rho)
            rho = rho if step is None else step.rho
            if self.is_coarse:
                # A nonlinear law is linearised once for this check, and anew only on moving up.
                is_new = finer is None
                finer = finer or self.objective(group["level"] + 1)
                seen = finer.initial if is_new else finer()
                if step is None or seen.norm() > OPTIMIZER.outgrown_ratio * rho.norm():
                    group["level"] += 1
                    objective = finer if is_new else self.objective(group["level"])
                    rho, finer = objective.initial, None
            elif step is None:
                break

        is_slow = rho.norm() > OPTIMIZER.coarse_progress * first.initial.norm()
        if self.is_coarse and objective is first and is_slow:
            group["level"] += 1
        return objective

    def _step(self, objective: Objective, rho: Tensor) -> Step | None:
        """Take one step, with a rough Jacobian for as long as the damping hides its rounding."""
        group = self.param_groups[0]
        zero = torch.zeros_like(parameters_to_vector(objective.parameters))
        damping, velocity = group["damping"], group["velocity"]
        step = take_step(
            objective,
            rho,
            damping,
            zero if velocity is None else velocity.to(zero),
            length=group["lr"],
            precise=self.precise,
            is_rough=damping > OPTIMIZER.rough_damping * group["size"],
        )
        if step is not None:
            group.update(damping=step.damping, velocity=step.velocity, size=step.size)
        return step

    def _repeat_linear_solves(self, objective: Objective, damping: float) -> Objective:
        """Go on with Newton's method in the linear parameters, while linearising limits them."""
        ratio, loss = NONLINEAR.linearization_ratio**2, torch.tensor(torch.inf)
        for _ in range(0 if objective.is_exact else NONLINEAR.most_linear_solves):
            before, loss = loss, objective.settle()
            if not ratio * objective.predicted_loss < loss < before / ratio or is_time_up():
                break
            objective = self.objective(self.param_groups[0]["level"])
            solve_linear_parameters(objective, damping)
        return objective
