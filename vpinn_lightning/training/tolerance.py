"""Certifying during training, so that it can stop at a tolerance."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from vpinn_lightning.estimators.bounds import certify_solution
from vpinn_lightning.estimators.correction import corrected
from vpinn_lightning.training.logs import bound_metrics

NEAR = 2
"""A certificate is worth its cost once the predicted bound is this close to the tolerance."""


class ToleranceCallback(Callback):
    """Logs a VPINN's bound whenever it may have come below the tolerance. Training then stops.

    Between certificates the bound is predicted from how the loss has fallen since the last one.
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self._state = {"bound_a_residual": 0.0, "misses": 0, "wait": 0}

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        state, problem = self._state, pl_module.trial.discretization.problem
        residual = pl_module.metrics["loss"] ** 0.5
        state["wait"] -= 1
        predicted = state["bound_a_residual"] * residual
        if problem.defects or state["wait"] > 0 or not predicted <= NEAR * self.tolerance:
            return
        solution = pl_module.trial.solution(pl_module.model)
        if pl_module.config.model.correction:
            solution = corrected(problem, solution)
        certificate = certify_solution(problem, solution, pl_module.trial.discretization.degree)
        pl_module.report(bound_metrics(certificate))
        state["misses"] += 1
        state["wait"] = state["misses"] // 3
        if certificate.reason is None and residual > 0:
            state["bound_a_residual"] = float(certificate.relative / residual)

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict
