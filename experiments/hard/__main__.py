"""Solve the hard problems by default and with a tolerance, and print one table.

    python -m experiments.hard [--variation SEED] [--only default|tolerance] [PROBLEM ...]

The seconds are those of `vp.solve` as a whole, with its certificates, its plots and its tracking.
"""

import argparse
import shutil
import warnings
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np

import vpinn_lightning as vp
from experiments.common import IMAGES, OUT, print_table
from experiments.hard.cases import HEAT_FLOWS, LAYERS, PLANE, POINT_VALUES, SOLIDS, Variation, load

TOLERANCES = dict.fromkeys(PLANE, 1e-3) | dict.fromkeys(LAYERS, 1e-2) | dict.fromkeys(SOLIDS, 2e-2)


def row(name: str, tolerance: float | None, seed: int | None) -> list[object]:
    """Solve one problem, or its variation with this seed."""
    overrides, known = {"training.tolerance": tolerance}, POINT_VALUES.get(name, {})
    points: Any = np.array(list(known), dtype=float)
    if seed is None:
        config = load(name, overrides)
    else:
        variation = Variation(name, seed)
        config, points = variation.config(OUT, overrides), variation.move(points.reshape(-1, 2))
    started = perf_counter()
    solution = vp.solve(config, OUT / "hard" / f"{name}_{tolerance or 'default'}", overwrite=True)
    seconds, result = perf_counter() - started, solution.result
    bound, alone, error = result["bound"], result["network_bound"], result["error"]
    if (name, seed) == ("plate", None) and result["work"]["correction"]:
        shutil.copy(solution.folder / "meshes.png", IMAGES / "plate_meshes.png")
    miss = flux_miss = None
    if name in HEAT_FLOWS:
        flux_miss = abs(max(result["fluxes"].values()) / HEAT_FLOWS[name] - 1)
    if known:
        miss = float(np.abs(solution(points) - list(known.values())).max())
        miss /= float(np.ptp(solution(solution.mesh.points)))
    bounds = [bound and bound["relative"], alone and alone["relative"]]
    gap = bound["upper"] / bound["lower"] if bound and bound["lower"] else None
    tightness = [gap, bound and error and bound["upper"] / error["energy"]]
    work = [result["work"]["by"], result["discretization"]["cells"]]
    return [f"`{name}`", tolerance, seconds, *bounds, *tightness, miss, flux_miss, *work]


def rows(names: list[str], only: str | None, seed: int | None) -> Iterator[list[object]]:
    for name in names:
        if name in PLANE and only != "tolerance":
            yield row(name, None, seed)
        if only != "default" and (seed is None or name not in SOLIDS):
            yield row(name, TOLERANCES[name], seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(TOLERANCES))
    parser.add_argument("--variation", type=int, metavar="SEED")
    parser.add_argument("--only", choices=["default", "tolerance"])
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*form a slit")
    OUT.mkdir(parents=True, exist_ok=True)
    vp.solve("rod", OUT / "hard/warm-up", overwrite=True)  # this imports all, and makes the store
    bounds = [
        "relative bound",
        "neural model alone",
        "upper / lower",
        "upper / true error",
        "point values",
        "heat flow",
    ]
    columns = ["problem", "tolerance", "seconds", *bounds, "solved by", "cells"]
    print_table(columns, rows(arguments.problems, arguments.only, arguments.variation))
