"""Problems over time whose solutions have closed forms, and the true error in the bound's norm.

That error is taken by its own rule, from the solution's public values and gradients.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy

import vpinn_lightning as vp
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.loop import Solve
from vpinn_lightning.adaptivity.plans import Plan
from vpinn_lightning.clock import Clock
from vpinn_lightning.fem.quadrature import place_rule
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.mesh.topology import Mesh

LINE = {"shape": "interval"}
FREE = [{"group": side, "neumann": 0} for side in ("left", "right")]
ROUNDING = 1e-16
"""A closed form gives no more than this for a flux that is exactly zero."""


@dataclass(frozen=True)
class Case:
    """A problem with its solution, and with the weights of its norm. All those are expressions."""

    problem: dict[str, Any]
    solution: str
    capacity: str = "1"
    diffusion: str = "1"
    absorption: str = "0"
    right_end: float = 0.0
    """On a line, the weight of the error's square at x = 1."""
    events: tuple[float, ...] = ()
    """The instants at which the solution changes fast."""
    point: list[float] = field(default_factory=lambda: [0.3])

    @property
    def end(self) -> float:
        return self.problem["time"]

    @property
    def outputs(self) -> dict[str, Any]:
        found = {"mean": {"mean": {}, "time": 0.4 * self.end}, "point": {"point": self.point}}
        if len(self.point) == 1 and "coordinates" not in self.problem:
            found["passed"] = {"flux": "left", "time": [0, self.end]}
        return found

    @cached_property
    def _functions(self) -> Any:
        *axes, time = symbols = sympy.symbols([*"xyz"[: len(self.point)], "t"], real=True)
        names = {str(symbol): symbol for symbol in (*axes, time)}
        texts = self.capacity, self.diffusion, self.absorption, self.solution
        trees = [sympy.sympify(text, names) for text in texts]
        return sympy.lambdify(symbols, [*trees, *map(trees[-1].diff, axes)], ["scipy", "numpy"])

    def sample(self, points: np.ndarray) -> np.ndarray:
        """Return the capacity, the diffusion, the absorption, u and its gradient, as columns."""
        with np.errstate(all="ignore"):
            return np.column_stack(
                np.broadcast_arrays(*self._functions(*points.T), points[:, 0])[:-1]
            )


def derived(solution: str, time: float, mesh: Any = LINE, weights: Any = None, **data: Any) -> Case:
    """Return the case whose source and conditions follow from its solution."""
    own = {key: str(data[key]) for key in ("capacity", "diffusion") if key in data}
    return Case(
        {"mesh": mesh, "time": time, "exact": solution, **data}, solution, **own | (weights or {})
    )


def images(term: str) -> str:
    return " + ".join(term.format(n=f"({n})") for n in range(-6, 7))


