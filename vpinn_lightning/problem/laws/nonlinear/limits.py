"""Whether a function keeps within the limits of a problem's laws."""

from collections.abc import Sequence

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import UnsolvedError, describe_point
from vpinn_lightning.expressions.functions import COORDINATES, GRADIENT, evaluate
from vpinn_lightning.expressions.interval_arithmetic import Interval
from vpinn_lightning.expressions.one_sided_points import seen_from
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.linear import Jet
from vpinn_lightning.problem.laws.nonlinear.law import Sites
from vpinn_lightning.problem.laws.nonlinear.monotonicity import TreeEncloser
from vpinn_lightning.problem.laws.nonlinear.reference import dirichlet_samples
from vpinn_lightning.problem.laws.nonlinear.terms import Limit
from vpinn_lightning.problem.problem import Problem


def check_limits(samples: Sequence[tuple[Sites, Jet]], relative_error: float) -> None:
    """Refuse a solution that is beyond a limit by more than its own error, given its values."""
    low = min(u.value.min() for _, u in samples)
    high = max(u.value.max() for _, u in samples)
    slack = (NONLINEAR.limit_slack + 2 * relative_error) * (high - low)
    slack += NONLINEAR.newton_noise * max(abs(low), abs(high))
    if breach := first_breach(samples, slack):
        raise UnsolvedError(f"The problem has no solution within the domain of its law. {breach}")


def check_dirichlet_data(problem: Problem) -> None:
    """Refuse Dirichlet data at which the law of the material beside them is not defined."""
    if len(facets := problem.dirichlet_facets):
        points, data = dirichlet_samples(problem)
        sites = problem.sites(points, problem.mesh.facet_sides[0][facets])
        slack = NONLINEAR.newton_rounding * np.abs(data).max()
        u = Jet(data, np.full(points.shape, np.nan))
        if breach := first_breach([(sites, u)], slack, are_exact=True):
            raise UnsolvedError(f"The Dirichlet data are outside the domain of the law. {breach}")


def first_breach(
    samples: Sequence[tuple[Sites, Jet]], slack: float, *, are_exact: bool = False
) -> str | None:
    """Describe where a continuous function with these values is beyond a limit by over `slack`.

    If the values `are_exact`, a strict limit has no slack.
    """
    for sites, u in samples:
        for number, term in enumerate(sites.terms):
            is_chosen = sites.numbers[:, 0] == number
            for limit in term.limits if term and is_chosen.any() else ():
                given = (
                    limit,
                    sites[is_chosen],
                    Jet(u.value[is_chosen], u.gradient[is_chosen]),
                    0 if are_exact and limit.is_strict else slack,
                )
                if found := _at_samples(*given) or _between_samples(*given):
                    return (
                        f"{limit.key}: {limit.breach} near {describe_point(found[0])}, where u "
                        f"would be {found[1]:.3g}. {limit.remedy}"
                    )
    return None


def _at_samples(limit: Limit, sites: Sites, u: Jet, slack: float) -> tuple[Array, float] | None:
    """Return a point and a value that are beyond a limit, if there is one among the samples."""
    at = seen_from(sites.points, sites.inside[:, 0])
    margins = np.max(
        [
            evaluate([limit.margin], at, u.value + step, gradient=u.gradient)[..., 0]
            for step in (-slack, 0, slack)
        ],
        axis=0,
    )
    worst = np.unravel_index(margins.argmin(), margins.shape)
    return (sites.points[worst], float(u.value[worst])) if margins[worst] < 0 else None


def _between_samples(
    limit: Limit, sites: Sites, jet: Jet, slack: float
) -> tuple[Array, float] | None:
    """Search the values that u passes through on each cell, if the limit has u alone."""
    if limit.margin.has(*COORDINATES, *GRADIENT):
        return None
    u, rows, parts = jet.value, np.arange(len(jet.value)), NONLINEAR.interval_parts
    low = np.maximum(u.min(axis=1), u.min() + slack)
    high = np.minimum(u.max(axis=1), u.max() - slack)
    enclose = TreeEncloser(sites.points[:1, :1])
    for _ in range(NONLINEAR.most_cuts):
        margin = enclose(limit.margin, Interval(low, high))
        if len(beyond := np.flatnonzero((low < high) & (margin.high < 0))):
            return sites.points[rows[beyond[0]], 0], low[beyond[0]]
        is_open = (low < high) & (margin.low < 0)
        if not 0 < is_open.sum() * parts <= NONLINEAR.most_intervals:
            break
        breaks = np.linspace(low[is_open], high[is_open], parts + 1, axis=1)
        rows, low, high = rows[is_open].repeat(parts), breaks[:, :-1].ravel(), breaks[:, 1:].ravel()
    return None
