"""A quiet Trainer."""

import numpy as np
from lightning.pytorch import Trainer

from vpinn_lightning.training.callbacks.early_stopping import Stopping

POINTS = np.random.default_rng(0).random((20, 2))


def fit(module, epochs, *callbacks, data=None, resume=None, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(
        max_epochs=epochs, callbacks=list(callbacks), enable_model_summary=False, **quiet | options
    )
    trainer.fit(module, data, ckpt_path=resume)
    return trainer


def stopping(trainer):
    return next(callback for callback in trainer.callbacks if isinstance(callback, Stopping))
