"""What each optional rule of the policies is worth: the benchmarks with it, and without it.

    python -m experiments.policies [RULE ...]

The figures are geometric means, over the cases and the seeds, of a solve without the rule divided
by the same solve with it. A rule that changes neither the error nor the time earns no place.
"""

import contextlib
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from math import inf
from multiprocessing import get_context
from statistics import geometric_mean
from time import process_time
from typing import Any, NamedTuple
from unittest.mock import patch

import torch

import vpinn_lightning as vp
from experiments.benchmark.ours_deep import SETTINGS as NETWORK_ALONE
from experiments.benchmark.problems import PROBLEMS
from experiments.common import print_table
from experiments.hard.cases import load
from vpinn_lightning.policies import (
    ADAPTIVITY,
    CERTIFICATE,
    DESIGN,
    INPUTS,
    MODEL,
    OPTIMIZER,
    STOPPING,
    SYSTEMS,
    TIME_STEPS,
)

SEEDS = 3, 4
"""No number was chosen with these."""


class Case(NamedTuple):
    """A problem of the benchmark or of the other studies, and how it is solved."""

    problem: str
    tolerance: float | None = None
    is_network_alone: bool = False


SMOOTH = [Case("paper", 2e-5, True), Case("oscillatory", 5e-5, True)]
SHARP = [Case("peak", 1e-3), Case("front", 1e-3)]
NETWORKS = [*SMOOTH, SHARP[1], Case("heat", 1e-5), Case("kovasznay", 3e-4)]
WAVES = [Case("paper"), Case("oscillatory"), Case("operator")]
NEURONS = [Case("peak"), Case("plate", 1e-3)]
CORRECTED = [Case("front", 1e-5), Case("plate", 1e-3)]
SOLIDS = [Case("fichera", 3e-2), Case("iron_bar", 3e-2)]
ROUGH = [Case("burgers", 1e-2), Case("cook", 3e-2)]
UNHURRIED = [Case("operator", None, True), Case("heat"), Case("slit")]
LOOSE = [Case("paper", 1e-3), Case("operator", 1e-3), Case("cube", 1e-3)]

SPREADING = {
    "mesh": {"shape": "square"},
    "time": 1,
    "exact": "exp(-20 * ((x - 0.4)^2 + (y - 0.5)^2) / (1 + 8*t)) / (1 + 8*t)",
}
"""This problem has so many test functions that its epochs are dear."""

RULES: dict[str, tuple[Any, Any, list[Case]]] = {
    "momentum": (OPTIMIZER, 0, NETWORKS),
    "most_corrections": (OPTIMIZER, 0, NETWORKS),
    "negligible_correction": (OPTIMIZER, 0, NETWORKS),
    "linear_damping": (OPTIMIZER, 1, NETWORKS),
    "rough_damping": (OPTIMIZER, inf, NETWORKS),
    "coarse_levels": (OPTIMIZER, 0, NETWORKS),
    "coarse_progress": (OPTIMIZER, inf, NETWORKS),
    "ridge_per_residual": (OPTIMIZER, 0, WAVES),
    "steps_with_neurons": (OPTIMIZER, OPTIMIZER.gauss_newton_steps, NEURONS),
    "deeper_layer_spread": (MODEL, MODEL.first_layer_spread, NETWORKS),
    "tests_per_neuron": (MODEL, inf, [Case("cube", 1e-4, True), NETWORKS[-1], ROUGH[1]]),
    "slow_when_accurate": (STOPPING, STOPPING.slow, UNHURRIED),
    "slow_with_many_tests": (STOPPING, STOPPING.slow, [Case("spreading")]),
    "enough": (STOPPING, 0, UNHURRIED),
    "patience_with_neurons": (STOPPING, 3, NEURONS),
    "smooth_residual": (DESIGN, 0, LOOSE),
    "last_neuron_bulk": (DESIGN, DESIGN.neuron_bulk, [Case("roof"), Case("laser_spot")]),
    "most_backed_neurons": (DESIGN, DESIGN.most_neurons, CORRECTED),
    "most_peaks": (INPUTS, 0, SHARP),
    "network_advantage": (ADAPTIVITY, 0, SOLIDS),
    "few_triangles": (CERTIFICATE, 0, [*SMOOTH, *WAVES]),
    "wanted_quadrature_error": (CERTIFICATE, inf, [*SMOOTH, *SHARP]),
    "ripple_share": (CERTIFICATE, inf, [*SMOOTH, *SHARP]),
    "most_landmarks": (SYSTEMS, 0, ROUGH[1:]),
    "slow_contraction": (TIME_STEPS, 0, ROUGH[:1]),
}
"""Each rule has its policy, the value that switches it off, and the cases on which it can act."""


def config_of(name: str, settings: dict[str, Any]) -> vp.Config:
    """Return the config of a problem."""
    if name == "spreading":
        problem = SPREADING
    elif name in PROBLEMS:
        problem = PROBLEMS[name].problem
    else:
        return load(name, settings)
    return vp.load_config({"problem": problem}, settings)


def solve(case: Case, seed: int, without: str | None) -> tuple[float, float]:
    """Return a solve's relative bound or estimate, and its processor time without the pictures."""
    settings = {"training.seed": seed, "training.tolerance": case.tolerance}
    settings |= NETWORK_ALONE if case.is_network_alone else {}
    config = config_of(case.problem, settings)
    policy, value, _ = RULES[without] if without else (OPTIMIZER, None, None)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        patch.dict(vars(policy), {without: value} if without else {}),
        patch("vpinn_lightning.runs.result_files.write_pictures"),
    ):
        started = process_time()
        result = vp.solve(config).result
        return (result["bound"] or result["estimate"])["relative"], process_time() - started


def warm_up() -> None:
    """Give a worker one thread, and load every library."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    solve(Case("operator", 1e-3), 0, None)


def rows(names: list[str]) -> Iterator[list[object]]:
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=warm_up) as pool:
        solves = {}
        for name in names:
            for key in product(RULES[name][2], SEEDS, (None, name)):
                solves[key] = solves.get(key) or pool.submit(solve, *key)
        for name in names:
            errors, times = [], []
            for run in product(RULES[name][2], SEEDS):
                kept, removed = (solves[*run, without].result() for without in (None, name))
                errors.append(removed[0] / kept[0])
                times.append(removed[1] / kept[1])
            means = (f"{geometric_mean(ratios):.2f}" for ratios in (errors, times))
            yield [f"`{name}`", len(times), sum(error != 1 for error in errors), *means]


if __name__ == "__main__":
    print_table(["Without", "Solves", "Changed", "Error", "Time"], rows(sys.argv[1:] or [*RULES]))
