"""The LightningModule."""

import copy
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn

from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.config import Config, ConfigSource
from vpinn_lightning.config.loading import without_waves
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.discretization import Discretization, count_waves, for_network_alone
from vpinn_lightning.files import FORMAT, check_format
from vpinn_lightning.training.data import MeshDataModule, WholeMesh
from vpinn_lightning.training.first_order import LBFGS, Adam
from vpinn_lightning.training.gauss_newton import GaussNewton
from vpinn_lightning.training.logs import log_epoch
from vpinn_lightning.training.memory import check_memory
from vpinn_lightning.training.stopping import Stopping
from vpinn_lightning.training.tolerance import ToleranceCallback
from vpinn_lightning.trial.residual import Residual
from vpinn_lightning.trial.solution import Solution
from vpinn_lightning.trial.spaces import TrialSpace, count_heads

GAUSS_NEWTON_STEPS = 5
FIRST_ORDER_STEPS = 100


class VPINN(LightningModule):
    """A variational physics-informed neural network for the problem of a config or a DataModule.

    `network` replaces the config's perceptron. It maps points (n, d), scaled to [-1, 1], to (n,) or
    (n, 1), or to one column for each head; it is converted to float64. A Trainer that has its own
    `MeshDataModule` trains on that one's discretisation.
    """

    def __init__(
        self, config: ConfigSource | MeshDataModule, network: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        data = config if isinstance(config, MeshDataModule) else MeshDataModule(config)
        self.config = data.config if network is None else without_waves(data.config)
        self._heads = None if network is None else count_heads(network, data.mesh.dim)
        self._source = data.config, data.discretization
        self.trial = self._trial_space(self._tests(*self._source))
        self.model = self.trial.new_model(self.config.training.seed, network)
        self._choose_waves()
        self.metrics: dict[str, float] = {}
        """Of the latest epoch, from this module and from the callbacks."""
        self._resources = ExitStack()

    def _tests(self, config: Config, it: Discretization) -> Discretization:
        """A DataModule's, unless it made room for waves that this module does without."""
        return for_network_alone(config, it) if self.config.model.waves == 0 else it

    def _choose_waves(self) -> None:
        it = self.trial.discretization
        most = count_waves(self.config, it.mesh.dim, int(it.free.sum()))
        self.model.waves = self.trial.new_waves(self.model, most)

    def _trial_space(self, discretization: Discretization) -> TrialSpace:
        check_memory(self.config, discretization)
        trial = TrialSpace(discretization, self.config.model, single_head=self._heads == 1)
        if self._heads not in (None, needed := trial.constraints.head_count):
            raise InputError(
                f"The network has {self._heads} outputs. Give it 1, or the {needed} heads."
            )
        return trial

    @cached_property
    def residual(self) -> Residual:
        return Residual(self.trial, self.model, self.config.training.loss)

    @torch.no_grad()
    def loss(self) -> Tensor:
        """Without a graph, which on a large mesh takes gigabytes. `residual()` has one."""
        return self.residual().square().sum()

    def solution(self) -> Solution:
        """The function as it is now. Further training does not change it."""
        return self.trial.solution(copy.deepcopy(self.model))

    def forward(self, points: Tensor) -> Tensor:
        return self.trial.solution(self.model)(points)

    def setup(self, stage: str) -> None:
        self.trainer.log_every_n_steps = 1  # type: ignore[attr-defined]  # an epoch is one step
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, MeshDataModule) and data.discretization is not self._source[1]:
            trial = self._trial_space(self._tests(data.config, data.discretization))
            shapes = [
                (it.discretization.mesh.dim, it.constraints.head_count, len(it.singular))
                for it in (trial, self.trial)
            ]
            if shapes[0] != shapes[1]:
                raise InputError(
                    "The DataModule has another problem. Build the VPINN from it: VPINN(data)."
                )
            self.trial, self._source = trial, (data.config, data.discretization)
            if self.model.waves is None or not self.model.waves.coefficients.any():
                self._choose_waves()
        # The model may have been changed, and the Trainer may yet move it.
        self.__dict__.pop("residual", None)

    def configure_callbacks(self) -> list[Callback]:
        """Those that act on the config's `training` section, unless the Trainer has its own."""
        training = self.config.training
        wanted: list[Callback] = [Stopping(training)]
        if training.tolerance is not None:
            wanted.append(ToleranceCallback(training.tolerance))
        present = {type(it) for it in self.trainer.callbacks}  # type: ignore[attr-defined]
        return [it for it in wanted if type(it) not in present]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        training, residual = self.config.training, self.residual
        if training.optimizer == "gauss-newton":
            return [
                GaussNewton(
                    [*self._coarser_residuals(), residual],
                    steps=training.steps_per_epoch or GAUSS_NEWTON_STEPS,
                    precise=training.tolerance is not None,
                    linear_start=bool(self.linear_epochs),
                )
            ]
        steps = training.steps_per_epoch or FIRST_ORDER_STEPS
        adam = Adam(
            residual, steps=steps, learning_rate=training.learning_rate, epochs=self.adam_epochs
        )
        lbfgs = LBFGS(residual, steps=steps)
        chosen: dict[str, list[torch.optim.Optimizer]] = {"adam": [adam], "lbfgs": [lbfgs]}
        return chosen.get(training.optimizer, [adam, lbfgs])

    def _coarser_residuals(self) -> list[Residual]:
        """Tests of lower degree on the same mesh, for the first steps. They cannot see waves."""
        config, it = self.config, self.trial.discretization
        comparable = config.training.loss == "dual" and config.model.trial != "interpolated"
        if not (config.training.coarse_start and comparable and self.model.waves is None):
            return []
        trials = [
            self._trial_space(it.with_degree(degree))
            for degree in range(max(2, it.degree - 2), it.degree)
        ]
        return [
            Residual(trial, self.model, config.training.loss)
            for trial in trials
            if trial.discretization.free.any()
        ]

    @property
    def linear_epochs(self) -> int:
        """How many of the first epochs only solve for the linear parameters: 0 or 1."""
        training = self.config.training
        is_wanted = training.coarse_start and training.optimizer == "gauss-newton"
        return int(is_wanted and self.model.waves is not None)

    @property
    def adam_epochs(self) -> int:
        """How many of the first epochs are Adam's."""
        training, planned = self.config.training, self.trainer.max_epochs
        planned = planned if planned is not None and planned > 0 else training.max_epochs
        switch = training.adam_epochs or max(1, planned // 5)
        return {"adam": planned, "adam+lbfgs": switch}.get(training.optimizer, 0)

    def training_step(self, batch: WholeMesh, batch_idx: int) -> None:
        optimizers = self.optimizers()
        if isinstance(optimizers, list):
            optimizers = optimizers[self.current_epoch >= self.adam_epochs]
        optimizers.step()
        self.metrics = {}
        self.report({"loss": self.loss().item()})

    def report(self, metrics: Mapping[str, float]) -> None:
        """Adds to this epoch's metrics, for the loggers and for callbacks that monitor them."""
        self.metrics |= metrics
        log_epoch(self.trainer, metrics)

    def on_fit_start(self) -> None:
        self._resources.enter_context(single_threaded_blas())
        it = self.trial.discretization
        settings = self.config.plain()
        settings["discretization"] |= {"test_degree": it.degree, "quadrature": it.precision}
        settings["discretization"] |= {"cells": len(it.mesh), "tests": int(it.free.sum())}
        settings["model"]["parameters"] = sum(weights.numel() for weights in self.parameters())
        for logger in self.loggers:
            logger.log_hyperparams(
                {key: settings[key] for key in ("problem", "model", "discretization", "training")}
            )

    def teardown(self, stage: str) -> None:
        self._resources.close()
        if "residual" in self.__dict__ and self.residual.device != self.model.center.device:
            del self.residual  # the Trainer has moved the model back

    def train_dataloader(self) -> WholeMesh:
        return WholeMesh(self.trial.discretization)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format"] = FORMAT
        checkpoint["refuses_waves"] = self.config.model.waves == 0
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {"config": self.config.plain()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_format(checkpoint.get("format"), "The checkpoint")
        # Work that began without waves, as all did in format 1, keeps the tests that it had.
        if self.config.model.waves is None and checkpoint.get("refuses_waves", True):
            self.config = without_waves(self.config)
            if (tests := self._tests(*self._source)) is not self.trial.discretization:
                self.trial = self._trial_space(tests)

    def _load_from_state_dict(self, *args: Any) -> None:
        self.__dict__.pop("residual", None)  # it holds the scales and the waves that are replaced
        super()._load_from_state_dict(*args)
