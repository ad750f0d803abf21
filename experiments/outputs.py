"""lower <= true output <= upper, for every kind of output, on the problems of the bounds study.

The true outputs come from each problem's exact solution, by SymPy and product Gauss rules. None of
the package's meshes, selectors or quadrature enter them.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from experiments.bounds import PROBLEMS, WITH_NEURONS, solutions_of
from experiments.common import print_table
from experiments.nonlinear import FLUX_LAWS
from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.estimators.bounds.certification import certify_solution, subject_of
from vpinn_lightning.estimators.outputs.certification import certify_outputs
from vpinn_lightning.estimators.outputs.interval import OutputInterval

VARIANTS = [("blended", 0)]
AXES = sympy.symbols("x y z")
WEIGHT = "1 + x^2 * sin(3*x)"
PIECES = {1: 400, 2: 48, 3: 8}
"""The reference rule has so many pieces along an axis, which resolves the spikes to rounding."""
POINTS = {
    "lshape": [(0, 0), (-0.3, 0.45), (-1e-3, 2e-3)],
    "kellogg": [(0, 0), (0.3, 0), (-0.21, 0.37)],
    "slit": [(0, 0), (0.4, 1e-4), (-0.3, 0.2)],
    "stretched corner": [(0, 0), (-0.3, 0.45)],
    "load": [(0.31, 0.4), (1, 1), (0.7, 0.2)],
    "load on the axis": [(0, 0.7), (1, 0.4), (0.1, 0.4)],
    "step": [(0.3, 0.01), (1, 0.5), (0.6, 0.7)],
}
"""The problems with a singular solution have only point values: at and near the singularity."""


class Exact:
    """The exact solution of a problem on a box, whose material may change at x = 1/2.

    If only fluxes are given, it must have mean zero.
    """

    def __init__(self, problem: dict[str, Any]) -> None:
        mesh = problem["mesh"] if isinstance(problem["mesh"], dict) else {"shape": "square"}
        self.density = 2 * sympy.pi * AXES[0] if problem.get("coordinates") else sympy.S.One
        self.dim = {"interval": 1, "square": 2, "cube": 3}[mesh["shape"]]
        self.box = np.array(mesh.get("bounds", [[0, 1]] * self.dim), dtype=float)
        halves = problem, problem | (problem.get("regions") or [{}])[0]
        self.u = [parsed(half["exact"]) for half in halves]
        self.mu = [as_matrix(half.get("diffusion", 1), self.dim) for half in halves]

    def at(self, point: Any) -> float:
        return float(self.u[int(point[0] > 0.5)].subs(zip(AXES, point, strict=False)))

    def integral(self, weight: Any = 1, **fixed: Any) -> float:
        """Integrate weight * u over the box, with some axes given a range or a single value."""
        return self._integrate([parsed(weight) * u for u in self.u], fixed)

    def mean(self, **fixed: Any) -> float:
        return self.integral(**fixed) / self._integrate([sympy.S.One] * 2, fixed)

    def flux(self, axis: int, end: int) -> float:
        slopes = [
            sum(mu[axis, other] * u.diff(AXES[other]) for other in range(self.dim)).subs("u", u)
            for mu, u in zip(self.mu, self.u, strict=True)
        ]
        return (2 * end - 1) * self._integrate(slopes, {"xyz"[axis]: self.box[axis, end]})

    def _integrate(self, halves: list[Any], fixed: dict[str, Any]) -> float:
        spans = [fixed.get(name, span) for name, span in zip("xyz", self.box, strict=False)]
        rules = [_rule(span, PIECES[self.dim]) for span in spans]
        points = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
        weights = np.prod(np.meshgrid(*(own for _, own in rules), indexing="ij"), axis=0)
        left, right = (
            sympy.lambdify(AXES[: self.dim], self.density * half)(*points) for half in halves
        )
        return float((weights * np.where(points[0] > 0.5, right, left)).sum())


def parsed(text: Any) -> Any:
    return sympy.sympify(str(text).replace("^", "**"))


def as_matrix(given: Any, dim: int) -> Any:
    if not isinstance(given, list):
        return parsed(given) * sympy.eye(dim)
    if not isinstance(given[0], list):
        return sympy.diag(*map(parsed, given))
    return sympy.Matrix([list(map(parsed, row)) for row in given])


def _rule(span: Any, pieces: int) -> tuple[Any, Any]:
    """Return a composite Gauss rule on a range that has 1/2 among its breaks, or one point."""
    if np.isscalar(span):
        return np.array([span]), np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(14)
    breaks = np.union1d(np.linspace(*span, pieces + 1), np.clip(0.5, *span))
    lengths = np.diff(breaks)[:, None]
    return (breaks[:-1, None] + lengths * (nodes + 1) / 2).ravel(), (lengths * weights / 2).ravel()


def cases(name: str, problem: dict[str, Any]) -> dict[str, tuple[dict[str, Any], float]]:
    """Return a problem's outputs by name, each with its true value."""
    if name in POINTS:
        return {
            f"point {number}": ({"point": point}, _at_singular(problem, point))
            for number, point in enumerate(POINTS[name])
        }
    exact = Exact(problem)
    high = exact.box[:, 1]
    points = {
        "point inside": high * [0.31, 0.47, 0.58][: exact.dim],
        "point on a side": high * [1, 0.37, 0.61][: exact.dim],
        "point at a corner": high * [1, 1, 0.5][: exact.dim],
        "point on x = 1/2": high * [0.5, 0.3, 0.5][: exact.dim],
    }
    found = {key: ({"point": at.tolist()}, exact.at(at)) for key, at in points.items()}
    found["mean of a part"] = {"mean": {"where": "x < 0.3"}}, exact.mean(x=(0, 0.3))
    found["mean on a side"] = {"mean": {"where": "x == 1"}}, exact.mean(x=1.0)
    found["integral"] = {"integral": {"weight": WEIGHT}}, exact.integral(WEIGHT)
    found["flux on the right"] = {"flux": {"where": "x == 1"}}, exact.flux(0, 1)
    if exact.dim == 3:
        every = sum(exact.flux(axis, end) for axis in range(3) for end in range(2))
        return found | {"flux through all": ({"flux": {}}, every)}
    if problem.get("coordinates"):  # the left side is the axis
        return found
    return found | {"flux on the left": ({"flux": {"where": "x == 0"}}, exact.flux(0, 0))}


