"""vpinn-lightning as a user runs it: `vp.solve` with its defaults, its estimator and MLflow."""

import contextlib
import tempfile
from time import perf_counter
from typing import Any

from lightning.pytorch import Callback

import vpinn_lightning as vp
from experiments.benchmark.problems import Problem
from experiments.benchmark.trace import Recorder, Trace


class Sampling(Callback):
    def __init__(self, problem: Problem, recorder: Recorder) -> None:
        self.problem, self.recorder = problem, recorder

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self.recorder.sample(lambda: self.problem.h1_error(pl_module.solution().gradient))
        trainer.should_stop |= self.recorder.expired


def run(problem: Problem, seed: int, seconds: float) -> Trace:
    solve = vp.solve
    config = vp.load_config({"problem": problem.problem, "training": {"seed": seed}})
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        started = perf_counter()
        solve(vp.load_config(config, {"training.max_epochs": 1, "training.steps_per_epoch": 1}))
        recorder = Recorder(seconds, perf_counter() - started)
        solve(config, callbacks=[Sampling(problem, recorder)])
    return recorder.trace
