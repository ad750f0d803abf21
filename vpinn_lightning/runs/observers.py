"""The observers that give the steps of a solve to MLflow, to its folder and to the terminal."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar

from lightning.pytorch.loggers import Logger

from vpinn_lightning.adaptivity.history import History
from vpinn_lightning.adaptivity.observer import Observer
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.config.schema import Config
from vpinn_lightning.io.files import write_json
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.solution_file import save_solution
from vpinn_lightning.reporting.plots import plot_levels, plot_meshes
from vpinn_lightning.reporting.progress import ProgressLine
from vpinn_lightning.runs.folder import Folder
from vpinn_lightning.runs.result_files import log_numbers
from vpinn_lightning.tracking.background import open_run
from vpinn_lightning.tracking.fluent import without_autologging
from vpinn_lightning.tracking.logger import RunLogger
from vpinn_lightning.tracking.run import TrackedRun


@dataclass
class RunObserver(Observer):
    """Logs a solve to an MLflow run."""

    run: TrackedRun
    _corrections: int = field(default=0, init=False)

    def on_selection_round(self, number: int, found: Mapping[str, Any]) -> None:
        keys = "cells", "local_neurons", "estimate"
        self.run.log_metrics({f"design/{key}": found[key] for key in keys}, number)

    @contextmanager
    def level(self, history: History) -> Iterator[Sequence[Logger]]:
        with without_autologging():
            yield [RunLogger(self.run, len(history.history))]

    def on_level_recorded(self, history: History, report: Report) -> None:
        level, keys = history.levels[-1], ("cells", "seconds", "parameters", "eta")
        metrics = {f"level/{key}": level[key] for key in keys}
        metrics[f"level/{report.measure.name}"] = _relative_error(report)
        self.run.log_metrics(metrics, level["level"])

    def on_correction_round(self, cells: int, estimate: float) -> None:
        self.run.log_metrics(
            {"correction/cells": cells, "correction/estimate": estimate}, self._corrections
        )
        self._corrections += 1


@dataclass
class SolveObserver(RunObserver):
    """Also shows the progress of `solve`, and writes its levels once there are several."""

    config: Config
    folder: Folder
    line: ProgressLine

    fewest_levels: ClassVar[int] = 2

    def on_selection_round(self, number: int, found: Mapping[str, Any]) -> None:
        super().on_selection_round(number, found)
        self.line.show("choosing", f"{found['cells']:,} cells  error about {found['estimate']:.1e}")

    def on_measuring(self, cells: int | None) -> None:
        self.line.show("certifying", f"{cells:,} cells" if cells else "")

    def on_level_recorded(self, history: History, report: Report) -> None:
        super().on_level_recorded(history, report)
        if len(history.levels) >= self.fewest_levels:
            write_json(
                self.folder.draft / "adapt.json", {"run_id": self.run.id, "levels": history.levels}
            )
            level = history.levels[-1]
            error = f"{report.measure.name} {_relative_error(report):.1e}"
            self.line.show(f"level {level['level']}", f"{level['cells']:,} cells  {error}")

    def on_going_on(self, best: Solution) -> None:
        save_solution(best, self.folder.draft / "solution.npz")

    def on_correction_round(self, cells: int, estimate: float) -> None:
        super().on_correction_round(cells, estimate)
        self.line.show("correcting", f"{cells:,} cells  error about {estimate:.1e}")

    def conclude(self, history: History) -> None:
        """Plot the levels and up to three of their meshes, or show the only training again."""
        if len(history.levels) < self.fewest_levels:
            self.line.show_training()
            return
        path, title = self.folder.draft, self.config.tracking.name
        plot_levels(path / "adapt.png", title, history.levels, self.config.training.tolerance)
        numbers = sorted(history.meshes)
        shown = sorted({numbers[0], numbers[len(numbers) // 2], numbers[-1]})
        plot_meshes(path / "meshes.png", title, {level: history.mesh(level) for level in shown})


class AdaptObserver(SolveObserver):
    """Writes every level of `adapt`, and gives each a child run."""

    fewest_levels = 1

    @contextmanager
    def level(self, history: History) -> Iterator[Sequence[Logger]]:
        tracking, number = self.config.tracking, str(len(history.levels))
        tags = {"vpinn.command": "level", "vpinn.problem": tracking.name, "vpinn.level": number}
        self._child = open_run(
            experiment=tracking.named_experiment,
            name=f"level {number}",
            tags=tags,
            parent=self.run.id,
        )
        with self._child, super().level(history) as loggers:
            yield [*loggers, RunLogger(self._child)]

    def on_measured(self, report: Report) -> None:
        log_numbers(
            self._child, report.numbers(), 0 if report.is_corrected else len(report.fit.history)
        )


def _relative_error(report: Report) -> float:
    return report.reading.relative if report.reading else math.inf
