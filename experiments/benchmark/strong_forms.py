"""The collocation peers receive each problem in a strong form on the unit box.

A form has `equations` inside the box and `conditions` on its sides. Both are given as left sides,
in terms of a function `d`, such that `d(i, a, b)` is the derivative of the output i along the axes
a and b. The right sides are computed apart, once for each set of points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from experiments.benchmark.classics import LAME, VISCOSITY, Classic, velocity
from experiments.benchmark.problems import BESIDE_SLIT, Benchmark, Problem
from vpinn_lightning.arrays import Array

Derivative = Callable[..., Tensor]
Function = Callable[[Tensor], Tensor]

SIDE = 1e-9
"""A point within this distance of a side of the box lies on it."""

CHUNK = 4096
"""A peer's function is evaluated at so many points at a time."""


class StrongForm:
    """What every form has. With `hard` data, `constrain` builds its conditions into a network."""

    dim, outputs, condition_count, order, is_linear = 2, 1, 1, 2, False

    def __init__(self, problem: Any, *, hard: bool) -> None:
        self.problem, self.hard = problem, hard

    def constrain(self, points: Tensor, network: Tensor) -> Tensor:
        """Return the function that a network's values (..., m) stand for."""
        return network

    def equations(self, points: Tensor, d: Derivative) -> list[Tensor]:
        """Return the left side (..., 1) of each equation."""
        raise NotImplementedError

    def source(self, points: Array) -> Array:
        """Return their right sides (n, m)."""
        return np.zeros((len(points), self.outputs))

    def conditions(self, points: Tensor, d: Derivative) -> list[Tensor]:
        """Return the left side (..., 1) of each condition."""
        return [d(output) for output in range(self.condition_count)]

    def boundary_data(self, points: Array) -> Array:
        """Return their right sides (n, k)."""
        raise NotImplementedError

    def from_box(self, points: Array) -> Array:
        """Return the problem's own points for those of the box."""
        low, high = self._bounds
        return low + (high - low) * points

    def to_box(self, points: Array) -> Array:
        """Return the points of the box for the problem's own."""
        low, high = self._bounds
        return (points - low) / (high - low)

    @property
    def _bounds(self) -> Array:
        given = self.problem.problem["mesh"].get("bounds", [[0, 1]])
        return np.array([*given, [0, self.problem.problem.get("time")]][:2], dtype=float).T

    @torch.no_grad()
    def error(self, function: Function) -> float:
        """Return the error of a function on the box."""

        def values(points: Array) -> Array:
            chunks = torch.tensor(self.to_box(points)).split(CHUNK)
            return torch.cat([function(chunk) for chunk in chunks]).numpy()

        return self.problem.l2_error(values)


class Steady(StrongForm):
    """The equation for v, where u = v + lift and L is the problem's operator.

    It reads -mu laplace(v) + (beta - grad mu) . grad v + sigma v = f - L lift.

    With `hard` data the lift is the Coons patch, and v is a network times a bubble. The lift is
    differentiated symbolically, so it costs training nothing. Otherwise it is zero.
    """

    is_linear = True

    def __init__(self, problem: Problem, *, hard: bool) -> None:
        super().__init__(problem := problem if problem.is_on_box else BESIDE_SLIT, hard=hard)
        lift = coons_lift(problem) if hard else sympy.Integer(0)
        slopes = problem.gradient(problem.diffusion)
        drift = [beta - slope for beta, slope in zip(problem.advection, slopes, strict=True)]
        expressions = [problem.diffusion, problem.reaction, *drift]
        self.dim, self._is_poisson = problem.dim, expressions == [1] + [0] * (problem.dim + 1)
        self._coefficients = sympy.lambdify(problem.coordinates, expressions, torch)
        self.source = problem.field([problem.source - problem.operator(lift)])
        self.boundary_data = problem.field([problem.exact - lift])
        self._lift_gradient = problem.field(problem.gradient(lift))

    def constrain(self, points: Tensor, network: Tensor) -> Tensor:
        for factor in (4 * points * (1 - points)).split(1, dim=-1) if self.hard else ():
            network = network * factor
        return network

    def equations(self, points: Tensor, d: Derivative) -> list[Tensor]:
        laplacian = sum(d(0, axis, axis) for axis in range(self.dim))
        if self._is_poisson:
            return [-laplacian]
        mu, sigma, *drift = self._coefficients(*points.detach().split(1, dim=-1))
        transport = sum(speed * d(0, axis) for axis, speed in enumerate(drift))
        return [-mu * laplacian + transport + sigma * d(0)]

    @torch.enable_grad()
    def error(self, function: Function) -> float:
        def gradient(points: Array) -> Array:
            chunks = (chunk.requires_grad_() for chunk in torch.tensor(points).split(CHUNK))
            parts = [torch.autograd.grad(function(chunk).sum(), chunk)[0] for chunk in chunks]
            return torch.cat(parts).numpy() + self._lift_gradient(points)

        return self.problem.h1_error(gradient)


def coons_lift(problem: Problem) -> sympy.Expr:
    """Return the Coons patch of the exact solution, which reads it on the boundary only.

    The patch is the Boolean sum of the linear interpolants in each coordinate.
    """
    lift = sympy.Integer(0)
    for x in problem.coordinates:
        mismatch = problem.exact - lift
        lift += (1 - x) * mismatch.subs(x, 0) + x * mismatch.subs(x, 1)
    return lift