RISE = "(exp(-pi^2*(t - 0.37) + pi^4/1e6) * (1 + erf((t - 0.37)/0.002 - pi^2/1000)))"
SWITCHED = "(exp(-pi^2*Max(t - 0.31, 0)) - exp(-pi^2*Max(t - 0.3, 0)))"
CASES = {
    "decay": derived("exp(-4*t) * sin(pi*x)", 1, diffusion=0.4),
    "quench": Case(
        {"mesh": LINE, "time": 0.2, "initial": 1},
        images(
            "erf((x - 2*{n})/sqrt(4*t)) - (erf((x - 2*{n} - 1)/sqrt(4*t))"
            " + erf((x - 2*{n} + 1)/sqrt(4*t)))/2"
        ),
    ),
    "step": Case(
        {"mesh": LINE, "time": 0.1, "initial": "(1 - sign(x - 0.4))/2", "boundary": FREE},
        images("(erf((x - 2*{n} + 0.4)/sqrt(4*t)) - erf((x - 2*{n} - 0.4)/sqrt(4*t)))/2"),
    ),
    "pulse": Case(
        {
            "mesh": LINE,
            "time": 1,
            "source": "1000/sqrt(pi) * exp(-((t - 0.37)/0.002)^2) * sin(pi*x)",
        },
        f"{RISE} * sin(pi*x)",
        events=(0.36, 0.37),
    ),
    "switch": Case(
        {
            "mesh": LINE,
            "time": 1,
            "source": "5*pi^2 * (sign(t - 0.3) - sign(t - 0.31)) * sin(pi*x)",
        },
        f"10 * {SWITCHED} * sin(pi*x)",
        events=(0.3, 0.31),
    ),
    "long": derived("(1 - exp(-t)) * cos(2*x) + x*sin(t/50)", 500),
    "insulated": Case(
        {
            "mesh": LINE,
            "time": 20,
            "source": 1,
            "initial": "cos(pi*x)",
            "diffusion": 0.05,
            "boundary": FREE,
        },
        "t + exp(-0.05*pi^2*t) * cos(pi*x)",
        diffusion="0.05",
    ),
    "periodic": Case(
        {
            "mesh": LINE,
            "time": 1,
            "diffusion": 0.02,
            "advection": [1],
            "initial": "sin(2*pi*x)",
            "boundary": [{"periodic": ["left", "right"]}],
        },
        "exp(-0.08*pi^2*t) * sin(2*pi*(x - t))",
        diffusion="0.02",
    ),
    "cooled": derived(
        "cos(3*x - t) * exp(-t/2)",
        2,
        diffusion="1 + x*t",
        capacity="2 + x",
        reaction=3,
        advection=[2],
        boundary=[
            {"group": "left", "dirichlet": "exact"},
            {"group": "right", "robin": {"coefficient": 5, "value": "exact"}},
        ],
        weights={"absorption": "3", "right_end": 6},
    ),
    "two layers": Case(
        {
            "mesh": LINE,
            "time": 0.05,
            "initial": "sin(2*pi*x)",
            "regions": [
                {"where": "x > 0.5", "diffusion": 50, "capacity": 50, "initial": "sin(2*pi*x)/50"}
            ],
        },
        "exp(-4*pi^2*t) * sin(2*pi*x) * Piecewise((1/50, x > 0.5), (1, True))",
        *["Piecewise((50, x > 0.5), (1, True))"] * 2,
    ),
    "cubic": derived("(1 + t) * sin(2*x + t)", 1, reaction="4*u^2"),
    "growth": derived("sin(pi*x) * exp(t)", 1, diffusion=0.1, reaction="u^2 - 2"),
    "sphere": derived(
        "exp(-t) * cos(2*x)",
        1,
        coordinates="spherical",
        boundary=[{"group": "right", "dirichlet": "exact"}],
        weights={"point": [0]},
    ),
    "square": derived(
        "exp(-t) * sin(2*x + y + t)", 1, {"shape": "square", "cells": 3}, {"point": [0.4, 0.5]}
    ),
    "disc": derived("cos(x*t + y)", 1, {"shape": "disc"}, {"point": [0.1, 0.2]}, diffusion=0.5),
    "cylinder": derived(
        "exp(-t) * cos(x^2 + y)",
        1,
        {"shape": "square", "cells": 3},
        {"point": [0, 0.5]},
        coordinates="axisymmetric",
    ),
    "cube": derived(
        "exp(-t) * sin(x + y - z)", 0.5, {"shape": "cube", "cells": 2}, {"point": [0.5, 0.5, 0.5]}
    ),
}


