"""The loop's last levels: the correction is refined and certified until it meets the tolerances."""

from collections.abc import Iterator
from contextlib import suppress

from vpinn_lightning.adaptivity.actions import merit
from vpinn_lightning.adaptivity.correction_rounds import Corrected, refine_correction
from vpinn_lightning.adaptivity.history import Story
from vpinn_lightning.adaptivity.plans import Budget
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.clock import OutOfTimeError, abandonable
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.policies import ADAPTIVITY
from vpinn_lightning.runs.result_files import log_numbers


class Finish:
    """Adds the correction to a neural model, within a budget, and tells the story of it."""

    def __init__(self, budget: Budget, story: Story) -> None:
        self.budget, self.story = budget, story
        self._last_told: Corrected | None = None

    def __call__(self, network: Report) -> tuple[Report, str]:
        """Return the answer, and why the run ends. With no time, that is the network as it is."""
        levels = self._adaptive_levels if self.budget.may_refine else self._level_in_place
        best, reason = network, "max_seconds"
        with suppress(OutOfTimeError):
            for report, reason in levels(network):
                with self.story.child_runs() as children:
                    for run in children:
                        log_numbers(run, report.numbers(), 0)
                self.story.add_level(report, reason)
                best = self._better(report, best)
        return best, "tolerance" if best.is_finished else reason

    def _better(self, report: Report, best: Report) -> Report:
        """Return the better one. A correction that was asked for stays, unless it has no bound."""
        is_due = self.budget.config.model.correction and not best.is_corrected
        has_lost_bound = report.certificate.reason is not None and best.certificate.reason is None
        return report if is_due and not has_lost_bound else min(report, best, key=merit)

    def _level_in_place(self, network: Report) -> Iterator[tuple[Report, str]]:
        """Yield the correction on the test mesh, with the reason for which the run ends."""
        with abandonable():
            report = network.corrected_in_place()
        yield report, "tolerance" if report.is_finished else network.fit.reason

    def _adaptive_levels(self, network: Report) -> Iterator[tuple[Report, str]]:
        """Yield each certified level of the adaptive correction, with the action that follows.

        A certificate that misses the tolerance lowers the aim by as much, and marks the next cells.
        """
        tolerance, bulk = self.budget.tolerance, self.budget.config.adapt.bulk
        with abandonable():
            latest = Corrected.first(network.module.trial, network.module.model, tolerance)
        aim, missed = ADAPTIVITY.correction_aim, None
        while True:
            latest, obstacle = refine_correction(
                latest, tolerance, aim, bulk, self._obstacle, missed
            )
            self._tell(latest)
            self.story.line.show("certifying", f"{len(latest.tests.mesh):,} cells")
            report = network.corrected_by(latest.tests, latest.correction.solution)
            action = "tolerance" if report.is_finished else obstacle or self._action(report)
            yield report, action
            if action != "correct":
                return
            estimated = latest.correction.shortfall(tolerance).excess
            aim = ADAPTIVITY.correction_aim * estimated / report.shortfall.excess
            missed = report.shortfall.indicators

    def _action(self, report: Report) -> str:
        """Return what follows a corrected level whose rounds met their aim, but which missed."""
        budget = self.budget
        if len(self.story.levels) + 1 >= budget.config.adapt.max_levels:
            return "max_levels"
        if budget.clock.seconds > budget.seconds:
            return "max_seconds"
        if (estimate := report.steering_estimate) is not None:
            return "converged" if estimate.unresolved else "correct"
        return "correct" if report.certificate.reason is None else "converged"

    def _obstacle(self, latest: Corrected, refinement: Refinement) -> str | None:
        """Return the budget that a round on this refinement would exceed, with its certificate."""
        self._tell(latest)
        budget, cells = self.budget, len(refinement.mesh)
        if cells > budget.config.adapt.max_cells:
            return "max_cells"
        round_seconds = latest.seconds * cells / len(latest.tests.mesh)
        needed = (1 + ADAPTIVITY.finishing_rounds) * round_seconds
        return "max_seconds" if budget.clock.seconds + needed > budget.seconds else None

    def _tell(self, latest: Corrected) -> None:
        """Add a round to the story, once."""
        if latest is not self._last_told:
            self.story.add_correction_round(len(latest.tests.mesh), latest.correction.relative)
        self._last_told = latest
