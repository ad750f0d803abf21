"""Which outputs of a monotone nonlinear problem have an interval, and how it is got.

Where the problem is linear in Kirchhoff's variable, duality applies as it stands. Elsewhere the
error meets an unknown term n(u) - n(v), which only has the right sign. So an output that is bounded
by the energy norm gets an interval of the first order, from the adjoint w of the linear part:

    |Q(u) - Q(v)|  <=  (|||w||| + eta*) eta.

A flux is the residual of a function psi, which meets that unknown term too. Monotonicity bounds it.
"""

from collections.abc import Sequence

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.estimators.bounds.norms import norm_of
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.policies import AUDIT, OUTPUTS
from vpinn_lightning.problem.laws.linear import Jet
from vpinn_lightning.problem.laws.nonlinear.law import NonlinearLaw, Sites
from vpinn_lightning.problem.materials import Material, RobinCondition
from vpinn_lightning.problem.outputs import BoundaryFlux, Integral, Output, PointValue
from vpinn_lightning.problem.problem import Problem


def is_first_order(problem: Problem) -> bool:
    """Return whether a source, a condition or a flux is nonlinear, so that duality fails."""
    return problem.has_nonlinear_flux or any(
        map(_has_source, (*problem.materials, *problem.conditions))
    )


def nonlinear_facets(problem: Problem) -> Indices:
    """Return the facets whose condition has a nonlinear term."""
    numbers = [
        number for number, condition in enumerate(problem.conditions) if _has_source(condition)
    ]
    return np.flatnonzero(np.isin(problem.facet_conditions, numbers))


def why_no_interval(problem: Problem, output: Output) -> str | None:
    """Return why nonlinear terms leave an output without an interval, or None if they do not."""
    if isinstance(output, Integral) and not norm_of(problem).bounds_integrals:
        return "mu depends on u, and the bound of the flux does not bound an integral of u"
    if not is_first_order(problem):
        return None
    held = np.union1d(problem.dirichlet_facets, nonlinear_facets(problem))
    is_residual = isinstance(output, BoundaryFlux) and np.isin(output.facets, held).any()
    if is_residual and problem.has_nonlinear_flux:
        return "the flux is a nonlinear function of the gradient, and its slope has no known limit"
    if not problem.is_symmetric:
        return "the problem has both advection and a nonlinear term"
    if not problem.is_held_by_linear_part:
        return "only a nonlinear term holds the level of u, which the energy norm does not bound"
    if isinstance(output, PointValue) and problem.mesh.body_dim > 1:
        return (
            "the energy norm does not bound a point value, and duality does not with a nonlinear "
            "term"
        )
    return None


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
    norm = norm_of(problem)
    scale = max(np.abs(v).max() for _, v, _, _ in places) or 1.0
    peak = max(1.0, *(psi.max() for _, _, psi, _ in places))

    at_v = [_source(sites, v) for sites, v, _, _ in places]

    def near_and_far(delta: float) -> tuple[float, float]:
        near, least_slope = 0.0, np.inf
        for (sites, v, psi, weights), source in zip(places, at_v, strict=True):
            changes = [_source(sites, v + step) - source for step in (-delta, delta)]
            near += np.sum(weights * psi * np.abs(changes).max(axis=0))
            least_slope = min(least_slope, max(norm.slopes(v, delta).low.min(), 0.0))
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


def _source(sites: Sites, values: Array) -> Array:
    """Return n at some values of u. One that is monotone does not depend on the gradient."""
    return sites.source(Jet(values, np.zeros(sites.points.shape)))


def _has_source(data: object) -> bool:
    return isinstance(data, Material | RobinCondition) and data.nonlinearity.source != 0
