"""Where the time and the memory go: on `tanh`, and as the mesh grows. Each row is a new process."""

import resource
from itertools import pairwise
from statistics import median
from time import perf_counter
from typing import Any
from unittest.mock import patch

from lightning.pytorch import Callback

import vpinn_lightning as vp
from experiments.common import OUT, in_new_process, print_table
from vpinn_lightning.estimators import assessment

CUBE = {"problem.mesh.shape": "cube", "problem.exact": "tanh(2*(x^3 - y^4)) * cos(z)"}
SIZES = {
    "`tanh`": {},
    "10,082 triangles": {"problem.mesh.cells": 71},
    "100,352 triangles": {"problem.mesh.cells": 224, "training.max_epochs": 2},
    "55,566 tetrahedra": CUBE | {"problem.mesh.cells": 21, "training.max_epochs": 2},
}


class Stopwatch(Callback):
    """Whatever part of an epoch is not the optimiser's is the estimator's, logging or saving."""

    def __init__(self) -> None:
        self.starts: list[float] = []
        self.optimizing: list[float] = []

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        optimizer = trainer.optimizers[0]
        step = optimizer.step

        def timed(*args: Any, **kwargs: Any) -> None:
            self.starts.append(perf_counter())
            step(*args, **kwargs)
            self.optimizing.append(perf_counter() - self.starts[-1])

        optimizer.step = timed

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self.starts.append(perf_counter())


def measure(label: str) -> list[object]:
    stopwatch, certifying, certify = Stopwatch(), [], assessment.certify_solution

    def timed(*args: Any, **options: Any) -> vp.Certificate:
        started = perf_counter()
        certificate = certify(*args, **options)
        certifying.append(perf_counter() - started)
        return certificate

    with patch.object(assessment, "certify_solution", timed):
        config = vp.load_config("tanh", SIZES[label])
        result = vp.solve(config, OUT / "costs", overwrite=True, callbacks=[stopwatch]).result
    epochs = [end - start for start, end in pairwise(stopwatch.starts)]
    # The first epoch is the linear solve.
    shares = [f"{1 - sum(stopwatch.optimizing[n:]) / sum(epochs[n:]):.0%}" for n in (0, 1)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    tightness = result["bound"]["upper"] / result["bound"]["lower"]
    times = [len(epochs), result["train_seconds"], median(epochs[1:])]
    return [label, *times, *shares, certifying[0], tightness, peak]


if __name__ == "__main__":
    times = ["epochs", "training (s)", "a later epoch (s)"]
    shares = ["estimator, logging, saving: all epochs", "later ones"]
    rest = ["certificate (s)", "upper / lower", "peak memory (GB)"]
    print_table(
        ["mesh", *times, *shares, *rest], (in_new_process(measure, label) for label in SIZES)
    )
