"""Solve, estimate, mark, refine; and grow the network when it is the limit, not the mesh.

The dual loss measures the part of the error that the tests see, and the certificate all of it. If
most of the error is unseen, the mesh is the limit. If it is seen and training no longer lowers it,
the network is.
"""

import copy
import sys
import time
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any

import torch

from vpinn_lightning.arrays import Array
from vpinn_lightning.config import Config, ConfigSource, load_config
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.discretization import count_parameters, discretize
from vpinn_lightning.files import write_json
from vpinn_lightning.mesh.refine import Refinement, bisect, mark_bulk
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.reporting.plots import plot_levels, plot_meshes
from vpinn_lightning.studies.fitting import computing, fit
from vpinn_lightning.studies.folder import Folder, Out, claim
from vpinn_lightning.studies.identity import identify
from vpinn_lightning.studies.report import Report, publish, write_config
from vpinn_lightning.studies.solve import start_run, warn_of_shortfall
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.training.data import MeshDataModule
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.stopping import REMEDIES
from vpinn_lightning.trial.growth import widened
from vpinn_lightning.trial.residual import Residual
from vpinn_lightning.trial.solution import Solution
from vpinn_lightning.trial.storage import save_solution

DEFAULT_TOLERANCE = 1e-3
LEVEL_EPOCHS = 4
SEEN = 0.7
"""Below this ratio of the dual residual to the bound, half the squared error is unseen."""
STUCK = 0.7
"""A level that leaves the residual above this fraction of what it was has stalled."""
GROWTH = 1.4
CORRECT_ONLY = "refine for the correction"
ADVICE = {
    "tolerance": REMEDIES["tolerance"],
    "diverged": REMEDIES["diverged"],
    "max_levels": "Raise adapt.max_levels to go further.",
    "max_cells": "Raise adapt.max_cells to go further.",
    "max_seconds": "Raise adapt.max_seconds to go further, or set model.correction.",
    "max_parameters": "The network is the limit. Set model.correction, or allow it more weights.",
}


def adapt(
    config: ConfigSource, out: Out = None, *, overwrite: bool = False, progress: bool = False
) -> Solution:
    """Until the relative bound is below training.tolerance (or 1e-3), or a budget is spent."""
    config = load_config(config)
    config = load_config(
        config, {"training.tolerance": config.training.tolerance or DEFAULT_TOLERANCE}
    )
    if config.model.trial == "interpolated":
        raise InputError("model.trial: `vpinn adapt` needs the blended or the distance space.")
    with computing(config.training):
        started = time.perf_counter()
        module = VPINN(config)
        setting_up = time.perf_counter() - started
        identity = identify(config, module.trial.discretization.coarse, "adapt")
        with (
            claim(out, "adapt", config.tracking.name, identity, overwrite=overwrite) as folder,
            start_run(config, folder, "adapt", name=f"{config.tracking.name} adapt") as run,
        ):
            write_config(config, folder)
            run.log_params(config.plain())
            solution = _Loop(
                config, folder, run, time.perf_counter() - setting_up, progress
            ).run_from(module)
    warn_of_shortfall(solution)
    return solution


