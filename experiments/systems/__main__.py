"""The figures of systems and of elastic bodies.

python -m experiments.systems solves|ranking|bounds [NAME ...]
"""

import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from scipy.stats import spearmanr

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from experiments.systems.bodies import BODIES
from experiments.systems.known import HERE, KNOWN
from vpinn_lightning.estimators.methods import assess
from vpinn_lightning.estimators.systems.true_error import SystemErrorMeter
from vpinn_lightning.fem.systems.corners import singular_ridges
from vpinn_lightning.fem.systems.forms import SystemForm

RATIOS = (0.0, 0.3, 0.49, 0.499)
EPOCHS = (0, 1, 2, 4, 8)
TRIALS = 12


def solve_row(name: str) -> list[object]:
    started = time.perf_counter()
    result = vp.solve(HERE / f"{name}.yaml", OUT / "systems" / name, overwrite=True).result
    own = ", ".join(f"{key} {each['own_value']:.8g}" for key, each in result["outputs"].items())
    l2 = [
        f"{key} {each['l2']:.1e}"
        for key, each in (result["error"] or {}).get("unknowns", {}).items()
    ]
    relative = (result["bound"] or result["estimate"])["relative"]
    return [
        f"`{name}`",
        time.perf_counter() - started,
        result["work"]["by"],
        relative,
        own or ", ".join(l2),
    ]


def ranking_row(name: str) -> list[object]:
    """Search, and compare each trial's eta and its estimates with its true errors."""
    budget = {"training.max_epochs": 2, "search.prune": False, "search.width": [4, 16]}
    config = vp.load_config({"problem": KNOWN[name]}, budget)
    study = vp.search(config, TRIALS, OUT / "systems" / "ranking" / name, overwrite=True)
    results = [vp.load(study["folder"] / trial["path"]).result for trial in study["trials"]]
    pairs = [(result["eta"]["total"], result["error"]["energy"]) for result in results]
    ratios = [
        estimate["error"] / result["error"]["unknowns"][unknown]["energy"]
        for result in results
        for unknown, estimate in result["estimate"]["unknowns"].items()
    ]
    return [name, f"{spearmanr(pairs).statistic:.2f}", min(ratios), max(ratios)]


class State(NamedTuple):
    """A body's network after some epochs, with its bounds and its true error."""

    epochs: int
    lower: float
    error: float
    upper: float
    relative: float


def states(
    name: str, nu: float, epochs: tuple[int, ...] = EPOCHS, **settings: Any
) -> Iterator[State]:
    """Train a small network on a coarse mesh, and certify it after each of some epochs."""
    small = {"model.width": 10, "model.depth": 2, "discretization.test_degree": 5}
    module = vp.VPINN(vp.load_config({"problem": BODIES[name](nu)}, small | settings))
    (optimizer,), tests = module.configure_optimizers(), module.trial.discretization
    ridges = singular_ridges(tests.problem)[0]
    graded = replace(tests.problem, singular_vertices=ridges[:, 0])
    meter = SystemErrorMeter(SystemForm(graded, 20, parts=2), tests.norms)
    for epoch in range(max(epochs) + 1):
        if epoch in epochs:
            solution = module.solution()
            found = assess(solution, tests).certificate
            error = meter(meter.form.sample(solution.field))
            yield State(epoch, found.lower, error.energy, found.upper, found.relative)
        optimizer.step()


def bounds_row(name: str) -> list[object]:
    found = [state for nu in RATIOS for state in states(name, nu)]
    violations = sum(not state.lower <= state.error <= state.upper for state in found)
    uppers, lowers = zip(*((s.upper / s.error, s.lower / s.error) for s in found), strict=True)
    best = min(state.relative for state in found)
    return [f"`{name}`", len(found), violations, f"{min(lowers):.2f}", f"{max(uppers):.2f}", best]


STUDIES = {
    "solves": (
        solve_row,
        sorted(path.stem for path in HERE.glob("*.yaml")),
        [
            "problem",
            "seconds",
            "solved by",
            "relative error",
            "the network's own outputs, or L2 errors",
        ],
    ),
    "ranking": (
        ranking_row,
        KNOWN,
        ["system", "correlation", "least estimate / error", "greatest"],
    ),
    "bounds": (
        bounds_row,
        BODIES,
        [
            "body",
            "states",
            "violations",
            "least lower / error",
            "greatest upper / error",
            "least relative bound",
        ],
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", vp.VpinnWarning)
    row, names, columns = STUDIES[sys.argv[1]]
    print_table(columns, map(row, sys.argv[2:] or names))
