"""How the time and the memory grow with ten times the cells, outputs, windows and measurements.

Each solve is in a new process, and has a fixed number of epochs. Its memory is the peak beyond that
of a process which has solved `rod`.
"""

import resource
import sys
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

import vpinn_lightning as vp
from experiments.benchmark.problems import PROBLEMS
from experiments.common import OUT, in_new_process, print_table
from experiments.inverse import plate

FOLDER = OUT / "growth"
EPOCHS = 3
SQUARE = {"shape": "square"}


def cells_of(name: str) -> Callable[[int], dict[str, Any]]:
    """Return what gives a benchmark's config on about so many triangles."""
    problem = PROBLEMS[name].problem
    return lambda count: {
        "problem": problem | {"mesh": problem["mesh"] | {"cells": round((count / 2) ** 0.5)}}
    }


def outputs(count: int) -> dict[str, Any]:
    """Return a heated square with so many point values."""
    points = np.random.default_rng(0).uniform(0.05, 0.95, (count, 2)).tolist()
    named = {f"point{number}": {"point": point} for number, point in enumerate(points)}
    return {"problem": {"mesh": SQUARE, "source": "1 + x"}, "outputs": named}


def windows(count: int) -> dict[str, Any]:
    """Return a wall that is heated periodically, for as long as about so many windows span."""
    exact = "exp(-x) * sin(2*pi*t - x)"
    return {"problem": {"mesh": {"shape": "interval"}, "time": 2 * count, "exact": exact}}


def measurements(count: int) -> dict[str, Any]:
    """Return a square whose conductivity is learned from so many sensors."""
    return {"problem": plate(FOLDER, "bump", 0, count)}


JOBS = {
    "cells of one equation": (cells_of("paper"), 1000),
    "cells of a flow": (cells_of("kovasznay"), 200),
    "point outputs": (outputs, 10),
    "windows": (windows, 2),
    "measurements": (measurements, 200),
}
"""Each job has what gives its config, and its usual size."""


def measure(job: str, size: int) -> tuple[float, float]:
    """Return the seconds of a whole solve, and the megabytes that it added to the peak."""
    warnings.simplefilter("ignore", vp.VpinnWarning)
    config = vp.load_config(JOBS[job][0](size), {"training.max_epochs": EPOCHS})
    vp.solve("rod", FOLDER / "rod", overwrite=True)
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, perf_counter()
    vp.solve(config, FOLDER / "solve", overwrite=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return perf_counter() - started, (peak - before) / 1e3


def row(job: str) -> list[object]:
    usual = JOBS[job][1]
    figures = [in_new_process(measure, job, size) for size in (usual, 10 * usual)]
    pairs = (f"{a:.0f} and {b:.0f} | {b / a:.1f}" for a, b in zip(*figures, strict=True))
    return [job, f"{usual:,} and {10 * usual:,}", *pairs]


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    columns = ["What grows", "Sizes", "Seconds", "Factor", "Memory (MB)", "Factor"]
    print_table(columns, map(row, sys.argv[1:] or JOBS))
