"""A solve's last levels: the correction is refined and measured until it meets the tolerances."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from vpinn_lightning.adaptivity.actions import Action, Decision
from vpinn_lightning.adaptivity.correction_rounds import Corrected, refine_correction
from vpinn_lightning.adaptivity.history import History
from vpinn_lightning.adaptivity.observer import Observer
from vpinn_lightning.adaptivity.plans import Plan
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.clock import OutOfTimeError, abandonable
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.policies import ADAPTIVITY
from vpinn_lightning.training.stop_reasons import StopReason


@dataclass
class CorrectedLevels:
    """Adds the correction to a neural model within a plan's budgets, and records its levels."""

    plan: Plan
    history: History
    observer: Observer
    _last_told: Corrected | None = field(default=None, init=False)

    def after(self, network: Report) -> tuple[Report, StopReason]:
        """Return the answer, and why the solve ends. With no time, that is the network as it is."""
        levels = self._adaptive_levels if self.plan.may_refine else self._level_in_place
        best, reason = network, StopReason.MAX_SECONDS
        with suppress(OutOfTimeError):
            for report, decision in levels(network):
                if self.plan.has_levels:
                    with self.observer.level(self.history):
                        self.observer.on_measured(report)
                    self.history.add_level(report, decision, self.plan.clock.seconds)
                    self.observer.on_level_recorded(self.history, report)
                best = self._better(report, best)
                reason = decision if isinstance(decision, StopReason) else reason
        return best, StopReason.TOLERANCE if self.plan.has_levels and best.is_finished else reason

    def _better(self, report: Report, best: Report) -> Report:
        """Return the better one. A correction that was asked for stays, unless it has no bound."""
        is_due = self.plan.must_correct and not best.is_corrected
        has_lost_bound = (
            report.assessment.certificate.reason and not best.assessment.certificate.reason
        )
        return report if is_due and not has_lost_bound else min(report, best, key=Report.rank)

    def _level_in_place(self, network: Report) -> Iterator[tuple[Report, Decision]]:
        """Yield the correction on the test mesh, with the reason for which the solve ends."""
        with abandonable():
            report = network.corrected_in_place()
        is_met = self.plan.has_levels and report.is_finished
        yield report, StopReason.TOLERANCE if is_met else network.fit.reason

    def _adaptive_levels(self, network: Report) -> Iterator[tuple[Report, Decision]]:
        """Yield each measured level of the adaptive correction, with what follows it.

        A level that misses the tolerance lowers the aim by as much, and marks the next cells.
        """
        tolerance, bulk = self.plan.measure.tolerance, self.plan.config.adapt.bulk
        with abandonable():
            latest = Corrected.first(network.module.trial, network.module.model, tolerance)
        aim, missed = ADAPTIVITY.correction_aim, None
        while True:
            latest, obstacle = refine_correction(
                latest, tolerance, aim, bulk, self._obstacle, missed
            )
            self._tell(latest)
            self.observer.on_measuring(len(latest.tests.mesh))
            report = network.corrected_by(latest.tests.problem, latest.correction.solution)
            decision = (
                StopReason.TOLERANCE if report.is_finished else obstacle or self._decide(report)
            )
            yield report, decision
            if decision != Action.CORRECT:
                return
            estimated = latest.correction.shortfall(tolerance).excess
            aim = ADAPTIVITY.correction_aim * estimated / report.shortfall.excess
            missed = report.shortfall.indicators

    def _decide(self, report: Report) -> Decision:
        """Return what follows a corrected level whose rounds met their aim, but which missed."""
        plan, reading = self.plan, report.reading
        if len(self.history.levels) + 1 >= plan.config.adapt.max_levels:
            return StopReason.MAX_LEVELS
        if plan.clock.seconds > plan.seconds:
            return StopReason.MAX_SECONDS
        return StopReason.CONVERGED if reading is None or reading.is_lost else Action.CORRECT

    def _obstacle(self, latest: Corrected, refinement: Refinement) -> StopReason | None:
        """Return the budget that a round on this refinement would exceed, with its certificate."""
        self._tell(latest)
        plan, cells = self.plan, len(refinement.mesh)
        if cells > plan.config.adapt.max_cells:
            return StopReason.MAX_CELLS
        round_seconds = latest.seconds * cells / len(latest.tests.mesh)
        needed = (1 + ADAPTIVITY.finishing_rounds) * round_seconds
        return StopReason.MAX_SECONDS if plan.clock.seconds + needed > plan.seconds else None

    def _tell(self, latest: Corrected) -> None:
        """Tell the observer of a round, once."""
        if latest is not self._last_told:
            self.observer.on_correction_round(len(latest.tests.mesh), latest.correction.relative)
        self._last_told = latest
