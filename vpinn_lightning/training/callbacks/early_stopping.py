"""When training stops, and why."""

import math
import time
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from vpinn_lightning.config.schema import TrainingConfig
from vpinn_lightning.policies import ADAPTIVITY, STOPPING
from vpinn_lightning.training.metrics import PREDICTED
from vpinn_lightning.training.schedule import Schedule

REMEDIES = {
    "tolerance": "The error bound is below training.tolerance.",
    "max_epochs": "Raise training.max_epochs to go on; a solve continues with --resume.",
    "max_seconds": "Raise training.max_seconds to go on; a solve continues with --resume.",
    "stalled": "The network improves only slowly now. For more accuracy give a training.tolerance.",
    "converged": "Training is finished on this mesh. For more accuracy give a training.tolerance.",
    "diverged": "The loss blew up. Lower training.learning_rate, or use gauss-newton.",
    "requested": "Another callback stopped the Trainer.",
}


class Stopping(Callback):
    """Stops a VPINN's Trainer by the loss, and by the estimator if an `EstimatorCallback` logs it.

    `seconds` have been spent already, on setting up. Once training has ended, `reason` is one of
    the keys of REMEDIES. `history` has the metrics of every epoch.

    Training ends in time for a certificate to be finished by `last_second`, and does not begin
    after it. With `hands_over`, something else can take over from it, and it ends once the
    tolerance is out of its reach. Among several ranks, the first decides.
    """

    def __init__(
        self,
        config: TrainingConfig,
        seconds: float = 0.0,
        *,
        last_second: float = math.inf,
        hands_over: bool = False,
    ) -> None:
        self.config, self.seconds = config, seconds
        self.last_second, self.hands_over = last_second, hands_over
        self._finishing_seconds = 0.0
        self.reason: str | None = None
        self.history: list[dict[str, float]] = []
        self._first_loss = math.inf
        self._since = time.perf_counter()
        self._fingerprint: str | None = None
        self._first_comparable = 0

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Stop at once if this resumes a training that had already had its last epoch."""
        self._follow(pl_module)
        self.reason = self._judge(Schedule.of(pl_module))
        trainer.should_stop = self.reason is not None and trainer.is_global_zero

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, *_: Any) -> None:
        """Note the loss against which progress is measured. A new batch begins a new measure."""
        pl_module.use_batch(batch)
        self._follow(pl_module)
        if len(self.history) == self._first_comparable:
            self._first_loss = pl_module.loss().item()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Record the epoch, and stop the Trainer if there is a reason to."""
        now = time.perf_counter()
        self.seconds, self._since = self.seconds + now - self._since, now
        self.history.append(dict(pl_module.metrics))
        estimates = (other.seconds for other in trainer.callbacks if hasattr(other, "best_eta"))  # type: ignore[attr-defined]
        self._finishing_seconds = ADAPTIVITY.finishing_estimates * max(estimates, default=0.0)
        if pl_module.config.outputs:
            self._finishing_seconds *= ADAPTIVITY.finishing_with_outputs
        self.reason = self._judge(Schedule.of(pl_module))
        trainer.should_stop |= self.reason is not None and trainer.is_global_zero

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Name the reason, if it was not one of this callback's."""
        self.reason = self.reason or ("requested" if trainer.should_stop else "max_epochs")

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

    def _judge(self, schedule: Schedule) -> str | None:
        """Return the reason to stop after the latest epoch, or None to go on."""
        if len(self.history) == self._first_comparable:
            return "max_seconds" if self.seconds >= self.last_second else None
        config, last = self.config, self.history[-1]
        if not last["loss"] <= STOPPING.blow_up * self._first_loss:
            return "diverged"
        if last.get("bound/relative", math.inf) <= (config.tolerance or -1):
            return "tolerance"
        tests_are_met = last.get("eta/loss", math.inf) < STOPPING.tests_met * last.get("eta/res", 0)
        is_accurate = self._has_fallen(STOPPING.accurate if tests_are_met else STOPPING.enough)
        if last["loss"] == 0 or (is_accurate and len(self.history) > schedule.patience):
            return "converged"

        # A linear epoch has hardly any ridge, and sets a mark that the next ones can miss.
        epochs = self.history[max(schedule.linear_epochs, self._first_comparable) :]
        residuals = [epoch["loss"] ** 0.5 for epoch in epochs]
        # The oscillation terms hardly depend on the network, and would hide the others' progress.
        etas = [math.hypot(epoch.get("eta/res", 0), epoch.get("eta/loss", 0)) for epoch in epochs]
        if self._is_overfitting(etas, schedule.patience):
            return "converged"
        if self._is_slow(etas, schedule):
            if tests_are_met:
                return "converged"
            if self._is_slow(residuals, schedule):
                return "stalled"
        if self.hands_over and self._is_mesh_the_limit():
            return "converged"
        if self.hands_over and self._is_out_of_reach(schedule):
            return "stalled"
        limit = min(config.max_seconds or math.inf, self.last_second - self._finishing_seconds)
        return "max_seconds" if self.seconds >= limit else None

    def _is_mesh_the_limit(self) -> bool:
        """Return whether a certificate is far from the tolerance, by error that the tests miss."""
        config, last = self.config, self.history[-1]
        near = STOPPING.near_tolerance * (config.tolerance or math.inf)
        is_far = config.loss == "dual" and last.get("bound/relative", 0) > near
        return (
            is_far and last["loss"] ** 0.5 < ADAPTIVITY.barely_seen_fraction * last["bound/upper"]
        )

    def _is_out_of_reach(self, schedule: Schedule) -> bool:
        """Return whether the tolerance is too many epochs away, at the rate of the latest ones."""
        window, projected = schedule.patience, ADAPTIVITY.projected_epochs
        if schedule.has_neurons or schedule.is_nonlinear:
            projected = ADAPTIVITY.projected_epochs_with_neurons
        epochs, last = self.history[self._first_comparable :], self.history[-1]
        bound = last.get("bound/relative", last.get(PREDICTED, 0.0))
        if len(epochs) <= window or self.config.optimizer != "gauss-newton":
            return False
        rate = (last["loss"] / epochs[-1 - window]["loss"]) ** (0.5 / window)
        return bound * min(rate, 1) ** projected > (self.config.tolerance or math.inf)

    def _has_fallen(self, factor: float) -> bool:
        """Return whether the residual has fallen by a factor. With a tolerance, none is enough."""
        loss = self.history[-1]["loss"]
        return self.config.tolerance is None and loss < factor**2 * self._first_loss

    def _is_overfitting(self, etas: list[float], patience: int) -> bool:
        """Return whether eta is mostly what the test functions miss, and is long past its best."""
        config, last = self.config, self.history[-1]
        return (
            (config.optimizer, config.tolerance) == ("gauss-newton", None)
            and last.get("eta/loss", math.inf) < last.get("eta/res", 0)
            and min(etas[-patience:], default=0) > min(etas, default=0)
        )

    def _is_slow(self, values: list[float], schedule: Schedule) -> bool:
        """Return whether the last `patience` epochs have lowered the least value too little."""
        config, grace = self.config, schedule.adam_epochs
        if config.optimizer == "adam":
            grace = int(STOPPING.adam_grace * grace)
        if len(values) <= grace + schedule.patience:
            return False
        return min(values) >= self._slow_fraction(schedule) * min(values[: -schedule.patience])

    def _slow_fraction(self, schedule: Schedule) -> float:
        if self._has_fallen(STOPPING.accurate):
            return STOPPING.slow_when_accurate
        if self.config.optimizer != "gauss-newton":
            return STOPPING.slow_first_order
        if schedule.has_features and self.config.tolerance is None:
            return STOPPING.slow_with_waves
        return STOPPING.slow
