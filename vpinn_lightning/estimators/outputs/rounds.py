"""The rounds for outputs that share a mesh, which is refined until their intervals hold."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from vpinn_lightning.arrays import Mask
from vpinn_lightning.clock import OutOfTimeError, abandonable, check_time, is_time_up
from vpinn_lightning.estimators.bounds.certificate import Subject
from vpinn_lightning.estimators.bounds.certification import OUT_OF_TIME, affordable_degree
from vpinn_lightning.estimators.bounds.rounds import unresolved_reason
from vpinn_lightning.estimators.outputs.adjoints import fitted_to_outputs
from vpinn_lightning.estimators.outputs.audited_round import AuditedInterval, OutputRound
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.mesh.refine import mark_bulk
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.policies import CERTIFICATE, OUTPUTS
from vpinn_lightning.problem.outputs import Output
from vpinn_lightning.problem.problem import Problem


class OutputRounds:
    """The rounds for all the outputs of a problem."""

    def __init__(self, problem: Problem, subject: Subject, degree: int, doubt: float) -> None:
        self.subject, self.degree, self.doubt = subject, degree, doubt
        self.outputs, self.refiner, self.tightenings = problem.outputs, Refiner(problem), 0

    @property
    def problem(self) -> Problem:
        """The problem on the latest mesh."""
        return self.refiner.current

    def run(self, *, meets_tolerances: bool) -> dict[Output, OutputInterval]:
        """Return the narrowest interval that any round gave for each output."""
        best = dict.fromkeys(self.outputs, OutputInterval(None, reason=OUT_OF_TIME))
        with suppress(OutOfTimeError), abandonable():
            for output, enclosure in self._enclosures(meets_tolerances):
                latest = self._interval(enclosure)
                if not _still_stands(best[output], latest):
                    best[output] = latest
        return best

    def _enclosures(self, meets_tolerances: bool) -> Iterator[tuple[Output, AuditedInterval]]:
        check_time()
        dim, given = self.problem.mesh.dim, len(self.problem.mesh)
        self.refiner = fitted_to_outputs(self.problem)
        # A point among slender cells can multiply them, and the degree then falls as usual.
        before, after = (
            affordable_degree(dim, cells)[0]
            for cells in (given, max(given, len(self.problem.mesh) // 2))
        )
        self.degree = max(self.degree - (before - after), min(self.degree, after))
        self.refiner.most_cells = len(self.problem.mesh) + CERTIFICATE.spare_cells[dim]
        for _ in range(OUTPUTS.most_rounds):
            mesh, subject = self.problem.mesh, self.subject.on_finer_mesh(self.refiner.ancestors)
            latest = OutputRound(self.problem, subject, self.degree, self.doubt)
            marked = np.zeros(len(mesh), dtype=bool)
            for output, enclosure in zip(self.outputs, latest.enclosures(), strict=True):
                yield output, enclosure
                marked |= self._marked(output, enclosure, meets_tolerances)
            self.tightenings += 1
            if is_time_up() or not self.refiner.bisect(marked, min(dim, 2)):
                return

    def _marked(self, output: Output, enclosure: AuditedInterval, meets_tolerances: bool) -> Mask:
        """Return the cells with spikes or doubtful integrals, and those that a tolerance needs."""
        mesh, marked = self.problem.mesh, enclosure.spikes.copy()
        is_cheap = len(mesh) <= OUTPUTS.cheap_cells[mesh.dim] and not self.subject.is_costly
        may_tighten = is_cheap and self.tightenings < OUTPUTS.tightening_rounds
        half_width, floor = (enclosure.upper - enclosure.lower) / 2, enclosure.floor
        wanted = max(output.tolerance or 0, OUTPUTS.negligible_width * enclosure.gross, floor)
        is_loose = may_tighten and enclosure.margins.sum() > max(enclosure.theorem.sum(), wanted)
        if is_loose or not enclosure.is_resolved:
            marked |= mark_bulk(np.sqrt(enclosure.margins), CERTIFICATE.bulk)
        if meets_tolerances and floor < (output.tolerance or 0) < half_width:
            marked |= mark_bulk(np.sqrt(enclosure.margins + enclosure.theorem), CERTIFICATE.bulk)
        return marked

    def _interval(self, enclosure: AuditedInterval) -> OutputInterval:
        lower, upper = float(enclosure.lower), float(enclosure.upper)
        if not enclosure.is_resolved or not np.isfinite(upper - lower):
            return OutputInterval(None, reason=unresolved_reason(self.problem, enclosure.margins))
        cells = np.bincount(self.refiner.ancestors, enclosure.theorem + enclosure.margins)
        return OutputInterval((lower + upper) / 2, lower, upper, cells=cells, floor=enclosure.floor)


def _still_stands(earlier: OutputInterval, later: OutputInterval) -> bool:
    """Return whether an earlier interval is the narrower, and a later round only bears it out."""
    if earlier.lower is None or earlier.upper is None or later.value is None:
        return False
    return earlier.half_width < later.half_width and earlier.lower <= later.value <= earlier.upper
