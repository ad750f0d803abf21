"""The one solve: choose a model, train it, measure it, and go on until the tolerance is met.

Each pass is a level, with a Trainer of its own. While levels are cheap and gain, the next one has a
finer mesh or a wider network. After that the correction takes over, if it is allowed to. Over time,
each window has such levels in turn. A command, a trial of a search and a member of a family differ
only in their plan and their observer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

from lightning.pytorch import Callback

from vpinn_lightning.adaptivity.actions import (
    Action,
    Decision,
    next_action,
    or_correction,
    seen_error,
)
from vpinn_lightning.adaptivity.corrected_levels import CorrectedLevels
from vpinn_lightning.adaptivity.history import History
from vpinn_lightning.adaptivity.level import Level, count_local_neurons
from vpinn_lightning.adaptivity.observer import Observer
from vpinn_lightning.adaptivity.plans import Plan
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.adaptivity.window_selection import next_window
from vpinn_lightning.config.loader import load_config
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.estimators.assessment import Assessment
from vpinn_lightning.estimators.methods import assess
from vpinn_lightning.fem.auto_discretization import with_names
from vpinn_lightning.fem.time.discretization import EvolutionDiscretization
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.mesh.refiner import refine_bulk
from vpinn_lightning.training.callbacks.early_stopping import Stopping
from vpinn_lightning.training.callbacks.estimator import EstimatorCallback
from vpinn_lightning.training.callbacks.tolerance import ToleranceCallback
from vpinn_lightning.training.checkpoints import read_checkpoint
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.origin import Fit
from vpinn_lightning.training.stop_reasons import StopReason
from vpinn_lightning.training.trainer import fit

ENDS_ALL_WINDOWS = StopReason.DIVERGED, StopReason.REQUESTED, StopReason.PRUNED
"""For any other reason the next window follows, so that a solution spans the whole time."""


@dataclass(frozen=True)
class Outcome:
    """The best level of a solve, why the solve ended, and what all of it did and took."""

    report: Report
    reason: StopReason
    advice: str
    history: History
    seconds: float


@dataclass
class Solve:
    """One solve by a plan. `callbacks` join each Trainer, which also writes any `checkpoint`."""

    plan: Plan
    observer: Observer = field(default_factory=Observer)
    callbacks: Sequence[Callback] = ()
    checkpoint: Path | None = None

    def __post_init__(self) -> None:
        self.history, self.clock = History(), self.plan.clock
        self._selected: Assessment | None = None
        """The assessment of the first level, if choosing that level took one."""
        self._resumed_seconds = 0.0
        """The time on the clock that is in the checkpoint, and which its `Stopping` will count."""
        self._overspent = 0.0
        """The time in that checkpoint which is beyond the present budget, and not on the clock."""

    def run(self, first: Level, *, resume: bool = False) -> Outcome:
        """Solve from the config's own level, or with `resume` from any checkpoint."""
        plan, history = self.plan, self.history
        stored = (
            self.checkpoint if resume and self.checkpoint and self.checkpoint.exists() else None
        )
        level = self._restore(first, stored) if stored else self._select(first)
        with plan.limits():
            best, decision = self._train_windows(first, level, resume=bool(stored))
            if isinstance(decision, Action):
                best, decision = CorrectedLevels(plan, history, self.observer).after(best)
        seconds = (
            self.clock.seconds + self._overspent if len(history.levels) > 1 else best.fit.seconds
        )
        return Outcome(best, decision, plan.advice(decision), history, seconds)

    def _select(self, first: Level) -> Level:
        """Return the config's own level, or the one that suits its problem better."""

        def watch(found: dict[str, Any]) -> None:
            self.history.design.append(found)
            self.observer.on_selection_round(len(self.history.design) - 1, found)

        level, selection = self.plan.select_model(first, watch)
        if selection is not None:
            self.history.solution_norm = selection.solution_norm and float(selection.solution_norm)
            self._selected, self.history.inputs = selection.assessment, selection.inputs_of(level)
        return level

    def _for_learned_data(self, first: Level, report: Report) -> Level | None:
        """Return a level that is chosen again, if the first guesses led to a model that falls
        short."""
        plan, history, names = self.plan, self.history, report.problem.names
        epochs = [*history.history, *report.fit.history]
        has_moved = names.contents() != first.data.discretization.problem.names.contents()
        has_budget = report.fit.reason.is_natural and plan.epochs_left(len(epochs)) > 0
        if history.history or not (has_moved and has_budget and plan.chooses_model):
            return None
        if report.assessment.relative_error <= max(plan.aim, plan.measure.tolerance or 0):
            return None
        history.history = epochs
        tests = with_names(plan.config, first.data.discretization, names)
        return self._select(first.like(plan.config, tests))

    def _restore(self, first: Level, path: Path) -> Level:
        """Return the level that a checkpoint is of, and take up its history and its time."""
        checkpoint = read_checkpoint(path)
        self.history.load_state_dict(checkpoint["callbacks"].get(self.history.state_key, {}))
        earlier = checkpoint["callbacks"]["Stopping"]["seconds"]
        # Whatever training has overspent, the correction and the certificate keep their share.
        self._resumed_seconds = min(earlier, self.plan.training_seconds)
        self._overspent = earlier - self._resumed_seconds
        self.clock.add(self._resumed_seconds)
        return first.restored(self.plan.config, checkpoint)

    def _stored_best(self, first: Level) -> Report | None:
        """Return the report of the best level before the checkpoint's own, if there was one."""
        if (stored := self.history.best) is None:
            return None
        level = first.restored(self.plan.config, stored["state"])
        return self._report(
            level, Fit(**stored["fit"] | {"reason": StopReason(stored["fit"]["reason"])})
        )

    def _train_windows(
        self, first: Level, level: Level, *, resume: bool
    ) -> tuple[Report, Decision]:
        """Train one window after another, and return the last one's best level and decision."""
        whole = self.plan
        while True:
            best, decision = self._train_levels(whole, first, level, resume=resume)
            self.plan = whole
            if not best.assessment.tests.windows_left or decision in ENDS_ALL_WINDOWS:
                return best, decision
            self.history.begin_window()
            config = load_config(best.config, {"training.coarse_start": False})
            level = next_window(replace(level, module=best.module), config, best.solution)
            resume = False

    def _train_levels(
        self, whole: Plan, first: Level, level: Level, *, resume: bool
    ) -> tuple[Report, Decision]:
        """Train levels for as long as that pays, and return the best and what follows them."""
        plan = self.plan = whole.for_window(level.tests)
        history, best = self.history, self._stored_best(first)
        while True:
            started = self.clock.seconds
            report = self._train(level, resume=resume)
            if best is None and (renewed := self._for_learned_data(first, report)):
                level, resume = renewed, False
                continue
            best = report if best is None else min(report, best, key=Report.rank)
            decision = next_action(plan, history, report, self.clock.seconds - started)
            refinement = None
            if decision == Action.REFINE:
                refinement = refine_bulk(
                    level.tests.mesh, report.shortfall.indicators, plan.config.adapt.bulk
                )
                if len(refinement.mesh) > plan.config.adapt.max_cells:
                    decision = or_correction(plan, StopReason.MAX_CELLS)
            self._record(report, decision, is_best=best is report)
            if decision == Action.CORRECT or isinstance(decision, StopReason):
                return best, decision
            if best is report:
                ended = vars(best.fit) | {"reason": str(best.fit.reason)}
                history.best = {"state": level.state(), "fit": ended}
            self.observer.on_going_on(best.solution)
            try:
                level, resume = self._next_level(level, report, decision, refinement), False
            except InputError as error:  # such as a level that would not fit in memory
                warn(f"The next level cannot be trained. {error}")
                return best, or_correction(plan, StopReason.MAX_CELLS)
            if level.tests.windows_left > report.assessment.tests.windows_left:  # It was parted.
                history.begin_window()
                plan = self.plan = whole.for_window(level.tests)
                best = None

    def _train(self, level: Level, *, resume: bool) -> Report:
        """Train one level within what is left of the budgets."""
        plan, history, module = self.plan, self.history, level.module
        if plan.may_add_levels and not resume:
            history.seen_before = seen_error(module)
        stopping = Stopping(
            plan.for_level(len(history.own_levels), history.own_epochs),
            self.clock.seconds - resume * self._resumed_seconds,
            last_second=plan.last_second,
            rules=plan.stopping_rules(module),
        )
        estimating, measuring = EstimatorCallback(), self._measuring(module)
        callbacks = [estimating, *measuring, *self.callbacks, history]
        with self.observer.level(history) as loggers:
            with self.clock.limits(soft=plan.training_seconds):
                done = fit(
                    module, level.data, stopping, loggers, callbacks, self.checkpoint, resume=resume
                )
            self.observer.on_measuring(None)
            report = self._report(level, done)
            report.assessment.estimator = estimating.estimator
            latest = (callback.latest for callback in measuring)
            report.assessment.inheriting(self._selected, estimating.assessment, *latest)
            self.observer.on_measured(report)
        return report

    def _measuring(self, module: VPINN) -> list[ToleranceCallback]:
        """Return the callback that measures the neural model alone, if it has a tolerance."""
        measure = self.plan.training_measure(module)
        if measure.tolerance is None:
            return []
        is_predictable = measure.is_guaranteed and module.config.training.loss == "dual"
        callback = ToleranceCallback(
            measure.tolerance,
            measure,
            solution_norm=self.history.solution_norm if is_predictable else None,
            discard_above=self.plan.discard_above,
            latest=self._selected,
        )
        return [callback]

    def _report(self, level: Level, done: Fit) -> Report:
        plan, solution = self.plan, level.module.solution()
        assessment = assess(solution, level.tests, plan.discard_above, plan.bounds_fluxes)
        return Report(level.module, done, assessment, plan.measure)

    def _record(self, report: Report, decision: Decision, *, is_best: bool) -> None:
        """Add a trained level to the history."""
        history = self.history
        history.history = [*history.history, *report.fit.history]
        # A level with no linear epoch is compared with a fresh model, and so with all before it.
        earlier_gain = history.training_gain if report.module.linear_epochs else 1.0
        history.training_gain = earlier_gain * (report.training_gain or 1.0)
        if is_best:
            history.best_gain = max(history.training_gain, history.earlier_gain)
        if self.plan.has_levels:
            if report.reading and 0 < report.reading.relative < math.inf:
                history.solution_norm = float(report.reading.error / report.reading.relative)
            history.add_level(report, decision, self.clock.seconds)
            self.observer.on_level_recorded(history, report)

    def _next_level(
        self, level: Level, report: Report, action: Action, refinement: Refinement | None
    ) -> Level:
        """Build the level that an action leads to. Only a linear start is repeated."""
        starts = self.plan.config.training.coarse_start and bool(level.module.model.fixed_features)
        config = load_config(level.config, {"training.coarse_start": starts})
        if refinement is not None:
            return level.refined(config, refinement, count_local_neurons(config))
        if action == Action.GROW:
            seed = config.training.seed + len(self.history.levels)
            return level.grown(config, report.shortfall.indicators, seed)
        if action == Action.SHORTEN:
            return level.continued(config, cast(EvolutionDiscretization, level.tests).shortened())
        return level.continued(config)
