"""The training of one member of a family, in an MLflow run of its own.

It chooses a model as a solve does, and trains it until its estimated error is a part of the
family's tolerance. It is not certified here, since the family's own bound will judge it.
"""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vpinn_lightning.adaptivity.attribution import describe_work
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.loop import Solve
from vpinn_lightning.adaptivity.model_selection import ModelSelection, Watch
from vpinn_lightning.adaptivity.plans import Plan, SingleTraining
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.adaptivity.stopping_rules import DearEpochs
from vpinn_lightning.clock import Clock
from vpinn_lightning.config import load_config
from vpinn_lightning.errors import VpinnWarning
from vpinn_lightning.estimators.measures import EstimateMeasure, Measure
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.solution_file import load_solution, save_solution
from vpinn_lightning.problem.family.parametric import ParametricProblem
from vpinn_lightning.runs.observers import RunObserver
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.training.callbacks.interfaces import StoppingRule
from vpinn_lightning.training.module import VPINN

TRAININGS_FOLDER = "trainings"


@dataclass(frozen=True)
class MemberOrder:
    """Which member to train, and how. It may go to a worker."""

    number: int
    member: list[float]
    start: int | None
    """The number of the earlier training whose network it starts from."""
    aim: float
    """The estimated relative error at which it ends."""
    seconds: float
    is_brief: bool
    """Whether finite elements had to replace the latest trainings, so that effort is wasted."""


@dataclass
class MemberPlan(SingleTraining):
    """The plan of one member, which trains to its order's aim from an `earlier` one's network."""

    order: MemberOrder
    earlier: Model | None

    @property
    def aim(self) -> float:
        return self.order.aim

    @property
    def seconds(self) -> float:
        return self.order.seconds

    @property
    def must_correct(self) -> bool:
        """The family corrects its members itself."""
        return False

    @property
    def is_backed(self) -> bool:
        return self.config.model.correction is not False

    @property
    def is_left_to_correction(self) -> bool:
        return False

    def epochs_left(self, spent: int) -> float:
        return 1 if self.order.is_brief else math.inf

    def select_model(self, first: Level, watch: Watch) -> tuple[Level, ModelSelection | None]:
        if self.earlier is not None:
            _start_from(self.earlier, first.module.model)
        if self.order.is_brief:
            return first, None
        level, selection = Plan.select_model(self, first, watch)
        if self.earlier and not (self.earlier.fixed_features or level.module.model.fixed_features):
            _start_from(self.earlier, level.module.model)  # the selection made it afresh
        return level, selection

    def training_measure(self, module: VPINN) -> Measure:
        return EstimateMeasure(None if self.order.is_brief else self.aim)

    def stopping_rules(self, module: VPINN) -> list[StoppingRule]:
        is_dear = self.is_backed and module.model.fixed_features and not self.order.is_brief
        return [DearEpochs()] if is_dear else []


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
            report = self._train(order, run, clock)
            save_solution(report.solution, path / "solution.npz")
            work = describe_work(report, None)
            run.set_tags(
                {"vpinn.solved_by": work["by"], "vpinn.stop_reason": str(report.fit.reason)}
            )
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
        """Train a member. It gets no derived inputs, which the family's mesh would not follow."""
        member = np.array(order.member)
        config = load_config(
            self.parametric.config_at(member),
            {
                "training.tolerance": None,
                "training.max_seconds": None,
                "model.derived_inputs": False,
            },
        )
        with warnings.catch_warnings(action="ignore", category=VpinnWarning):  # given once already
            first = Level.of(config, discretize(config, self.parametric.checked_problem(member)))
        earlier = None if order.start is None else self.solution(order.start).core
        plan = MemberPlan(
            config, first.tests.problem, clock, order, earlier.model if earlier else None
        )
        return Solve(plan, RunObserver(run)).run(first).report


def _start_from(earlier: Model, model: Model) -> None:
    """Give a model an earlier one's network if that has its shape. It keeps its own scaling."""
    weights, present = earlier.network.state_dict(), model.network.state_dict()
    if all(name in weights and weights[name].shape == present[name].shape for name in present):
        model.network.load_state_dict(weights)
