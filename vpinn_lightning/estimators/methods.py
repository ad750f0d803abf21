"""The objects by which each kind of problem is trained and judged. They are chosen here alone."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.estimators.assessment import Assessment
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.eta.estimator import Estimator
from vpinn_lightning.estimators.external_function import as_field, certify_function
from vpinn_lightning.estimators.systems.assessment import SystemAssessment
from vpinn_lightning.estimators.systems.eta import SystemEstimator
from vpinn_lightning.estimators.systems.external_function import (
    as_system_field,
    certify_system_function,
)
from vpinn_lightning.expressions.callables import TorchCallable
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.loss.loss import STANDARD_TERMS
from vpinn_lightning.loss.system_terms import system_terms
from vpinn_lightning.loss.terms import Term
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.systems.trial_space import SystemSpace
from vpinn_lightning.models.trial_spaces import Layout, TrialSpace
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.system import System


class Method(NamedTuple):
    """The trial space, the loss, the estimator and the certificate of one kind of problem."""

    trial_space: Callable[..., TrialSpace]
    terms: Callable[[Problem], Sequence[Term]]
    estimator: Callable[[Any], Estimator]
    assessment: Callable[..., Assessment]
    as_field: Callable[[TorchCallable, Any], Field]
    """This takes a function from outside to a field on a problem's mesh."""

    certify: Callable[[Any, TorchCallable], Certificate]
    """This certifies such a function."""


SCALAR = Method(
    TrialSpace,
    lambda problem: STANDARD_TERMS,
    Estimator,
    Assessment,
    lambda function, problem: as_field(function, problem.mesh),
    certify_function,
)
SYSTEM = Method(
    SystemSpace,
    system_terms,
    SystemEstimator,
    SystemAssessment,
    as_system_field,
    certify_system_function,
)


def method_of(problem: Problem) -> Method:
    """Return the method of a problem."""
    return SYSTEM if isinstance(problem, System) else SCALAR


def trial_space(
    tests: Discretization, config: ModelConfig, layout: Layout | None = None
) -> TrialSpace:
    """Return the trial space on some test functions."""
    return method_of(tests.problem).trial_space(tests, config, layout)


def estimator_on(tests: Discretization) -> Estimator:
    """Return the paper's estimator on some test functions."""
    return method_of(tests.problem).estimator(tests)


def assess(solution: Solution, tests: Discretization, *more: Any, **options: Any) -> Assessment:
    """Return the assessment of a solution, which takes the arguments of `Assessment`."""
    return method_of(tests.problem).assessment(solution, tests, *more, **options)
