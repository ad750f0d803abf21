"""The outputs of a function with their intervals, on a mesh that is refined until they hold."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from vpinn_lightning.clock import OutOfTimeError, abandonable, has_time_limit, is_time_up
from vpinn_lightning.estimators.bounds.certificate import Subject
from vpinn_lightning.estimators.bounds.certification import OUT_OF_TIME, affordable_degree
from vpinn_lightning.estimators.bounds.lift_margins import UNBOUNDED_LIFT, LiftMargins
from vpinn_lightning.estimators.bounds.norms import norm_of
from vpinn_lightning.estimators.heuristic.hierarchical import estimate_hierarchically
from vpinn_lightning.estimators.outputs.adjoints import (
    why_no_adjoint,
)
from vpinn_lightning.estimators.outputs.boundary_fluxes import flux_through, is_given
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.outputs.rounds import OutputRounds
from vpinn_lightning.estimators.outputs.values import own_value, total_weight
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.fem.fields import Field, OnFinerMesh, Remembered, Sum
from vpinn_lightning.fem.forms import KeptForm
from vpinn_lightning.policies import OUTPUTS
from vpinn_lightning.problem.outputs import BoundaryFlux, Output, PointValue
from vpinn_lightning.problem.problem import Problem


def without_function(problem: Problem) -> tuple[Subject, ErrorField]:
    """Return what stands in for a function that cannot be trusted, and its finite elements.

    An interval holds whatever function it starts from, so that may be one with only the data.
    """
    subject, mesh = Subject.bare(problem), problem.mesh
    degree, _ = affordable_degree(mesh.dim, len(mesh))
    return subject, estimate_hierarchically(problem, subject.with_lift, degree).error_field


def certify_outputs(
    problem: Problem,
    subject: Subject,
    error: ErrorField,
    *,
    function: Field | None = None,
    doubt: float = 0.0,
    meets_tolerances: bool = False,
) -> list[OutputInterval]:
    """Return the interval of each output of `error.problem`, for a function on `problem`'s mesh.

    The work begins on the mesh of `error`, which is what a certificate or an estimate has left.
    With `meets_tolerances`, that mesh is refined for the outputs' tolerances too. `doubt` is the
    energy by which the subject may differ from what its samples show. The own values are those of
    the subject, unless it stands in for another `function`.
    """
    start, subject = error.problem, subject.on_finer_mesh(error.ancestors)
    subject = subject.suited_to(start)
    improved = Sum((subject.with_lift, error.phi))
    in_lift = float(np.linalg.norm(LiftMargins(problem).about(improved, start, error.ancestors)))
    doubt = doubt * norm_of(start).scale(subject.with_lift) + in_lift
    failures = problem.failed_assumptions or ([] if np.isfinite(in_lift) else [UNBOUNDED_LIFT])
    reasons = {
        output: "; ".join(failures) or why_no_adjoint(start, output) for output in start.outputs
    }
    certified = [output for output, reason in reasons.items() if reason is None]

    attempts = _Attempts(replace(start, outputs=tuple(certified)), improved, meets_tolerances)
    found = attempts.run(subject, error.phi.space.degree, doubt)

    form = KeptForm(start, 2 * error.phi.space.degree + 2).with_graded_facets()
    measured = Remembered(
        subject.field if function is None else OnFinerMesh(function, error.ancestors)
    )
    intervals = []
    for output, reason in reasons.items():
        interval = found.get(output) or OutputInterval(None, reason=reason)
        if interval.reason is not None:
            interval = _without_interval(form, output, improved, interval)
        cells = interval.cells
        intervals.append(
            replace(
                interval,
                own_value=None if interval.value is None else own_value(form, output, measured),
                tolerance=output.tolerance,
                cells=None if cells is None else np.bincount(error.ancestors, cells),
            )
        )
    return intervals


class _Attempts:
    """The intervals of a problem's outputs, which all have an adjoint, by ever dearer means.

    An interval holds whatever the degree is, and whatever function it starts from.
    """

    def __init__(self, problem: Problem, improved: Field, meets_tolerances: bool) -> None:
        self.problem, self.improved, self.meets_tolerances = problem, improved, meets_tolerances
        self.found = dict.fromkeys(problem.outputs, OutputInterval(None, reason=OUT_OF_TIME))

    def run(self, subject: Subject, degree: int, doubt: float) -> dict[Output, OutputInterval]:
        """Return the narrowest interval that was found for each output.

        Under a time limit, many points first get quick ones from finite elements alone, so that
        none is left without. Those are also the last resort where the subject's own ripples or its
        rounding spoil an interval.
        """
        outputs = list(self.problem.outputs)
        if has_time_limit() and len(_sharing_a_mesh(outputs)) > OUTPUTS.few_meshes:
            self._attempt_bare(outputs, min(degree, OUTPUTS.quick_degree), is_quick=True)
            self._attempt(list(filter(self._is_wide, outputs)), subject, degree, doubt)
            for group in _sharing_a_mesh(
                [output for output in outputs if not self._is_wide(output)]
            ):
                if not is_time_up():
                    self._attempt(list(group), subject, degree, doubt)
        else:
            self._attempt(outputs, subject, degree, doubt)
        spoilt = [
            output
            for output in filter(self._is_wide, outputs)
            if self.found[output].reason or not subject.by_parts
        ]
        if spoilt and not subject.is_bare:
            self._attempt_bare(spoilt, degree)
        return self.found

    def _attempt_bare(self, outputs: list[Output], degree: int, *, is_quick: bool = False) -> None:
        problem = self.problem
        with suppress(OutOfTimeError), abandonable():
            bare = replace(Subject.bare(problem), is_costly=is_quick)
            in_lift = LiftMargins(problem).about(
                self.improved, problem, np.arange(len(problem.mesh))
            )
            self._attempt(outputs, bare, degree, float(np.linalg.norm(in_lift)))

    def _attempt(self, outputs: list[Output], subject: Subject, degree: int, doubt: float) -> None:
        for group in _sharing_a_mesh(outputs):
            rounds = OutputRounds(replace(self.problem, outputs=group), subject, degree, doubt)
            for output, latest in rounds.run(meets_tolerances=self.meets_tolerances).items():
                earlier = self.found[output]
                if earlier.reason == OUT_OF_TIME or latest.half_width < earlier.half_width:
                    self.found[output] = latest

    def _is_wide(self, output: Output) -> bool:
        interval = self.found[output]
        wanted = output.tolerance or OUTPUTS.narrow_width * abs(interval.value or 0)
        return interval.reason is not None or interval.half_width > wanted


def _sharing_a_mesh(outputs: list[Output]) -> list[tuple[Output, ...]]:
    """Return outputs in groups that each share one mesh, and so their samples and factorisations.

    Every point adds graded cells, on which all adjoints of its group have to be integrated. So the
    points go a few at a time, and all the other outputs join the first of them.
    """
    points: list[Output] = [output for output in outputs if isinstance(output, PointValue)]
    others = [output for output in outputs if not isinstance(output, PointValue)]
    size = OUTPUTS.batch
    groups = [others + points[:size]]
    groups += [points[first : first + size] for first in range(size, len(points), size)]
    return [tuple(group) for group in groups if group]


def cheap_fluxes(problem: Problem) -> list[BoundaryFlux]:
    """Return the parts' fluxes as outputs, if their intervals cost little on this mesh.

    Those that have no adjoint are left out, and so are those that Neumann data give. The
    others have an infinite tolerance, so that no round is spent on narrowing them.
    """
    is_small = len(problem.mesh) <= OUTPUTS.cheap_cells[problem.mesh.dim]
    places_left = -len(problem.outputs) % OUTPUTS.batch
    fluxes = [
        BoundaryFlux(name=name, facets=facets, tolerance=np.inf)
        for name, facets in problem.boundary_parts.items()
    ]
    fluxes = [
        flux
        for flux in fluxes
        if not (is_given(problem, flux.facets) or why_no_adjoint(problem, flux))
    ]
    return fluxes if len(fluxes) <= (OUTPUTS.batch if is_small else places_left) else []


def _without_interval(
    form: KeptForm, output: Output, improved: Field, declined: OutputInterval
) -> OutputInterval:
    """Give an output that has no interval its best value, which for a flux is the variational."""
    if isinstance(output, PointValue) and form.problem.is_infinite_at(output.point):
        return declined
    if not isinstance(output, BoundaryFlux):
        mean = form.free_constant(improved)
        value = own_value(form, output, improved) - mean * total_weight(form, output)
        return replace(declined, value=value)
    flux = flux_through(form, improved, output.facets)
    if flux.reason is not None:
        return OutputInterval(None, reason=f"it is infinite, as {flux.reason}")
    return replace(declined, value=flux.value)
