"""The rounds of a certificate over time, each on a finer mesh or on finer steps than the last.

In a round, Radau's method finds a trajectory phi that is nearly the error e of the function. The
energy method bounds the gap e - phi. So the norm of e is that of phi, give or take the gap. All is
measured by two rules, which differ in space and in time. Their difference, with a safety factor,
joins the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.estimators.time.estimate import solve_for_error
from vpinn_lightning.estimators.time.gap import Gap, StepNorms
from vpinn_lightning.estimators.time.survey import Survey
from vpinn_lightning.fem.fields import Field, OnFinerMesh, Sample, Sum
from vpinn_lightning.fem.lagrange import count_dofs
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.spaces import Stack
from vpinn_lightning.mesh.refine import mark_bulk
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.lift import Bubbles
from vpinn_lightning.models.time.lift import LocalLift
from vpinn_lightning.policies.certificate import AUDIT
from vpinn_lightning.policies.geometry import ENCLOSURE
from vpinn_lightning.policies.time import TIME_BOUND, TIME_STEPS
from vpinn_lightning.problem.laws.linear import Curvature
from vpinn_lightning.problem.time.dissipation import advection_of
from vpinn_lightning.problem.time.events import data_of, halved
from vpinn_lightning.problem.time.evolution import Evolution
from vpinn_lightning.problem.time.hidden_data import Hiding, has_margin, hidden_data, hidden_loads


@dataclass(frozen=True)
class SubjectOverTime:
    """A function that is continuous in space, and in time between its `breaks`."""

    field: Field
    breaks: Array
    lift: Field | None = None
    """If the field misses its Dirichlet data, field + lift must meet them."""

    is_foreign: bool = False
    """A function from outside may have features of any width, and is audited more finely."""

    @classmethod
    def lifted(
        cls, system: Evolution, field: Field, breaks: Array, *, is_foreign: bool = False
    ) -> "SubjectOverTime":
        """Return the subject for a function that may miss its Dirichlet data or its periodicity."""

        def scalar(points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
            u = field(points, cells)
            return Sample(u.value[:, :, 0], u.gradient[:, :, 0])

        bubbles = Bubbles(Constraints.of(system.components[0]).with_one_head())
        return cls(field, breaks, Stack((LocalLift(bubbles, scalar),)), is_foreign)

    def on_finer_mesh(self, parents: Indices) -> "SubjectOverTime":
        """Return the same function on a refined mesh, whose cells have these parents."""
        lift = None if self.lift is None else OnFinerMesh(self.lift, parents)
        return replace(self, field=OnFinerMesh(self.field, parents), lift=lift)

    @property
    def with_lift(self) -> Field:
        """The function that has its Dirichlet data."""
        return self.field if self.lift is None else Sum((self.field, self.lift))


class Reckoning(NamedTuple):
    """What one rule has measured, or two rules together."""

    measured: Survey
    gap: Gap
    doubt: float = 0.0
    """How far the norm of the known error may be off, by quadrature."""

    @property
    def uppers(self) -> Array:
        """The bound of the error's norm on each step."""
        return np.asarray(self.measured.known.on_steps[:, 0] + self.doubt + self.gap.energies[1:])

    @property
    def lower(self) -> float:
        """A lower bound of that norm at the end."""
        known = self.measured.known.at_knots[-1, 0]
        return float(max(known - self.doubt - self.gap.energies[-1], 0))


class RoundOverTime:
    """The error that is solved for on one mesh and on some steps, and what it leaves."""

    def __init__(
        self,
        system: Evolution,
        ancestors: Indices,
        subject: SubjectOverTime,
        degree: int,
        knots: Array,
    ) -> None:
        self.system, self.subject = system, subject.on_finer_mesh(ancestors)
        whole = self.subject.with_lift
        error = solve_for_error(system, degree, whole, knots, subject.breaks, system.initial_values)
        self.error = replace(error, ancestors=ancestors, lift=self.subject.lift)
        self._precision = 2 * (degree + TIME_BOUND.flux_extra_degree[system.mesh.dim]) + 2
        self._hidden = hidden_loads(system, error.phi.knots)

    @cached_property
    def rough(self) -> Reckoning:
        """The reckoning of the first rule, which is good enough to refine by."""
        measured = self._measured(SystemForm(self.system, self._precision), TIME_STEPS.stages + 2)
        return Reckoning(measured, self._gap(measured, measured.steps))

    @cached_property
    def audited(self) -> Reckoning:
        """The reckoning of the second rule, widened by its difference from the first."""
        first, factor = self.rough.measured, AUDIT.safety_factor
        precision = self._precision + TIME_BOUND.audit_precision
        parts = 1
        instants = first.instants + 2
        if self.subject.is_foreign:
            precision, parts, instants = self._precision, 2, 2 * first.instants
        second = self._measured(SystemForm(self.system, precision, parts), instants)
        pairs = zip(first.steps, second.steps, strict=True)
        steps = StepNorms(*(fine + factor * np.abs(fine - rough) for rough, fine in pairs))
        doubt = factor * np.abs(second.known.at_knots - first.known.at_knots).max()
        return Reckoning(second, self._gap(second, steps), float(doubt))

    @property
    def latest(self) -> Reckoning:
        """The best reckoning that has been taken."""
        return self.audited if "audited" in vars(self) else self.rough

    def _measured(self, form: SystemForm, instants: int) -> Survey:
        return Survey(self.subject.field, self.error, form, instants, self._hidden)

    def _gap(self, measured: Survey, steps: StepNorms) -> Gap:
        """Return the gap, in which rounding counts as one more error of the start."""
        system = self.system
        share = TIME_BOUND.rounding + system.greatest_distortion
        is_symmetric = not any(any(advection_of(material)) for material in system.materials)
        is_smoothing = system.is_autonomous and is_symmetric and not steps.growth.any()
        gap = Gap(self.error.phi.knots, steps, is_smoothing)
        return gap.with_initial_error(share * (measured.size**0.5 + measured.level))


