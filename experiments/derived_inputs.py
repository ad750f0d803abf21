"""The bounds study for networks with derived inputs, on stretched cells and in parts.

python -m experiments.derived_inputs [PROBLEM ...]
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import vpinn_lightning as vp
from experiments.bounds import State, states_of
from experiments.common import print_table
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.model_selection import ModelSelection
from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.optim.gauss_newton import GaussNewton

STEPS = (0, 3, 9)
"""Gauss-Newton steps between the states."""
SQUARE = {"shape": "square", "cells": 2}
OUTFLOW = {"diffusion": 2e-3, "advection": [1, 0.5]}
WALLS = "(1 - exp((x - 1) / 2e-3)) * (1 - exp((y - 1) / 4e-3))"
PEAK = "exp(-3000 * ((x - 0.3)^2 + (y - 0.6)^2))"
INSERT = "(x - 0.25) * (x - 0.75) * (y - 0.25) * (y - 0.75) * exp(x)"
PROBLEMS: dict[str, dict[str, Any]] = {
    "layer on a line": {
        "mesh": {"shape": "interval"},
        "diffusion": 1e-6,
        "advection": 1,
        "exact": "cos(2*x) * (1 - exp((x - 1) / 1e-6))",
    },
    "outflow": {"mesh": SQUARE, **OUTFLOW, "exact": f"{WALLS} * cos(x + 2*y)"},
    "nonlinear outflow": {
        "mesh": SQUARE,
        **OUTFLOW,
        "reaction": "u^2",
        "exact": f"{WALLS} * (1 + x*y)",
    },
    "reaction, bent": {
        "mesh": {"shape": "lshape", "cells": 1},
        "diffusion": 1e-3,
        "reaction": 1,
        "exact": "(1 - exp(-30 * (x + 1))) * cos(y)",
    },
    "periodic layer": {
        "mesh": SQUARE,
        "diffusion": 1e-4,
        "reaction": 1,
        "exact": "exp(-100 * y) * (2 + sin(2*pi*x))",
        "boundary": [{"periodic": ["left", "right"]}, {"dirichlet": "exact"}],
    },
    "axisymmetric layer": {
        "mesh": SQUARE,
        "coordinates": "axisymmetric",
        "diffusion": 1e-4,
        "reaction": 1,
        "exact": "exp(50 * (x^2 - 1)) + y",
    },
    "peak": {"mesh": SQUARE, "exact": f"{PEAK} + x*y"},
    "peak, only fluxes": {"mesh": SQUARE, "exact": PEAK, "boundary": [{"neumann": "exact"}]},
    "insert, in parts": {
        "mesh": {"shape": "square", "cells": 4},
        "exact": INSERT,
        "regions": [
            {
                "where": "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25",
                "diffusion": 20,
                "exact": f"{INSERT} / 20",
            }
        ],
    },
    "edge of an electrode": {
        "mesh": {"shape": "cube", "cells": 2},
        "exact": "exp(x*y) * sin(2*z + x)",
        "boundary": [
            {"group": "left", "where": "y < 0.5", "dirichlet": "exact"},
            {"neumann": "exact"},
        ],
    },
}


def states(name: str, seed: int, steps: tuple[int, ...] = STEPS) -> Iterator[State]:
    """Certify the network that a solve chooses, after each number of steps."""
    model = {"width": 8, "depth": 2, "waves": 0}
    config = vp.load_config({"problem": PROBLEMS[name], "model": model, "training": {"seed": seed}})
    level = ModelSelection(1e-3, config.adapt.max_cells, False, lambda _: None).choose(
        Level.of(config)
    )
    assert level.module.model.has_derived_inputs
    optimizer, solutions = GaussNewton([level.module.residual], steps=1), []
    for count in steps:
        for _ in range(count):
            optimizer.step()
        solutions.append(level.module.solution())
    return states_of(level.tests, solutions)


def row(name: str) -> list[object]:
    found = list(states(name, seed=0))
    claimed = [state for state in found if np.isfinite(state.upper)]
    violations = sum(not state.lower <= 1 <= state.upper for state in found)
    lower = min((state.lower for state in claimed), default=None)
    upper = max((state.upper for state in claimed), default=None)
    return [name, len(found), len(found) - len(claimed), violations, lower, upper]


if __name__ == "__main__":
    columns = ["problem", "states", "no bound claimed", "violations"]
    columns += ["least lower / error", "greatest upper / error"]
    with single_threaded_blas(), warnings.catch_warnings(action="ignore"):
        print_table(columns, map(row, sys.argv[1:] or PROBLEMS))
