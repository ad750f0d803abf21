"""A trained level, with what is known of its error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.loader import load_config
from vpinn_lightning.config.schema import Config
from vpinn_lightning.estimators.assessment import Assessment
from vpinn_lightning.estimators.correction import corrected
from vpinn_lightning.estimators.measures import Measure, Reading
from vpinn_lightning.estimators.shortfall import Shortfall
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.inverse.findings import Findings
from vpinn_lightning.loss.loss import loss_of
from vpinn_lightning.models.initialization import new_model
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.optim.gauss_newton import GaussNewton
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.origin import Fit


@dataclass(eq=False)
class Report:
    """A module after a fit, with the assessment of its solution and the measure that judges it."""

    module: VPINN
    fit: Fit
    assessment: Assessment
    measure: Measure
    network: "Report | None" = None
    """The report of the neural model alone, if this one is of a corrected solution."""

    def corrected_in_place(self) -> "Report":
        """Return the report of this solution plus its correction on the test mesh."""
        solution = corrected(self.problem, self.solution)
        bounds_fluxes = self.assessment.bounds_fluxes
        assessment = Assessment(solution, self.assessment.tests, bounds_fluxes=bounds_fluxes)
        assessment.estimator = self.assessment.estimator
        return replace(self, assessment=assessment, network=self)

    def corrected_by(self, problem: Problem, solution: Solution) -> "Report":
        """Return the report of this solution with a correction on the mesh of a refined problem.

        That mesh may be large, so eta is taken with the degree that `auto` chooses for it.
        """
        tests = discretize(load_config(self.config, {"discretization": {"refine": 0}}), problem)
        assessment = Assessment(
            solution, tests, bounds_fluxes=self.assessment.bounds_fluxes, is_trained_on_tests=False
        )
        return replace(self, assessment=assessment, network=self)

    @property
    def config(self) -> Config:
        """The config of this level's model and training."""
        return self.module.config

    @property
    def solution(self) -> Solution:
        """The function that is assessed."""
        return self.assessment.solution

    @property
    def problem(self) -> Problem:
        """The problem on the solution's mesh."""
        return self.assessment.problem

    @property
    def is_corrected(self) -> bool:
        """Whether finite elements are part of the solution."""
        return self.network is not None

    @cached_property
    def loss(self) -> float:
        """The loss of the neural model."""
        return self.network.loss if self.network else self.module.present_loss()

    @property
    def reading(self) -> Reading | None:
        """The error by the measure, unless that is silent."""
        return self.measure.read(self.assessment)

    @cached_property
    def shortfall(self) -> Shortfall:
        """How far the solution is from its tolerances, but for those that no work could meet."""
        return self.measure.shortfall(self.assessment)

    def rank(self) -> tuple[float, ...]:
        """Return the key by which the least report is the best."""
        return self.measure.rank(self.assessment)

    @property
    def is_finished(self) -> bool:
        """Whether there are tolerances, and all are met that more work could meet."""
        return self.config.has_tolerance and self.shortfall.excess <= 1

    @property
    def tolerance_met(self) -> bool | None:
        """Whether every tolerance is certified, or None if there is none."""
        if not self.config.has_tolerance:
            return None
        is_certified = self.is_finished and self.measure.is_guaranteed
        return is_certified and all(
            output.excess <= 1 for output in self.assessment.outputs.values()
        )

    @cached_property
    def training_gain(self) -> float | None:
        """The factor by which training beat one linear solve, if it had such solves in it."""
        module, model = self.module, self.module.model
        is_newton = (
            self.config.training.optimizer == "gauss-newton" and not module.automatic_optimization
        )
        # A given module has been trained in place, and leaves nothing to compare with.
        has_linear_layer = (
            is_newton and model.derivatives.linear_count and module.formulation.outputs is None
        )
        if module.fits_user_terms or not (
            self.fit.history and (model.fixed_features or has_linear_layer)
        ):
            return None
        is_logged = module.linear_epochs and module.formulation.learning is None
        linear = self.fit.history[0]["loss"] if is_logged else self._linear_loss()
        return max((linear / self.loss) ** 0.5, 1.0) if self.loss else 1.0

    def _linear_loss(self) -> float:
        """Return the loss of a linear solve for the same features, beside an untrained network."""
        module, training = self.module, self.module.config.training
        network = module.formulation.network if module.formulation.outputs is None else None
        model = new_model(module.trial, training.seed, network).to(module.model.center.device)
        model.take_features_of(module.model)
        residual = loss_of(module.trial, model, training.loss, module.loss_terms())
        return float(GaussNewton([residual], steps=0, linear_start=True).step())

    def numbers(self) -> dict[str, Any]:
        """Return the measured part of result.json."""
        singular = {"singular_functions": len(self.module.trial.singular)}
        return {
            "epochs": len(self.fit.history),
            "train_seconds": self.fit.seconds,
            "loss": self.loss,
            **self.assessment.numbers(),
            "network_bound": self.network and self.network.assessment.certificate.numbers(),
            "parameters": self.module.model.count_weights(),
            "discretization": self.assessment.tests.numbers() | singular,
            "geometry": self.problem.geometry.numbers(),
        }

    @cached_property
    def findings(self) -> Findings | None:
        """How its solution fits the problem's measurements, if there are any."""
        if (learning := self.module.formulation.learning) is None:
            return None
        error = self.assessment.error_field
        return Findings(
            learning, self.solution, learning.data.of_field(error.problem.mesh, error.phi)
        )

    def indicators(self) -> dict[str, Array]:
        """Return every measure of the error by cell, under its name in solution.vtu."""
        eta, error = self.assessment.eta, self.assessment.error
        indicators = {"eta": eta.cells} | {f"eta_{name}": term for name, term in eta.terms.items()}
        if self.reading is not None:
            indicators[self.measure.name] = self.reading.cells
        return indicators | ({"error_h1": error.cells} if error else {})
