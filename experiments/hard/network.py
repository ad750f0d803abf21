"""Solve the hard problems with the network alone: no waves, no local neurons, no finite elements.

    python -m experiments.hard.network [--variation SEED] [--sizes] [PROBLEM ...]

The seconds are those of `vp.solve` as a whole. `--sizes` gives the bound against width and depth.
"""

import argparse
import warnings
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from experiments.hard.cases import LAYERS, PLANE, POINT_VALUES, SOLIDS, Variation, load
from vpinn_lightning.reporting.summary import describe_inputs

ALONE = {"model.waves": 0, "model.correction": False}
AIMS = dict.fromkeys([*PLANE, "hot_spot", *LAYERS], (1e-3, 60))
AIMS |= dict.fromkeys(["plate", "roof"], (1e-3, 180))
AIMS |= dict.fromkeys([*SOLIDS, "circuit_board"], (3e-2, 300))
"""Each problem's tolerance, and the seconds that it may take."""
SIZES = [(4, 1), (16, 1), (4, 3), (8, 3), (16, 3)]
SIZE_EPOCHS = 6
FOLDER = OUT / "network"


def row(name: str, seed: int | None) -> list[object]:
    """Solve one problem to its aim, or its variation with this seed."""
    tolerance, seconds = AIMS[name]
    overrides = ALONE | {"training.tolerance": tolerance, "training.max_seconds": seconds}
    known = POINT_VALUES.get(name, {})
    points: Any = np.array(list(known), dtype=float)
    config = load(name, overrides)
    if seed is not None:
        variation = Variation(name, seed)
        config, points = variation.config(FOLDER, overrides), variation.move(points.reshape(-1, 2))
    started = perf_counter()
    solution = vp.solve(config, FOLDER / name, overwrite=True)
    result, taken, miss = solution.result, perf_counter() - started, None
    if known:
        miss = np.abs(solution(points) - list(known.values())).max() / np.ptp(
            solution(solution.mesh.points)
        )
    bound, work = result["bound"], result["work"]
    inputs = describe_inputs(result["inputs"]).partition("shapes of ")[2] or "none"
    figures = [taken, bound and bound["relative"], work["training_gain"], miss]
    return [
        f"`{name}`",
        inputs,
        work["networks"],
        *figures,
        "yes" if result["tolerance_met"] else "no",
    ]


def bounds_by_size(name: str) -> Iterator[object]:
    """Yield a problem's name, and its relative bound for each size of network."""
    yield f"`{name}`"
    for width, depth in SIZES:
        size = {"model.width": width, "model.depth": depth, "training.max_epochs": SIZE_EPOCHS}
        bound = vp.solve(load(name, ALONE | size), FOLDER / name, overwrite=True).result["bound"]
        yield bound and bound["relative"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--variation", type=int, metavar="SEED")
    parser.add_argument("--sizes", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", vp.VpinnWarning)
    FOLDER.mkdir(parents=True, exist_ok=True)
    if given.sizes:
        names = given.problems or ["sharp_peak", "laser_spot", "transport"]
        sizes = [f"{depth} x {width}" for width, depth in SIZES]
        print_table(["problem", *sizes], (list(bounds_by_size(name)) for name in names))
    else:
        columns = ["problem", "derived inputs", "networks", "seconds", "relative bound"]
        columns += ["gain of training", "point values", "met"]
        print_table(columns, (row(name, given.variation) for name in given.problems or AIMS))
