"""Whether a function keeps within the limits of a problem's laws."""

from collections.abc import Sequence

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import UnsolvedError
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.functions import describe_point, evaluate
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.problem.nonlinear.law import Sites
from vpinn_lightning.problem.nonlinear.reference import dirichlet_samples
from vpinn_lightning.problem.sides import seen_from


def check_limits(samples: Sequence[tuple[Sites, Array]], relative_error: float) -> None:
    """Refuse a solution that is beyond a limit by more than its own error, given its values."""
    low = min(values.min() for _, values in samples)
    high = max(values.max() for _, values in samples)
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
        if breach := first_breach([(sites, data)], slack):
            raise UnsolvedError(f"The Dirichlet data are outside the domain of the law. {breach}")


def first_breach(samples: Sequence[tuple[Sites, Array]], slack: float) -> str | None:
    """Describe a point at which every u within `slack` of these values is beyond a limit."""
    for sites, values in samples:
        for number, term in enumerate(sites.terms):
            own = sites.numbers == number
            for limit in term.limits if term and own.any() else ():
                points, u = sites.points[own], values[own]
                at = seen_from(points[:, None].repeat(3, axis=1), sites.inside[own])
                margins = evaluate([limit.margin], at, u[:, None] + [-slack, 0, slack]).max(
                    axis=(1, 2)
                )
                if margins[worst := np.argmin(margins)] < 0:
                    return (
                        f"{limit.key}: {limit.breach} at {describe_point(points[worst])}, where u "
                        f"would be {u[worst]:.3g}. {limit.remedy}"
                    )
    return None