def _at_singular(problem: dict[str, Any], point: Any) -> float:
    if point == (0, 0):
        return 0.0
    values = dict(zip(AXES, map(sympy.Float, np.add(point, 1e-300)), strict=False))
    for region in problem.get("regions") or ():
        holds = [parsed(part).subs(values) for part in (region["where"] or "True").split(" and ")]
        if all(holds):
            return float(parsed(region["exact"]).subs(values))
    return float(parsed(problem["exact"]).subs(values))


@dataclass(frozen=True)
class Check:
    """An interval beside the true value."""

    name: str
    interval: OutputInterval
    true: float

    @property
    def is_violated(self) -> bool:
        # The true value is itself a sum of rounded terms.
        miss = abs(self.interval.value - self.true) - 1e-14 * max(abs(self.true), 1)
        return bool(miss > self.interval.half_width)


def checks(name: str, problem: dict[str, Any], *arguments: Any, **options: Any) -> Iterator[Check]:
    """Yield every output's interval, for each of the states of the bounds study.

    A state takes a minute in 3D, so there only the second is taken, which is half-trained.
    """
    known = cases(name, problem)
    outputs = {key: output for key, (output, _) in known.items()}
    discretization, solutions = solutions_of(problem, *arguments, outputs=outputs, **options)
    for solution in solutions[1:2] if discretization.mesh.dim == 3 else solutions:
        error = certify_solution(discretization.problem, solution).error_field
        intervals = certify_outputs(discretization.problem, subject_of(solution, error.lift), error)
        for (key, (_, true)), interval in zip(known.items(), intervals, strict=True):
            yield Check(key, interval, true)


def _ratios(found: list[Check], of: str) -> str:
    """Return the median and the range of the half-width over the true error of one of the values.

    Errors at the level of rounding are left out, since the margin for rounding then decides.
    """
    errors = np.array([abs(getattr(own.interval, of) - own.true) for own in found])
    is_real = errors > 1e-11 * np.array([max(abs(own.true), 1) for own in found])
    ratios = np.array([own.interval.half_width for own in found])[is_real] / errors[is_real]
    if not len(ratios):
        return "rounding"
    return f"{np.median(ratios):.2g} ({ratios.min():.2g} to {ratios.max():.2g})"


def rows(kinds: list[str]) -> Iterator[list[object]]:
    for kind in kinds:
        found = [
            check
            for name, problem in PROBLEMS[kind].items()
            for variant in VARIANTS
            for check in checks(name, problem, *variant, neurons=kind == WITH_NEURONS)
        ]
        claimed = [check for check in found if check.interval.reason is None]
        counts = [len(claimed), len(found) - len(claimed), sum(c.is_violated for c in claimed)]
        yield [kind, *counts, _ratios(claimed, "value"), _ratios(claimed, "own_value")]


if __name__ == "__main__":
    counts = ["intervals", "none claimed", "violations"]
    ratios = ["half-width / error of `value`", "half-width / error of `own_value`"]
    warnings.filterwarnings("ignore", ".*form a slit")
    with single_threaded_blas():
        print_table(
            ["problems", *counts, *ratios],
            rows(sys.argv[1:] or [kind for kind in PROBLEMS if kind not in FLUX_LAWS]),
        )
