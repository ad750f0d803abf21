"""This module runs the deep network alone: with no waves, no local neurons and no correction.

It keeps the singular functions at corners, which are a handful of amplitudes.
"""

from experiments.benchmark import ours
from experiments.benchmark.problems import Problem
from experiments.benchmark.trace import Trace

SETTINGS = {"model.waves": 0, "model.local_neurons": 0, "model.correction": False}


def run(problem: Problem, seed: int, seconds: float) -> Trace:
    """Return the trace of `vp.solve` with those settings."""
    return ours.run(problem, seed, seconds, SETTINGS)
