"""The benchmark's problems, and the measure of error that the solvers share.

Each is -div(mu grad u) + beta . grad u + sigma u = f on a unit box, with f and the Dirichlet data
derived from the exact solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array

Field = Callable[[Array], Array]

GAUSS_POINTS = {2: 96, 3: 28}


@dataclass(frozen=True)
class Problem:
    """A named `problem` section of a config, with its data as SymPy expressions."""

    name: str
    problem: dict[str, Any]

    @property
    def dim(self) -> int:
        return {"square": 2, "cube": 3}[self.problem["mesh"]["shape"]]

    @property
    def coordinates(self) -> tuple[sympy.Symbol, ...]:
        return sympy.symbols("x y z")[: self.dim]

    @cached_property
    def exact(self) -> sympy.Expr:
        return sympy.sympify(self.problem["exact"])

    @cached_property
    def diffusion(self) -> sympy.Expr:
        return sympy.sympify(self.problem["diffusion"])

    @cached_property
    def advection(self) -> list[sympy.Expr]:
        return sympy.sympify(self.problem["advection"])

    @cached_property
    def reaction(self) -> sympy.Expr:
        return sympy.sympify(self.problem["reaction"])

    @cached_property
    def source(self) -> sympy.Expr:
        return self.operator(self.exact)

    def operator(self, u: sympy.Expr) -> sympy.Expr:
        return self.reaction * u + sum(
            beta * u.diff(x) - (self.diffusion * u.diff(x)).diff(x)
            for x, beta in zip(self.coordinates, self.advection, strict=True)
        )

    def gradient(self, u: sympy.Expr) -> list[sympy.Expr]:
        return [u.diff(x) for x in self.coordinates]

    def field(self, expressions: Sequence[sympy.Expr]) -> Field:
        """The m expressions as one function of points, (..., d) -> (..., m)."""
        function = sympy.lambdify(self.coordinates, list(expressions), "numpy", cse=True)

        def evaluate(points: Array) -> Array:
            values = function(*np.moveaxis(points, -1, 0))
            return np.stack([value + np.zeros(points.shape[:-1]) for value in values], axis=-1)

        return evaluate

    def h1_error(self, gradient: Field) -> float:
        """The seminorm |u - v|_1, for a smooth v whose gradient maps (n, d) to (n, d)."""
        points, weights, exact = self._quadrature
        return float(np.sqrt(weights @ ((gradient(points) - exact) ** 2).sum(axis=1)))

    @cached_property
    def _quadrature(self) -> tuple[Array, Array, Array]:
        """A tensor Gauss rule's points and weights, and the exact gradient at those points."""
        nodes, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS[self.dim])
        grid = np.meshgrid(*[(nodes + 1) / 2] * self.dim, indexing="ij")
        points = np.stack(grid, axis=-1).reshape(-1, self.dim)
        products = reduce(np.kron, [weights / 2] * self.dim)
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
PROBLEMS = {name: Problem(name, section) for name, section in SECTIONS.items()}
