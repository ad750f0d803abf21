"""Newton's method, damped by the natural monotonicity test (Deuflhard, 2004).

A step is accepted if the next one, taken with the same Jacobian, is shorter. That test needs no
norm of the residual, so it does not depend on the units or the contrasts of the problem.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import check_time
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.operators import LinearSolve
from vpinn_lightning.policies import NONLINEAR


class NotConvergedError(Exception):
    """Newton's method failed. `target` is where its last step would have led, undamped."""

    def __init__(self, target: Array) -> None:
        self.target = target


def newton(
    residual: Callable[[Array], Array],
    factorize: Callable[[Array], LinearSolve],
    x: Array,
    tolerance: float,
    scale: float = 0.0,
    *,
    is_monotone: bool = False,
) -> Array:
    """Return a zero of `residual`, from the guess x, to a relative `tolerance`.

    `factorize(x)` gives the solve with the Jacobian of -residual at x. If x is a change to a
    function, `scale` is the size of that function, whose rounding limits the accuracy. If the test
    fails on a problem that `is_monotone`, a line search takes over, and nothing is raised.
    """

    def step_from(point: Array, solve: LinearSolve) -> Array:
        values = residual(point)
        try:
            return solve(values) if np.isfinite(values).all() else np.full(len(point), np.inf)
        except InputError:  # the Jacobian is singular
            raise NotConvergedError(point) from None

    solve = None
    with np.errstate(all="ignore"):
        for _ in range(NONLINEAR.most_newton_steps):
            check_time()
            if is_fresh := solve is None:
                solve = factorize(x)
                step = step_from(x, solve)
            assert solve is not None
            size, whole = _norm(step), scale + _norm(x)
            if size <= tolerance * _norm(x + step) + NONLINEAR.newton_rounding * whole < np.inf:
                return x + step

            damping = 1.0
            while (
                not _norm(following := step_from(x + damping * step, solve))
                <= (1 - damping / 4) * size
                < np.inf
            ):
                if size <= NONLINEAR.newton_noise * whole:
                    return x
                damping = damping / 2 if is_fresh else 0.0
                if damping < NONLINEAR.least_damping:
                    break
            if damping < NONLINEAR.least_damping and is_fresh:
                break
            x, step = x + damping * step, following
            if damping < 1 or _norm(following) > NONLINEAR.chord_contraction * size:
                solve = None
    if is_monotone:
        return _with_line_search(residual, factorize, x, tolerance)
    raise NotConvergedError(x + step)


def _with_line_search(
    residual: Callable[[Array], Array],
    factorize: Callable[[Array], LinearSolve],
    x: Array,
    tolerance: float,
) -> Array:
    """Return a zero of a strongly monotone -residual, or the nearest that the steps come to it.

    Each step ends where the residual is orthogonal to it, which for a symmetric problem is at the
    least energy along it. That gains even where the law has an infinite slope.
    """
    with np.errstate(all="ignore"):
        for _ in range(NONLINEAR.most_newton_steps):
            check_time()
            step = factorize(x)(residual(x))

            def descent(length: float, x: Array = x, step: Array = step) -> float:
                return float(np.nan_to_num(residual(x + length * step) @ step, nan=-np.inf))

            if not descent(0) > 0 or _norm(step) <= tolerance * _norm(x):
                break
            x = x + step * (
                1
                if descent(1) >= 0
                else brentq(descent, 0, 1, rtol=NONLINEAR.line_tolerance, disp=False)
            )
    return x


def _norm(vector: Array) -> float:
    return float(np.sqrt(np.mean(vector**2)))
