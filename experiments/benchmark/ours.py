"""This module runs vpinn-lightning as a user does: `vp.solve` with its defaults.

The times therefore include its estimator and MLflow.
"""

import contextlib
import tempfile
import warnings
from time import perf_counter
from typing import Any

from lightning.pytorch import Callback

import vpinn_lightning as vp
from experiments.benchmark.problems import PROBLEMS, SMOOTH, Benchmark
from experiments.benchmark.trace import Recorder, Trace

CERTIFIED = "plate"
"""This problem has no reference, so its one sample is the certified bound at the solve's end."""


class ExpiredError(Exception):
    """This ends a solve at once, without the plots that would follow it."""


class Sampling(Callback):
    """This callback samples the error after each epoch, and ends the solve when that is due."""

    def __init__(self, problem: Benchmark, recorder: Recorder) -> None:
        self.problem, self.recorder = problem, recorder

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        """Offer the recorder a sample, and raise if the budget is spent or the goal is met."""
        self.recorder.sample(lambda: self.problem.error_of(pl_module.solution()))
        if self.recorder.expired:
            raise ExpiredError


def run(problem: Benchmark, seed: int, seconds: float, settings: dict | None = None) -> Trace:
    """Solve `problem` from `seed` for at most about `seconds`, and return the trace.

    The warm-up is the first epoch of a smooth problem, which is thrown away.
    """

    def config_of(own: Benchmark) -> vp.Config:
        training = {"seed": seed, "tolerance": own.tolerance}
        training["max_seconds"] = seconds if own.name == CERTIFIED else None
        return vp.load_config({"problem": own.problem, "training": training}, settings)

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore"),
    ):
        started, smooth = perf_counter(), problem if problem in SMOOTH else PROBLEMS["paper"]
        with contextlib.suppress(ExpiredError):
            vp.solve(config_of(smooth), callbacks=[Sampling(smooth, Recorder(0, 0, 0))])
        config = config_of(problem)
        recorder = Recorder(seconds, problem.goal, perf_counter() - started)
        if problem.name == CERTIFIED:
            result = vp.solve(config).result
            bound = result["bound"]["relative"]
            return Trace(recorder.trace.warm_up, [result["train_seconds"]], [bound])
        with contextlib.suppress(ExpiredError):
            vp.solve(config, callbacks=[Sampling(problem, recorder)])
    return recorder.trace
