"""The rules that end a level's training early, because something else would gain more."""

import math
from dataclasses import dataclass
from typing import Any

from vpinn_lightning.estimators.measures import Measure
from vpinn_lightning.policies.adaptivity import ADAPTIVITY
from vpinn_lightning.training.callbacks.interfaces import Epochs, StoppingRule
from vpinn_lightning.training.metrics import PREDICTED
from vpinn_lightning.training.schedule import Schedule
from vpinn_lightning.training.stop_reasons import StopReason


@dataclass(frozen=True)
class HandOver(StoppingRule):
    """Ends a training once the tolerance is out of its reach, so that the next level can begin.

    It is so if the mesh is the limit, or if it is more than `most_epochs` away at the present rate.
    """

    measure: Measure
    most_epochs: int

    def reason_to_stop(self, epochs: Epochs, module: Any) -> StopReason | None:
        config, last = module.config.training, epochs[-1]
        if module.fits_user_terms:  # whose loss says nothing of the tolerance
            return None
        tolerance, window = self.measure.tolerance or math.inf, Schedule.of(module).patience
        is_far = last.get("bound/relative", 0) > ADAPTIVITY.far_from_tolerance * tolerance
        barely_seen = ADAPTIVITY.barely_seen_fraction * last.get("bound/upper", 0)
        if config.loss == "dual" and is_far and last["loss"] ** 0.5 < barely_seen:
            return StopReason.CONVERGED
        if len(epochs) <= window or config.optimizer != "gauss-newton":
            return None
        error = last.get(self.measure.metric, last.get(PREDICTED, 0.0))
        rate = min((last["loss"] / epochs[-1 - window]["loss"]) ** (0.5 / window), 1)
        return StopReason.STALLED if error * rate**self.most_epochs > tolerance else None


class DearEpochs(StoppingRule):
    """Ends a training at the first epoch that gains little, or before one that takes minutes."""

    def reason_to_stop(self, epochs: Epochs, module: Any) -> StopReason | None:
        residuals = [epoch["loss"] ** 0.5 for epoch in epochs[-2:]]
        is_slow = len(residuals) == 2 and ADAPTIVITY.dear_epoch_gain * residuals[1] > residuals[0]
        features = module.model.count_features()
        network = module.model.count_weights() - features
        elimination = 2 * module.trial.discretization.test_count * features * network
        return StopReason.STALLED if is_slow or elimination > ADAPTIVITY.dearest_step else None
