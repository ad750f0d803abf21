"""Whether a problem's solution is a constant, which has no norm for an error to be relative to.

No computed solution can tell that, since rounding may drown a norm that is not zero. So the data
are asked: the constant has to meet every one of them, to the rounding of its own terms.
"""

import numpy as np

from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.fem.forms import FormTerm, WeakForm
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.policies import AUDIT, CHECKS, NONLINEAR
from vpinn_lightning.problem.laws.linear import Law
from vpinn_lightning.problem.problem import Problem


def is_solved_by_constant(problem: Problem) -> bool:
    """Return whether some constant solves a problem."""
    mesh, facets = problem.mesh, problem.dirichlet_facets
    if any(source.strength for source in problem.point_sources):
        return False
    form = WeakForm(problem, CHECKS.balance_precision)
    terms = [(block, law) for block, law in form.terms if block.across is None]  # It has no jump.
    if len(facets):
        rule = gauss_rule(mesh.dim - 1, CHECKS.balance_precision)
        data = problem.dirichlet_values(facets, mesh.place(mesh.facets[facets], rule.barycentric))
        if np.ptp(data) > AUDIT.rounding * np.abs(data).max():
            return False
        level = float(data.flat[0])
    else:
        level = _balancing_level(terms, problem.reference_value)
    if problem.has_flux_terms and any(law.flux(_uniform(law, level)).any() for _, law in terms):
        return False
    for _, law in _linearized(terms, level):
        sink = law.reaction * level
        if not (np.abs(law.source - sink) <= AUDIT.rounding * np.abs(sink)).all():
            return False
    return True


def _balancing_level(terms: list[FormTerm], level: float) -> float:
    """Return the uniform u at which the sources and the sinks balance, by Newton's method."""
    for _ in range(NONLINEAR.most_newton_steps):
        inflow = response = 0.0
        for block, law in _linearized(terms, level):
            inflow += block.integrate(law.source - law.reaction * level).sum()
            response += block.integrate(law.reaction).sum()
        if not response or level + inflow / response == level:
            break
        level += inflow / response
    return level


def _linearized(terms: list[FormTerm], level: float) -> list[FormTerm]:
    return [(block, law.linearized(_uniform(law, level))) for block, law in terms]


def _uniform(law: Law, level: float) -> Sample:
    """Return a constant at the points of a law."""
    shape = law.advection.shape
    return Sample(np.full(shape[:-1], level), np.zeros(shape))
