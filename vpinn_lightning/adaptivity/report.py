"""Everything that is known of a trained solution."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import OutOfTimeError, abandonable, is_time_up
from vpinn_lightning.config import load_config
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.bounds.certification import (
    OUT_OF_TIME,
    certify_solution,
    subject_of,
)
from vpinn_lightning.estimators.correction import corrected
from vpinn_lightning.estimators.eta.estimator import Estimate, Estimator
from vpinn_lightning.estimators.heuristic.helmholtz import HelmholtzEstimate, estimate_helmholtz
from vpinn_lightning.estimators.heuristic.hierarchical import (
    HierarchicalEstimate,
    estimate_hierarchically,
)
from vpinn_lightning.estimators.outputs.boundary_fluxes import Flux, part_fluxes
from vpinn_lightning.estimators.outputs.certification import certify_outputs, cheap_fluxes
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.estimators.shortfall import Shortfall, Target
from vpinn_lightning.estimators.true_error import TrueError, true_error
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.loss.loss import loss_of
from vpinn_lightning.models.initialization import new_model
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.optim.gauss_newton import GaussNewton
from vpinn_lightning.policies import DESIGN, DISCRETIZATION
from vpinn_lightning.problem.laws.wavenumbers import is_helmholtz, is_steered_by_estimate
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.trainer import Fit


class Report:
    """The measurements of a module after a fit. Each is computed when it is first needed.

    Its `certificate` or its `known_estimate` may be passed, if training ended on one. Bounds that
    are known to be above `discard_above` are not tightened. With `bounds_fluxes`, the flux through
    each part of the boundary gets an interval too, if that is cheap.
    """

    def __init__(
        self,
        module: VPINN,
        fit: Fit,
        certificate: Certificate | None = None,
        discard_above: float = math.inf,
        *,
        bounds_fluxes: bool = False,
        known_estimate: HierarchicalEstimate | None = None,
    ) -> None:
        self._known_estimate = known_estimate
        self._discard_above, self._bounds_fluxes = discard_above, bounds_fluxes
        self.module, self.fit, self._certificate = module, fit, certificate
        self.discretization = module.trial.discretization
        self.solution = module.solution()
        self.loss = module.loss().item()
        self.network: Report | None = None
        """The report of the neural model alone, if this one is of a corrected solution."""

    def corrected_in_place(self) -> "Report":
        """Return the report of this solution plus its correction on the test mesh."""
        return self._of_corrected(self.discretization, corrected(self.problem, self.solution))

    def corrected_by(self, tests: Discretization, solution: Solution) -> "Report":
        """Return the report of this solution with a correction on the mesh of `tests`.

        That mesh may be large, so eta is taken with the degree that `auto` chooses for it.
        """
        auto = load_config(self.module.config, {"discretization": {"refine": 0}})
        return self._of_corrected(discretize(auto, tests.problem), solution)

    def _of_corrected(self, discretization: Discretization, solution: Solution) -> "Report":
        report = Report(self.module, self.fit, bounds_fluxes=self._bounds_fluxes)
        report.discretization, report.solution, report.network = discretization, solution, self
        return report

    @property
    def problem(self) -> Problem:
        """The problem on the solution's mesh."""
        return self.discretization.problem

    @property
    def is_corrected(self) -> bool:
        """Whether finite elements are part of the solution."""
        return self.network is not None

    @cached_property
    def estimator(self) -> Estimator:
        """The estimator on the solution's mesh."""
        is_own = self.discretization is self.fit.estimator.discretization
        return self.fit.estimator if is_own else Estimator(self.discretization)

    @cached_property
    def estimate(self) -> Estimate:
        """The solution's eta."""
        known = None if self.is_corrected else self.fit.estimate
        return known or self.estimator(self.solution.field)

    @cached_property
    def certificate(self) -> Certificate:
        """The solution's guaranteed bounds."""
        was_trained_here = self.discretization is self.module.trial.discretization
        test_degree = self.discretization.degree if was_trained_here else 1
        return self._certificate or certify_solution(
            self.problem, self.solution, test_degree, discard_above=self._discard_above
        )

    @cached_property
    def unproved_estimate(self) -> HierarchicalEstimate | None:
        """The estimate that stands in where there is no bound, unless time ran out for it too."""
        if self.certificate.reason is None or self._known_estimate is not None:
            return self._known_estimate
        polynomial, dim = self.solution.polynomial, self.problem.mesh.dim
        degree = max(self.discretization.degree, polynomial.space.degree if polynomial else 0)
        with suppress(OutOfTimeError), abandonable():
            if is_helmholtz(self.problem):
                return estimate_helmholtz(self.problem, self.solution, degree)
            return estimate_hierarchically(
                self.problem, self.solution.field, degree + DESIGN.estimate_extra_degree[dim]
            )
        return None

    @property
    def steering_estimate(self) -> HierarchicalEstimate | None:
        """That estimate if the problem is of a kind whose loop it steers."""
        return self.unproved_estimate if is_steered_by_estimate(self.problem) else None

    @property
    def helmholtz_estimate(self) -> HelmholtzEstimate | None:
        """That estimate if the problem is a Helmholtz problem."""
        estimate = self.unproved_estimate if is_helmholtz(self.problem) else None
        return estimate if isinstance(estimate, HelmholtzEstimate) else None

    @property
    def relative_error(self) -> float:
        """The relative bound, or else the relative estimate, or else infinity."""
        estimate = self.unproved_estimate
        return self.certificate.relative if estimate is None else estimate.relative

    @cached_property
    def fluxes(self) -> dict[str, Flux]:
        """The flux through each part of the boundary."""
        return part_fluxes(self.solution.field, self._error_field, self.relative_error)

    @property
    def outputs(self) -> dict[str, OutputInterval]:
        """Each of the config's outputs, with its interval."""
        return self._intervals[0] if self.problem.outputs else {}

    @property
    def flux_intervals(self) -> dict[str, tuple[float, float]]:
        """The guaranteed intervals of the fluxes that have one."""
        found = self._intervals[1].items()
        return {
            name: (own.lower, own.upper)
            for name, own in found
            if own.lower is not None and own.upper is not None
        }

    @cached_property
    def _intervals(self) -> tuple[dict[str, OutputInterval], dict[str, OutputInterval]]:
        """The intervals of the outputs and of the parts' fluxes, which share their rounds."""
        error = self._error_field
        outputs, fluxes = error.problem.outputs, []
        if self._bounds_fluxes and self.certificate.reason is None and not is_time_up():
            fluxes = cheap_fluxes(error.problem)
        if not (outputs or fluxes):
            return {}, {}
        error = replace(error, problem=replace(error.problem, outputs=(*outputs, *fluxes)))
        found = certify_outputs(self.problem, subject_of(self.solution, error.lift), error)
        return (
            {output.name: own for output, own in zip(outputs, found, strict=False)},
            {flux.name: own for flux, own in zip(fluxes, found[len(outputs) :], strict=True)},
        )

    @property
    def _error_field(self) -> ErrorField:
        source = self.unproved_estimate or self.certificate
        return source.error_field or ErrorField.zero(self.problem)

    @property
    def has_output_tolerance(self) -> bool:
        """Whether any output has a tolerance."""
        return any(output.tolerance for output in self.problem.outputs)

    @cached_property
    def shortfall(self) -> Shortfall:
        """How far the solution is from its tolerances, but for those that no work could meet."""
        certificate, tolerance = self.certificate, self.module.config.training.tolerance
        if tolerance and (estimate := self.steering_estimate):
            return Shortfall([Target(estimate.relative / tolerance, estimate.cells**2)])
        if certificate.reason is not None:
            return Shortfall([Target(math.inf, certificate.cells)])
        targets = (
            [Target(certificate.relative / tolerance, certificate.cells**2)] if tolerance else []
        )
        for interval in self.outputs.values() if self.has_output_tolerance else ():
            if interval.tolerance and interval.reason == OUT_OF_TIME:
                targets.append(Target(math.inf, certificate.cells**2))
            elif interval.cells is not None and interval.floor < (interval.tolerance or 0):
                targets.append(Target(interval.excess, interval.cells))
        return Shortfall(targets)

    @property
    def is_finished(self) -> bool:
        """Whether there are tolerances, and all are met that more work could meet."""
        return self.module.config.has_tolerance and self.shortfall.excess <= 1

    @property
    def tolerance_met(self) -> bool | None:
        """Whether every tolerance is met, or None if there is none."""
        if not self.module.config.has_tolerance:
            return None
        is_certified = self.is_finished and self.certificate.reason is None
        return is_certified and all(own.excess <= 1 for own in self.outputs.values())

    @cached_property
    def error(self) -> TrueError | None:
        """The solution's true error, if the problem has an exact solution."""
        if not self.problem.has_exact:
            return None
        mesh, form = self.problem.mesh, self.estimator.fine
        if len(mesh) <= DISCRETIZATION.subdivided_error_cells[mesh.dim]:
            form = WeakForm(self.problem, form.precision, parts=2)
        return true_error(form, self.solution.field)

    @cached_property
    def training_gain(self) -> float | None:
        """The factor by which training beat one linear solve, if the model has fixed features."""
        if not (self.module.model.fixed_features and self.fit.history):
            return None
        linear = self.fit.history[0]["loss"] if self.module.linear_epochs else self._linear_loss()
        return max((linear / self.loss) ** 0.5, 1.0) if self.loss else 1.0

    def _linear_loss(self) -> float:
        """Return the loss of a linear solve for the same features, beside an untrained network."""
        module, training = self.module, self.module.config.training
        model = new_model(module.trial, training.seed).to(module.model.center.device)
        model.waves, model.neurons = copy.deepcopy((module.model.waves, module.model.neurons))
        residual = loss_of(module.trial, model, training.loss, module.loss_terms())
        return float(GaussNewton([residual], steps=0, linear_start=True).step())

    def numbers(self) -> dict[str, Any]:
        """Return the measured part of result.json."""
        error, singular = self.error, len(self.module.trial.singular)
        return {
            "epochs": len(self.fit.history),
            "train_seconds": self.fit.seconds,
            "loss": self.loss,
            "eta": self.estimate.numbers(),
            "error": error and {"h1": error.h1, "l2": error.l2, "energy": error.energy},
            "bound": self.certificate.numbers(),
            "no_bound_reason": self.certificate.reason,
            "estimate": self.unproved_estimate and self.unproved_estimate.numbers(),
            **(self.unproved_estimate.findings() if self.unproved_estimate else {}),
            **self.problem.findings(),
            "network_bound": self.network and self.network.certificate.numbers(),
            "parameters": self.module.model.count_weights(),
            "discretization": self.discretization.numbers() | {"singular_functions": singular},
            "geometry": self.problem.geometry.numbers(),
        }

    def indicators(self) -> dict[str, Array]:
        """Return every measure of the error by cell, under its name in solution.vtu."""
        terms = {f"eta_{name}": values for name, values in self.estimate.terms.items()}
        indicators = {"eta": self.estimate.cells, **terms}
        if self.certificate.reason is None:
            indicators["bound"] = self.certificate.cells
        if self.steering_estimate is not None:
            indicators["estimate"] = self.steering_estimate.cells
        if self.error is not None:
            indicators["error_h1"] = self.error.cells
        return indicators
