"""What a fit needs of its Trainer and of the process."""

import warnings
from contextlib import ExitStack

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy

from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.errors import InputError

FLOAT64_PRECISIONS = ("32-true", "64-true", "bf16-mixed")
"""These settings leave a float64 module and its gradients as they are."""
DEFAULT_LOGGING_INTERVAL = 50
"""This is Lightning's default for `log_every_n_steps`."""


def check_trainer(trainer: Trainer) -> None:
    """Refuse a Trainer that would narrow or shard the weights, or whose device has no float64."""
    if trainer.precision not in FLOAT64_PRECISIONS:
        raise InputError(
            f"A VPINN trains in float64, and precision={trainer.precision!r} does not allow "
            "that. Leave the Trainer's precision at its default, or give '64-true'."
        )
    if trainer.world_size > 1 and not isinstance(trainer.strategy, DDPStrategy):
        raise InputError("A VPINN shares its cells among devices only with strategy='ddp'. Use it.")
    device = trainer.strategy.root_device
    if not _has_float64(device):
        raise InputError(
            f"A VPINN trains in float64, which the device {device.type!r} does not have. "
            "Give the Trainer accelerator='cpu' or 'cuda'."
        )


def _has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "mps"):
        return device.type != "mps"
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).dtype == torch.float64
    except (RuntimeError, TypeError):
        return False


class FitEnvironment(Callback):
    """Leaves the cores to torch for the length of a fit, and mutes one warning that does not apply.

    Lightning warns that one batch an epoch is fewer than `log_every_n_steps`, so that nothing will
    be logged. Our metrics are those of an epoch, and are logged whatever that setting is. The
    warning stays for a subclass with its own `training_step`, if the setting is at its default.
    """

    def __init__(self, *, may_log_by_steps: bool = False) -> None:
        self.may_log_by_steps = may_log_by_steps
        self._changes = ExitStack()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Limit NumPy's threads, and mute the warning."""
        self._changes.enter_context(single_threaded_blas())
        self._changes.enter_context(warnings.catch_warnings())
        if not (self.may_log_by_steps and trainer.log_every_n_steps == DEFAULT_LOGGING_INTERVAL):  # type: ignore[attr-defined]
            warnings.filterwarnings("ignore", r"The number of training batches \(1\) is smaller")

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Put both back."""
        self._changes.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Put both back after a failure too."""
        self._changes.close()
