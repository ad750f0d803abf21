"""The figures of problems over time.

python -m experiments.over_time solves|bounds [NAME ...]
"""

import sys
import time
import warnings

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from experiments.over_time.closed_forms import CASES, states
from experiments.over_time.references import HERE, REFERENCES, relative_error

EPOCHS = (0, 1, 2, 4, 12)


def solve_row(name: str) -> list[object]:
    started = time.perf_counter()
    solution = vp.solve(HERE / f"{name}.yaml", OUT / "over_time" / name, overwrite=True)
    seconds, result = time.perf_counter() - started, solution.result
    found = [
        f"{key} {each['value']:.8g} ± {(each['upper'] - each['lower']) / 2:.1g} "
        f"(own {each['own_value']:.7g})"
        for key, each in result["outputs"].items()
        if each["reason"] is None
    ]
    found += [
        f"{key} {each['value']:.5f} ± {each['std']:.5f}"
        for key, each in result.get("learned", {}).items()
    ]
    kind = "bound" if result["bound"] else "estimate"
    error = f"{relative_error(name, solution):.1e}" if name in REFERENCES else ""
    claim = f"{kind} {result[kind]['relative']:.1e}"
    return [
        f"`{name}`",
        seconds,
        result["work"]["by"],
        len(result["time"]["windows"]),
        error,
        claim,
        ", ".join(found),
    ]


def bounds_row(name: str) -> list[object]:
    runs = [
        list(states(name, EPOCHS, seed)) for seed in range(3 if len(CASES[name].point) == 1 else 1)
    ]
    found = [state for run in runs for state in run if state.upper < float("inf")]
    ratios = (
        max(each.upper / each.error for each in some) for some in (found, [run[-1] for run in runs])
    )
    counts = (
        len(found),
        sum(each.intervals for each in found),
        sum(each.is_violated for each in found),
    )
    return [
        name,
        *counts,
        *(f"{ratio:.2f}" for ratio in ratios),
        min(each.relative for each in found),
    ]


STUDIES = {
    "solves": (
        solve_row,
        sorted(path.stem for path in HERE.glob("*.yaml")),
        ["problem", "seconds", "solved by", "windows", "L2 error", "energy error", "outputs"],
    ),
    "bounds": (
        bounds_row,
        CASES,
        [
            "problem",
            "states",
            "intervals",
            "violations",
            "greatest upper / error",
            "once trained",
            "least relative bound",
        ],
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", vp.VpinnWarning)
    row, names, columns = STUDIES[sys.argv[1]]
    print_table(columns, map(row, sys.argv[2:] or names))
