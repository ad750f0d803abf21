"""Certifying during training, so that it can stop at a tolerance."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.bounds.certification import certify_solution
from vpinn_lightning.estimators.correction import corrected
from vpinn_lightning.policies import STOPPING
from vpinn_lightning.training.metrics import (
    NO_BOUND,
    PREDICTED,
    bound_metrics,
    is_bound_read_this_epoch,
    is_bound_read_this_step,
    withdraw_metrics,
)


class ToleranceCallback(Callback):
    """Logs a VPINN's bound whenever it may have come below the tolerance. Training then stops.

    A certificate costs as much as an epoch. So between certificates the bound is predicted, as the
    residual times the ratio that the last one had to it. A monitor of the bound gets a new one
    whenever it reads.

    Before the first certificate, the dual residual over an estimated `solution_norm` stands for the
    bound. With `corrects`, the bound is for the corrected solution if the config asks for that.
    Bounds that are known to be above `discard_above` are not tightened.
    """

    def __init__(
        self,
        tolerance: float,
        *,
        solution_norm: float | None = None,
        corrects: bool = True,
        discard_above: float = math.inf,
    ) -> None:
        self.tolerance, self.corrects, self.discard_above = tolerance, corrects, discard_above
        self._latest: tuple[Certificate, Tensor] | None = None
        self._bound_per_residual = 1 / float(solution_norm) if solution_norm else 0.0

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        """Certify the new weights, if the predicted bound is near the tolerance."""
        discretization = pl_module.trial.discretization
        problem, residual = discretization.problem, pl_module.metrics["loss"] ** 0.5
        is_near = self._bound_per_residual * residual <= STOPPING.near_tolerance * self.tolerance
        is_read = is_bound_read_this_epoch(trainer) or is_bound_read_this_step(trainer)
        if not (is_near or is_read):
            pl_module.report({PREDICTED: self._bound_per_residual * residual})
            return
        if problem.failed_assumptions or not residual < math.inf:
            withdraw_metrics(trainer, NO_BOUND)
            return
        solution = pl_module.trial.solution(pl_module.model)
        if self.corrects and pl_module.config.model.correction:
            solution = corrected(problem, solution)
        certificate = certify_solution(
            problem, solution, discretization.degree, discard_above=self.discard_above
        )
        self._latest = certificate, pl_module.model.flat_weights()
        pl_module.report(bound_metrics(certificate))
        if certificate.reason is not None:
            withdraw_metrics(trainer, NO_BOUND)
            if residual > 0:  # the next try waits for a smaller residual
                self._bound_per_residual = STOPPING.declined_bound * self.tolerance / residual
        elif residual > 0:
            self._bound_per_residual = float(certificate.relative / residual)

    def certificate_of(self, module: Any) -> Certificate | None:
        """Return the latest certificate, if it is for the weights that the module now has."""
        if self._latest is not None and torch.equal(self._latest[1], module.model.flat_weights()):
            return self._latest[0]
        return None

    def state_dict(self) -> dict[str, Any]:
        """Return the prediction's ratio, under the key that every format has."""
        return {"bound_a_residual": self._bound_per_residual}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take that ratio from a checkpoint."""
        self._bound_per_residual = state_dict["bound_a_residual"]
