"""lower <= true error <= upper, for many problems, trial spaces, seeds and states of training."""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import vpinn_lightning as vp
from experiments.common import print_table
from experiments.hard.cases import load
from experiments.nonlinear import FLUX_LAWS, NONLINEAR
from experiments.physics import CUBE, LINE, MIXED, PHYSICS, SMOOTH, SQUARE
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.estimators.bounds.certification import certify_solution
from vpinn_lightning.estimators.correction import corrected
from vpinn_lightning.estimators.eta.estimator import Estimator
from vpinn_lightning.estimators.heuristic.data_oscillation import data_oscillation
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.mesh.refine import bisect, mark_bulk
from vpinn_lightning.optim.gauss_newton import GaussNewton

STEPS = (0, 3, 22)
"""Gauss-Newton steps between the states: untrained, half-trained, converged."""
VARIANTS = [("blended", 0), ("blended", 1), ("distance", 0), ("interpolated", 0)]

OPERATOR = {"diffusion": "2 + sin(x + 2*y)", "advection": ["3 + y", "2 - x"], "reaction": "1 + x^2"}


def jump(mesh: dict[str, Any], across: str, contrast: float) -> dict[str, Any]:
    exact = f"sin(2*x - 1) * ({across})"
    region = {"where": "x > 0.5", "diffusion": contrast, "exact": f"{exact} / {contrast}"}
    return {"mesh": mesh, "exact": exact, "regions": [region]}


def hard(name: str, **changes: Any) -> dict[str, Any]:
    return load(name).plain()["problem"] | changes


WITH_NEURONS = "local neurons"
PROBLEMS: dict[str, dict[str, dict[str, Any]]] = {
    "smooth, symmetric": {
        "line": {"mesh": LINE, "exact": "sin(9*x)", "diffusion": "1 + x"},
        "tanh": {"mesh": SQUARE, "exact": "tanh(2*(x^3 - y^4))"},
        "mixed": {"mesh": SQUARE, "exact": SMOOTH, "reaction": 5, "boundary": MIXED},
        "neumann": {
            "mesh": SQUARE,
            "exact": SMOOTH,
            "reaction": 1,
            "boundary": [{"neumann": "exact"}],
        },
    },
    "advection": {
        "rod": {"mesh": LINE, "exact": "sin(9*x)", "advection": 10, "boundary": MIXED[::2]},
        "operator": {"mesh": SQUARE, "exact": SMOOTH, "boundary": MIXED} | OPERATOR,
        "swirl": {"mesh": SQUARE, "exact": SMOOTH, "advection": ["20*y - 10", "10 - 20*x"]},
    },
    "contrast of 1e4": {
        "layers": jump(LINE, "1", 1e4),
        "stiff": jump(SQUARE, "1 + sin(2*y)", 1e4),
        "soft": jump(SQUARE, "1 + sin(2*y)", 1e-4),
    },
    "cells stretched 50 to 1": {
        "strip": {
            "mesh": SQUARE | {"bounds": [[0, 1], [0, 0.02]]},
            "exact": "sin(3*x) * cos(60*y)",
            "boundary": MIXED,
        },
    },
    "re-entrant corner": {
        "lshape": {
            "mesh": {"shape": "lshape", "cells": 2},
            "exact": "(x^2 + y^2)^(1/3) * cos(2/3 * atan2(-x - y, y - x)) + sin(x*y)",
        },
    },
    "junctions of materials, and a slit": {
        "kellogg": hard("checkerboard", mesh=SQUARE | {"bounds": [[-1, 1], [-1, 1]]}),
        "slit": hard(
            "slit", exact="sqrt((sqrt(x^2 + y^2) - x)/2) + x*y*exp(y)", source="-x*(2 + y)*exp(y)"
        ),
    },
    WITH_NEURONS: {
        "spike": {"mesh": LINE, "exact": "1 / (1 + 3000*(x - 0.3)^2)", "reaction": 1},
        "bump": {"mesh": SQUARE, "exact": "1 / (1 + 200*((x - 0.3)^2 + (y - 0.9)^2))"},
        "inclusion": jump(SQUARE, "1 + 1 / (1 + 50*(y - 0.4)^2)", 100),
    },
    "thin layers": {
        "reaction": {"mesh": LINE, "exact": "exp(-100*x) + x", "diffusion": 1e-4, "reaction": 1},
        "outflow": {"mesh": SQUARE, "exact": "exp(30*(x - 1)) * sin(2*y)", "advection": [30, 0]},
    },
    "3D": {
        "cube": {"mesh": CUBE, "exact": "exp(x*y) * sin(2*z + x)"},
        "flow": {
            "mesh": CUBE,
            "exact": f"({SMOOTH}) * cos(z)",
            "advection": [2, 1, "x"],
            "boundary": MIXED,
        },
        "halves": jump(CUBE, "1 + sin(2*y + z)", 1e4),
    },
    **PHYSICS,
    **NONLINEAR,
    **FLUX_LAWS,
}


