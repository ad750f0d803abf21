"""A worker: it draws trials and trains them, until the study has enough."""

import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import optuna
from lightning.pytorch import Callback, Trainer
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import TrialState

from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.runs.job import OpenJob
from vpinn_lightning.searches.optuna_study import Ledger
from vpinn_lightning.searches.parameters import describe_params
from vpinn_lightning.searches.space import Space
from vpinn_lightning.searches.verdict import cost_key
from vpinn_lightning.tracking.owner import owner_tags
from vpinn_lightning.training.callbacks.interfaces import Epochs, StoppingRule
from vpinn_lightning.training.stop_reasons import StopReason

POLL_SECONDS = 0.5
"""A worker with nothing to do looks this often whether another's trial needs taking over."""

Value = float | tuple[float, float]


class TrialError(Exception):
    """A failure that ends its trial, and not the study."""


class Pruning(Callback, StoppingRule):
    """Reports the best eta so far on the scoring discretisation, and stops a weak trial."""

    def __init__(self, trial: optuna.Trial, space: Space) -> None:
        self.trial, self.space = trial, space
        self.best = math.inf
        self._is_behind = False

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        """Score the new weights, and ask the pruner."""
        if "eta/total" not in pl_module.metrics:
            return
        score = pl_module.metrics["eta/total"]
        if estimator := self.space.other_estimator(pl_module):
            score = estimator(pl_module.trial.solution(pl_module.model).field).total
        pl_module.report({"search/eta": score})
        self.best = min(self.best, score)
        tests = pl_module.trial.discretization
        # Optuna prunes on one objective only, and the epochs of several windows do not line up.
        if len(self.trial.study.directions) == 1 and tests.numbers().get("windows", 1) == 1:
            self.trial.report(self.best, trainer.current_epoch)
            if trainer.current_epoch + 1 != trainer.max_epochs and self.trial.should_prune():
                self._is_behind = True

    def reason_to_stop(self, epochs: Epochs, module: Any) -> StopReason | None:
        """Stop if the pruner has advised it."""
        return StopReason.PRUNED if self._is_behind else None


@dataclass
class Worker:
    """Trains trials of a study one after another, each in a folder and a child run of its own."""

    space: Space
    ledger: Ledger
    folder: Path
    parent: str | None
    total: int

    def run(self, watch: Callable[[], None] = lambda: None) -> None:
        """Work until `total` trials have ended, and take over any whose worker dies."""
        ledger = self.ledger
        while True:
            watch()
            with ExitStack() as locked:
                locked.enter_context(ledger.lock())
                ledger.clear_dead()
                if self.space.default is not None and not ledger.study.trials:
                    ledger.study.enqueue_trial(self.space.default)
                trials = ledger.trials()
                if len(trials) < self.total:
                    # A trial is finished from outside if its heartbeat was taken for dead.
                    with suppress(UpdateFinishedTrialError):
                        objective = partial(self._objective, unlock=locked.close)
                        ledger.study.optimize(objective, 1, catch=TrialError)
                    continue
            if all(trial.state != TrialState.RUNNING for trial in trials):
                return
            time.sleep(POLL_SECONDS)

    def _objective(self, trial: optuna.Trial, unlock: Callable[[], None]) -> Value:
        """Draw a trial's parameters under the lock, then release it and train."""
        try:
            trial.set_user_attr("owner", owner_tags())
            self.space.draw(trial)
            unlock()
            return self._attempt(trial, trial.params)
        except SystemExit:  # which Optuna would leave running
            self.ledger.fail(trial.number)
            raise

    def _attempt(self, trial: optuna.Trial, params: dict[str, Any]) -> Value:
        """Set up and train one trial. Its own failure is recorded, and raised as TrialError."""
        path = f"trials/{trial.number}"
        name = f"trial {trial.number}: {describe_params(params)}"
        try:
            prepared = self.space.job(params)
            with prepared.opened(
                self.folder / path, overwrite=True, command="trial", name=name, parent=self.parent
            ) as job:
                trial.set_user_attr("run_id", job.run.id)
                job.run.set_tags({"vpinn.trial": trial.number, "vpinn.state": "RUNNING"})
                job.run.log_params(params)
                return self._train(trial, job, path)
        except (ValueError, ArithmeticError, RuntimeError, MemoryError) as error:
            trial.set_user_attr("failure", str(error)[:300])
            raise TrialError from None

    def _train(self, trial: optuna.Trial, job: OpenJob, path: str) -> Value:
        """Train and publish a trial, and return its value, or raise if it was pruned or failed."""
        search = self.space.config.search
        try:
            outcome = job.train([Pruning(trial, self.space)])
            value = self._score(outcome.report)
        except Exception:
            job.run.set_tags({"vpinn.state": "FAIL"})
            raise
        numbers, found = outcome.report.numbers(), outcome.report.assessment
        cost = numbers[cost_key(search)]
        state = "PRUNED" if outcome.reason == StopReason.PRUNED else "COMPLETE"
        if (diverged := outcome.reason == StopReason.DIVERGED) or not math.isfinite(value):
            state = "FAIL"
            trial.set_user_attr("failure", "diverged" if diverged else found.certificate.reason)
        job.run.set_tags({"vpinn.state": state})
        job.run.log_metrics({"search/value": value}, numbers["epochs"])
        solution = job.publish(outcome)
        known = {name: numbers[name] for name in ("loss", "parameters", "train_seconds")}
        known |= {"path": path, "error_h1": found.error and found.error.h1}
        relative = float(found.certificate.relative)
        known["bound_relative"] = relative if math.isfinite(relative) else None
        known["solved_by"] = (solution.result or {})["work"]["by"]
        trial.set_user_attr("result", known | {"value": value if math.isfinite(value) else None})
        if state == "COMPLETE" and search.target is not None:
            trial.set_constraint("target", min(relative / search.target - 1, sys.float_info.max))
            return cost
        if state == "COMPLETE":
            return (value, cost) if search.cost else value
        job.run.finish("KILLED" if state == "PRUNED" else "FAILED")
        raise optuna.TrialPruned if state == "PRUNED" else TrialError

    def _score(self, report: Report) -> float:
        """Return the study's objective for a trained network."""
        if self.space.config.search.objective == "bound":
            return report.assessment.certificate.upper
        estimator = self.space.other_estimator(report.module)
        return (estimator(report.solution.field) if estimator else report.assessment.eta).total
