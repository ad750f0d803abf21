"""This module runs vpinn-lightning as a user does: `vp.solve` with its defaults.

The times therefore include its estimator and MLflow. A hard problem has its last target as the
tolerance.
"""

import contextlib
import tempfile
import warnings
from time import perf_counter
from typing import Any

from lightning.pytorch import Callback

import vpinn_lightning as vp
from experiments.benchmark.problems import PROBLEMS, Problem
from experiments.benchmark.trace import Recorder, Trace


class ExpiredError(Exception):
    """This ends a solve at once, without the plots that would follow it."""


class Sampling(Callback):
    """This callback samples the error after each epoch, and ends the solve when that is due."""

    def __init__(self, problem: Problem, recorder: Recorder) -> None:
        self.problem, self.recorder = problem, recorder

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        """Offer the recorder a sample, and raise if the budget is spent or the goal is met."""
        self.recorder.sample(lambda: self.problem.h1_error(pl_module.solution().gradient))
        if self.recorder.expired:
            raise ExpiredError


def run(problem: Problem, seed: int, seconds: float, settings: dict | None = None) -> Trace:
    """Solve `problem` from `seed` for at most about `seconds`, and return the trace.

    The warm-up is the first epoch of a smooth problem, which is thrown away. `plate` has no exact
    solution, so its one sample is the certified bound at the end of the loop.
    """

    def config_of(own: Problem) -> vp.Config:
        training = {"seed": seed, "tolerance": own.targets[-1] if own.is_hard else None}
        training["max_seconds"] = None if own.has_exact else seconds
        return vp.load_config({"problem": own.problem, "training": training}, settings)

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore"),
    ):
        started, smooth = perf_counter(), PROBLEMS["paper"] if problem.is_hard else problem
        with contextlib.suppress(ExpiredError):
            vp.solve(config_of(smooth), callbacks=[Sampling(smooth, Recorder(0, 0, 0))])
        config = config_of(problem)
        recorder = Recorder(seconds, problem.targets[-1], perf_counter() - started)
        if not problem.has_exact:
            result = vp.solve(config).result
            bound = result["bound"]["relative"]
            return Trace(recorder.trace.warm_up, [result["train_seconds"]], [bound])
        with contextlib.suppress(ExpiredError):
            vp.solve(config, callbacks=[Sampling(problem, recorder)])
    return recorder.trace
