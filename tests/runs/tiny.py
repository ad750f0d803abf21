"""A problem that trains in a moment, and ways to break into its training."""

import numpy as np
from lightning.pytorch import Callback

import vpinn_lightning as vp

POINTS = np.linspace(0, 1, 23)[:, None]
CONTENT = {
    "problem": {"mesh": {"shape": "interval", "cells": 6}, "exact": "sin(4*x) + x"},
    "model": {"width": 6, "depth": 1},
    "discretization": {"test_degree": 2, "refine": 0},
    "training": {"max_epochs": 4, "steps_per_epoch": 2},
    "search": {"width": [3, 9], "depth": [1, 2]},
}


def tiny(**sections):
    """As in tiny(training={"seed": 1})."""
    overrides = {
        f"{section}.{key}": value
        for section, keys in sections.items()
        for key, value in keys.items()
    }
    return vp.load_config(CONTENT, overrides)


class During(Callback):
    """Calls `action` with the module as an epoch starts."""

    def __init__(self, epoch, action):
        self.epoch, self.action = epoch, action

    def on_train_epoch_start(self, trainer, pl_module):
        if trainer.current_epoch == self.epoch:
            self.action(pl_module)


def interrupt(*args, **kwargs):
    raise KeyboardInterrupt


def history(client, run_id, key):
    return sorted((metric.step, metric.value) for metric in client.get_metric_history(run_id, key))


def all_runs(client):
    return client.search_runs(
        [experiment.experiment_id for experiment in client.search_experiments()]
    )
