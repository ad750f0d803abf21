"""The outputs of a function with their intervals, on a mesh that is refined until they hold."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.clock import OutOfTimeError, abandonable, is_time_up
from vpinn_lightning.estimators.bounds import OUT_OF_TIME
from vpinn_lightning.estimators.certificate import Subject
from vpinn_lightning.estimators.equation import ErrorField
from vpinn_lightning.estimators.flux_norm import flux_scale
from vpinn_lightning.estimators.fluxes import flux_through, is_given
from vpinn_lightning.estimators.hidden import hidden_lift
from vpinn_lightning.estimators.outputs.adjoints import (
    fitted_to_outputs,
    is_infinite_at,
    why_no_adjoint,
)
from vpinn_lightning.estimators.outputs.auditing import Enclosure, OutputRound
from vpinn_lightning.estimators.outputs.values import own_value, total_weight
from vpinn_lightning.estimators.rounds import unresolved_reason
from vpinn_lightning.fem.fields import Field, OnFinerMesh, Remembered, Sum
from vpinn_lightning.fem.forms import KeptForm
from vpinn_lightning.mesh.refine import bisect, mark_bulk
from vpinn_lightning.policies import CERTIFICATE, OUTPUTS
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.problem.outputs import BoundaryFlux, Output, PointValue


@dataclass(frozen=True)
class Interval:
    """An output of the true solution: lower <= Q(u) <= upper, unless `reason` says why not."""

    value: float | None
    """The middle of the interval, or else the best value that is known. None means infinite."""
    lower: float | None = None
    upper: float | None = None
    reason: str | None = None
    own_value: float | None = None
    """The same output of the function itself, without the certificate's finite elements."""
    tolerance: float | None = None
    cells: Array | None = field(default=None, repr=False)
    """Each cell's part of the half-width, as far as refining can lower that."""
    floor: float = 0.0
    """The part that refining cannot lower."""

    @property
    def half_width(self) -> float:
        """Half the width of the interval, which is infinite if there is none."""
        return np.inf if self.lower is None or self.upper is None else (self.upper - self.lower) / 2

    @property
    def excess(self) -> float:
        """The half-width as a multiple of the tolerance, or 0 if there is no tolerance."""
        return self.half_width / self.tolerance if self.tolerance else 0.0

    def numbers(self) -> dict[str, Any]:
        """Return its entry in result.json."""
        names = "value", "lower", "upper", "reason", "own_value", "tolerance"
        return {name: getattr(self, name) for name in names}


def certify_outputs(
    problem: Problem,
    subject: Subject,
    error: ErrorField,
    *,
    function: Field | None = None,
    doubt: float = 0.0,
    meets_tolerances: bool = False,
) -> list[Interval]:
    """Return the interval of each output of `error.problem`, for a function on `problem`'s mesh.

    The work begins on the mesh of `error`, which is what a certificate or an estimate has left.
    With `meets_tolerances`, that mesh is refined for the outputs' tolerances too. `doubt` is the
    energy by which the subject may differ from what its samples show. The own values are those of
    the subject, unless it stands in for another `function`.
    """
    start, subject = error.problem, subject.on_finer_mesh(error.ancestors)
    reasons = {
        output: "; ".join(problem.failed_assumptions) or why_no_adjoint(start, output)
        for output in start.outputs
    }
    doubt += float(np.linalg.norm(hidden_lift(problem)))
    doubt *= flux_scale(start, subject.with_lift)
    certified = [output for output, reason in reasons.items() if reason is None]
    found: dict[Output, Interval] = {}
    for first in range(0, len(certified), OUTPUTS.batch):
        batch = tuple(certified[first : first + OUTPUTS.batch])
        rounds = _Rounds(replace(start, outputs=batch), subject, error.phi.space.degree, doubt)
        found |= zip(batch, rounds.run(meets_tolerances=meets_tolerances), strict=True)

    form = KeptForm(start, 2 * error.phi.space.degree + 2).with_graded_facets()
    own = Remembered(subject.field if function is None else OnFinerMesh(function, error.ancestors))
    intervals = []
    for output, reason in reasons.items():
        interval = found.get(output) or Interval(None, reason=reason)
        if interval.reason is not None:
            interval = _without_interval(
                form, output, Sum((subject.with_lift, error.phi)), interval
            )
        cells = interval.cells
        intervals.append(
            replace(
                interval,
                own_value=None if interval.value is None else own_value(form, output, own),
                tolerance=output.tolerance,
                cells=None if cells is None else np.bincount(error.ancestors, cells),
            )
        )
    return intervals


def cheap_fluxes(problem: Problem) -> list[BoundaryFlux]:
    """Return the parts' fluxes as outputs, if their intervals cost little on this mesh.

    Those that have no adjoint are left out, and so are those that Neumann data give. The
    others have an infinite tolerance, so that no round is spent on narrowing them.
    """
    is_small = len(problem.mesh) <= OUTPUTS.cheap_cells[problem.mesh.dim]
    places_left = -len(problem.outputs) % OUTPUTS.batch
    fluxes = [
        BoundaryFlux(name=name, facets=own, tolerance=np.inf)
        for name, own in problem.boundary_parts.items()
    ]
    fluxes = [
        own for own in fluxes if not (is_given(problem, own.facets) or why_no_adjoint(problem, own))
    ]
    return fluxes if len(fluxes) <= (OUTPUTS.batch if is_small else places_left) else []


