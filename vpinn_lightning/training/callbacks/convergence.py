"""The rule that ends a training once further epochs no longer pay."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from vpinn_lightning.config.schema import TrainingConfig
from vpinn_lightning.policies.training import STOPPING
from vpinn_lightning.training.callbacks.interfaces import Epochs, StoppingRule
from vpinn_lightning.training.schedule import Schedule
from vpinn_lightning.training.stop_reasons import StopReason


@dataclass(frozen=True)
class Convergence(StoppingRule):
    """Judges progress by the loss against the `first_loss`, and by eta where that is logged."""

    config: TrainingConfig
    first_loss: float
    earlier_epochs: int = 0
    """The number of epochs that were on another batch."""

    def reason_to_stop(self, epochs: Epochs, module: Any) -> StopReason | None:
        schedule, last = Schedule.of(module), epochs[-1]
        if module.fits_user_terms:
            return self._by_loss_alone([epoch["loss"] for epoch in epochs], schedule)
        fall = (last["loss"] / self.first_loss) ** 0.5 if last["loss"] else 0.0
        tests_are_met = _seen(last) < STOPPING.tests_met * _unseen(last)
        is_accurate = self._is_below(fall, STOPPING.accurate if tests_are_met else STOPPING.enough)
        if fall == 0 or (is_accurate and self.earlier_epochs + len(epochs) > schedule.patience):
            return StopReason.CONVERGED
        # A linear epoch has hardly any ridge, and sets a mark that the next ones can miss.
        epochs = epochs[max(schedule.linear_epochs - self.earlier_epochs, 0) :]
        residuals = [epoch["loss"] ** 0.5 for epoch in epochs]
        # The oscillation terms hardly depend on the network, and would hide the others' progress.
        etas = [math.hypot(_unseen(epoch), _seen(epoch, 0)) for epoch in epochs]
        ending = StopReason.STALLED if self._is_blind(last) else StopReason.CONVERGED
        if self._is_overfitting(last, etas, schedule.patience):
            return ending
        if self._is_slow(etas, schedule, fall):
            if tests_are_met:
                return ending
            if self._is_slow(residuals, schedule, fall):
                return StopReason.STALLED
        return None

    def _by_loss_alone(self, losses: list[float], schedule: Schedule) -> StopReason | None:
        """Judge a loss with terms of the user's. Its least value may be far from zero, or below."""
        if len(losses) <= schedule.adam_epochs + schedule.patience:
            return None
        before, best = min(losses[: -schedule.patience]), min(losses)
        return StopReason.CONVERGED if before - best <= STOPPING.flat_loss * abs(best) else None

    def _is_below(self, fall: float, enough: float) -> bool:
        """Return whether the residual has fallen far enough. With a tolerance, no fall is."""
        return self.config.tolerance is None and fall < enough

    def _is_blind(self, last: Mapping[str, float]) -> bool:
        """Return whether more of the residual lies between the loss's instants than at them."""
        return self.config.loss == "dual" and last["loss"] ** 0.5 < last.get("eta/time", 0)

    def _is_overfitting(self, last: Mapping[str, float], etas: list[float], patience: int) -> bool:
        """Return whether eta is mostly what the test functions miss, and is long past its best."""
        config = self.config
        return (
            config.optimizer == "gauss-newton"
            and (self._is_blind(last) or (config.tolerance is None and _seen(last) < _unseen(last)))
            and min(etas[-patience:], default=0) > min(etas, default=0)
        )

    def _is_slow(self, values: list[float], schedule: Schedule, fall: float) -> bool:
        """Return whether the last `patience` epochs have lowered the least value too little."""
        config, grace = self.config, schedule.adam_epochs
        if config.optimizer == "adam":
            grace = int(STOPPING.adam_grace * grace)
        if len(values) <= grace + schedule.patience:
            return False
        return min(values) >= self._slow_fraction(schedule, fall) * min(
            values[: -schedule.patience]
        )

    def _slow_fraction(self, schedule: Schedule, fall: float) -> float:
        if self._is_below(fall, STOPPING.accurate):
            return STOPPING.slow_when_accurate
        if self.config.optimizer != "gauss-newton":
            return STOPPING.slow_first_order
        if schedule.test_count > STOPPING.many_tests and self._is_below(fall, STOPPING.fair):
            return STOPPING.slow_with_many_tests
        return STOPPING.slow


def _seen(metrics: Mapping[str, float], default: float = math.inf) -> float:
    """Return the part of eta that the loss sees."""
    return math.hypot(metrics.get("eta/loss", default), metrics.get("eta/initial", 0))


def _unseen(metrics: Mapping[str, float]) -> float:
    """Return the part that lies beyond the test functions, or between the instants."""
    return math.hypot(metrics.get("eta/res", 0), metrics.get("eta/time", 0))
