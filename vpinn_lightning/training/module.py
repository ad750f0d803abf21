"""The LightningModule."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from vpinn_lightning.config import Config, ConfigSource
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.methods import method_of
from vpinn_lightning.expressions.callables import is_recorded
from vpinn_lightning.fem.auto_discretization import with_names
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.loss.loss import Loss
from vpinn_lightning.loss.ranks import ALONE, Ranks
from vpinn_lightning.loss.terms import Term
from vpinn_lightning.models.solution import Solution, is_watched
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.models.user_networks import NetworkSource
from vpinn_lightning.optim.epoch_optimizer import EpochOptimizer
from vpinn_lightning.training.callbacks.early_stopping import Stopping
from vpinn_lightning.training.callbacks.environment import FitEnvironment, check_trainer
from vpinn_lightning.training.callbacks.interfaces import callbacks_of
from vpinn_lightning.training.callbacks.rank_agreement import Agreement
from vpinn_lightning.training.callbacks.tolerance import ToleranceCallback
from vpinn_lightning.training.checkpoints import add_config, config_to_continue
from vpinn_lightning.training.datamodule import Batch, MeshDataModule, OneBatch
from vpinn_lightning.training.formulation import Formulation, WarmStart
from vpinn_lightning.training.metrics import log_metrics
from vpinn_lightning.training.origin import Fit, Origin
from vpinn_lightning.training.schedule import Schedule, count_adam_epochs, count_linear_epochs
from vpinn_lightning.training.stepping import (
    check_unclipped,
    overrides,
    steers,
    step_schedulers,
    steps_by_hand,
)
from vpinn_lightning.training.stored_formulation import formulation_state, restore_formulation
from vpinn_lightning.training.user_terms import UserTerms


class VPINN(LightningModule):
    """A variational physics-informed neural network, as a LightningModule.

    The module trains on the batch that it is given. If that is from another DataModule than its
    own, it takes over that one's problem and test functions, and logs and saves those. Where
    `auto` chose those for a richer model than a user's network, it is asked again for that network.
    Under Lightning's DDP strategy each rank gets the whole batch, and takes a share of its cells.

    Args:
        config: A path, an example's name, a dict, a `Config` or a `MeshDataModule`.
        network: A module that replaces the config's perceptron, or a function
            `build(inputs, outputs)` that returns one. It maps points (n, d), scaled to [-1, 1], to
            (n,) or (n, 1), or to one column for each head, and is converted to float64.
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
        network: NetworkSource | None = None,
        *,
        start: WarmStart | None = None,
    ) -> None:
        super().__init__()
        self._chosen_automatic: bool | None = None
        self._has_our_optimizers = False
        data = config if isinstance(config, MeshDataModule) else MeshDataModule(config)
        network, start = data.network if network is None else network, start or data.start
        is_plain = not (self._overrides("extra_residuals") or self._overrides("loss"))
        self.formulation, self.model = Formulation.start(
            data.batch, network, start, is_plain=is_plain
        )
        self.metrics: dict[str, float] = {}
        """The metrics of the latest epoch, from this module and from the callbacks."""
        self.ranks = ALONE
        """The ranks among which the cells are shared out, during a fit."""
        self._config_argument: object = config
        self._has_logged_settings = False
        self._user_terms = UserTerms(self, has_residuals=self._overrides("extra_residuals"))
        self._is_stepping = False
        """Whether an epoch has begun, and has no metrics yet."""
        self._improved: tuple[Discretization | None] | None = None
        """What the learning made of the present weights, once it has been asked."""

    @property
    def automatic_optimization(self) -> bool:
        """Whether Lightning steps the optimiser, as it does any of torch's unless the user does."""
        if self._chosen_automatic is not None:
            return self._chosen_automatic
        has_own = self._overrides("configure_optimizers") and not self._has_our_optimizers
        return has_own and not steps_by_hand(self, VPINN)

    @automatic_optimization.setter
    def automatic_optimization(self, is_automatic: bool) -> None:
        self._chosen_automatic = is_automatic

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
        if self._user_terms.have_moved_data():
            tests = self.formulation.trial.discretization
            self.formulation = self.formulation.with_data(
                with_names(self.config, tests, tests.problem.names)
            )
        return self.formulation.trial

    @property
    def is_ranked_by_eta(self) -> bool:
        """Whether the epoch with the least eta is the best. Eta knows nothing of a user's terms."""
        is_changed = self.fits_user_terms or self._has_automatic_step
        return not is_changed and self.loss_terms() == VPINN.loss_terms(self)

    @property
    def fits_user_terms(self) -> bool:
        """Whether a subclass has its own `loss`, `extra_residuals` or data that are trained."""
        return self._user_terms.exist or self._overrides("loss")

    @property
    def is_learning(self) -> bool:
        """Whether the problem's unknowns will move before the next epoch."""
        return self._next_data() is not None

    @property
    def residual(self) -> Loss:
        """The residual vector as a differentiable callable. Its sum of squares is the loss."""
        if not self.fits_user_terms:
            return self.formulation.residual(self.model, self.loss_terms)
        additions = self._user_terms.additions
        return self.formulation.joint_residual(self.model, self.loss_terms, additions)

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
        problem = self.formulation.trial.discretization.problem
        return list(method_of(problem).terms(problem))

    def extra_residuals(self) -> Tensor:
        """Return further residuals, whose squares join the loss for every optimiser.

        A subclass writes them in torch, from `self(points)`, its derivatives and any parameters.
        """
        return self.model.center.new_zeros(0)

    def loss(self) -> Tensor:
        """Return the loss. Only in a step has it a graph, which on a large mesh takes gigabytes."""
        has_graph = self._has_graphs and (self._is_stepping or self._user_terms.wants_graphs)
        with torch.set_grad_enabled(has_graph):
            return self.residual(self.ranks if has_graph else ALONE).square().sum()

    def nested_residuals(self) -> list[Loss]:
        """Return the residuals of a coarse start, and then that of the loss."""
        if self.fits_user_terms:
            return [self.residual]
        return [*self.formulation.coarse_residuals(self.model, self.loss_terms), self.residual]

    def present_loss(self) -> float:
        """Return the value of `loss`, even if a subclass needs autograd to compute it."""
        with torch.set_grad_enabled(self._overrides("loss")):
            return self.loss().item()

    def solution(self) -> Solution:
        """Return the function as it is now. Further training does not change it."""
        solution = self.trial.solution(model := copy.deepcopy(self.model).requires_grad_(False))
        stopping = callbacks_of(self._trainer, Stopping) if self._trainer else []
        network = self.formulation.network if self.formulation.outputs is None else model.network
        is_steered = self._has_our_optimizers and not self.fits_user_terms
        solution.origin = Origin(
            self.config, self.trial, network, model, Fit.of(*stopping[:1]), is_steered
        )
        return solution

    def function(self, points: Tensor) -> Tensor:
        """Return the values (n,) or (n, m) at points, with a graph in those and in the weights."""
        if is_recorded():
            raise InputError(
                "A VPINN cannot be traced or exported, as its boundary values come from a sparse "
                "solve. Export module.solution().as_module(), in which those are frozen."
            )
        trial = self.formulation.trial
        in_torch = method_of(trial.discretization.problem).in_torch
        return in_torch(trial, self.model, torch.as_tensor(points))

    def forward(self, points: Tensor) -> Tensor:
        """Return those values. They have that graph during a fit, or if the points have one."""
        if isinstance(points, Tensor) and (self._has_graphs or is_watched(points)):
            return self.function(points)
        return self.formulation.trial.solution(self.model)(points)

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
        self._improved, self._is_stepping = None, False
        self.ranks = Ranks(self.trainer.global_rank, self.trainer.world_size)
        self._has_logged_settings = False
        if isinstance(data := getattr(self.trainer, "datamodule", None), MeshDataModule):
            self.use_batch(data.batch)

    def configure_callbacks(self) -> list[Callback]:
        """Return those that act on the config's `training` section, unless the Trainer has them."""
        training = self.config.training
        has_own_step = self._overrides("training_step")
        if not self._overrides("configure_optimizers"):
            check_unclipped(self.trainer)
        wanted: list[Callback] = [FitEnvironment(may_log_by_steps=has_own_step), Stopping(training)]
        if training.tolerance is not None and not self.trial.discretization.windows_left:
            wanted.append(ToleranceCallback(training.tolerance))
        if self.trainer.world_size > 1:
            wanted.append(Agreement())
        present = {type(callback) for callback in self.trainer.callbacks}  # type: ignore[attr-defined]
        return [callback for callback in wanted if type(callback) not in present]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Return the config's optimiser, or its two in the order in which they act."""
        self._has_our_optimizers, schedule = True, Schedule.of(self)
        if not self._overrides("loss"):
            return schedule.optimizers(self.nested_residuals())
        loss = partial(self._user_terms.with_graph, self.loss)
        return schedule.scalar_optimizers(self.residual, loss)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        """Run an epoch of our optimiser, or return the loss for one that Lightning steps."""
        if not self._is_stepping:  # A subclass has left our callbacks out.
            self.begin_epoch(batch)
        self.use_batch(batch)
        if self.automatic_optimization:
            return self.loss()
        step_schedulers(self.trainer)
        optimizer = self.optimizers()
        if isinstance(optimizer, list):
            optimizer = optimizer[self.current_epoch >= self.adam_epochs]
        loss = None
        if isinstance(optimizer, EpochOptimizer):
            optimizer.follow(self.formulation.fingerprint)
            loss = optimizer.step(residuals=self.nested_residuals(), ranks=self.ranks)
        else:  # a subclass's own step has called this one
            optimizer.step(closure=self._backward)
        self._end_epoch(loss)
        return None

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Let Lightning step one of torch's optimisers, and begin the new weights' metrics."""
        super().optimizer_step(*args, **kwargs)
        self._end_epoch()

    def check_optimizers(self) -> None:
        """Refuse what our optimisers cannot do, once the Trainer has them."""
        self._has_our_optimizers = bool(self.trainer.optimizers) and steers(self.trainer)
        if self._has_our_optimizers:
            check_unclipped(self.trainer)
        is_shared = not (self._has_our_optimizers and self.fits_user_terms)
        if self.ranks.count > 1 and (self.formulation.learning or not is_shared):
            raise InputError(
                "Measurements, and our optimisers on a loss of your own, need a single device. "
                "Use one."
            )

    def begin_epoch(self, batch: object) -> None:
        """Take over a batch, and move any unknowns if the present weights call for that."""
        self.use_batch(batch)
        self._log_settings()
        if (tests := self._next_data()) is not None:
            self.formulation = self.formulation.with_data(tests)
        self._improved, self._is_stepping = (None,), True

    def epoch_metrics(self) -> dict[str, float]:
        """Return the `metrics` after an epoch's steps, whoever has taken those."""
        if self._is_stepping:
            self._end_epoch()
        return self.metrics

    def _end_epoch(self, loss: Tensor | None = None) -> None:
        """Begin the metrics of an epoch whose steps are taken."""
        self.metrics, self._improved, self._is_stepping = {}, None, False
        self.report({"loss": self.present_loss() if loss is None else float(loss)})
        if (learning := self.formulation.learning) is not None:
            self.report(learning.metrics(self.trial.solution(self.model)))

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
        self.metrics, self._improved = checkpoint.get("metrics", {}), None

    def _restate_config(self) -> None:
        """Put the present config in place of the first, in the arguments that a subclass saved."""
        plain = self.config.plain()
        for name, value in list(self.hparams.items()):
            if name == "config" or value is self._config_argument:
                self.hparams[name] = self._hparams_initial[name] = plain  # type: ignore[operator, assignment]
        self._config_argument = plain

    def _backward(self) -> Tensor:
        self.zero_grad()
        self.manual_backward(loss := self.loss())
        return loss

    def _overrides(self, name: str) -> bool:
        return overrides(self, VPINN, name)

    @property
    def _has_automatic_step(self) -> bool:
        """Whether Lightning minimises what a subclass's own step returns."""
        return self._overrides("training_step") and self.automatic_optimization

    @property
    def _has_graphs(self) -> bool:
        """Whether its values are wanted for training."""
        trainer = self._trainer
        is_fitting = trainer is not None and trainer.state.status == "running" and trainer.training
        return torch.is_grad_enabled() and (self._user_terms.wants_graphs or is_fitting)

    def _next_data(self) -> Discretization | None:
        if (learning := self.formulation.learning) is None:
            return None
        if self._improved is None:
            self._improved = (learning.improved(self.trial.solution(self.model)),)
        return self._improved[0]

    def _log_settings(self) -> None:
        """Log the settings once in a fit, and only when its batch is known."""
        if not self._has_logged_settings:
            for logger in self.loggers:
                logger.log_hyperparams(self.formulation.settings(self.model))
        self._has_logged_settings = True