def _without_interval(
    form: KeptForm, output: Output, improved: Field, declined: Interval
) -> Interval:
    """Give an output that has no interval its best value, which for a flux is the variational."""
    if isinstance(output, PointValue) and is_infinite_at(form.problem, output.point):
        return declined
    if not isinstance(output, BoundaryFlux):
        mean = form.mean(improved) if form.problem.is_floating else 0.0
        value = own_value(form, output, improved) - mean * total_weight(form, output)
        return replace(declined, value=value)
    flux = flux_through(form, improved, output.facets)
    if flux.reason is not None:
        return Interval(None, reason=f"it is infinite, as {flux.reason}")
    return replace(declined, value=flux.value)


class _Rounds:
    """The rounds for one batch of outputs, whose latest mesh is that of `problem`."""

    def __init__(self, problem: Problem, subject: Subject, degree: int, doubt: float) -> None:
        self.subject, self.degree, self.doubt = subject, degree, doubt
        self.problem, self.ancestors = fitted_to_outputs(problem)
        self.most_cells = len(self.problem.mesh) + CERTIFICATE.spare_cells[problem.mesh.dim]
        self.tightenings = 0

    def run(self, *, meets_tolerances: bool) -> list[Interval]:
        """Return the narrowest interval that any round gave for each output."""
        best = [Interval(None, reason=OUT_OF_TIME)] * len(self.problem.outputs)
        with suppress(OutOfTimeError), abandonable():
            for enclosures in self._rounds(meets_tolerances):
                latest = [self._interval(enclosure) for enclosure in enclosures]
                best = [
                    # A later round stands unless it bears the earlier one out.
                    old if _is_within(old, new) else new
                    for old, new in zip(best, latest, strict=True)
                ]
        return best

    def _rounds(self, meets_tolerances: bool) -> Iterator[list[Enclosure]]:
        dim = self.problem.mesh.dim
        for _ in range(OUTPUTS.most_rounds):
            mesh, subject = self.problem.mesh, self.subject.on_finer_mesh(self.ancestors)
            enclosures = OutputRound(self.problem, subject, self.degree, self.doubt).enclosures
            yield enclosures
            marked = self._marked(enclosures, meets_tolerances)
            if not marked.any() or is_time_up():
                return
            refinement = bisect(mesh, marked, times=min(dim, 2))
            if len(refinement.mesh) > self.most_cells:
                return
            self.problem = self.problem.refined(refinement)
            self.ancestors = self.ancestors[refinement.parent_cells]

    def _marked(self, enclosures: list[Enclosure], meets_tolerances: bool) -> Mask:
        """Return the cells with spikes or doubtful integrals, and those that a tolerance needs."""
        marked = np.zeros(len(self.problem.mesh), dtype=bool)
        is_cheap = (
            len(marked) <= OUTPUTS.cheap_cells[self.problem.mesh.dim] and not self.subject.is_costly
        )
        may_tighten = is_cheap and self.tightenings < OUTPUTS.tightening_rounds
        self.tightenings += 1
        for output, own in zip(self.problem.outputs, enclosures, strict=True):
            half_width, margin = (own.upper - own.lower) / 2, own.margins.sum()
            wanted = max(output.tolerance or 0, OUTPUTS.negligible_width * own.gross, own.floor)
            is_loose = may_tighten and margin > max(own.theorem.sum(), wanted)
            is_missed = meets_tolerances and half_width > (output.tolerance or np.inf)
            marked |= own.spikes
            if is_loose or not own.is_resolved:
                marked |= mark_bulk(np.sqrt(own.margins), CERTIFICATE.bulk)
            if is_missed and own.floor < (output.tolerance or 0):
                marked |= mark_bulk(np.sqrt(own.margins + own.theorem), CERTIFICATE.bulk)
        return marked

    def _interval(self, enclosure: Enclosure) -> Interval:
        lower, upper = float(enclosure.lower), float(enclosure.upper)
        if not enclosure.is_resolved or not np.isfinite(upper - lower):
            return Interval(None, reason=unresolved_reason(self.problem.mesh, enclosure.margins))
        cells = np.bincount(self.ancestors, enclosure.theorem + enclosure.margins)
        return Interval((lower + upper) / 2, lower, upper, cells=cells, floor=enclosure.floor)


def _is_within(earlier: Interval, later: Interval) -> bool:
    """Return whether an earlier interval is the narrower, and holds the later one's middle."""
    if earlier.lower is None or earlier.upper is None or later.value is None:
        return False
    return earlier.half_width < later.half_width and earlier.lower <= later.value <= earlier.upper
