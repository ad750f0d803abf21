"""When training stops, and why."""

import math
import time
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from vpinn_lightning.config.schema import TrainingConfig

REMEDIES = {
    "tolerance": "The error bound is below training.tolerance.",
    "max_epochs": "Raise training.max_epochs to go on; a solve continues with --resume.",
    "max_seconds": "Raise training.max_seconds to go on; a solve continues with --resume.",
    "stalled": "The network improves only slowly now. For more accuracy raise model.width.",
    "converged": "The tests are met. For more accuracy refine the mesh, or run `vpinn adapt`.",
    "diverged": "The loss blew up. Lower training.learning_rate, or use gauss-newton.",
    "requested": "Another callback stopped the Trainer.",
}
SLOW = 0.85
"""Over `patience` epochs the residual or eta must fall below this fraction of what it was."""
SLOW_FIRST_ORDER = 0.97
SLOW_WITH_WAVES = 0.7
"""If there is no tolerance. Their epochs cost twice as much."""
ACCURATE, SLOW_WHEN_ACCURATE = 1e-6, 0.4
"""Once the residual has fallen by the first factor, only fast progress on unmet tests pays."""
ENOUGH = 1e-9
"""With no tolerance, a residual that has fallen by this factor is left as it is."""
MET = 0.1
"""With eta_loss below this fraction of eta_res, further training cannot lower eta."""
BLOW_UP = 1e8


class Stopping(Callback):
    """Judges by the loss, and by the estimator if an `EstimatorCallback` logs it.

    `reason` is one of the keys of REMEDIES once training has ended.
    """

    def __init__(self, config: TrainingConfig, seconds: float = 0.0) -> None:
        """`seconds` have been spent already, on setting up."""
        self.config, self.seconds = config, seconds
        self.reason: str | None = None
        self.history: list[dict[str, float]] = []
        self._first_loss = math.inf
        self._since = time.perf_counter()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.reason = self._judge(pl_module)  # a resumed run may have had its last epoch
        trainer.should_stop = self.reason is not None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not self.history:
            self._first_loss = pl_module.loss().item()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        now = time.perf_counter()
        self.seconds, self._since = self.seconds + now - self._since, now
        self.history.append(dict(pl_module.metrics))
        self.reason = self._judge(pl_module)
        trainer.should_stop |= self.reason is not None

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.reason = self.reason or ("requested" if trainer.should_stop else "max_epochs")

    def _judge(self, module: Any) -> str | None:
        if not self.history:
            return None
        config, last = self.config, self.history[-1]
        if not last["loss"] <= BLOW_UP * self._first_loss:
            return "diverged"
        if last.get("bound/relative", math.inf) <= (config.tolerance or -1):
            return "tolerance"
        if last["loss"] == 0:
            return "converged"
        is_met = last.get("eta/loss", math.inf) < MET * last.get("eta/res", 0)
        enough = ACCURATE if is_met else ENOUGH
        if self._is_tiny(last["loss"], enough) and len(self.history) > config.patience:
            return "converged"
        # A linear epoch has hardly any ridge, and sets a mark that the next ones can miss.
        history = self.history[module.linear_epochs :]
        residuals = [epoch["loss"] ** 0.5 for epoch in history]
        # The oscillation terms hardly depend on the network, and would hide the others' progress.
        etas = [math.hypot(it.get("eta/res", 0), it.get("eta/loss", 0)) for it in history]
        if self._is_overfitting(etas):
            return "converged"
        if self._is_slow(etas, module):
            if is_met:
                return "converged"
            if self._is_slow(residuals, module):
                return "stalled"
        return "max_seconds" if self.seconds >= (config.max_seconds or math.inf) else None

    def _is_tiny(self, loss: float, factor: float) -> bool:
        """Never with a tolerance, which says itself what is enough."""
        return self.config.tolerance is None and loss < factor**2 * self._first_loss

    def _is_overfitting(self, etas: list[float]) -> bool:
        """Whether eta is mostly what the tests cannot see, and its best is past `patience`."""
        config, last = self.config, self.history[-1]
        return (
            (config.optimizer, config.tolerance) == ("gauss-newton", None)
            and last.get("eta/loss", math.inf) < last.get("eta/res", 0)
            and min(etas[-config.patience :], default=0) > min(etas, default=0)
        )

    def _is_slow(self, values: list[float], module: Any) -> bool:
        config, adam_epochs = self.config, module.adam_epochs
        # Adam is noisy until its learning rate has fallen, and is judged in its last quarter only.
        grace = 3 * adam_epochs // 4 if config.optimizer == "adam" else adam_epochs
        if len(values) <= grace + config.patience:
            return False
        slow = SLOW if config.optimizer == "gauss-newton" else SLOW_FIRST_ORDER
        if module.linear_epochs and config.tolerance is None:
            slow = SLOW_WITH_WAVES
        if self._is_tiny(self.history[-1]["loss"], ACCURATE):
            slow = SLOW_WHEN_ACCURATE
        return min(values) >= slow * min(values[: -config.patience])

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "seconds": self.seconds, "first_loss": self._first_loss}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self._first_loss = state_dict["history"], state_dict["first_loss"]
        self.seconds += state_dict["seconds"]