def gauss(knots: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    halves = np.diff(knots)[:, None] / 2
    return (knots[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def rule_in_space(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """On a line it is graded towards each place at which an initial value may jump."""
    if mesh.dim > 1:
        block = place_rule(
            mesh, np.arange(len(mesh)), gauss_rule(mesh.dim, 14 if mesh.dim == 2 else 9)
        )
        return block.points.reshape(-1, mesh.dim), block.weights.ravel()
    near = np.add.outer([0, 0.4, 1], np.outer([-1, 1], 3.0 ** -np.arange(2, 14))).ravel()
    x, weights = gauss(np.union1d(mesh.points, [0.4, *near.clip(0, 1)]), 8)
    return x[:, None], weights * mesh.density(x[:, None])


def steps_of(case: Case, solution: Any) -> np.ndarray:
    knots = np.concatenate([window.knots for window in solution.windows])
    if solution.mesh.dim > 1:
        return np.unique(knots)
    after = np.add.outer([0, *case.events], case.end * 2.5 ** -np.arange(1, 26))
    return np.unique(
        [*knots, *case.events, *after.ravel().clip(max=case.end), *np.linspace(0, case.end, 13)]
    )


def true_norms(case: Case, solution: Any) -> tuple[float, float]:
    """Return the greatest norm of the error at the ends of some steps, and the last."""
    (points, volumes), knots = rule_in_space(solution.mesh), steps_of(case, solution)

    places = np.vstack([points, [1]]) if case.right_end else points

    def squares(time: float) -> tuple[float, float]:
        at = np.column_stack([places, np.full(len(places), time)])
        exact = case.sample(at)
        errors = (exact[:, 3:] - solution.jet(at)) ** 2
        density = exact[:, 1] * errors[:, 1:].sum(axis=1) + exact[:, 2] * errors[:, 0]
        inside = slice(len(points))
        return volumes @ (exact[:, 0] * errors[:, 0])[inside], volumes @ density[
            inside
        ] + case.right_end * errors[-1, 0]

    times, spans = gauss(knots, 5)
    integrals = np.cumsum(spans * [squares(time)[1] for time in times])[4::5]
    norms = np.sqrt([squares(time)[0] for time in knots[1:]] + integrals)
    return float(norms.max()), float(norms[-1])


def true_outputs(case: Case, solution: Any) -> dict[str, float]:
    """Return the outputs of the closed form."""
    points, volumes = rule_in_space(solution.mesh)
    values = case.sample(np.column_stack([points, np.full(len(points), 0.4 * case.end)]))[:, 3]
    # The substitution t = s^2 takes the pole out of a quench's flux.
    roots, widths = gauss(np.sqrt(steps_of(case, solution)), 12)
    at_wall = case.sample(np.column_stack([np.zeros((len(roots), len(case.point))), roots**2]))
    return {
        "mean": volumes @ values / volumes.sum(),
        "point": case.sample(np.array([[*case.point, case.end]]))[0, 3],
        "passed": -(2 * roots * widths) @ (at_wall[:, 1] * at_wall[:, 4]),
    }


class State(NamedTuple):
    """A network after some epochs on each window, with what is claimed and what is true."""

    lower: float
    final_error: float
    error: float
    upper: float
    relative: float
    intervals: int
    missed: int

    @property
    def is_violated(self) -> bool:
        return not (self.lower <= self.final_error and self.error <= self.upper) or self.missed > 0


def states(name: str, epochs: tuple[int, ...], seed: int = 0) -> Iterator[State]:
    """Solve a case with a small network, once for each of some budgets."""
    case = CASES[name]
    for budget in epochs:
        settings = {
            "model.width": 12,
            "model.depth": 2,
            "training.max_epochs": budget,
            "training.seed": seed,
        }
        first = Level.of(
            vp.load_config({"problem": case.problem, "outputs": case.outputs}, settings)
        )
        found = (
            Solve(Plan(first.data.config, first.tests.problem, Clock()))
            .run(first)
            .report.assessment
        )
        bounds, (error, final), truths = (
            found.certificate,
            true_norms(case, found.solution),
            true_outputs(case, found.solution),
        )
        holds = [
            each.lower - ROUNDING <= truths[key] <= each.upper + ROUNDING
            for key, each in found.outputs.items()
            if each.reason is None
        ]
        yield State(
            bounds.lower,
            final,
            error,
            bounds.upper,
            bounds.relative,
            len(holds),
            holds.count(False),
        )
