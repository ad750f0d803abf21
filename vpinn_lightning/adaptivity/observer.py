"""How a solve tells others of its progress. It knows nothing of what they do with that."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from lightning.pytorch.loggers import Logger

from vpinn_lightning.adaptivity.history import History
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.models.solution import Solution


class Observer:
    """Is told of each step of a solve, and does nothing. A subclass logs, shows or saves them."""

    def on_selection_round(self, number: int, found: Mapping[str, Any]) -> None:
        """Take note of a round of the choice of a model."""

    @contextmanager
    def level(self, history: History) -> Iterator[Sequence[Logger]]:
        """Enclose the training and the measuring of the next level, and yield its loggers."""
        yield []

    def on_measuring(self, cells: int | None) -> None:
        """Take note that a solution is about to be measured, with its cells if it is corrected."""

    def on_measured(self, report: Report) -> None:
        """Take note of a level's report, within that level's block."""

    def on_level_recorded(self, history: History, report: Report) -> None:
        """Take note that a level and its action have joined the history."""

    def on_going_on(self, best: Solution) -> None:
        """Take note of the best solution so far, before another level is trained."""

    def on_correction_round(self, cells: int, estimate: float) -> None:
        """Take note of a round of the correction."""
