"""Logging an epoch's metrics."""

from collections.abc import Mapping

import torch
from lightning.pytorch import Trainer

from vpinn_lightning.estimators.bounds import Certificate


def bound_metrics(certificate: Certificate) -> dict[str, float]:
    return {f"bound/{name}": value for name, value in (certificate.numbers() or {}).items()}


def log_epoch(trainer: Trainer, metrics: Mapping[str, float]) -> None:
    """Straight to the loggers, since `log_dict` is slow and rounds to float32."""
    values = torch.tensor(list(metrics.values()), dtype=torch.float64)
    trainer.callback_metrics.update(zip(metrics, values, strict=True))
    for logger in trainer.loggers:
        logger.log_metrics(dict(metrics), step=trainer.current_epoch)