@dataclass
class _Loop:
    config: Config
    folder: Folder
    run: TrackedRun
    started: float
    progress: bool
    levels: list[dict[str, Any]] = field(default_factory=list)
    meshes: list[Mesh] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def run_from(self, module: VPINN) -> Solution:
        best, trains = None, True
        while True:
            before, first = self.seconds, _seen(module)
            report = self._level(module, trains)
            if best is None or _merit(report) <= _merit(best):
                best = report
                save_solution(best.solution, self.folder.path / "solution.npz")
            action = self._stop_reason(report, self.seconds - before) or self._action(report, first)
            refinement = self._refinement(report) if action.startswith("refine") else None
            if refinement is not None and len(refinement.mesh) > self.config.adapt.max_cells:
                action = "max_cells"
            self._record(report, action)
            if action in ADVICE:
                return self._conclude(best, action)
            trains = action != CORRECT_ONLY
            module = self._next(report, refinement, grow=action == "grow")

    def _level(self, module: VPINN, trains: bool) -> Report:
        config, number = self.config, len(self.levels)
        budget = {
            "training.max_epochs": min(LEVEL_EPOCHS, config.training.max_epochs) * trains,
            "training.max_seconds": max(self._limit - self.seconds, 1e-3),
            "training.tolerance": None,
            "training.coarse_start": config.training.coarse_start and number == 0,
        }
        module.config = load_config(module.config, budget)
        tags = {
            "vpinn.command": "level",
            "vpinn.problem": config.tracking.name,
            "vpinn.level": str(number),
        }
        with TrackedRun.start(
            experiment=config.tracking.experiment,
            name=f"level {number}",
            tags=tags,
            parent=self.run.id,
        ) as run:
            done = fit(module, run, self.folder.path / "checkpoint.ckpt")
            report = Report(module, done, with_network_bound=False)
            report.log(run, len(report.fit.history))
        self.history += report.fit.history
        return report

    @property
    def _limit(self) -> float:
        return self.config.training.max_seconds or self.config.adapt.max_seconds

    def _stop_reason(self, report: Report, cost: float) -> str | None:
        if report.certificate.relative <= (self.config.training.tolerance or 0):
            return "tolerance"
        if report.fit.reason == "diverged":
            return "diverged"
        if len(self.levels) + 1 >= self.config.adapt.max_levels:
            return "max_levels"
        return "max_seconds" if self.seconds + cost > self._limit else None

    def _action(self, report: Report, seen_before: float) -> str:
        config, certificate = report.module.config, report.certificate
        if config.model.correction:
            # Once the network gains little, the correction does the rest.
            etas = [epoch["eta/total"] for epoch in report.fit.history]
            return "refine" if etas and etas[-1] < STUCK * etas[0] else CORRECT_ONLY
        seen = _seen(report.module)
        is_seen = seen > SEEN * certificate.upper
        if certificate.reason is not None:  # eta_loss then has to stand for the error that is seen
            is_seen = report.estimate.loss > SEEN * report.estimate.res + report.estimate.rhs
        if not is_seen:
            return "refine"
        if seen < STUCK * seen_before:
            return "train"
        wider = count_parameters(_wider(config), report.problem.mesh.dim)
        return "grow" if wider <= config.adapt.max_parameters else "max_parameters"

    def _refinement(self, report: Report) -> Refinement:
        mesh = report.problem.mesh
        marked = mark_bulk(_indicators(report), self.config.adapt.bulk)
        return bisect(mesh, marked, times=min(mesh.dim, 2))

    def _next(self, report: Report, refinement: Refinement | None, *, grow: bool) -> VPINN:
        """The next level's module, with this one's weights."""
        previous, it = report.module, report.discretization
        config, model = previous.config, copy.deepcopy(previous.model)
        if grow:
            config, seed = _wider(config), config.training.seed + len(self.levels)
            anchors = previous.trial.anchors(model, seed, _indicators(report) ** 2)
            model = widened(model, config.model.width, anchors, seed)
        if refinement is not None:
            it = it.refined(refinement)
            if config.model.correction:  # the mesh is then the correction's, and may be large
                it = discretize(load_config(config, {"discretization.refine": 0}), it.problem)
        module = VPINN(MeshDataModule(config, it))
        module.trial.inherit(previous.trial, refinement.parent_cells if refinement else slice(None))
        module.model = model
        return module

    def _record(self, report: Report, action: str) -> None:
        numbers, number = report.numbers(), len(self.levels)
        level: dict[str, Any] = {
            "level": number,
            "cells": len(report.problem.mesh),
            "seconds": self.seconds,
            "action": action,
        }
        level |= {"width": report.module.config.model.width, "eta": report.estimate.total}
        level |= {key: numbers[key] for key in ("parameters", "epochs", "loss", "bound", "error")}
        self.levels.append(level)
        self.meshes.append(report.problem.mesh)
        write_json(self.folder.path / "adapt.json", {"run_id": self.run.id, "levels": self.levels})
        relative = report.certificate.relative
        metrics = {key: level[key] for key in ("cells", "seconds", "parameters", "eta")} | {
            "bound": relative
        }
        self.run.log_metrics({f"level/{key}": value for key, value in metrics.items()}, number)
        if self.progress:
            print(
                f"level {number}: {level['cells']:,} cells, {level['parameters']:,} weights, "
                f"relative bound {relative:.2e}, {self.seconds:.0f} s; next: {action}",
                file=sys.stderr,
            )

    def _conclude(self, best: Report, reason: str) -> Solution:
        config, path = self.config, self.folder.path
        best.with_network_bound = True
        best.fit = replace(best.fit, history=self.history, seconds=self.seconds)
        tolerance = config.training.tolerance or DEFAULT_TOLERANCE
        best.module.config = load_config(best.module.config, {"training.tolerance": tolerance})
        plot_levels(path / "adapt.png", config.tracking.name, self.levels, tolerance)
        shown = sorted({0, len(self.meshes) // 2, len(self.meshes) - 1})
        plot_meshes(
            path / "meshes.png",
            config.tracking.name,
            {level: self.meshes[level] for level in shown},
        )
        return publish(best, self.folder, self.run, reason, ADVICE[reason])


def _wider(config: Config) -> Config:
    return load_config(config, {"model.width": ceil(GROWTH * config.model.width)})


def _indicators(report: Report) -> Array:
    return report.certificate.cells if report.certificate.reason is None else report.estimate.cells


def _merit(report: Report) -> tuple[float, float]:
    return report.certificate.upper, report.estimate.total


@torch.no_grad()
def _seen(module: VPINN) -> float:
    """The root of the dual loss, whichever loss is trained on."""
    dual = module.config.training.loss == "dual"
    return float(
        (module.residual if dual else Residual(module.trial, module.model, "dual"))().norm()
    )
