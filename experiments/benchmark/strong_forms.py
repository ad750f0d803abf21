"""Both PINN peers receive a problem in this strong form, with soft or hard boundary data."""

from collections.abc import Callable
from functools import partial

import sympy
import torch
from torch import Tensor

from experiments.benchmark.problems import Problem
from vpinn_lightning.arrays import Array


def coons_lift(problem: Problem) -> sympy.Expr:
    """Return the Coons patch of the exact solution, which reads it on the boundary only.

    The patch is the Boolean sum of the linear interpolants in each coordinate.
    """
    lift = sympy.Integer(0)
    for x in problem.coordinates:
        mismatch = problem.exact - lift
        lift += (1 - x) * mismatch.subs(x, 0) + x * mismatch.subs(x, 1)
    return lift


def bubble(points: Tensor) -> Tensor:
    """Return a product that is 0 on the boundary of the unit box and 1 at its centre, (..., 1)."""
    product, *factors = (4 * points * (1 - points)).split(1, dim=-1)
    for factor in factors:
        product = product * factor
    return product


class StrongForm:
    """The strong form is the equation for v, where u = v + lift and L is the problem's operator.

    It reads -mu laplace(v) + (beta - grad mu) . grad v + sigma v = f - L lift.

    With `hard` data the lift is the Coons patch, and v is to be a network times `bubble`. The lift
    is differentiated symbolically, so it costs training nothing. Otherwise it is zero.
    """

    def __init__(self, problem: Problem, *, hard: bool) -> None:
        lift = coons_lift(problem) if hard else sympy.Integer(0)
        slopes = problem.gradient(problem.diffusion)
        drift = [beta - slope for beta, slope in zip(problem.advection, slopes, strict=True)]
        self.expressions = [problem.diffusion, problem.reaction, *drift]
        self.problem = problem
        self.is_poisson = self.expressions == [1] + [0] * (problem.dim + 1)
        self.coefficients = problem.field(self.expressions)
        self.source = problem.field([problem.source - problem.operator(lift)])
        self.dirichlet = problem.field([problem.exact - lift])
        self._lift_gradient = problem.field(problem.gradient(lift))

    def error(self, function: Callable[[Tensor], Tensor]) -> float:
        """Return the H1 error of u = v + lift, where `function` is v."""
        return self.problem.h1_error(partial(self._gradient, function))

    def _gradient(self, function: Callable[[Tensor], Tensor], points: Array) -> Array:
        """Return the gradient of u = v + lift at `points`, where `function` is v."""
        with torch.enable_grad():
            inputs = torch.tensor(points, requires_grad=True)
            (gradient,) = torch.autograd.grad(function(inputs).sum(), inputs)
        return gradient.numpy() + self._lift_gradient(points)
