"""A tracked run, as Lightning sees it."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from vpinn_lightning.tracking.run import TrackedRun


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
        self.run.log_metrics(metrics, step or 0)
