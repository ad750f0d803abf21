"""Measuring the error during training, so that it can stop at a tolerance."""

import math
from typing import Any

from lightning.pytorch import Callback, Trainer

from vpinn_lightning.estimators.assessment import Assessment
from vpinn_lightning.estimators.correction import corrected
from vpinn_lightning.estimators.measures import IS_LOST, Measure, measure_of
from vpinn_lightning.estimators.methods import assess
from vpinn_lightning.policies.training import STOPPING
from vpinn_lightning.training.callbacks.interfaces import Epochs, StoppingRule
from vpinn_lightning.training.metrics import (
    NO_BOUND,
    PREDICTED,
    is_bound_read_this_epoch,
    is_bound_read_this_step,
    withdraw_metrics,
)
from vpinn_lightning.training.stop_reasons import StopReason


class ToleranceCallback(Callback, StoppingRule):
    """Measures a VPINN's error whenever it may have come below the tolerance, and then stops.

    The `measure` is by default that of the problem: a bound, or else an estimate. Either costs as
    much as an epoch. So in between it is predicted, as the residual times the ratio that the last
    reading had to it. A monitor of the bound gets a new one whenever it reads.

    Before the first reading, the dual residual over an estimated `solution_norm` stands for it.
    With no `measure`, the reading is for the corrected solution if the config asks for that. Bounds
    that are known to be above `discard_above` are not tightened. `latest` is the latest assessment.
    """

    def __init__(
        self,
        tolerance: float,
        measure: Measure | None = None,
        *,
        solution_norm: float | None = None,
        discard_above: float = math.inf,
        latest: Assessment | None = None,
    ) -> None:
        self.tolerance, self.discard_above = tolerance, discard_above
        self.latest, self._measure = latest, measure
        self._error_per_residual = 1 / float(solution_norm) if solution_norm else 0.0

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        """Measure the new weights, if their predicted error meets the tolerance."""
        measure = self._measure_for(pl_module)
        residual = abs(pl_module.epoch_metrics()["loss"]) ** 0.5
        is_near = self._error_per_residual * residual <= self.tolerance and _may_stop(pl_module)
        if not (is_near or is_bound_read_this_epoch(trainer) or is_bound_read_this_step(trainer)):
            pl_module.report({PREDICTED: self._error_per_residual * residual})
            return
        metrics = {}
        if measure.is_attainable and residual < math.inf:
            metrics = measure.metrics(self._assess(pl_module))
            pl_module.report(metrics)
            if residual > 0:  # If the measure is silent, the next try waits for a smaller residual.
                error = metrics.get(measure.metric, STOPPING.declined_bound * self.tolerance)
                self._error_per_residual = float(error / residual)
        withdraw_metrics(trainer, {key: NO_BOUND[key] for key in NO_BOUND.keys() - metrics.keys()})

    def reason_to_stop(self, epochs: Epochs, module: Any) -> StopReason | None:
        """Stop once the tolerance is met, or the measure has given up."""
        measure, last = self._measure_for(module), epochs[-1]
        if not _may_stop(module):
            return None
        if last.get(measure.metric, math.inf) <= self.tolerance or IS_LOST in last:
            return StopReason.TOLERANCE if measure.is_guaranteed else StopReason.CONVERGED
        return None

    def _measure_for(self, module: Any) -> Measure:
        return self._measure or measure_of(module.trial.discretization.problem, self.tolerance)

    def _assess(self, module: Any) -> Assessment:
        tests, solution = module.trial.discretization, module.trial.solution(module.model)
        if self._measure is None and module.config.model.correction:
            solution = corrected(tests.problem, solution)
        self.latest = assess(solution, tests, self.discard_above).inheriting(self.latest)
        return self.latest

    def state_dict(self) -> dict[str, Any]:
        """Return the prediction's ratio, under the key that every format has."""
        return {"bound_a_residual": self._error_per_residual}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take that ratio from a checkpoint."""
        self._error_per_residual = state_dict["bound_a_residual"]


def _may_stop(module: Any) -> bool:
    """Return whether an accurate solution ends a training, as it does not while data are fitted."""
    return not (module.is_learning or module.fits_user_terms)
