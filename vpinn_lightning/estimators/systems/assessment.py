"""All that can be known of the error of a system's solution."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, product
from typing import Any, cast

import numpy as np

from vpinn_lightning.estimators.assessment import Assessment
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.elasticity.certificate import allowing_for_network, certify_body
from vpinn_lightning.estimators.elasticity.outputs import bound_outputs
from vpinn_lightning.estimators.outputs.boundary_fluxes import Flux
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.estimators.systems.eta import SystemEstimator
from vpinn_lightning.estimators.systems.hierarchical import (
    SystemEstimate,
    estimate_system,
)
from vpinn_lightning.estimators.systems.outputs import SystemOutputs
from vpinn_lightning.estimators.systems.true_error import SystemErrorMeter
from vpinn_lightning.estimators.true_error import TrueError
from vpinn_lightning.fem.fields import OnFinerMesh
from vpinn_lightning.fem.systems.discretization import SystemDiscretization
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.spaces import MixedPolynomial, MixedSpace, degree_within
from vpinn_lightning.models.systems.solution import SystemSolution
from vpinn_lightning.policies.discretization import DISCRETIZATION
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.problem.outputs import BoundaryFlux, Output
from vpinn_lightning.problem.systems.system import System


@dataclass(eq=False)
class SystemAssessment(Assessment):
    """Its certificate is that of plane elasticity. Any other system has an estimate."""

    tests: SystemDiscretization

    @property
    def problem(self) -> System:
        return self.tests.problem

    @cached_property
    def estimator(self) -> SystemEstimator:
        return SystemEstimator(self.tests)

    @cached_property
    def certificate(self) -> Certificate:
        found = certify_body(self.problem, self.solution.field, discard_above=self.discard_above)
        return allowing_for_network(found, cast(SystemSolution, self.solution))

    @cached_property
    def estimate(self) -> SystemEstimate:
        system, dim = self.problem, self.problem.mesh.dim
        wanted = self.tests.degree + SYSTEMS.estimate_extra_degree[dim]
        degree = degree_within(system, wanted, SYSTEMS.most_unknowns[dim])
        return estimate_system(system, self.solution.field, degree)

    def seen_share(self) -> float:
        """Return about how much of the error the test functions see."""
        whole = self.estimate.error if self.certificate.reason else self.certificate.upper
        seen = estimate_system(self.problem, self.solution.field, self.tests.degree).error
        return seen / whole if whole else 1.0

    @cached_property
    def fluxes(self) -> dict[str, Flux]:
        """The flux of each unknown through each part of the boundary, as `unknown/part`."""
        system, found = self.error_field.problem, {}
        assert isinstance(system, System)
        unknowns = compress(system.names.unknowns, ~np.array(system.is_constraint))
        for unknown, (part, facets) in product(unknowns, system.boundary_parts.items()):
            flux = self._estimated(BoundaryFlux(name=part, facets=facets, of=unknown), "")
            found[f"{unknown}/{part}"] = Flux(flux.value or 0.0, flux.error or 0.0)
        return found

    @cached_property
    def _intervals(self) -> tuple[dict[str, OutputInterval], dict[str, OutputInterval]]:
        if self.certificate.reason is None:
            return bound_outputs(self.solution.field, self.error_field, self.certificate.doubt), {}
        outputs = self.error_field.problem.outputs
        return {each.name: self._estimated(each, self.certificate.reason) for each in outputs}, {}

    @property
    def error_field(self) -> ErrorField:
        found = (self.unproved_estimate or self.certificate).error_field
        space = MixedSpace(self.problem, 2)
        zero: Any = MixedPolynomial(space, np.zeros(space.size))
        return found or ErrorField(self.problem, np.arange(len(space.mesh)), zero)

    @cached_property
    def error(self) -> TrueError | None:
        if not self.problem.has_exact:
            return None
        mesh, form = self.problem.mesh, self.estimator.fine
        if len(mesh) <= DISCRETIZATION.subdivided_error_cells[mesh.dim]:
            form = SystemForm(self.problem, form.precision, parts=2)
        return SystemErrorMeter(form, self.tests.norms)(form.sample(self.solution.field))

    def _estimated(self, output: Output, reason: str) -> OutputInterval:
        """Return an output with no interval. If the estimate has failed, its error is unknown."""
        found, estimate = self._improved(output, reason), self.unproved_estimate
        is_lost = self.certificate.reason is not None and (estimate is None or estimate.unresolved)
        return replace(found, error=np.inf) if is_lost else found

    def _improved(self, output: Output, reason: str) -> OutputInterval:
        error = self.error_field
        function = OnFinerMesh(self.solution.field, error.ancestors)
        return self._outputs.estimated(output, function, error.phi, reason)

    @cached_property
    def _outputs(self) -> SystemOutputs:
        return SystemOutputs.for_error(self.error_field)
