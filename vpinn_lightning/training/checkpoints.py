"""What a checkpoint holds, and writing it so that it is whole or absent if the process dies."""

import io
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import nn

from vpinn_lightning.config import Config
from vpinn_lightning.config.loader import (
    earlier_meshings,
    with_float32_geometry,
    without_curves,
    without_cutting,
    without_junctions,
    without_waves,
)
from vpinn_lightning.errors import InputError
from vpinn_lightning.io.files import FORMAT, atomic, check_format
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.model import Model
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.training.callbacks.early_stopping import Stopping
from vpinn_lightning.training.datamodule import MeshDataModule
from vpinn_lightning.training.stop_reasons import StopReason

INTERVAL = 0.5
"""At least this many seconds pass between saves, so that saving never outweighs quick epochs."""


def add_config(checkpoint: dict[str, Any], config: Config, model: Model) -> None:
    """Add the format version and the config to a module's checkpoint.

    The hyperparameters that a subclass saved stay. Our own objects among them become plain values
    and its network is left out, so that loading the checkpoint need not run code.
    """
    key = LightningModule.CHECKPOINT_HYPER_PARAMS_KEY
    saved = {
        name: _plain(value)
        for name, value in checkpoint.get(key, {}).items()
        if not (isinstance(value, nn.Module) and value is model.network)
    }
    checkpoint[key] = saved | {"config": config.plain()}
    checkpoint["format"] = FORMAT
    checkpoint["refuses_waves"] = config.model.waves == 0
    checkpoint["refuses_junctions"] = config.model.singular_functions is not True
    checkpoint["refuses_cutting"] = config.problem.cut_mesh is False
    checkpoint["refuses_curves"] = config.problem.curves is False
    checkpoint["has_float32_geometry"] = config.problem.cut_mesh == "float32"


def _plain(value: Any) -> Any:
    if isinstance(value, MeshDataModule):
        value = value.config
    if isinstance(value, Config):
        return value.plain()
    return str(value) if isinstance(value, Path) else value


def config_to_continue(
    checkpoint: dict[str, Any], config: Config, model: Model, *, is_cut: bool, mesh: Mesh
) -> Config:
    """Return the config with which a checkpoint goes on as it began, or refuse the checkpoint.

    Work that began without waves, as all did in format 1, stays without them, and so keeps its test
    functions. So does work without the singular functions of junctions, as all was before format 3.
    If the config's mesh `is_cut` and the checkpoint's was not allowed to be, it stays uncut. One
    from when all coordinates counted as float32 keeps that, if it gives another `mesh`. Work that
    began on straight cells stays on them.
    """
    check_format(checkpoint.get("format"), "The checkpoint")
    of_ours = {"model.network.layers.0", "model.network.table"}
    if model.has_perceptron and not of_ours & checkpoint["state_dict"].keys():
        raise InputError(
            "The checkpoint holds the weights of a network of your own, but not its code. Build "
            "that network and pass it, as in VPINN.load_from_checkpoint(path, network=network)."
        )
    if mesh.curving is not None and checkpoint.get("refuses_curves", True):
        config = without_curves(config)
    if is_cut and checkpoint.get("refuses_cutting", True):
        config = without_cutting(config)
    elif checkpoint.get("has_float32_geometry", True) and (
        earlier := with_float32_geometry(config)
    ) in earlier_meshings(config):
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            points = build_problem(earlier.problem, earlier.outputs).mesh.points
            config = config if np.array_equal(points, mesh.points) else earlier
    config = without_junctions(config) if checkpoint.get("refuses_junctions", True) else config
    return without_waves(config) if checkpoint.get("refuses_waves", True) else config


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Return a checkpoint's contents. Only tensors and plain values load, so it can run no code."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint.get("format")
    except Exception:
        raise InputError(
            f"{path} is damaged, or is no checkpoint. Delete it to start afresh."
        ) from None
    check_format(version, path)
    return checkpoint


class AtomicIO(TorchCheckpointIO):
    """Makes a Trainer write its checkpoints atomically, and read them with `read_checkpoint`."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        """Write to a temporary file, which then replaces the old checkpoint."""
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with atomic(Path(path)) as temporary:
            temporary.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Read a checkpoint, or refuse a damaged one."""
        return read_checkpoint(Path(path))


class LastCheckpoint(Checkpoint):
    """Saves the state after an epoch, unless that epoch diverged. Lightning runs it last."""

    def __init__(self, path: Path, stopping: Stopping) -> None:
        self.path, self.stopping = path, stopping
        self._saved_at = -float("inf")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save if this is the last epoch, or if enough time has passed."""
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        is_due = is_last or time.monotonic() - self._saved_at >= INTERVAL
        if is_due and self.stopping.reason != StopReason.DIVERGED:
            trainer.save_checkpoint(self.path, weights_only=False)
            self._saved_at = time.monotonic()
