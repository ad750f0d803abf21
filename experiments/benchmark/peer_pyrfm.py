"""This module runs pyRFM, whose random features are frozen (Chen, Chi, E and Yang, 2022).

As in its examples, a linear problem is one QR factorisation and any other takes its Gauss-Newton
method, with tanh features and a smooth partition of unity. Each size of model is timed by itself,
so that like the finite elements it is not charged for finding the right one.
"""

import contextlib
import io
from collections.abc import Callable
from functools import cache
from time import perf_counter

import numpy as np
import pyrfm
import torch
from torch import Tensor

from experiments.benchmark.problems import Benchmark
from experiments.benchmark.strong_forms import Derivative, StrongForm, strong_form
from experiments.benchmark.trace import Trace

SIZES = [(1, 50), (1, 100), (1, 200), (1, 400), (1, 800), (2, 200), (2, 400), (3, 200), (4, 200)]
"""A model has so many subdomains along each axis, and so many features on each."""

POINTS_PER_FEATURE, BOUNDARY_POINTS_PER_FEATURE = 4, 1
MOST_COLUMNS = 4000
"""A wider system would take the whole budget by itself."""
TOLERANCE = 1e-6
"""This is the tolerance of its nonlinear example."""


class Collocation:
    """Some equations at some points, as functions of the coefficients (outputs times features)."""

    def __init__(
        self,
        model: pyrfm.RFMBase,
        points: Tensor,
        left: Callable[[Tensor, Derivative], list[Tensor]],
        right: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.points, self.left = points, left
        self.data = torch.from_numpy(right(points.numpy())).T.reshape(-1, 1)
        by_order = model.features, model.features_derivative, model.features_second_derivative
        self.features = cache(lambda *axes: by_order[len(axes)](points, *axes).cat(dim=1))

    def derivatives(self, coefficients: Tensor) -> Derivative:
        """Return the derivatives of the function that has these coefficients (m, features, 1)."""
        return lambda output, *axes: self.features(*axes) @ coefficients[output]

    def residuals(self, coefficients: Tensor) -> Tensor:
        """Return the left sides less the right ones, as a column."""
        return torch.cat(self.left(self.points, self.derivatives(coefficients))) - self.data

    def jacobian(self, coefficients: Tensor) -> Tensor:
        """Return their Jacobian, by the chain rule through the derivatives at each point."""
        d, leaves = self.derivatives(coefficients), {}
        sides = self.left(
            self.points, lambda *key: leaves.setdefault(key, d(*key).requires_grad_())
        )
        matrix = torch.zeros(len(sides), len(self.points), *coefficients.shape[:2])
        for rows, side in zip(matrix, sides, strict=True):
            slopes = torch.autograd.grad(
                side.sum(), list(leaves.values()), retain_graph=True, allow_unused=True
            )
            for (output, *axes), slope in zip(leaves, slopes, strict=True):
                if slope is not None:
                    rows[:, output].addcmul_(slope, self.features(*axes))
        return matrix.flatten(2).flatten(0, 1)


def solve(form: StrongForm, size: tuple[int, int], seed: int, deadline: float) -> pyrfm.RFMBase:
    """Return the fitted model of a size. At the deadline, an iteration ends where it is."""
    parts, width = size
    model = pyrfm.RFMBase(form.dim, width, [0.0, 1.0] * form.dim, parts, seed=seed)
    count, box = width * parts**form.dim, model.domain
    inside = box.in_sample(POINTS_PER_FEATURE * count, with_boundary=False)
    sides = box.on_sample(BOUNDARY_POINTS_PER_FEATURE * count)
    terms = [
        Collocation(model, inside, form.equations, form.source),
        Collocation(model, sides, form.conditions, form.boundary_data),
    ]

    def residuals(flat: Tensor) -> Tensor:
        return torch.cat([term.residuals(flat.view(-1, count, 1)) for term in terms])

    def jacobian(flat: Tensor) -> Tensor:
        model.W = flat.view(-1, count).T
        if flat.any() and perf_counter() > deadline:
            raise TimeoutError
        return torch.cat([term.jacobian(flat.view(-1, count, 1)) for term in terms])

    zero = torch.zeros(form.outputs * count, 1)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(TimeoutError):
        if form.is_linear:
            matrix = jacobian(zero)
            rows = matrix.any(dim=1)  # It would divide an empty row by its length.
            model.compute(matrix[rows]).solve(-residuals(zero)[rows])
        else:
            tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), TOLERANCE)
            found, _ = pyrfm.nonlinear_least_square(
                residuals, zero, jacobian, "newton", **tolerances
            )
            model.W = found.view(-1, count).T
    return model


def run(problem: Benchmark, seed: int, seconds: float) -> Trace:
    """Solve with ever larger models, until the last target is met or the time is spent."""
    started = perf_counter()
    form = strong_form(problem, hard=False)
    solve(form, SIZES[0], seed, deadline=0)
    trace = Trace(perf_counter() - started)
    for parts, width in SIZES:
        is_done = sum(trace.seconds) > seconds or trace.time_to(problem.targets[-1]) < np.inf
        if is_done or form.outputs * width * parts**form.dim > MOST_COLUMNS:
            break
        started = perf_counter()
        model = solve(form, (parts, width), seed, deadline=started + seconds / 3)
        trace.seconds.append(perf_counter() - started)
        trace.errors.append(form.error(model))
    return trace.fastest()
