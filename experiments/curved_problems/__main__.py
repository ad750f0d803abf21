"""Solve the curved problems, and print one table. The seconds are those of `vp.solve` as a
whole."""

from collections.abc import Iterator
from time import perf_counter

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from experiments.curved_problems import FOLDER, PLANE, REFERENCES, WITHOUT_ELEMENTS
from vpinn_lightning.reporting.intervals import describe_interval


def rows() -> Iterator[list[object]]:
    runs = [(name, {}) for name in REFERENCES] + [(name, WITHOUT_ELEMENTS) for name in PLANE]
    for name, overrides in runs:
        started, config = perf_counter(), vp.load_config(FOLDER / f"{name}.yaml", overrides)
        result = vp.solve(config, OUT / "curved" / name, overwrite=True).result
        output, true = next(iter(REFERENCES[name].items()))
        own = result["outputs"][output]
        yield [
            f"`{name}`" + ", to 1e-6" * bool(overrides),
            round(perf_counter() - started),
            result["work"]["by"],
            result["bound"]["relative"],
            output,
            describe_interval(own["lower"], own["upper"]).removeprefix("between "),
            f"{true:.10g}",
        ]


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    vp.solve("rod", OUT / "curved/warm-up", overwrite=True)  # This imports all.
    columns = ["problem", "seconds", "solved by", "relative bound", "output", "between", "true"]
    print_table(columns, rows())
