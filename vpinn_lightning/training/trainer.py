"""One training, in a Trainer that says nothing of its own."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import gettempdir
from uuid import uuid4

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.config.schema import TrainingConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.signals import interruptible
from vpinn_lightning.training.callbacks.early_stopping import Stopping
from vpinn_lightning.training.checkpoints import AtomicIO, LastCheckpoint, read_checkpoint
from vpinn_lightning.training.datamodule import MeshDataModule
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.origin import Fit


def fit(
    module: VPINN,
    data: MeshDataModule,
    stopping: Stopping,
    loggers: Sequence[Logger],
    callbacks: Sequence[Callback],
    checkpoint: Path | None = None,
    *,
    resume: bool = False,
) -> Fit:
    """Train a module on its data until `stopping` ends that, from and into any `checkpoint`."""
    config, done = stopping.config, []
    if checkpoint and resume:
        done = read_checkpoint(checkpoint)["callbacks"][stopping.state_key]["history"]
    for epoch, metrics in enumerate(done):  # a kill or an outage may have kept some from the store
        for logger in loggers:
            logger.log_metrics(metrics, epoch)
    saving = [LastCheckpoint(checkpoint, stopping)] if checkpoint else []
    with quiet_lightning(), interruptible(), _on_its_own() as folder:
        Trainer(
            default_root_dir=folder,
            accelerator=config.accelerator,
            devices=1,
            max_epochs=max(config.max_epochs, len(done)),
            logger=loggers or False,
            log_every_n_steps=1,  # for what a user's callbacks log, since an epoch is one step
            callbacks=[*callbacks, stopping, *saving],
            plugins=[AtomicIO(), LightningEnvironment()],
            enable_checkpointing=bool(saving),
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(module, datamodule=data, ckpt_path=checkpoint if resume else None)
    return Fit.of(stopping)


@contextmanager
def _on_its_own() -> Iterator[Path | None]:
    """Make this process rank 0, whatever task of a job it is, and yield a root for its Trainer.

    Lightning takes its rank from the environment. Under SLURM it also resumes from any
    `hpc_ckpt_*.ckpt` in that root. So where the working directory has one, the root is elsewhere.
    """
    rank, rank_zero_only.rank = rank_zero_only.rank, 0  # type: ignore[attr-defined]
    try:
        has_stray = any(Path().glob("*hpc_ckpt_*"))
        yield Path(gettempdir(), f"vpinn-{uuid4().hex}") if has_stray else None
    finally:
        rank_zero_only.rank = rank  # type: ignore[attr-defined]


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
