"""All that can be known of the error of one solution."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch

from vpinn_lightning.clock import OutOfTimeError, abandonable, is_time_up
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.bounds.certification import certify_solution, subject_of
from vpinn_lightning.estimators.eta.estimator import Estimate, Estimator
from vpinn_lightning.estimators.heuristic.helmholtz import estimate_helmholtz
from vpinn_lightning.estimators.heuristic.hierarchical import (
    HierarchicalEstimate,
    estimate_hierarchically,
)
from vpinn_lightning.estimators.outputs.boundary_fluxes import Flux, part_fluxes
from vpinn_lightning.estimators.outputs.certification import (
    certify_outputs,
    cheap_fluxes,
    without_function,
)
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.estimators.true_error import TrueError, true_error
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies.design import DESIGN
from vpinn_lightning.policies.discretization import DISCRETIZATION
from vpinn_lightning.problem.laws.wavenumbers import is_helmholtz
from vpinn_lightning.problem.problem import Problem


@dataclass(eq=False)
class Assessment:
    """Eta, the certificate, the estimate and the outputs of a solution, each taken when needed.

    Eta is taken on the discretisation `tests`, whose mesh is the solution's. Bounds that are known
    to be above `discard_above` are not tightened. With `bounds_fluxes`, the flux through each part
    of the boundary gets an interval too, if that is cheap.
    """

    solution: Solution
    tests: Discretization
    discard_above: float = math.inf
    bounds_fluxes: bool = False
    is_trained_on_tests: bool = True
    """Whether its error lies beyond the test functions, so that a certificate has to look there."""

    def __post_init__(self) -> None:
        core = self.solution.core
        is_neural = core is not None and self.solution.polynomial is None
        self._weights = core.model.flat_weights() if core and is_neural else None

    def inheriting(self, *earlier: "Assessment | None") -> Self:
        """Take over what earlier assessments have found, as far as they are of this function."""
        for other in earlier:
            if other is not None and other.tests is self.tests and self._has_weights_of(other):
                known = vars(other).keys() & {"estimator", "eta", "certificate", "estimate"}
                vars(self).update({name: vars(other)[name] for name in known})
        return self

    def _has_weights_of(self, other: "Assessment") -> bool:
        ours, theirs = self._weights, other._weights
        return ours is not None and theirs is not None and torch.equal(ours, theirs)

    @property
    def problem(self) -> Problem:
        """The problem on the solution's mesh."""
        return self.tests.problem

    @cached_property
    def estimator(self) -> Estimator:
        """The paper's estimator on the solution's mesh."""
        return Estimator(self.tests)

    @cached_property
    def eta(self) -> Estimate:
        """What that makes of the solution."""
        return self.estimator(self.solution.field)

    @cached_property
    def certificate(self) -> Certificate:
        """The solution's guaranteed bounds."""
        degree = self.tests.degree if self.is_trained_on_tests else 1
        return certify_solution(
            self.problem, self.solution, degree, discard_above=self.discard_above
        )

    @cached_property
    def estimate(self) -> HierarchicalEstimate:
        """An estimate of the energy error, which costs less than a bound and proves nothing."""
        problem, polynomial = self.problem, self.solution.polynomial
        degree = max(self.tests.degree, polynomial.space.degree if polynomial else 0)
        if is_helmholtz(problem):
            return estimate_helmholtz(problem, self.solution, degree)
        degree += DESIGN.estimate_extra_degree[problem.mesh.dim]
        return estimate_hierarchically(problem, self.solution.field, degree)

    @cached_property
    def unproved_estimate(self) -> HierarchicalEstimate | None:
        """That estimate where there is no bound, unless time ran out for it too."""
        if self.certificate.reason is not None:
            with suppress(OutOfTimeError), abandonable():
                return self.estimate
        return None

    @property
    def relative_error(self) -> float:
        """The relative bound, or else the relative estimate, or else infinity."""
        estimate = self.unproved_estimate
        return self.certificate.relative if estimate is None else estimate.relative

    @cached_property
    def fluxes(self) -> dict[str, Flux]:
        """The flux through each part of the boundary."""
        return part_fluxes(self.solution.field, self.error_field, self.relative_error)

    @property
    def outputs(self) -> dict[str, OutputInterval]:
        """Each of the config's outputs, with its interval."""
        return self._intervals[0] if self.problem.outputs else {}

    @property
    def flux_intervals(self) -> dict[str, tuple[float, float]]:
        """The guaranteed intervals of the fluxes that have one."""
        found = self._intervals[1].items()
        return {
            name: (flux.lower, flux.upper)
            for name, flux in found
            if flux.lower is not None and flux.upper is not None
        }

    @cached_property
    def _intervals(self) -> tuple[dict[str, OutputInterval], dict[str, OutputInterval]]:
        """The intervals of the outputs and of the parts' fluxes, which share their rounds."""
        error = self.error_field
        outputs, fluxes = error.problem.outputs, []
        if self.bounds_fluxes and self.certificate.reason is None and not is_time_up():
            fluxes = cheap_fluxes(error.problem)
        if not (outputs or fluxes):
            return {}, {}
        error = replace(error, problem=replace(error.problem, outputs=(*outputs, *fluxes)))
        subject, function = subject_of(self.solution, error.lift), None
        may_jump = self.solution.has_user_network and self.certificate.reason is not None
        if may_jump and not self.problem.failed_assumptions:
            (subject, error), function = without_function(self.problem), self.solution.field
        found = certify_outputs(
            self.problem, subject, error, function=function, doubt=self.certificate.doubt
        )
        return (
            {output.name: interval for output, interval in zip(outputs, found, strict=False)},
            {
                flux.name: interval
                for flux, interval in zip(fluxes, found[len(outputs) :], strict=True)
            },
        )

    @property
    def error_field(self) -> ErrorField:
        """The finite elements that its certificate, or else its estimate, found for the error."""
        source = self.unproved_estimate or self.certificate
        return source.error_field or ErrorField.zero(self.problem)

    @cached_property
    def error(self) -> TrueError | None:
        """The solution's true error, if the problem has an exact solution."""
        if not self.problem.has_exact:
            return None
        mesh, form = self.problem.mesh, self.estimator.fine
        if len(mesh) <= DISCRETIZATION.subdivided_error_cells[mesh.dim]:
            form = WeakForm(self.problem, form.precision, parts=2)
        return true_error(form, self.solution.field)

    def numbers(self) -> dict[str, Any]:
        """Return the entries of result.json that are about the error."""
        error, estimate = self.error, self.unproved_estimate
        return {
            "eta": self.eta.numbers(),
            "error": error and error.numbers(),
            "bound": self.certificate.numbers(),
            "no_bound_reason": self.certificate.reason,
            "estimate": estimate and estimate.numbers(),
            **(estimate.findings() if estimate else {}),
            **self.problem.findings(),
        }
