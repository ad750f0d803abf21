"""What a solve has done so far, as the checkpoint, the progress line and MLflow are told of it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback

from vpinn_lightning.adaptivity.plans import Budget
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.io.files import write_json
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.reporting.plots import plot_levels, plot_meshes
from vpinn_lightning.reporting.progress import ProgressLine
from vpinn_lightning.runs.job import OpenJob
from vpinn_lightning.tracking.background import open_run
from vpinn_lightning.tracking.run import TrackedRun

_STORED = (
    "design",
    "levels",
    "history",
    "training_gain",
    "seen_before",
    "solution_norm",
    "best",
    "best_gain",
    "meshes",
)
"""A checkpoint has these attributes of a story. One from an earlier release has only some."""


class Story(Callback):
    """The rounds and the levels that are finished. As a callback, it joins every checkpoint.

    A checkpoint then holds the level in training with all that came before it.
    """

    def __init__(self, job: OpenJob, budget: Budget, line: ProgressLine) -> None:
        self.job, self.budget, self.line = job, budget, line
        self.design: list[dict[str, Any]] = []
        """The rounds by which the model was chosen."""
        self.levels: list[dict[str, Any]] = []
        self.history: list[dict[str, float]] = []
        """The metrics of those levels' epochs."""
        self.training_gain = 1.0
        """The factor by which they lowered the residual beyond their linear solves."""
        self.seen_before = 0.0
        """The root of the dual loss with which the level in training began."""
        self.solution_norm: float | None = None
        """The latest estimate of the solution's energy norm, by which a bound is predicted."""
        self.best: dict[str, Any] | None = None
        """The best of the finished levels, with its `state` and its `fit`."""
        self.best_gain = 1.0
        """What training had gained beyond the linear solves, at that level."""
        self.meshes: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}
        """The points and the cells of the finished levels, by their numbers."""
        self._corrections = 0

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs."""
        return {name: getattr(self, name) for name in _STORED}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take it from a checkpoint."""
        vars(self).update(state_dict)

    def add_design_round(self, found: dict[str, Any]) -> None:
        """Record a round of the choice of a model."""
        self.design.append(found)
        metrics = {f"design/{key}": found[key] for key in ("cells", "local_neurons", "estimate")}
        self.job.run.log_metrics(metrics, len(self.design) - 1)
        self.line.show("choosing", f"{found['cells']:,} cells  error about {found['estimate']:.1e}")

    def add_correction_round(self, cells: int, estimate: float) -> None:
        """Record a round of the correction."""
        metrics = {"correction/cells": cells, "correction/estimate": estimate}
        self.job.run.log_metrics(metrics, self._corrections)
        self._corrections += 1
        self.line.show("correcting", f"{cells:,} cells  error about {estimate:.1e}")

    @contextmanager
    def child_runs(self) -> Iterator[list[TrackedRun]]:
        """Yield the next level's own run, in a list. Only `adapt` gives its levels one."""
        if self.budget.command != "adapt":
            yield []
            return
        tracking, number = self.budget.config.tracking, str(len(self.levels))
        tags = {"vpinn.command": "level", "vpinn.problem": tracking.name, "vpinn.level": number}
        with open_run(
            experiment=tracking.named_experiment,
            name=f"level {number}",
            tags=tags,
            parent=self.job.run.id,
        ) as run:
            yield [run]

    def add_level(self, report: Report, action: str) -> None:
        """Record a certified level, and the action that follows it."""
        numbers, number = report.numbers(), len(self.levels)
        level: dict[str, Any] = {
            "level": number,
            "cells": len(report.problem.mesh),
            "seconds": self.budget.clock.seconds,
            "action": action,
            "width": report.module.config.model.width,
            "eta": report.estimate.total,
            "corrected": report.is_corrected,
        }
        level |= {key: numbers[key] for key in ("parameters", "epochs", "loss", "bound", "error")}
        if report.has_output_tolerance:
            level["excess"] = min(report.shortfall.excess, sys.float_info.max)
        if report.steering_estimate is not None:
            level["estimate"] = numbers["estimate"]
        if report.is_corrected:
            level["epochs"] = 0
        self.levels = [*self.levels, _plain(level)]
        mesh = report.problem.mesh
        self.meshes[number] = torch.tensor(mesh.points), torch.tensor(mesh.cells)
        measure, relative = "bound", report.certificate.relative
        if "estimate" in level:
            measure, relative = "estimate", report.relative_error
        if self._is_told:
            content = {"run_id": self.job.run.id, "levels": self.levels}
            write_json(self.job.folder.draft / "adapt.json", content)
        if self.budget.has_tolerance:
            metrics = {
                f"level/{key}": level[key] for key in ("cells", "seconds", "parameters", "eta")
            }
            self.job.run.log_metrics(metrics | {f"level/{measure}": relative}, number)
        if self._is_told:
            self.line.show(f"level {number}", f"{level['cells']:,} cells  {measure} {relative:.1e}")
        else:
            self.line.show_training()

    def plot(self) -> None:
        """Plot the bound by level, and the meshes of up to three levels."""
        if self._is_told:
            path, title = self.job.folder.draft, self.budget.config.tracking.name
            plot_levels(path / "adapt.png", title, self.levels, self.budget.tolerance)
            numbers = sorted(self.meshes)
            shown = sorted({numbers[0], numbers[len(numbers) // 2], numbers[-1]})
            plot_meshes(path / "meshes.png", title, {level: self._mesh(level) for level in shown})

    def _mesh(self, level: int) -> Mesh:
        points, cells = self.meshes[level]
        return Mesh(points.numpy(), cells.numpy())

    @property
    def _is_told(self) -> bool:
        """Whether the folder gets the levels' own files. A solve of one level does without."""
        has_levels = self.budget.has_tolerance and len(self.levels) > 1
        return self.budget.command == "adapt" or has_levels


def _plain(value: Any) -> Any:
    """Return a value with NumPy's floats as Python's, which alone a checkpoint can load."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return float(value) if isinstance(value, float) else value
