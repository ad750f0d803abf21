"""This module lists the benchmark's problems, and defines the steady scalar ones among them.

Each of those is -div(mu grad u) + beta . grad u + sigma u = f. All but `plate` have f and their
Dirichlet data derived from an exact solution, and all but it and `slit` are on a unit box. The
error of a smooth problem is in the H1 seminorm. That of a hard one is a relative energy error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import numpy as np
import sympy
import yaml

from experiments.benchmark.classics import CLASSICS, Classic
from vpinn_lightning.arrays import Array
from vpinn_lightning.config.loader import EXAMPLES

Field = Callable[[Array], Array]

GAUSS_POINTS = {2: 96, 3: 28}
"""The error's Gauss rule has this many points an axis: fewer in 3D, where the count is cubed."""

PIECE_POINTS = 8
"""A hard problem's rule is composite, with this many Gauss points an axis on each piece."""


@dataclass(frozen=True)
class Problem:
    """A problem is a named `problem` section of a config, with its data as SymPy expressions."""

    name: str
    problem: dict[str, Any]
    pieces: tuple[Array, Array] | None = None
    """For a hard problem that has an exact solution, the ends of its rule's pieces on each axis."""
    is_hard: bool = False

    @property
    def targets(self) -> tuple[float, ...]:
        """Return the errors to which the times are reported."""
        return (1e-2, 1e-3) if self.is_hard else (1e-3, 2e-4, 1e-5)

    @property
    def goal(self) -> float:
        """Return the error at which a training ends."""
        return self.targets[-1]

    @property
    def tolerance(self) -> float | None:
        """Return the tolerance that our solve is given."""
        return self.goal if self.is_hard else None

    @property
    def measure(self) -> str:
        """Return what its error is."""
        return "relative energy error" if self.is_hard else "error in the $H^1$ seminorm"

    @property
    def has_exact(self) -> bool:
        """Return whether the exact solution is known."""
        return "exact" in self.problem

    @property
    def is_on_box(self) -> bool:
        """Return whether the domain is a unit box, and not a mesh from a file."""
        return isinstance(self.problem["mesh"], dict)

    @property
    def dim(self) -> int:
        """Return the dimension of the domain."""
        return 3 if self.is_on_box and self.problem["mesh"]["shape"] == "cube" else 2

    @property
    def coordinates(self) -> tuple[sympy.Symbol, ...]:
        """Return the symbols x, y and, in 3D, z."""
        return sympy.symbols("x y z")[: self.dim]

    @cached_property
    def exact(self) -> sympy.Expr:
        """Return the exact solution u."""
        return sympy.sympify(self.problem["exact"])

    @cached_property
    def diffusion(self) -> sympy.Expr:
        """Return the diffusion coefficient mu."""
        return sympy.sympify(self.problem["diffusion"])

    @cached_property
    def advection(self) -> list[sympy.Expr]:
        """Return the components of the advection field beta."""
        return sympy.sympify(self.problem["advection"])

    @cached_property
    def reaction(self) -> sympy.Expr:
        """Return the reaction coefficient sigma."""
        return sympy.sympify(self.problem["reaction"])

    @cached_property
    def source(self) -> sympy.Expr:
        """Return the source f for which the exact solution solves the equation."""
        return sympy.sympify(self.problem.get("source", self.operator(self.exact)))

    def operator(self, u: sympy.Expr) -> sympy.Expr:
        """Return -div(mu grad u) + beta . grad u + sigma u for the expression `u`."""
        return self.reaction * u + sum(
            beta * u.diff(x) - (self.diffusion * u.diff(x)).diff(x)
            for x, beta in zip(self.coordinates, self.advection, strict=True)
        )

    def gradient(self, u: sympy.Expr) -> list[sympy.Expr]:
        """Return the partial derivatives of the expression `u`."""
        return [u.diff(x) for x in self.coordinates]

    def field(self, expressions: Sequence[sympy.Expr]) -> Field:
        """Return the m `expressions` as one NumPy function of points, (..., d) -> (..., m)."""
        function = sympy.lambdify(self.coordinates, list(expressions), "numpy", cse=True)

        def evaluate(points: Array) -> Array:
            values = function(*np.moveaxis(points, -1, 0))
            return np.stack([value + np.zeros(points.shape[:-1]) for value in values], axis=-1)

        return evaluate

    def h1_error(self, gradient: Field) -> float:
        """Return |u - v|_1 in the problem's `unit`, where v's `gradient` maps (n, d) to (n, d)."""
        points, weights, exact = self._quadrature
        return float(np.sqrt(weights @ ((gradient(points) - exact) ** 2).sum(axis=1))) / self.unit

    def error_of(self, solution: Any) -> float:
        """Return the error of one of our solutions."""
        return self.h1_error(solution.gradient)

    @cached_property
    def unit(self) -> float:
        """Return what an error is divided by, which for a hard problem is the solution's norm."""
        _, weights, exact = self._quadrature
        return float(np.sqrt(weights @ (exact**2).sum(axis=1))) if self.is_hard else 1.0

    @cached_property
    def _quadrature(self) -> tuple[Array, Array, Array]:
        """Return a tensor Gauss rule's points and weights, and the exact gradient at the points."""
        nodes, weights = np.polynomial.legendre.leggauss(
            PIECE_POINTS if self.pieces else GAUSS_POINTS[self.dim]
        )
        ends = self.pieces or [np.array([0.0, 1.0])] * self.dim
        halves = [np.diff(own)[:, None] / 2 for own in ends]
        axes = [
            (own[:-1, None] + half * (nodes + 1)).ravel()
            for own, half in zip(ends, halves, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.dim)
        products = reduce(np.kron, [(half * weights).ravel() for half in halves])
        return points, products, self.field(self.gradient(self.exact))(points)


SQUARE = {"shape": "square", "cells": 8}
POISSON = {"mesh": SQUARE, "diffusion": "1", "advection": ["0", "0"], "reaction": "0"}
SECTIONS: dict[str, dict[str, Any]] = {
    "paper": {**POISSON, "exact": "tanh(2*(x**3 - y**4))"},
    "oscillatory": {**POISSON, "exact": "sin(4*pi*x)*sin(3*pi*y) + x*y"},
    "operator": {
        "mesh": SQUARE,
        "diffusion": "2 + sin(x + 2*y)",
        "advection": ["2 + y", "1 - 2*x"],
        "reaction": "1 + x*y",
        "exact": "exp(x*y)*sin(3*x + 2*y**2)",
    },
    "cube": {
        "mesh": {"shape": "cube", "cells": 3},
        "diffusion": "1",
        "advection": ["0", "0", "0"],
        "reaction": "0",
        "exact": "sin(2*x + y*z)*exp(y - z**2)",
    },
}
EVEN = np.linspace(0, 1, 21)
GRADED = np.array([0, *0.25 ** np.arange(10, 1, -1), 0.25, 0.5, 0.75, 1])
"""These pieces shrink towards a singular point at 0."""
BOTH_WAYS = np.union1d(-GRADED, GRADED)
PEAK = "exp(-1000*((x - 0.5)**2 + (y - 0.5)**2))"
FRONT = "atan(20*(sqrt((x + 0.05)**2 + (y + 0.05)**2) - 0.7))"
SLIT = {
    **POISSON,
    "mesh": str(Path(__file__).parents[1] / "hard/problems/slit.vtu"),
    "source": "0",
    "exact": "sqrt((sqrt(x**2 + y**2) - x)/2)",
}
PLATE = {
    **yaml.safe_load((EXAMPLES / "plate.yaml").read_text())["problem"],
    "mesh": str(EXAMPLES / "plate.msh"),
}
HARD = [
    Problem("peak", {**POISSON, "exact": PEAK}, (EVEN, EVEN), is_hard=True),
    Problem("front", {**POISSON, "exact": FRONT}, (EVEN, EVEN), is_hard=True),
    Problem("slit", SLIT, (BOTH_WAYS, BOTH_WAYS), is_hard=True),
    Problem("plate", PLATE, is_hard=True),
]
SMOOTH = [Problem(name, section) for name, section in SECTIONS.items()]
Benchmark = Problem | Classic
PROBLEMS: dict[str, Benchmark] = {each.name: each for each in (*SMOOTH, *HARD, *CLASSICS)}

BESIDE_SLIT = Problem(
    "slit",
    {**SLIT, "mesh": SQUARE, "exact": SLIT["exact"].replace("x", "(x - 0.5)")},
    ((BOTH_WAYS + 1) / 2, GRADED),
    is_hard=True,
)
"""The PINN peers get this easier `slit`: a box on one side of it, with Dirichlet data."""
