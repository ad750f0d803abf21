"""Certify the heat flows and temperatures of four benchmarks to a tolerance, and print one table.

The seconds are those of `vp.solve` as a whole, with its certificates, its plots and its tracking.
"""

import sys
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from experiments.hard.cases import HEAT_FLOWS, POINT_VALUES, load
from vpinn_lightning.reporting.intervals import describe_interval

TOLERANCES = {"plate": 0.05, "cooled_plate": 1e-3, "roof": 1e-2, "iron_bar": 0.005 * 0.54}
INLETS = {"plate": "hot", "roof": "inside", "iron_bar": "inside"}


def wanted(name: str) -> dict[str, tuple[dict[str, Any], float]]:
    """Return a benchmark's outputs by name, each with its published value."""
    tolerance, found = {"tolerance": TOLERANCES[name]}, {}
    if name in INLETS:
        found["heat flow"] = {"flux": {"group": INLETS[name]}} | tolerance, HEAT_FLOWS[name]
    for point, value in POINT_VALUES.get(name, {}).items() if name != "iron_bar" else ():
        found[f"u{point}"] = {"point": point} | tolerance, value
    return found


def solve(name: str) -> vp.Solution:
    outputs = {key: output for key, (output, _) in wanted(name).items()}
    return vp.solve(load(name, {"outputs": outputs}), OUT / "outputs" / name, overwrite=True)


def rows(names: list[str]) -> Iterator[list[object]]:
    for name in names:
        started = perf_counter()
        result = solve(name).result
        run = [f"`{name}`", round(perf_counter() - started), result["work"]["by"]]
        for key, (_, published) in wanted(name).items():
            own = result["outputs"][key]
            interval = describe_interval(own["lower"], own["upper"]).removeprefix("between ")
            widths = [(own["upper"] - own["lower"]) / 2, own["tolerance"]]
            yield [*run, key, interval, *widths, str(published), f"{own['own_value']:.7g}"]
            run = ["", "", ""]


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    vp.solve(
        "rod", OUT / "outputs/warm-up", overwrite=True
    )  # this imports all, and makes the store
    columns = ["problem", "seconds", "solved by", "output", "between", "half-width", "tolerance"]
    print_table([*columns, "reference", "own value"], rows(sys.argv[1:] or list(TOLERANCES)))
