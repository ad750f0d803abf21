"""One training, in a Trainer that says nothing of its own."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.config.schema import TrainingConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.eta.estimator import Estimate, Estimator
from vpinn_lightning.signals import interruptible
from vpinn_lightning.tracking.fluent import without_autologging
from vpinn_lightning.tracking.logger import RunLogger
from vpinn_lightning.training.callbacks.early_stopping import Stopping
from vpinn_lightning.training.callbacks.estimator import EstimatorCallback
from vpinn_lightning.training.checkpoints import AtomicIO, LastCheckpoint, read_checkpoint
from vpinn_lightning.training.datamodule import MeshDataModule
from vpinn_lightning.training.module import VPINN


@dataclass(frozen=True)
class Fit:
    """Why a training stopped, each epoch's metrics, its time, and the estimator that it used."""

    reason: str
    history: list[dict[str, float]]
    seconds: float
    estimator: Estimator
    estimate: Estimate | None = None
    """That of the state that was kept, if an epoch of this process took it."""


def fit(
    module: VPINN,
    data: MeshDataModule,
    stopping: Stopping,
    loggers: Sequence[RunLogger],
    checkpoint: Path,
    *,
    resume: bool = False,
    callbacks: Sequence[Callback] = (),
) -> Fit:
    """Train a module on its data until `stopping` ends that, and leave it in its best state."""
    config, estimating = stopping.config, EstimatorCallback()
    done = read_checkpoint(checkpoint)["callbacks"][stopping.state_key]["history"] if resume else []
    for epoch, metrics in enumerate(done):  # a kill or an outage may have kept some from the store
        for logger in loggers:
            logger.log_metrics(metrics, epoch)
    with quiet_lightning(), without_autologging(), interruptible():
        Trainer(
            accelerator=config.accelerator,
            devices=1,
            max_epochs=max(config.max_epochs, len(done)),
            logger=loggers,
            log_every_n_steps=1,  # for what a user's callbacks log, since an epoch is one step
            callbacks=[estimating, *callbacks, stopping, LastCheckpoint(checkpoint)],
            plugins=[AtomicIO(), LightningEnvironment()],
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(module, datamodule=data, ckpt_path=checkpoint if resume else None)
    # A user's callback may have changed the weights since they were estimated.
    has_own_callbacks = any(
        not type(callback).__module__.startswith("vpinn_lightning.") for callback in callbacks
    )
    return Fit(
        stopping.reason or "max_epochs",
        stopping.history,
        stopping.seconds,
        estimating.estimator,
        None if has_own_callbacks else estimating.estimate,
    )


@contextmanager
def computing(config: TrainingConfig, *, shares_cells: bool = False) -> Iterator[None]:
    """Set the threads and take the signals for a whole study, or refuse a missing device.

    Only a study that `shares_cells` may have several devices.
    """
    if config.ranks > 1 and not shares_cells:
        raise InputError(
            "training.devices and training.nodes are for `solve` and `adapt`. Leave them out here. "
            "A search or a family trains several networks at once with --workers."
        )
    if config.accelerator == "cuda" and not torch.cuda.is_available():
        raise InputError("training.accelerator: this torch finds no CUDA device. Use `cpu`.")
    threads = torch.get_num_threads()
    torch.set_num_threads(config.threads or threads)
    try:
        with single_threaded_blas(), interruptible():
            yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Mute Lightning's notices about devices and loaders, which mean nothing to our users."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
