"""Keeping the Trainers of several ranks in step."""

from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint

from vpinn_lightning.errors import InputError


class Agreement(Checkpoint):
    """Makes all ranks stop at one epoch as soon as any asks to, and end with rank 0's weights.

    It saves nothing. It is a `Checkpoint` because Lightning runs those after the module and all
    other callbacks, so that it sees what they have decided.
    """

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Stop together if a resumed training has had its last epoch."""
        _stop_together(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Stop together if a callback has asked to before the first epoch."""
        _stop_together(trainer)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Stop together if a callback has asked to as this epoch begins."""
        _stop_together(trainer)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, *_: Any) -> None:
        """Refuse ranks that have different problems, whose shares could not be added up."""
        pl_module.use_batch(batch)
        fingerprint = pl_module.formulation.fingerprint
        differs = trainer.strategy.broadcast(fingerprint) != fingerprint
        if trainer.strategy.reduce_boolean_decision(differs, all=False):
            raise InputError(
                "The ranks have different problems or meshes. Give each the whole of the same "
                "one, and the VPINN shares out its cells."
            )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Stop together if any rank has found a reason to."""
        _stop_together(trainer)

    @torch.no_grad()
    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Take the weights that rank 0 has kept as the best."""
        for weights in pl_module.model.parameters():
            weights.copy_(trainer.strategy.broadcast(weights.detach().cpu()))


def _stop_together(trainer: Trainer) -> None:
    trainer.should_stop = trainer.strategy.reduce_boolean_decision(trainer.should_stop, all=False)
