"""What a solve has done so far."""

from typing import Any

import torch
from lightning.pytorch import Callback

from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.mesh.curves.curving import Curving
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.topology import Mesh


class History(Callback):
    """The rounds and the levels that are finished. As a callback, it joins every checkpoint.

    A checkpoint then holds the level in training with all that came before it. One from an earlier
    release has only some of these attributes.
    """

    state_key = "Story"
    """Stored checkpoints have it under this key."""

    _latest_mesh: Mesh | None = None

    def __init__(self) -> None:
        self.design: list[dict[str, Any]] = []
        """The rounds by which the model was chosen."""
        self.inputs: list[dict[str, Any]] = []
        """The landmarks from which the network's inputs were derived."""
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
        self.earlier_levels, self.earlier_epochs, self.earlier_gain = 0, 0, 1.0
        """How many levels and epochs the finished windows of time had, and their best gain."""

    @property
    def own_levels(self) -> list[dict[str, Any]]:
        """The finished levels of the present window of time. A steady problem has just one."""
        return self.levels[self.earlier_levels :]

    @property
    def own_epochs(self) -> int:
        """The number of their epochs."""
        return len(self.history) - self.earlier_epochs

    def begin_window(self) -> None:
        """Leave the levels so far behind, as those of finished windows."""
        self.earlier_levels, self.earlier_epochs = len(self.levels), len(self.history)
        self.earlier_gain, self.best = self.best_gain, None

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed solve needs. Lightning puts attributes of its own on a callback."""
        return {name: getattr(self, name) for name in vars(History())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take it from a checkpoint."""
        vars(self).update(state_dict)

    def add_level(self, report: Report, action: str, seconds: float) -> None:
        """Record a measured level, the action that follows it, and the time so far."""
        numbers, mesh = report.numbers(), report.problem.mesh
        level = {
            "level": len(self.levels),
            "cells": len(mesh),
            "seconds": seconds,
            "action": str(action),
            "width": report.config.model.width if report.module.model.has_perceptron else None,
            "eta": report.assessment.eta.total,
            "corrected": report.is_corrected,
            **{key: numbers[key] for key in ("parameters", "loss", "bound", "error")},
            "epochs": 0 if report.is_corrected else numbers["epochs"],
            **report.measure.entry(report.assessment),
        }
        self.meshes[len(self.levels)] = torch.tensor(mesh.flat_points), torch.tensor(mesh.cells)
        self.levels, self._latest_mesh = [*self.levels, _plain(level)], mesh

    def mesh(self, level: int) -> Mesh:
        """Return the mesh of a level. All levels have the curves of the latest."""
        points, cells = self.meshes[level]
        flat, latest = Mesh(points.numpy(), cells.numpy()), self._latest_mesh
        if latest is None or latest.curving is None:
            return flat
        roots = latest.curving.roots[Locator(latest.flat)(flat.centroids)]
        curving = Curving(latest.curving.map, roots, flat.points)
        return Mesh(curving.true_points(flat.cells), flat.cells, curving=curving)


def _plain(value: Any) -> Any:
    """Return a value with NumPy's floats as Python's, which alone a checkpoint can load."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return float(value) if isinstance(value, float) else value