class RoundsOverTime:
    """Refines for as long as some shares of the gap are wanted smaller, and the budgets allow."""

    def __init__(
        self, system: Evolution, subject: SubjectOverTime, degree: int, knots: Array
    ) -> None:
        self.subject, self.degree, dim = subject, degree, system.mesh.dim
        most = max(TIME_BOUND.most_unknowns[dim], count_dofs(system.mesh, degree))
        self.refiner = Refiner(system, fits=lambda mesh: count_dofs(mesh, degree) <= most)
        for _ in range(ENCLOSURE.most_rounds):
            steps, cells = _unallowed(self.refiner.current, knots)
            steps &= self._affords(len(knots) + int(steps.sum()))
            knots = halved(knots, steps)
            if not (self.refiner.bisect(cells) or steps.any()):
                break
        self.hides_data = any(each.any() for each in _unallowed(self.refiner.current, knots))
        """Whether a datum may still have a feature between the points of the rules."""
        self._knots, self._first = knots, (system, knots)

    @cached_property
    def latest(self) -> RoundOverTime:
        """The round on the finest mesh so far."""
        return RoundOverTime(
            self.refiner.current, self.refiner.ancestors, self.subject, self.degree, self._knots
        )

    def without_function(self) -> "RoundsOverTime":
        """Return new rounds for the function that has nothing but the Dirichlet data."""
        system, knots = self._first
        zero = Stack((_zero,))
        return RoundsOverTime(
            system, SubjectOverTime.lifted(system, zero, self.subject.breaks), self.degree, knots
        )

    def pursue(self, excess: Callable[[RoundOverTime, Reckoning], Array]) -> None:
        """Refine until the shares that are given for a round add up to 1 at most."""
        before = np.inf
        for _ in range(TIME_BOUND.most_rounds):
            latest = self.latest
            if (shares := excess(latest, latest.latest)).sum() <= 1:
                shares = excess(latest, latest.audited)
            gains = shares.sum() < TIME_BOUND.least_gain * before
            if (
                not (1 < shares.sum() < np.inf and gains)
                or is_time_up()
                or not self._refine(shares)
            ):
                return
            before = shares.sum() / TIME_BOUND.least_gain if before == np.inf else shares.sum()

    def _refine(self, shares: Array) -> bool:
        latest = self.latest
        measured, knots = latest.latest.measured, latest.error.phi.knots
        of_steps = shares[0] * (1 - measured.in_space)
        of_cells = (shares[0] - of_steps) @ measured.of_residuals + shares[1] @ measured.of_jumps
        least, has_changed = TIME_BOUND.minor_share * shares.sum(), False
        if of_cells.sum() > least and self._affords(2 * len(knots)):
            has_changed = self._refine_mesh(of_cells)
        if of_steps.sum() > least:
            is_marked = mark_bulk(np.sqrt(of_steps), TIME_BOUND.bulk)
            is_marked &= np.diff(knots) > TIME_BOUND.shortest_step * np.abs(knots[1:]).clip(
                TIME_BOUND.shortest_step * np.ptp(knots)
            )
            # A step that has much of the gap by itself begins at an onset, and is graded there.
            has_onset = is_marked & (of_steps > TIME_BOUND.minor_share * of_steps.sum())
            finer = np.union1d(
                halved(knots, is_marked),
                (knots[:-1, None] + np.outer(np.diff(knots), TIME_BOUND.onset_cuts))[has_onset],
            )
            if len(finer) > len(knots) and self._affords(len(finer)):
                knots, has_changed = finer, True
        if has_changed:
            self._knots = knots
            del self.latest
        return has_changed

    def _refine_mesh(self, shares: Array) -> bool:
        """Bisect the cells that have the most, and grade those at a vertex that stands out."""
        mesh = self.refiner.current.mesh
        around = np.bincount(mesh.cells.ravel(), shares.repeat(mesh.dim + 1))
        is_hot = around > TIME_BOUND.hot_share * shares.sum()
        beside = around[mesh.cells]
        is_hot[mesh.cells[beside < beside.max(axis=1, keepdims=True)]] = False
        has_changed = self.refiner.bisect(mark_bulk(np.sqrt(shares), TIME_BOUND.bulk), mesh.dim)
        for _ in range(TIME_BOUND.hot_bisections[mesh.dim] * has_changed):
            self.refiner.bisect(
                np.asarray(
                    np.isin(self.refiner.current.mesh.cells, np.flatnonzero(is_hot)).any(axis=1)
                )
            )
        return has_changed

    def _affords(self, steps: int) -> bool:
        work = steps * count_dofs(self.refiner.current.mesh, self.degree)
        return work <= TIME_BOUND.most_work and steps <= TIME_STEPS.most_steps


def _unallowed(system: Evolution, knots: Array) -> Hiding:
    """Return where a datum hides something that no margin allows for."""
    return hidden_data(
        system, knots, (each for each in data_of(system) if not has_margin(system, each))
    )


def _zero(points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
    return Sample(np.zeros(points.shape[:2]), np.zeros(points.shape))
