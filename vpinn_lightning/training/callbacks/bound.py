"""Guaranteed bounds for any Lightning PINN, as it trains."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.external_function import as_learned
from vpinn_lightning.estimators.methods import method_of
from vpinn_lightning.expressions.callables import TorchCallable
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.training.metrics import (
    NO_BOUND,
    bound_monitors,
    is_bound_read_this_epoch,
    is_bound_read_this_step,
    log_metrics,
    withdraw_metrics,
)
from vpinn_lightning.training.module import VPINN


class BoundCallback(Callback):
    """Logs `bound/upper`, `bound/lower` and `bound/relative` of any Lightning PINN as it trains.

    It also certifies whenever a monitor such as `ModelCheckpoint` or `EarlyStopping` is about to
    read a bound. So a monitor never scores weights by the bound of earlier ones. The latest bounds
    are in `certificate`.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        function: What maps points (n, d) to the solution's values. By default it is the module
            itself.
        every_n_epochs: The number of epochs from one certificate to the next.

    Example:
        >>> import vpinn_lightning as vp
        >>> from lightning import Trainer
        >>> quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        >>> bounds = vp.BoundCallback("rod")
        >>> Trainer(max_epochs=1, callbacks=[bounds], **quiet).fit(vp.VPINN("rod"))
        >>> bool(bounds.certificate.relative < 1e-3)
        True
    """

    def __init__(
        self,
        config: ConfigSource,
        function: TorchCallable | None = None,
        *,
        every_n_epochs: int = 1,
    ) -> None:
        if every_n_epochs < 1:
            raise InputError(f"every_n_epochs must be 1 or more, got {every_n_epochs}.")
        self.problem = build_problem(load_config(config).problem)
        self.function, self.every_n_epochs = function, every_n_epochs
        self.certificate: Certificate | None = None
        self._step = 0
        self._is_current = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Warn of the one kind of monitor whose readings cannot be foreseen."""
        self._is_current = False
        self._step = max(_logging_step(trainer) - 1, 0)
        if any(getattr(other, "_train_time_interval", None) for other in bound_monitors(trainer)):
            warn(
                "A ModelCheckpoint with train_time_interval scores its weights by an earlier "
                "bound. Give it every_n_train_steps or every_n_epochs instead."
            )

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        """Note that the weights have changed, and certify them if a checkpoint is due."""
        self._is_current, self._step = False, _logging_step(trainer)
        if is_bound_read_this_step(trainer):
            self._update(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Certify for the monitors that read after a validation, before the epoch has ended."""
        is_fitting = trainer.state.fn == "fit" and not trainer.sanity_checking
        if is_fitting and is_bound_read_this_epoch(trainer):
            self._update(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Certify if it is time to, or if a monitor reads now. Lightning runs monitors after it."""
        is_due = (trainer.current_epoch + 1) % self.every_n_epochs == 0
        if is_due or (is_bound_read_this_epoch(trainer) and not _all_wait_for_validation(trainer)):
            self._update(trainer, pl_module)

    def _update(self, trainer: Trainer, module: LightningModule) -> None:
        """Certify the weights and log their bounds, unless they have not changed since the last."""
        if self._is_current:
            return
        self.certificate, self._is_current = self._certify(module), True
        if self.certificate.reason is None:
            log_metrics(trainer, self.certificate.metrics(), self._step)
        else:
            withdraw_metrics(trainer, NO_BOUND)
            warn(f"No error bound: {self.certificate.reason}.")

    def _certify(self, module: LightningModule) -> Certificate:
        """Certify the function with the module in evaluation mode."""
        modes = [(part, part.training) for part in module.modules()]
        module.eval()
        try:
            trained = module.solution() if isinstance(module, VPINN) else module
            function = trained if self.function is None else self.function
            return method_of(self.problem).certify(as_learned(self.problem, trained), function)
        except InputError as error:  # a diverged network is no reason to end someone's training
            return Certificate.declined(self.problem.mesh, str(error).rstrip("."))
        finally:
            for part, mode in modes:
                part.training = mode


def _logging_step(trainer: Trainer) -> int:
    """Return the step at which the host logs its own metrics, as Lightning's own callbacks do."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def _all_wait_for_validation(trainer: Trainer) -> bool:
    """Return whether every monitor of a bound reads it after validations only."""

    def waits(monitor: Any) -> bool:
        if isinstance(monitor, ModelCheckpoint):
            return not monitor._should_save_on_train_epoch_end(trainer)
        return isinstance(monitor, EarlyStopping) and not monitor._check_on_train_epoch_end

    return all(map(waits, bound_monitors(trainer)))
