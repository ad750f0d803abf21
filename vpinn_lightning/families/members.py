"""The training of one member of a family, in an MLflow run of its own.

It chooses a model as a solve does, and trains it until its estimated error is a part of the
family's tolerance. It is not certified here, since the family's own bound will judge it.
"""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vpinn_lightning.adaptivity.attribution import describe_work
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.model_selection import Design, is_left_to_design
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.clock import Clock
from vpinn_lightning.config import Config, load_config
from vpinn_lightning.errors import VpinnWarning
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.solution_file import load_solution, save_solution
from vpinn_lightning.policies import ADAPTIVITY
from vpinn_lightning.problem.family.parametric import ParametricProblem
from vpinn_lightning.tracking.logger import RunLogger
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.training.callbacks.early_stopping import Stopping
from vpinn_lightning.training.callbacks.estimate_stopping import Estimated, EstimateStopping
from vpinn_lightning.training.trainer import fit

TRAININGS_FOLDER = "trainings"


@dataclass(frozen=True)
class MemberOrder:
    """Which member to train, and how. It holds only what JSON does, as it may go to a worker."""

    number: int
    member: list[float]
    start: int | None
    """The number of the earlier training whose network it starts from."""
    aim: float
    """The estimated relative error at which it ends."""
    seconds: float
    is_brief: bool
    """Whether finite elements had to replace the latest trainings, so that effort is wasted."""


@dataclass(frozen=True)
class MemberTrainer:
    """Trains members of one family into its folder, as children of its MLflow run."""

    parametric: ParametricProblem
    folder: Path
    parent: str | None

    def __call__(self, order: MemberOrder) -> dict[str, Any]:
        """Train a member, save its solution, and return its entry in family.json."""
        member, tracking = np.array(order.member), self.parametric.config.tracking
        values, path = self.parametric.ranges.by_name(member), self._path(order.number)
        path.mkdir(parents=True, exist_ok=True)
        tags = {"vpinn.command": "member", "vpinn.problem": tracking.name}
        with TrackedRun.start(
            experiment=tracking.named_experiment,
            name=f"member {order.number}",
            tags=tags | {"vpinn.starts_from": str(order.start)},
            parent=self.parent,
        ) as run:
            clock = Clock()
            with clock.limits(soft=order.seconds):
                report = self._train(order, run, clock)
            save_solution(report.solution, path / "solution.npz")
            (path / "checkpoint.ckpt").unlink(missing_ok=True)
            work = describe_work(report, None)
            run.set_tags({"vpinn.solved_by": work["by"], "vpinn.stop_reason": report.fit.reason})
        return {
            "number": order.number,
            "member": values,
            "starts_from": order.start,
            "run_id": run.id,
            "by": work["by"],
            "epochs": len(report.fit.history),
            "seconds": clock.seconds,
        }

    def solution(self, number: int) -> Solution:
        """Return the solution of a finished training."""
        return load_solution(self._path(number) / "solution.npz")

    def _path(self, number: int) -> Path:
        return self.folder / TRAININGS_FOLDER / str(number)

    def _train(self, order: MemberOrder, run: TrackedRun, clock: Clock) -> Report:
        member = np.array(order.member)
        config = load_config(self.parametric.config_at(member), {"training.tolerance": None})
        with warnings.catch_warnings(action="ignore", category=VpinnWarning):  # given once already
            first = Level.of(config, discretize(config, self.parametric.checked_problem(member)))
        level, estimated = self._chosen(first, order, clock)
        epochs = (
            min(config.training.max_epochs, 1) if order.is_brief else config.training.max_epochs
        )
        limits = {"max_epochs": epochs, "max_seconds": order.seconds}
        stopping = Stopping(config.training.model_copy(update=limits), clock.seconds)
        is_dear = _may_be_corrected(config) and bool(level.module.model.fixed_features)
        ending = EstimateStopping(order.aim, is_dear=is_dear, latest=estimated)
        done = fit(
            level.module,
            level.data,
            stopping,
            [RunLogger(run)],
            self._path(order.number) / "checkpoint.ckpt",
            callbacks=[] if order.is_brief else [ending],
        )
        return Report(level.module, replace(done, reason=ending.reason or done.reason))

    def _chosen(
        self, first: Level, order: MemberOrder, clock: Clock
    ) -> tuple[Level, Estimated | None]:
        """Return the level to train, with the network of an earlier member, and any estimate."""
        earlier = None if order.start is None else self.solution(order.start).core
        if earlier is not None:
            _start_from(earlier.model, first.module.model)
        config = first.config
        if order.is_brief or not is_left_to_design(config):
            return first, None
        design = Design(
            order.aim, config.adapt.max_cells, _may_be_corrected(config), lambda _: None
        )
        with clock.limits(soft=ADAPTIVITY.design_share * order.seconds):
            level = design.choose(first)
        is_plain = not level.module.model.fixed_features
        if is_plain and earlier is not None and not earlier.model.fixed_features:
            _start_from(earlier.model, level.module.model)  # the design made it afresh
        return level, design.estimated


def _may_be_corrected(config: Config) -> bool:
    return config.model.correction is not False


def _start_from(earlier: Model, model: Model) -> None:
    """Give a model an earlier one's network if that has its shape. It keeps its own scaling."""
    weights, own = earlier.network.state_dict(), model.network.state_dict()
    if all(name in weights and weights[name].shape == own[name].shape for name in own):
        model.network.load_state_dict(weights)
