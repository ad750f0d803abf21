"""All that can be known of the error of a solution over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self, cast

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.assessment import Assessment
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.eta.estimator import Estimate
from vpinn_lightning.estimators.outputs.boundary_fluxes import Flux
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.systems.assessment import SystemAssessment
from vpinn_lightning.estimators.systems.hierarchical import SystemEstimate
from vpinn_lightning.estimators.time.certificate import (
    CertificateOverTime,
    allowing_for_networks,
    certify_over_time,
)
from vpinn_lightning.estimators.time.estimate import (
    ErrorOverTime,
    degree_for_error,
    estimate_over_time,
    steps_for_error,
)
from vpinn_lightning.estimators.time.eta import EvolutionEstimator, eta_of_all_windows
from vpinn_lightning.estimators.time.intervals import bound_outputs_over_time
from vpinn_lightning.estimators.time.outputs import OutputsOverTime
from vpinn_lightning.estimators.time.rounds import SubjectOverTime
from vpinn_lightning.estimators.time.true_error import error_over_time
from vpinn_lightning.estimators.true_error import TrueError
from vpinn_lightning.fem.fields import OnFinerMesh
from vpinn_lightning.fem.time.discretization import EvolutionDiscretization
from vpinn_lightning.fem.time.forms import SlabForm
from vpinn_lightning.models.time.solution import EvolutionSolution, Window
from vpinn_lightning.models.time.trial_space import start_values
from vpinn_lightning.policies.time import TIME_STEPS
from vpinn_lightning.problem.outputs import Output
from vpinn_lightning.problem.time.evolution import Evolution

UNFINISHED = "the solve has not reached the end of the time"


@dataclass(eq=False)
class EvolutionAssessment(SystemAssessment):
    """On the last window it is of the whole span. Before that, it is of the window's own error."""

    solution: EvolutionSolution
    tests: EvolutionDiscretization

    def inheriting(self, *earlier: Assessment | None) -> Self:
        """An epoch's eta is of one window, and so is not taken over for several."""
        super().inheriting(*earlier)
        if self._is_of_several:
            vars(self).pop("eta", None)
        return self

    @property
    def problem(self) -> Evolution:
        return self.tests.problem

    @cached_property
    def estimator(self) -> EvolutionEstimator:  # type: ignore[override]
        return EvolutionEstimator(self.tests)

    @property
    def own_eta(self) -> Estimate:
        """The eta of the last window alone."""
        return self.estimator(self.solution.field) if self._is_of_several else self.eta

    @cached_property
    def eta(self) -> Estimate:
        if self._is_of_several:
            return eta_of_all_windows(self.tests, self.solution.field)
        return self.estimator(self.solution.field)

    @cached_property
    def certificate(self) -> Certificate:
        if self.tests.windows_left:
            return Certificate.declined(self.problem.mesh, UNFINISHED)
        knots, breaks = self._steps(self._windows)
        subject = SubjectOverTime(self.solution.field, breaks)
        found = certify_over_time(self.problem, subject, self._degree, knots)
        return allowing_for_networks(found, self.solution)

    @cached_property
    def estimate(self) -> SystemEstimate:
        return self._estimate_on(self._windows, self._degree)

    def seen_share(self) -> float:
        last = self.solution.windows[-1:]
        whole = self._estimate_on(last, self._degree) if self._is_of_several else self.estimate
        return (
            self._estimate_on(last, self.tests.degree).error / whole.error if whole.error else 1.0
        )

    @cached_property
    def fluxes(self) -> dict[str, Flux]:
        """Those at the end of the time."""
        found = {} if self.tests.windows_left else super().fluxes
        return (
            found
            if len(self.solution.unknowns) > 1
            else {name.partition("/")[2]: flux for name, flux in found.items()}
        )

    @cached_property
    def _intervals(self) -> tuple[dict[str, OutputInterval], dict[str, OutputInterval]]:
        if self.tests.windows_left:
            return {
                each.name: OutputInterval(None, reason=UNFINISHED) for each in self.problem.outputs
            }, {}
        if isinstance(certificate := self.certificate, CertificateOverTime):
            return bound_outputs_over_time(certificate), {}
        return super()._intervals

    @property
    def error_field(self) -> ErrorOverTime:
        found = (self.unproved_estimate or self.certificate).error_field
        return cast(
            ErrorOverTime, found or ErrorOverTime.none(self.problem, *self._steps(self._windows))
        )

    @cached_property
    def error(self) -> TrueError | None:
        if not self.problem.has_exact:
            return None
        slabs = SlabForm.on_steps(
            self.estimator.fine.spatial, self._steps(self._windows)[0], TIME_STEPS.stages + 2
        )
        return error_over_time(
            self.tests.norms,
            ((slab, weights, slab.sample(self.solution.field)) for slab, weights in slabs),
        )

    def numbers(self) -> dict[str, Any]:
        windows = [window.knots[[0, -1]].tolist() for window in self.solution.windows]
        time: dict[str, Any] = {"windows": windows, "bound": None}
        if isinstance(found := self.certificate, CertificateOverTime):
            time["bound"] = {"times": found.times.tolist(), "upper": found.uppers.tolist()}
        return super().numbers() | {"time": time}

    def _improved(self, output: Output, reason: str) -> OutputInterval:
        function = OnFinerMesh(self.solution.field, self.error_field.ancestors)
        return OutputsOverTime.of(self.error_field).estimated(output, function, reason)

    @property
    def _is_of_several(self) -> bool:
        return len(self._windows) > 1

    @property
    def _windows(self) -> Sequence[Window]:
        return self.solution.windows[-1:] if self.tests.windows_left else self.solution.windows

    @property
    def _degree(self) -> int:
        return degree_for_error(self.problem, self.tests.degree)

    def _steps(self, windows: Sequence[Window]) -> tuple[Array, Array]:
        return steps_for_error(self.problem, [window.knots for window in windows])

    def _estimate_on(self, windows: Sequence[Window], degree: int) -> SystemEstimate:
        start = (
            self.problem.initial_values if len(windows) > 1 else partial(start_values, self.tests)
        )
        return estimate_over_time(
            self.tests.norms, self.solution.field, degree, *self._steps(windows), start
        )
