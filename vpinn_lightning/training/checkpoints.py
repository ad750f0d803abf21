"""Checkpoints that are whole or absent, whenever the process dies."""

import io
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from vpinn_lightning.errors import InputError
from vpinn_lightning.files import atomic, check_format

INTERVAL = 0.5
"""Seconds. Epochs that are quicker than this are not all saved."""


class AtomicIO(TorchCheckpointIO):
    """Loading takes tensors and plain values only, so a checkpoint can run no code."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with atomic(Path(path)) as temporary:
            temporary.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint.get("format")
    except Exception:
        raise InputError(
            f"{path} is damaged, or is no checkpoint. Delete it to start afresh."
        ) from None
    check_format(version, path)
    return checkpoint


class LastCheckpoint(Checkpoint):
    """Saves the state after an epoch, unless that epoch diverged. Lightning runs it last."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._saved_at = -float("inf")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        is_due = is_last or time.monotonic() - self._saved_at >= INTERVAL
        reasons = [getattr(it, "reason", None) for it in trainer.callbacks]  # type: ignore[attr-defined]
        if is_due and "diverged" not in reasons:
            trainer.save_checkpoint(self.path, weights_only=False)
            self._saved_at = time.monotonic()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["metrics"] = pl_module.metrics

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]
    ) -> None:
        """The last epoch's metrics decide which state is kept, even if no epoch is left to run."""
        pl_module.metrics = checkpoint["metrics"]
