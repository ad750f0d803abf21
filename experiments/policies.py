"""What each rule of the policies is worth: a spread of problems with the rule, and without it.

    python -m experiments.policies [RULE ...]

The figures are geometric means, over the problems and the seeds, of a run without the rule divided
by the same run with it. A rule that changes neither the bound nor the time does not earn its place.
"""

import logging
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from statistics import geometric_mean
from time import process_time
from typing import Any
from unittest.mock import patch

import torch
from lightning.pytorch import Trainer

import vpinn_lightning as vp
from experiments.common import print_table
from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.estimators.bounds.certification import certify_solution
from vpinn_lightning.policies import CERTIFICATE, MODEL, OPTIMIZER, STOPPING

SQUARE = {"shape": "square", "cells": 4}
PROBLEMS = [
    {"mesh": {"shape": "interval"}, "exact": "atan(30*(x - 0.4))", "reaction": 1},
    {"mesh": SQUARE, "exact": "1 / (1 + 20*((x - 0.4)^2 + y^2))"},
    {"mesh": SQUARE, "exact": "sin(3*x) * exp(y)", "advection": [5, 2], "diffusion": "1 + x*y"},
    {"mesh": {"shape": "lshape", "cells": 2}, "source": "1 + x"},
]
SMALL = {"model.width": 10, "model.depth": 2, "training.max_epochs": 20}
PLAIN = {"model.waves": 0}


@dataclass(frozen=True)
class Rule:
    """The fields that switch a rule off, and the configs on which it acts."""

    policy: Any
    without: dict[str, Any]
    settings: list[dict[str, Any]] = field(default_factory=lambda: [{}])


RULES = {
    "deeper_layer_spread": Rule(MODEL, {"deeper_layer_spread": 1.0}, [PLAIN, {}]),
    "most_corrections": Rule(OPTIMIZER, {"most_corrections": 0}, [PLAIN]),
    "negligible_correction": Rule(OPTIMIZER, {"negligible_correction": 0}, [PLAIN]),
    "linear_damping": Rule(OPTIMIZER, {"linear_damping": 1}, [PLAIN, {}]),
    "coarse_levels": Rule(OPTIMIZER, {"coarse_levels": 0}, [PLAIN]),
    "ridge_per_residual": Rule(OPTIMIZER, {"ridge_per_residual": 0}),
    "slow_with_waves": Rule(STOPPING, {"slow_with_waves": STOPPING.slow}),
    "slow_when_accurate": Rule(STOPPING, {"slow_when_accurate": STOPPING.slow}, [PLAIN, {}]),
    "few_triangles": Rule(
        CERTIFICATE,
        {"few_triangles": 0},
        [{"model.width": 16, "model.depth": 3, "training.max_epochs": 2}],
    ),
    "wanted_quadrature_error": Rule(CERTIFICATE, {"wanted_quadrature_error": inf}, [PLAIN, {}]),
}


def run(problem: dict[str, Any], settings: dict[str, Any]) -> tuple[float, float]:
    """Train and certify, and return the relative bound and the processor time that both took."""
    started = process_time()
    module = vp.VPINN(vp.load_config({"problem": problem}, SMALL | settings))
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    epochs, callbacks = module.config.training.max_epochs, [vp.EstimatorCallback()]
    Trainer(max_epochs=epochs, callbacks=callbacks, **dict.fromkeys(quiet, False)).fit(module)
    tests = module.trial.discretization
    certificate = certify_solution(tests.problem, module.solution(), tests.degree)
    return certificate.relative, process_time() - started


def rows(names: list[str]) -> Iterator[list[object]]:
    for name in names:
        rule, ratios = RULES[name], []
        for problem in PROBLEMS:
            for settings in (
                each | {"training.seed": s} for each in rule.settings for s in range(3)
            ):
                bound, seconds = run(problem, settings)
                with patch.dict(vars(rule.policy), rule.without):
                    other_bound, other_seconds = run(problem, settings)
                ratios.append((other_bound / bound, other_seconds / seconds))
        yield [f"`{name}`", len(ratios), *map(geometric_mean, zip(*ratios, strict=True))]


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    with single_threaded_blas():
        run(PROBLEMS[1], {})  # which loads every library
        print_table(["without", "runs", "bound", "time"], rows(sys.argv[1:] or list(RULES)))
