"""The LightningModule."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn

from vpinn_lightning.config import Config, ConfigSource
from vpinn_lightning.loss.loss import STANDARD_TERMS, Loss
from vpinn_lightning.loss.ranks import ALONE, Ranks
from vpinn_lightning.loss.terms import Term
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.optim.epoch_optimizer import EpochOptimizer
from vpinn_lightning.training.callbacks.early_stopping import Stopping
from vpinn_lightning.training.callbacks.environment import FitEnvironment, check_trainer
from vpinn_lightning.training.callbacks.rank_agreement import Agreement
from vpinn_lightning.training.callbacks.tolerance import ToleranceCallback
from vpinn_lightning.training.checkpoints import add_config, config_to_continue
from vpinn_lightning.training.datamodule import Batch, MeshDataModule, OneBatch
from vpinn_lightning.training.formulation import Formulation, WarmStart
from vpinn_lightning.training.metrics import log_metrics
from vpinn_lightning.training.schedule import Schedule, count_adam_epochs, count_linear_epochs
from vpinn_lightning.training.stored_formulation import formulation_state, restore_formulation


class VPINN(LightningModule):
    """A variational physics-informed neural network, as a LightningModule.

    The module trains on the batch that it is given. If that is from another DataModule than its
    own, it takes over that one's problem and test functions, and logs and saves those. Where
    `auto` chose those for a richer model than a user's network, it is asked again for that network.
    Under Lightning's DDP strategy each rank gets the whole batch, and takes a share of its cells.

    Args:
        config: A path, an example's name, a dict, a `Config` or a `MeshDataModule`.
        network: A module that replaces the config's perceptron. It maps points (n, d), scaled to
            [-1, 1], to (n,) or (n, 1), or to one column for each head, and is converted to
            float64.
        start: A model that was trained on a coarser mesh, from which an adaptive level goes on.

    Example:
        >>> import vpinn_lightning as vp
        >>> from lightning import Trainer
        >>> quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        >>> module = vp.VPINN("rod")
        >>> before = module.loss()
        >>> Trainer(max_epochs=2, **quiet).fit(module)
        >>> bool(module.loss() < 1e-6 * before)
        True
    """

    def __init__(
        self,
        config: ConfigSource | MeshDataModule,
        network: nn.Module | None = None,
        *,
        start: WarmStart | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        data = config if isinstance(config, MeshDataModule) else MeshDataModule(config)
        self.formulation, self.model = Formulation.start(data.batch, network, start)
        self.metrics: dict[str, float] = {}
        """The metrics of the latest epoch, from this module and from the callbacks."""
        self.ranks = ALONE
        """The ranks among which the cells are shared out, during a fit."""
        self._config_argument: object = config
        self._has_logged_settings = False

    @property
    def config(self) -> Config:
        """The config of what is being trained."""
        return self.formulation.config

    @config.setter
    def config(self, config: Config) -> None:
        self.formulation = self.formulation.with_config(config)

    @property
    def trial(self) -> TrialSpace:
        """The trial space, which has the problem and the test functions as its `discretization`."""
        return self.formulation.trial

    @property
    def residual(self) -> Loss:
        """The residual vector as a differentiable callable. Its sum of squares is the loss."""
        return self.formulation.residual(self.model, self.loss_terms)

    @property
    def linear_epochs(self) -> int:
        """How many of the first epochs only solve for the linear parameters."""
        return count_linear_epochs(self.config.training, self.model)

    @property
    def adam_epochs(self) -> int:
        """How many of the first epochs are Adam's."""
        max_epochs = None if self._trainer is None else self.trainer.max_epochs
        return count_adam_epochs(self.config.training, max_epochs)

    def loss_terms(self) -> list[Term]:
        """Return the terms of the loss. A subclass may add to them, for every optimiser."""
        return list(STANDARD_TERMS)

    @torch.no_grad()
    def loss(self) -> Tensor:
        """Return the loss without a graph, which on a large mesh would take gigabytes."""
        return self.residual().square().sum()

    def nested_residuals(self) -> list[Loss]:
        """Return the residuals of a coarse start, and then that of the loss."""
        return [*self.formulation.coarse_residuals(self.model, self.loss_terms), self.residual]

    def solution(self) -> Solution:
        """Return the function as it is now. Further training does not change it."""
        return self.trial.solution(copy.deepcopy(self.model))

    def forward(self, points: Tensor) -> Tensor:
        """Return the function's values (n,) at points (n, d)."""
        return self.trial.solution(self.model)(points)

    def report(self, metrics: Mapping[str, float]) -> None:
        """Add to this epoch's metrics, for the loggers and for the callbacks that monitor them."""
        metrics = {name: float(value) for name, value in metrics.items()}  # as a checkpoint needs
        self.metrics |= metrics
        log_metrics(self.trainer, metrics, step=self.current_epoch)

    def use_batch(self, batch: object) -> None:
        """Take over the problem and the test functions of a `Batch`. Anything else has none."""
        if isinstance(batch, Batch):
            before = self.config
            self.formulation = self.formulation.for_batch(batch, self.model)
            if self.config is not before and self.config != before:
                self._restate_config()

    def train_dataloader(self) -> OneBatch:
        """Return the module's own batch, for a Trainer that was given no data."""
        return OneBatch(self.formulation.batch)

    def setup(self, stage: str) -> None:
        """Refuse a Trainer without float64, and take its DataModule before any state is loaded."""
        check_trainer(self.trainer)
        self.ranks = Ranks(self.trainer.global_rank, self.trainer.world_size)
        self._has_logged_settings = False
        if isinstance(data := getattr(self.trainer, "datamodule", None), MeshDataModule):
            self.use_batch(data.batch)

    def configure_callbacks(self) -> list[Callback]:
        """Return those that act on the config's `training` section, unless the Trainer has them."""
        training = self.config.training
        has_own_step = type(self).training_step is not VPINN.training_step
        wanted: list[Callback] = [FitEnvironment(may_log_by_steps=has_own_step), Stopping(training)]
        if training.tolerance is not None:
            wanted.append(ToleranceCallback(training.tolerance))
        if self.trainer.world_size > 1:
            wanted.append(Agreement())
        present = {type(callback) for callback in self.trainer.callbacks}  # type: ignore[attr-defined]
        return [callback for callback in wanted if type(callback) not in present]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Return the config's optimiser, or its two in the order in which they act."""
        return Schedule.of(self).optimizers(self.nested_residuals())

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        """Run one epoch of the optimiser on the residual of the batch's test functions."""
        self.use_batch(batch)
        self._log_settings()
        optimizer = self.optimizers()
        if isinstance(optimizer, list):
            optimizer = optimizer[self.current_epoch >= self.adam_epochs]
        loss = None
        if isinstance(optimizer, EpochOptimizer):
            optimizer.follow(self.formulation.fingerprint)
            loss = optimizer.step(residuals=self.nested_residuals(), ranks=self.ranks)
        else:  # a subclass has configured one of torch's
            optimizer.step(closure=self._backward)
        self.metrics = {}
        self.report({"loss": float(self.loss() if loss is None else loss)})

    def on_fit_end(self) -> None:
        """Log the settings, if no training step has."""
        self._log_settings()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the config, beside any hyperparameters of a subclass, and the epoch's metrics."""
        add_config(checkpoint, self.config, self.model)
        checkpoint["formulation"] = formulation_state(self.formulation)
        checkpoint["metrics"] = self.metrics

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on as the checkpoint began, or refuse one that this module cannot hold."""
        is_cut = self.trial.discretization.problem.geometry.is_cut
        self.config = config_to_continue(
            checkpoint,
            self.config,
            self.model,
            is_cut=is_cut,
            mesh=self.trial.discretization.coarse.mesh,
        )
        stored = checkpoint.get("formulation", {})
        self.formulation, self.model = restore_formulation(self.formulation, self.model, stored)
        self.metrics = checkpoint.get("metrics", {})

    def _restate_config(self) -> None:
        """Put the present config in place of the first, in the arguments that a subclass saved."""
        plain = self.config.plain()
        for name, value in list(self.hparams.items()):
            if name == "config" or value is self._config_argument:
                self.hparams[name] = self._hparams_initial[name] = plain  # type: ignore[operator, assignment]
        self._config_argument = plain

    def _backward(self) -> Tensor:
        self.zero_grad()
        rho = self.residual() if self.ranks == ALONE else self.residual(self.ranks)
        self.manual_backward(loss := rho.square().sum())
        return loss

    def _log_settings(self) -> None:
        """Log the settings once in a fit, and only when its batch is known."""
        if not self._has_logged_settings:
            for logger in self.loggers:
                logger.log_hyperparams(self.formulation.settings(self.model))
        self._has_logged_settings = True
