"""A tracked run, as Lightning sees it."""

import math
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from vpinn_lightning.tracking.run import TrackedRun

IN_DECADES = {"loss": "log10/loss", "eta/total": "log10/eta", "error/h1": "log10/error_h1"}
"""The UI's charts are linear until each is set up, and would show only the first epochs."""


class RunLogger(Logger):
    """Logs to `run`, and leaves finishing it to its owner: the work outlasts `Trainer.fit`."""

    def __init__(self, run: TrackedRun) -> None:
        super().__init__()
        self.run = run

    @property
    def name(self) -> str:
        return "vpinn"

    @property
    def version(self) -> str:
        return self.run.id or "untracked"

    @rank_zero_only
    def log_hyperparams(
        self, params: Mapping[str, Any] | Namespace, *args: Any, **kwargs: Any
    ) -> None:
        self.run.log_params(vars(params) if isinstance(params, Namespace) else params)

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        positive = [key for key in IN_DECADES if metrics.get(key, 0) > 0]
        decades = {IN_DECADES[key]: math.log10(metrics[key]) for key in positive}
        self.run.log_metrics({**metrics, **decades}, step or 0)
