"""Which outputs of a monotone nonlinear problem have an interval, and how it is got.

Where the problem is linear in Kirchhoff's variable, duality applies as it stands. Elsewhere the
error meets an unknown term n(u) - n(v), which only has the right sign. So an output that is bounded
by the energy norm gets an interval of the first order, from the adjoint w of the linear part:

    |Q(u) - Q(v)|  <=  (|||w||| + eta*) eta.

A flux is the residual of a function psi, which meets that unknown term too. Monotonicity bounds it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.expressions.enclosures import natural_range
from vpinn_lightning.expressions.functions import SOLUTION
from vpinn_lightning.expressions.interval_arithmetic import Interval
from vpinn_lightning.policies import AUDIT, OUTPUTS
from vpinn_lightning.problem.laws.nonlinear.law import NonlinearLaw
from vpinn_lightning.problem.laws.nonlinear.solvability import is_held_by_linear_part
from vpinn_lightning.problem.materials import Material, RobinCondition
from vpinn_lightning.problem.outputs import Integral, Output, PointValue
from vpinn_lightning.problem.problem import Problem


def is_first_order(problem: Problem) -> bool:
    """Return whether a source or a boundary term is nonlinear, so that duality does not apply."""
    return any(map(_has_source, (*problem.materials, *problem.conditions)))


def nonlinear_facets(problem: Problem) -> Indices:
    """Return the facets whose condition has a nonlinear term."""
    numbers = [number for number, own in enumerate(problem.conditions) if _has_source(own)]
    return np.flatnonzero(np.isin(problem.facet_conditions, numbers))


def why_no_interval(problem: Problem, output: Output) -> str | None:
    """Return why nonlinear terms leave an output without an interval, or None if they do not."""
    mesh = problem.mesh
    if problem.has_nonlinear_diffusion and isinstance(output, Integral):
        return "mu depends on u, and the bound of the flux does not bound an integral of u"
    if not is_first_order(problem):
        return None
    if not problem.is_symmetric:
        return "the problem has both advection and a nonlinear term"
    if not is_held_by_linear_part(problem):
        return "only a nonlinear term holds the level of u, which the energy norm does not bound"
    if isinstance(output, PointValue) and (mesh.dim > 1 or mesh.is_revolved):
        return (
            "the energy norm does not bound a point value, and duality does not with a nonlinear "
            "source or boundary term"
        )
    return None


def solution_range(
    problem: Problem, value: float, lower: float, upper: float
) -> tuple[float, float]:
    """Return the range of u at a point, if its Kirchhoff transform has this range.

    The transform has the slope m(u), and is taken to equal u at `value`. Where m cannot be shown to
    stay away from zero over the range, the result is the whole line.
    """
    assert problem.nonlinear is not None
    factor, reach = problem.nonlinear.kirchhoff_factor, max(upper - value, value - lower, 0.0)

    def least_and_greatest(radius: float) -> Interval:
        return _kirchhoff_slopes(factor, np.array([value]), radius)

    slope = least_and_greatest(0.0).low[0]
    slopes = np.ravel(least_and_greatest(2 * reach / slope)) if slope > 0 else np.zeros(2)
    if not slopes[0] > slope / 2 > 0:
        return -np.inf, np.inf
    return value + min((lower - value) / slopes), value + max((upper - value) / slopes)


def unknown_source_bound(
    problem: Problem, tested: Sequence[tuple[Density, Array]], eta: float
) -> float:
    """Bound the integral of (n(u) - n(v)) psi, given v's residual with each psi.

    Testing the error e with itself shows that the integral of |n(u) - n(v)| |e| is at most
    eta^2 / 4. That bounds the part where |e| is above some delta, and elsewhere n changes by no
    more than it does from v to v +- delta. Any delta gives a bound, and the best one is sought.
    """
    places = [
        (law.sites[rows], density.u.value[rows], np.abs(psi[rows]), density.block.weights[rows])
        for density, psi in tested
        if isinstance(law := density.law, NonlinearLaw) and (rows := psi.any(axis=1)).any()
    ]
    if not places:
        return 0.0
    assert problem.nonlinear is not None
    factor = problem.nonlinear.kirchhoff_factor
    scale = max(np.abs(v).max() for _, v, _, _ in places) or 1.0
    peak = max(1.0, *(psi.max() for _, _, psi, _ in places))

    at_v = [sites.source(v) for sites, v, _, _ in places]

    def near_and_far(delta: float) -> tuple[float, float]:
        near, least_slope = 0.0, np.inf
        for (sites, v, psi, weights), source in zip(places, at_v, strict=True):
            changes = [sites.source(v + step) - source for step in (-delta, delta)]
            near += np.sum(weights * psi * np.abs(changes).max(axis=0))
            slopes = 1.0 if factor is None else _kirchhoff_slopes(factor, v, delta).low.min()
            least_slope = min(least_slope, max(slopes, 0.0))
        return AUDIT.safety_factor * near, peak * np.divide(eta**2, 4 * delta * least_slope)

    least_delta = AUDIT.noise_in_bounds * AUDIT.rounding * scale
    best, delta = np.inf, np.sqrt(least_delta * scale)
    with np.errstate(all="ignore"):
        for _ in range(OUTPUTS.splitting_steps):
            near, far = near_and_far(delta)
            best = np.fmin(best, near + far)
            # This balances the two parts at once, where n is nearly linear over delta.
            delta = np.fmin(np.fmax(delta * np.sqrt(np.divide(far, near)), least_delta), scale)
    return float(best)


def _kirchhoff_slopes(factor: Any, values: Array, radius: float) -> Interval:
    """Enclose m(u) within a radius of each of some values."""
    with np.errstate(all="ignore"):
        u = Interval(values - radius, values + radius)
        return natural_range(factor, {SOLUTION: u}, np.zeros(values.shape))


def _has_source(data: object) -> bool:
    term = data.nonlinearity if isinstance(data, Material | RobinCondition) else None
    return term is not None and term.source != 0
