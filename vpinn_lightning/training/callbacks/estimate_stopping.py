"""Ending a training by an estimate: for a problem that has no bound, or a member of a family."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from vpinn_lightning.clock import is_time_up
from vpinn_lightning.estimators.heuristic.helmholtz import estimate_helmholtz
from vpinn_lightning.estimators.heuristic.hierarchical import (
    HierarchicalEstimate,
    estimate_hierarchically,
)
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.policies import DESIGN, HELMHOLTZ
from vpinn_lightning.problem.laws.wavenumbers import is_helmholtz
from vpinn_lightning.training.metrics import PREDICTED
from vpinn_lightning.training.module import VPINN


@dataclass(frozen=True)
class Estimated:
    """The estimate of a module in one state, which is dear enough to be kept."""

    estimate: HierarchicalEstimate
    tests: Discretization
    weights: Tensor

    @classmethod
    def of(cls, module: VPINN) -> "Estimated":
        """Estimate the error of a module's neural model as it is."""
        tests, solution = module.trial.discretization, module.trial.solution(module.model)
        estimate: HierarchicalEstimate
        if tests.problem.nonlinear or not is_helmholtz(tests.problem):
            degree = tests.degree + DESIGN.estimate_extra_degree[tests.mesh.dim]
            estimate = estimate_hierarchically(tests.problem, solution.field, degree)
        else:
            estimate = estimate_helmholtz(tests.problem, solution, tests.degree)
        return cls(estimate, tests, module.model.flat_weights())

    def holds_for(self, module: VPINN) -> bool:
        """Return whether the module is in that state."""
        is_same = module.trial.discretization is self.tests
        return is_same and torch.equal(self.weights, module.model.flat_weights())


class EstimateStopping(Callback):
    """Stops a VPINN's Trainer once its estimated relative error is below `aim`.

    Between estimates that error is predicted from the residual, as `ToleranceCallback` predicts the
    bound. With `is_dear`, training also ends at an epoch that gains little. `latest` may hold an
    estimate that is known already. If this callback ended the training, `reason` says why.
    """

    def __init__(self, aim: float, *, is_dear: bool, latest: Estimated | None = None) -> None:
        self.aim, self.is_dear, self.latest = aim, is_dear, latest
        self.reason: str | None = None
        self._error_per_residual, self._residual = 0.0, math.inf

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Stop at once if this resumes a training that an estimate had already ended."""
        trainer.should_stop |= self.reason is not None

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        """Estimate the new weights if they may have reached the aim, and stop if that is due."""
        residual, before = pl_module.metrics["loss"] ** 0.5, self._residual
        if not 0 < residual < math.inf or is_time_up():
            return
        self._residual = residual
        if self._error_per_residual * residual <= self.aim:
            if self.latest is None or not self.latest.holds_for(pl_module):
                self.latest = Estimated.of(pl_module)
            self._error_per_residual = self.latest.estimate.relative / residual
            if self.latest.estimate.relative <= self.aim or self.latest.estimate.unresolved:
                self.reason = "converged"
        pl_module.report({PREDICTED: self._error_per_residual * residual})
        is_slow = self.is_dear and HELMHOLTZ.epoch_gain * residual > before
        if self.reason is None and (is_slow or _step_cost(pl_module) > HELMHOLTZ.dearest_step):
            self.reason = "stalled"
        trainer.should_stop |= self.reason is not None

    def estimate_of(self, module: VPINN) -> HierarchicalEstimate | None:
        """Return the latest estimate, if it is for the weights that the module now has."""
        return self.latest.estimate if self.latest and self.latest.holds_for(module) else None

    def state_dict(self) -> dict[str, Any]:
        """Return the prediction and any reason to stop, for a checkpoint."""
        prediction = float(self._error_per_residual), self._residual
        return {"aim": float(self.aim), "reason": self.reason, "prediction": prediction}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take them from a checkpoint, unless that was trained for another aim."""
        if state_dict["aim"] == self.aim:
            self.reason = state_dict["reason"]
            self._error_per_residual, self._residual = state_dict["prediction"]


def _step_cost(module: VPINN) -> int:
    """Return the multiplications that it takes to eliminate the fixed features from a Jacobian."""
    features = sum(len(layer) for layer in module.model.fixed_features)
    network = module.model.count_weights() - features
    return 2 * module.trial.discretization.test_count * features * network
