"""This module presents a tracked run to Lightning as a logger."""

import math
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from lightning.pytorch.loggers import Logger

from vpinn_lightning.tracking.run import TrackedRun

LOG10_KEYS = {"loss": "log10/loss", "eta/total": "log10/eta", "error/h1": "log10/error_h1"}
"""The base-10 logarithm of each of these metrics is logged too, under the key given here.

The UI's charts are linear until each is set up, and would otherwise show only the first epochs.
"""


class RunLogger(Logger):
    """This Lightning logger forwards parameters and metrics to `run`.

    It leaves finishing the run to the run's owner, because the work outlasts `Trainer.fit`.
    """

    def __init__(self, run: TrackedRun, first_step: int = 0) -> None:
        super().__init__()
        self.run, self.first_step = run, first_step

    @property
    def name(self) -> str:
        """Return the name by which Lightning knows this logger."""
        return "vpinn"

    @property
    def version(self) -> str:
        """Return the run's id, or "untracked" if no run could be made."""
        return self.run.id or "untracked"

    def log_hyperparams(
        self, params: Mapping[str, Any] | Namespace, *args: Any, **kwargs: Any
    ) -> None:
        """Log `params` as the run's parameters, and ignore any other arguments."""
        self.run.log_params(vars(params) if isinstance(params, Namespace) else params)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Log `metrics` at `step`, with the logarithms of the positive ones in `LOG10_KEYS`."""
        positive = [key for key in LOG10_KEYS if metrics.get(key, 0) > 0]
        logarithms = {LOG10_KEYS[key]: math.log10(metrics[key]) for key in positive}
        self.run.log_metrics({**metrics, **logarithms}, self.first_step + (step or 0))
