"""Learn a fin's two parameters and a plate's conductivity from noisy measurements.

    python -m experiments.inverse [--draws N]

The measurements are drawn here: the fin's from its closed form, and the plates' from scikit-fem.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import skfem
from skfem.helpers import dot, grad

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.loop import Solve
from vpinn_lightning.adaptivity.plans import Plan
from vpinn_lightning.clock import Clock

FIN = {"m": 3.0, "base": 1.5}
CONDUCTIVITIES: dict[str, Callable[[Any, Any], Any]] = {
    "bump": lambda x, y: 1 + np.exp(-12 * ((x - 0.6) ** 2 + (y - 0.4) ** 2)),
    "ramp": lambda x, y: 0.5 + 2 * x * y,
    "front": lambda x, y: 1.5 + 0.5 * np.tanh(10 * (x + y - 0.9)),
}


def measured(path: Path, points: Any, values: Any, std: float, seed: int) -> dict[str, Any]:
    """Write some values with noise to a file, and return the config's entry for it."""
    noisy = values + std * np.random.default_rng(seed).normal(size=len(values))
    header = ",".join([*"xyz"[: points.shape[1]], "u"])
    np.savetxt(path, np.column_stack([points, noisy]), delimiter=",", header=header, comments="")
    return {"file": str(path), "std": std}


def fin(folder: Path, seed: int, std: float = 0.002) -> dict[str, Any]:
    """Return the problem of a fin with an insulated tip, which has 25 sensors."""
    x = np.linspace(0.04, 1, 25)
    u = FIN["base"] * np.cosh(FIN["m"] * (1 - x)) / np.cosh(FIN["m"])
    return {
        "mesh": {"shape": "interval"},
        "parameters": {name: {"learn": 1} for name in FIN},
        "reaction": "m^2",
        "boundary": [{"group": "left", "dirichlet": "base"}],
        "measurements": measured(folder / "fin.csv", x[:, None], u, std, seed),
    }


def plate(folder: Path, name: str, seed: int, sensors: int = 200) -> dict[str, Any]:
    """Return the problem of a heated square, which has so many sensors."""
    basis, k = skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriP3()), CONDUCTIVITIES[name]
    matrix = skfem.BilinearForm(lambda u, v, w: k(*w.x) * dot(grad(u), grad(v))).assemble(basis)
    load = skfem.LinearForm(lambda v, _: 10 * v).assemble(basis)
    u = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))
    points = np.random.default_rng(seed + 1).random((sensors, 2))
    return {
        "mesh": {"shape": "square"},
        "fields": {"k": {"learn": 1, "positive": True}},
        "diffusion": "k",
        "source": 10,
        "measurements": measured(folder / "k.csv", points, basis.probes(points.T) @ u, 0.005, seed),
    }


def field_error(solution: vp.Solution, name: str) -> float:
    """Return the relative L2 error of a learned conductivity."""
    points = np.random.default_rng(0).random((10_000, 2))
    truth = CONDUCTIVITIES[name](*points.T)
    return float(np.linalg.norm(solution.learned("k", points) - truth) / np.linalg.norm(truth))


def standard_scores(folder: Path, seed: int) -> list[float]:
    """Return the fin's errors over their standard errors, from a solve that writes no folder."""
    config = vp.load_config({"problem": fin(folder, seed)})
    level = Level.of(config)
    findings = Solve(Plan(config, level.tests.problem, Clock())).run(level).report.findings
    learned = findings.numbers()["learned"]
    return [(learned[name]["value"] - FIN[name]) / learned[name]["std"] for name in FIN]


def field_row(folder: Path, name: str) -> list[object]:
    """Learn one conductivity."""
    config, started = {"problem": plate(folder, name, 0)}, perf_counter()
    solution = vp.solve(config, folder / name, overwrite=True)
    seconds, result = perf_counter() - started, solution.result
    features = result["measurements"]["fields"]["k"]["resolved_features"]
    figures = [seconds, field_error(solution, name), result["misfit"], features]
    return [name, *figures, result["bound"]["relative"], result["work"]["by"]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100)
    draws = parser.parse_args().draws
    (folder := OUT / "inverse").mkdir(parents=True, exist_ok=True)
    columns = ["conductivity", "seconds", "L2 error", "misfit", "resolved", "bound", "solved by"]
    print_table(columns, (field_row(folder, name) for name in CONDUCTIVITIES))
    if draws:
        scores = np.array([standard_scores(folder, seed) for seed in range(draws)])
        figures = zip(FIN, (abs(scores) < 2).mean(axis=0), scores.std(axis=0), strict=True)
        print_table(
            ["parameter", "within two standard errors", "spread over standard error"],
            map(list, figures),
        )
