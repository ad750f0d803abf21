"""When training stops, and why."""

import math
import sys
import time
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from vpinn_lightning.config.schema import TrainingConfig
from vpinn_lightning.policies import ADAPTIVITY, STOPPING
from vpinn_lightning.training.callbacks.convergence import Convergence
from vpinn_lightning.training.callbacks.interfaces import (
    EstimatesEachEpoch,
    StoppingRule,
    callbacks_of,
)
from vpinn_lightning.training.stepping import steers
from vpinn_lightning.training.stop_reasons import StopReason


class Stopping(Callback):
    """Stops a VPINN's Trainer by the loss, and by the estimator if an `EstimatorCallback` logs it.

    `seconds` have been spent already, on setting up. Once training has ended, `reason` says why.
    `history` has the metrics of every epoch. Training ends in time for a certificate to be finished
    by `last_second`, and does not begin after it. Among several ranks, the first decides.

    The first reason that holds is taken: divergence, that of any callback which is a
    `StoppingRule`, convergence, that of any of the further `rules`, and the time. While the
    problem's unknowns move, only the first and the last count. A user's own optimiser is never said
    to have converged or stalled, and has diverged only if its loss is not finite.
    """

    def __init__(
        self,
        config: TrainingConfig,
        seconds: float = 0.0,
        *,
        last_second: float = math.inf,
        rules: Sequence[StoppingRule] = (),
    ) -> None:
        self.config, self.seconds = config, seconds
        self.last_second, self.rules = last_second, rules
        self._finishing_seconds = 0.0
        self.reason: StopReason | None = None
        self.history: list[dict[str, float]] = []
        self._first_loss = math.inf
        self._since = time.perf_counter()
        self._fingerprint: str | None = None
        self._first_comparable = 0

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Stop at once if this resumes a training that had already had its last epoch."""
        pl_module.check_optimizers()
        self._follow(pl_module)
        self.reason = self._judge(trainer, pl_module)
        trainer.should_stop = self.reason is not None and trainer.is_global_zero

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, *_: Any) -> None:
        """Note the loss against which progress is measured. A new batch begins a new measure."""
        pl_module.begin_epoch(batch)
        self._follow(pl_module)
        if len(self.history) == self._first_comparable:
            self._first_loss = pl_module.present_loss()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Record the epoch, and stop the Trainer if there is a reason to."""
        now = time.perf_counter()
        self.seconds, self._since = self.seconds + now - self._since, now
        self.history.append(dict(pl_module.epoch_metrics()))
        estimates = (other.seconds for other in callbacks_of(trainer, EstimatesEachEpoch))
        self._finishing_seconds = ADAPTIVITY.finishing_estimates * max(estimates, default=0.0)
        if pl_module.config.outputs:
            self._finishing_seconds *= ADAPTIVITY.finishing_with_outputs
        self.reason = self._judge(trainer, pl_module)
        trainer.should_stop |= self.reason is not None and trainer.is_global_zero

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Name the reason, if it was not one of this callback's."""
        self.reason = self.reason or (
            StopReason.REQUESTED if trainer.should_stop else StopReason.MAX_EPOCHS
        )

    def state_dict(self) -> dict[str, Any]:
        """Return the history and the time spent, for a checkpoint."""
        state = {"history": self.history, "seconds": self.seconds, "first_loss": self._first_loss}
        return state | {
            "fingerprint": self._fingerprint,
            "first_comparable": self._first_comparable,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take them from a checkpoint."""
        self.history, self._first_loss = state_dict["history"], state_dict["first_loss"]
        self.seconds += state_dict["seconds"]
        self._fingerprint = state_dict.get("fingerprint")
        self._first_comparable = state_dict.get("first_comparable", 0)

    def _follow(self, module: Any) -> None:
        """Leave the epochs so far out of account, if they were on another batch."""
        fingerprint = module.formulation.fingerprint
        if self._fingerprint not in (None, fingerprint):
            self._first_comparable = len(self.history)
        self._fingerprint = fingerprint

    def _judge(self, trainer: Trainer, module: Any) -> StopReason | None:
        """Return the reason to stop after the latest epoch, or None to go on."""
        if not (epochs := self.history[self._first_comparable :]):
            return StopReason.MAX_SECONDS if self.seconds >= self.last_second else None
        is_steered = steers(trainer)
        greatest = STOPPING.blow_up * abs(self._first_loss) if is_steered else sys.float_info.max
        if not -math.inf < epochs[-1]["loss"] <= greatest:
            return StopReason.DIVERGED
        rules: list[StoppingRule] = callbacks_of(trainer, StoppingRule)  # type: ignore[type-abstract]
        if is_steered:
            rules += [
                Convergence(self.config, self._first_loss, self._first_comparable),
                *self.rules,
            ]
        for rule in () if module.is_learning else rules:
            if reason := rule.reason_to_stop(epochs, module):
                return reason
        limit = min(self.config.max_seconds or math.inf, self.last_second - self._finishing_seconds)
        return StopReason.MAX_SECONDS if self.seconds >= limit else None
