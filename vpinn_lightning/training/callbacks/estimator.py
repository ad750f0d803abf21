"""The estimator at every epoch, and the best state by it."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from vpinn_lightning.clock import Clock
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.assessment import Assessment
from vpinn_lightning.estimators.eta.estimator import Estimate, Estimator
from vpinn_lightning.estimators.methods import assess, estimator_on
from vpinn_lightning.estimators.true_error import ErrorMeter
from vpinn_lightning.training.callbacks.interfaces import EstimatesEachEpoch
from vpinn_lightning.training.metrics import withdraw_metrics
from vpinn_lightning.training.module import VPINN


class EstimatorCallback(Callback, EstimatesEachEpoch):
    """Logs every term of eta after each epoch, and the true error where `exact` is given.

    If the batch changes during a fit, only the epochs on the last one are compared.

    Args:
        keep_best: Whether the module ends with the weights of the epoch that had the least
            `eta/total`. It does not if the loss has terms of your own, which eta knows nothing of.

    Example:
        >>> import vpinn_lightning as vp
        >>> from lightning import Trainer
        >>> quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        >>> trainer = Trainer(max_epochs=2, callbacks=[vp.EstimatorCallback()], **quiet)
        >>> trainer.fit(vp.VPINN("rod"))
        >>> bool(trainer.callback_metrics["eta/total"] < 1e-3)
        True
    """

    estimator: Estimator

    def __init__(self, *, keep_best: bool = True) -> None:
        self.keep_best = keep_best
        self.best_eta = math.inf
        self.best_epoch: int | None = None
        self.assessment: Assessment | None = None
        """That of the module's present weights, with their eta, if this fit has taken it."""
        self._best_assessment: Assessment | None = None
        self._has_fitted = False
        self._best_state: dict[str, Tensor] = {}
        self._meter: ErrorMeter | None = None
        self._fingerprint: str | None = None

    @property
    def estimate(self) -> Estimate | None:
        """The eta of the module's present weights, if this fit has taken it."""
        return self.assessment.eta if self.assessment else None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Prepare the estimator, and forget an earlier fit unless this one resumes it."""
        if not isinstance(pl_module, VPINN):
            raise InputError(
                "EstimatorCallback needs a VPINN. For another module use BoundCallback."
            )
        if self._has_fitted and trainer.ckpt_path is None:
            self._best_state = {}
        self._has_fitted = True
        self._prepare(pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        """Estimate the new weights, before any validation or monitor can look at them."""
        if pl_module.trial.discretization is not self.estimator.discretization:
            self._prepare(pl_module)
        if not math.isfinite(pl_module.epoch_metrics()["loss"]):
            self.assessment = None
            outdated = (
                name for name in trainer.callback_metrics if name.startswith(("eta/", "error/"))
            )
            withdraw_metrics(trainer, dict.fromkeys(["eta/total", *outdated], math.inf))
            return
        clock = Clock()
        solution = pl_module.trial.solution(pl_module.model)
        samples = self.estimator.fine.sample(solution.field)
        estimate = self.estimator(solution.field, samples)
        self.assessment = assess(solution, self.estimator.discretization)
        self.assessment.estimator, self.assessment.eta = self.estimator, estimate
        metrics = estimate.metrics()
        if self._meter is not None:
            error = self._meter(samples)
            effectivity = estimate.total / error.h1 if error.h1 else math.nan
            metrics |= {"error/h1": error.h1, "error/l2": error.l2, "effectivity": effectivity}
        self.seconds = clock.seconds
        pl_module.report(metrics)
        if estimate.total < self.best_eta:
            self.best_eta, self.best_epoch = estimate.total, trainer.current_epoch
            self._best_state, self._best_assessment = _copy_state(pl_module), self.assessment

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Restore the best state, unless the last was certified to meet the tolerance."""
        tolerance = pl_module.config.training.tolerance or -1
        has_diverged = not math.isfinite(pl_module.metrics.get("loss", 0.0))
        if (
            self.keep_best
            and (pl_module.is_ranked_by_eta or has_diverged)
            and pl_module.metrics.get("bound/relative", math.inf) > tolerance
        ):
            pl_module.model.load_state_dict(self._best_state)
            self.assessment = self._best_assessment

    def state_dict(self) -> dict[str, Any]:
        """Return the best state so far, for a checkpoint."""
        best = {"eta": self.best_eta, "epoch": self.best_epoch, "state": self._best_state}
        return best | {"fingerprint": self._fingerprint}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the best state from a checkpoint."""
        self.best_eta, self.best_epoch = state_dict["eta"], state_dict["epoch"]
        self._best_state, self._fingerprint = state_dict["state"], state_dict.get("fingerprint")

    def _prepare(self, module: VPINN) -> None:
        """Build the module's estimator, and forget a best state that was for another batch."""
        discretization, fingerprint = module.trial.discretization, module.formulation.fingerprint
        if not self._best_state or self._fingerprint not in (None, fingerprint):
            self.best_eta, self.best_epoch, self._best_state = math.inf, None, _copy_state(module)
        self._fingerprint, self.assessment, self._best_assessment = fingerprint, None, None
        self.estimator = estimator_on(discretization)
        self._meter = self.estimator.error_meter() if discretization.problem.has_exact else None


def _copy_state(module: VPINN) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in module.model.state_dict().items()}