@dataclass(frozen=True)
class State:
    """Each as a multiple of the true energy error, but eta as one of the H1 error."""

    lower: float
    upper: float
    eta: float


def solutions_of(
    problem: dict[str, Any],
    trial: str,
    seed: int,
    steps: tuple[int, ...] = STEPS,
    *,
    neurons: bool = False,
    outputs: dict[str, Any] | None = None,
) -> tuple[Discretization, list[vp.Solution]]:
    """Return the network after each number of steps, and then with the correction added."""
    degree = 1 if trial == "interpolated" else 3
    content = {
        "problem": problem,
        "outputs": outputs,
        "model": {"width": 8, "depth": 2, "trial": trial},
        "discretization": {"test_degree": degree},
        "training": {"seed": seed},
    }
    if trial == "interpolated":
        content["discretization"] |= {"quadrature": 2, "refine": 1}
    level = Level.of(vp.load_config(content))
    for _ in range(2 if neurons and trial == "blended" else 0):
        mesh = level.tests.mesh
        marked = mark_bulk(data_oscillation(level.tests).cells, 0.8)
        level = level.refined(level.config, bisect(mesh, marked, mesh.dim), most_neurons=1000)
    module = level.module
    discretization = module.trial.discretization
    optimizer, solutions = GaussNewton([module.residual], steps=1), []
    for count in steps:
        for _ in range(count):
            optimizer.step()
        solutions.append(module.solution())
    if trial == "blended":
        solutions.append(corrected(discretization.problem, solutions[-2]))
    return discretization, solutions


def states(*arguments: Any, **options: Any) -> Iterator[State]:
    """Certify each of the solutions that `solutions_of` gives for these arguments."""
    return states_of(*solutions_of(*arguments, **options))


def states_of(discretization: Discretization, solutions: list[vp.Solution]) -> Iterator[State]:
    """Certify some solutions, and compare their bounds with their true errors."""
    # A finer rule than the certificate's own, so that the reference does not share its points.
    reference = WeakForm(
        discretization.problem, 13, parts={1: 8, 2: 3, 3: 1}[discretization.mesh.dim]
    )
    estimator = Estimator(discretization)
    for solution in solutions:
        error = true_error(reference, solution.field)
        found = certify_solution(discretization.problem, solution)
        eta = estimator(solution.field).total
        yield State(found.lower / error.energy, found.upper / error.energy, eta / error.h1)


def variants_for(problem: dict[str, Any], variants: list[Any] = VARIANTS) -> list[Any]:
    """Return the trial spaces and seeds for a problem. Only `blended` carries a jump or a pole."""
    is_singular = problem in PHYSICS["point sources and jumps"].values()
    return [variant for variant in variants if variant[0] == "blended" or not is_singular]


def rows(kinds: list[str]) -> Iterator[list[object]]:
    for kind in kinds:
        found = [
            state
            for problem in PROBLEMS[kind].values()
            for variant in variants_for(problem)
            for state in states(problem, *variant, neurons=kind == WITH_NEURONS)
        ]
        claimed = [state for state in found if np.isfinite(state.upper)]
        violations = sum(not state.lower <= 1 <= state.upper for state in found)
        lower, upper = min(state.lower for state in claimed), max(state.upper for state in claimed)
        etas = [state.eta for state in found]
        counts = [len(found), len(found) - len(claimed), violations]
        yield [kind, *counts, f"{lower:.3f}", f"{upper:.3f}", f"{min(etas):.2g} to {max(etas):.2g}"]


if __name__ == "__main__":
    counts = ["states", "no bound claimed", "violations"]
    ratios = ["least lower / error", "greatest upper / error", "eta / H1 error"]
    warnings.filterwarnings("ignore", ".*form a slit")
    with single_threaded_blas():
        print_table(["problems", *counts, *ratios], rows(sys.argv[1:] or list(PROBLEMS)))