@dataclass(frozen=True)
class Parabolic:
    """The equation u_t - `diffusion` u_xx + `term`(u, u_x) = 0, from `left` to 1."""

    left: float
    diffusion: float
    initial: Callable[[Any, Any], Any]
    """This takes x, and the library of its functions: torch, NumPy or NGSolve."""
    term: Callable[[Any, Any], Any] | None = None


PARABOLIC = {
    "heat": Parabolic(0, 0.4, lambda x, library: library.sin(np.pi * x)),
    "burgers": Parabolic(
        -1, 0.01 / np.pi, lambda x, library: -library.sin(np.pi * x), lambda u, u_x: u * u_x
    ),
    "allen_cahn": Parabolic(
        -1,
        1e-4,
        lambda x, library: x * x * library.cos(np.pi * x),
        lambda u, _: 5 * u * (u * u - 1),
    ),
}


class OverTime(StrongForm):
    """A parabolic equation whose ends keep their initial values. The second axis is the time.

    Allen and Cahn's is periodic, but DeepXDE's example holds its ends in this way too.
    """

    def __init__(self, problem: Classic, *, hard: bool) -> None:
        super().__init__(problem, hard=hard)
        self.law = PARABOLIC[problem.name]
        self.length, self.is_linear = 1 - self.law.left, self.law.term is None

    def constrain(self, points: Tensor, network: Tensor) -> Tensor:
        if not self.hard:
            return network
        s, t = points.split(1, dim=-1)
        return (
            self.law.initial(self.law.left + self.length * s, torch) + 4 * t * s * (1 - s) * network
        )

    def equations(self, points: Tensor, d: Derivative) -> list[Tensor]:
        linear = d(0, 1) - self.law.diffusion / self.length**2 * d(0, 0, 0)
        return [linear if self.is_linear else linear + self.law.term(d(0), d(0, 0) / self.length)]

    def conditions(self, points: Tensor, d: Derivative) -> list[Tensor]:
        return [d(0) * (points[..., 1:] < 1 - SIDE)]

    def boundary_data(self, points: Array) -> Array:
        return self.law.initial(self.from_box(points)[:, :1], np) * (points[:, 1:] < 1 - SIDE)


class Flow(StrongForm):
    """The Navier-Stokes equations for u, v and p, with the velocity given on every side."""

    outputs, condition_count = 3, 2

    def equations(self, points: Tensor, d: Derivative) -> list[Tensor]:
        sides = np.ptp(self._bounds, axis=0).tolist()

        def momentum(i: int) -> Tensor:
            return d(2, i) / sides[i] + sum(
                d(a) * d(i, a) / side - VISCOSITY * d(i, a, a) / side**2
                for a, side in enumerate(sides)
            )

        return [momentum(0), momentum(1), d(0, 0) / sides[0] + d(1, 1) / sides[1]]

    def boundary_data(self, points: Array) -> Array:
        return velocity(self.from_box(points))


class Membrane(StrongForm):
    """Cook's membrane in the mixed form of DeepXDE's example: two displacements, three stresses.

    Lengths are in units of its span, stresses in units of its load, and displacements in a unit
    that makes them about 1. The clamp is built into the network if the data are `hard`.
    """

    outputs, condition_count, order, is_linear = 5, 2, 1, True
    STRAIN_UNIT = 8
    DISPLACEMENT_UNIT = STRAIN_UNIT * 48 / 16

    def constrain(self, points: Tensor, network: Tensor) -> Tensor:
        if not self.hard:
            return network
        return torch.cat([points[..., :1] * network[..., :2], network[..., 2:]], dim=-1)

    def equations(self, points: Tensor, d: Derivative) -> list[Tensor]:
        along, across = points.detach().split(1, dim=-1)
        height, slope = (44 - 28 * along) / 48, (44 - 28 * across) / 48
        dy = [d(output, 1) / height for output in range(self.outputs)]
        dx = [d(output, 0) - slope * dy[output] for output in range(self.outputs)]
        lame, shear = (self.STRAIN_UNIT * constant for constant in LAME)
        return [
            dx[2] + dy[4],
            dx[4] + dy[3],
            d(2) - lame * (dx[0] + dy[1]) - 2 * shear * dx[0],
            d(3) - lame * (dx[0] + dy[1]) - 2 * shear * dy[1],
            d(4) - shear * (dy[0] + dx[1]),
        ]

    def conditions(self, points: Tensor, d: Derivative) -> list[Tensor]:
        along, across = points.detach().split(1, dim=-1)
        is_held, is_loaded = along < SIDE, along > 1 - SIDE
        nx, ny = torch.where(is_loaded, 1, (28 * across - 44) / 48), ~is_loaded
        tractions = d(2) * nx + d(4) * ny, d(4) * nx + d(3) * ny
        return [torch.where(is_held, d(i), traction) for i, traction in enumerate(tractions)]

    def boundary_data(self, points: Array) -> Array:
        return (points[:, :1] > 1 - SIDE) * np.array([0.0, 1.0])

    def to_box(self, points: Array) -> Array:
        along = points[:, 0] / 48
        return np.column_stack([along, (points[:, 1] - 44 * along) / (44 - 28 * along)])

    def error(self, function: Function) -> float:
        return super().error(lambda points: self.DISPLACEMENT_UNIT * function(points))


FORMS = dict.fromkeys(PARABOLIC, OverTime) | {"kovasznay": Flow, "cook": Membrane}


def strong_form(problem: Benchmark, *, hard: bool) -> StrongForm:
    """Return the form of a problem."""
    return FORMS.get(problem.name, Steady)(problem, hard=hard)
