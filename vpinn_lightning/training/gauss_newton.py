"""Damped Gauss-Newton for min |rho|^2, with geodesic acceleration and variable projection.

With J the Jacobian of -rho, the Levenberg-Marquardt step s minimises |rho - J s|^2 + mu |s|^2.

A network's valleys are narrow and curved, and a straight step soon leaves them. So the step is
bent, to s + a with  rho(theta + s + a) = rho - J s,  the residual that the linear model promised.
The second-order term of a is the geodesic acceleration (Transtrum and Sethna). Fixed-point
iterations add higher ones, each for one residual and one back-substitution.

Last, the parameters in which rho is linear are solved for by QR, with far less damping.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from vpinn_lightning.training.damped import DampedSystem
from vpinn_lightning.trial.elimination import Objective, objective
from vpinn_lightning.trial.residual import Residual

FIRST_DAMPING = 1e-3
"""Times the first loss, which makes it independent of units."""
RAISE, GREATEST_FALL = 4.0, 4.0
LINEAR_DAMPING = 1e-2
MAX_TRIES = 16
PROBE = 0.1
"""The fraction of the step at which its curvature is measured."""
BENDS = 3
OUTGROWN = 1.2


class GaussNewton(torch.optim.Optimizer):
    """One `step` is an epoch of `steps` iterations.

    `residuals` are ever finer tests of one model, and the last is the loss. Each of the others is
    cheaper, and stands in for it for as long as it sees most of what the loss sees, and an
    epoch halves it. With `linear_start`, the first epoch solves for the linear parameters alone.
    """

    def __init__(
        self,
        residuals: Sequence[Residual],
        *,
        steps: int,
        precise: bool = False,
        linear_start: bool = False,
    ) -> None:
        super().__init__(residuals[-1].parameters, {"damping": None, "level": 0})
        self.residuals = [objective(it) for it in residuals]
        self.steps, self.precise, self.linear_start = steps, precise, linear_start

    @property
    def residual(self) -> Objective:
        """A checkpoint from other tests may have a level past the last."""
        return self.residuals[min(self.param_groups[0]["level"], len(self.residuals) - 1)]

    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        with torch.no_grad(), self.residual.epoch():
            self._epoch(self.param_groups[0])

    def _epoch(self, state: dict[str, Any]) -> None:
        first_tests = self.residual
        rho = first_tests()
        if not 0 < (loss := float(rho @ rho)) < torch.inf:
            return
        if state["damping"] is None:
            state["damping"] = first = FIRST_DAMPING * loss
            rho = self._project(parameters_to_vector(state["params"]), first)
            if self.linear_start:
                return
        for _ in range(self.steps):
            if (outcome := self._iterate(rho, state["damping"])) is not None:
                rho, state["damping"] = outcome
            if self.residual is self.residuals[-1]:
                if outcome is None:
                    return
            elif outcome is None or self._is_outgrown(rho):
                state["level"] += 1
                rho = self.residual()
        # A cheap rule has a floor of its own, at which the finer tests agree with it.
        if self.residual is first_tests is not self.residuals[-1] and rho @ rho > loss / 4:
            state["level"] += 1

    def _is_outgrown(self, rho: Tensor) -> bool:
        finer = self.residuals[self.param_groups[0]["level"] + 1]
        return bool(finer().norm() > OUTGROWN * rho.norm())

    def _iterate(self, rho: Tensor, damping: float) -> tuple[Tensor, float] | None:
        """The new residual and damping, or None if no damping gives a descent."""
        theta = parameters_to_vector(self.residual.parameters)
        system = DampedSystem(self.residual.jacobian(), precise=self.precise)
        for _ in range(MAX_TRIES):
            if system.factorize(damping):
                step = system.solve(rho)
                promised = rho - system.jacobian @ step
                if (bend := self._bend(system, theta, step, rho, promised)) is not None:
                    new = self._project(theta + step + bend, damping)
                    if (fall := float(rho @ rho - new @ new)) > 0:
                        # Nielsen's rule: the better the model predicted, the less damping.
                        gain = fall / max(float(rho @ rho - promised @ promised), fall)
                        return new, damping * max(1 / GREATEST_FALL, 1 - (2 * gain - 1) ** 3)
            damping *= RAISE
        self._assign(theta)
        return None

    def _bend(
        self, system: DampedSystem, theta: Tensor, step: Tensor, rho: Tensor, promised: Tensor
    ) -> Tensor | None:
        """None if the valley curves too sharply for a step this long."""
        curvature = (self._at(theta + PROBE * step) - rho + PROBE * (rho - promised)) / PROBE**2
        bend = system.solve(curvature)
        if not bend.norm() <= step.norm():
            return None
        least, previous = torch.inf, bend
        for _ in range(BENDS):
            reached = self._at(theta + step + bend)
            if not (size := float(reached.norm())) < least:
                return previous
            correction = system.solve(reached - promised)
            least, previous, bend = size, bend, bend + correction
            if (system.jacobian @ correction).norm() < 0.2 * promised.norm():
                break
        return bend

    def _project(self, theta: Tensor, damping: float) -> Tensor:
        """Moves to theta with its linear parameters at their best, and returns rho there."""
        if not (count := self.residual.linear_count):
            return self._at(theta)
        self._assign(theta)
        design, data = self.residual.linear_system()
        rho = data - design @ theta[-count:]
        if not rho.isfinite().all():
            return rho
        ridge = (LINEAR_DAMPING * damping) ** 0.5 * torch.eye(
            count, dtype=rho.dtype, device=rho.device
        )
        goal = torch.cat([rho, rho.new_zeros(count)])[:, None]
        change = torch.linalg.lstsq(torch.cat([design, ridge]), goal, driver="gels").solution[:, 0]
        self._assign(torch.cat([theta[:-count], theta[-count:] + change]))
        return rho - design @ change

    def _at(self, theta: Tensor) -> Tensor:
        self._assign(theta)
        return self.residual()

    def _assign(self, theta: Tensor) -> None:
        parameters = self.residual.parameters
        for parameter, part in zip(
            parameters, theta.split([it.numel() for it in parameters]), strict=True
        ):
            parameter.copy_(part.view_as(parameter))
