"""Giving metrics to a Trainer's loggers, and to the callbacks that monitor them."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

NO_BOUND = {"bound/upper": math.inf, "bound/lower": 0.0, "bound/relative": math.inf}
"""The bounds that hold when nothing is known."""
PREDICTED = "predicted_bound"
"""The metric that stands for `bound/relative` between certificates. It guarantees nothing."""


def log_metrics(trainer: Trainer, metrics: Mapping[str, float], step: int) -> None:
    """Log metrics at once. Lightning's `log_dict` is slow, and rounds them to float32."""
    _show_to_monitors(trainer, metrics)
    for logger in trainer.loggers:
        logger.log_metrics(dict(metrics), step=step)


def withdraw_metrics(trainer: Trainer, worst: Mapping[str, float]) -> None:
    """Keep monitors from scoring new weights by metrics that could not be taken for them.

    A metric that is monitored, or has an earlier value, gets its `worst`. Loggers get nothing.
    """
    known = {reader.monitor for reader in _readers(trainer)} | trainer.callback_metrics.keys()
    _show_to_monitors(trainer, {name: value for name, value in worst.items() if name in known})


def bound_monitors(trainer: Trainer) -> list[Any]:
    """Return the callbacks and learning-rate schedulers that monitor one of the bounds."""
    return [reader for reader in _readers(trainer) if reader.monitor in NO_BOUND]


def is_bound_read_this_epoch(trainer: Trainer) -> bool:
    """Return whether a monitor can read a bound after this epoch, or after a validation in it."""
    periods = [
        monitor.every_n_epochs if isinstance(monitor, ModelCheckpoint) else 1
        for monitor in bound_monitors(trainer)
    ]
    return any(period and (trainer.current_epoch + 1) % period == 0 for period in periods)


def is_bound_read_this_step(trainer: Trainer) -> bool:
    """Return whether a checkpoint that counts steps is about to be scored by a bound."""
    periods = [getattr(monitor, "_every_n_train_steps", 0) for monitor in bound_monitors(trainer)]
    return any(period and trainer.global_step % period == 0 for period in periods)


def _readers(trainer: Trainer) -> list[Any]:
    candidates = [*trainer.callbacks, *trainer.lr_scheduler_configs]  # type: ignore[attr-defined]
    return [reader for reader in candidates if isinstance(getattr(reader, "monitor", None), str)]


def _show_to_monitors(trainer: Trainer, metrics: Mapping[str, float]) -> None:
    values = torch.tensor(list(metrics.values()), dtype=torch.float64)
    trainer.callback_metrics.update(zip(metrics, values, strict=True))
