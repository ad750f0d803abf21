"""The objects by which each kind of problem is trained and judged. They are chosen here alone."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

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
from vpinn_lightning.estimators.time.assessment import EvolutionAssessment
from vpinn_lightning.estimators.time.eta import EvolutionEstimator
from vpinn_lightning.estimators.time.external_function import (
    as_field_over_time,
    certify_function_over_time,
)
from vpinn_lightning.expressions.callables import TorchCallable
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.loss.loss import STANDARD_TERMS
from vpinn_lightning.loss.system_terms import system_terms
from vpinn_lightning.loss.terms import Term
from vpinn_lightning.loss.time_terms import window_terms
from vpinn_lightning.models.differentiable.trained import trained_values
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.systems.trial_space import SystemSpace
from vpinn_lightning.models.time.trial_space import WindowSpace, values_over_time
from vpinn_lightning.models.trial_spaces import Layout, TrialSpace
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.system import System
from vpinn_lightning.problem.time.evolution import Evolution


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

    in_torch: Callable[[TrialSpace, Model, Tensor], Tensor] = trained_values
    """This gives the values of a model's function at some points, with their graph."""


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
EVOLUTION = Method(
    WindowSpace,
    window_terms,
    EvolutionEstimator,
    EvolutionAssessment,
    as_field_over_time,
    certify_function_over_time,
    values_over_time,
)


def method_of(problem: Problem) -> Method:
    """Return the method of a problem."""
    if isinstance(problem, Evolution):
        return EVOLUTION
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
