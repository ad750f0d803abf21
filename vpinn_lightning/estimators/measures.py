"""The one measure of the error that steers a solve: a bound, an output's interval or an estimate.

It is chosen once, by `measure_of`. Training stops by it, the best level is chosen by it, and the
mesh is refined where it says.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.estimators.assessment import Assessment
from vpinn_lightning.estimators.bounds.certification import OUT_OF_TIME
from vpinn_lightning.estimators.shortfall import Shortfall, Target
from vpinn_lightning.problem.laws.wavenumbers import has_no_bound_by_nature
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.system import System

IS_LOST = "estimate/is_lost"
"""This metric marks an epoch at which the estimate could not resolve the problem."""


class Reading(NamedTuple):
    """What a measure makes of the energy error."""

    error: float
    relative: float
    cells: Array
    """Each cell's part, whose squares add up to the square of the error."""
    is_lost: bool = False
    """Whether the measure cannot resolve the problem, so that more work would not help."""


@dataclass(frozen=True)
class Measure(ABC):
    """A measure of the error, with the relative energy error that is asked for, if one is."""

    tolerance: float | None
    is_attainable: bool = True
    """Whether it could ever show that a tolerance is met."""

    name: ClassVar[str]
    """Its entry in result.json, and the first part of the names of its metrics."""
    is_guaranteed: ClassVar[bool]

    @abstractmethod
    def read(self, assessment: Assessment) -> Reading | None:
        """Return the error of a finished solution, or None if the measure is silent on it."""

    @abstractmethod
    def metrics(self, assessment: Assessment) -> dict[str, float]:
        """Return the metrics of an epoch, of which there are none if the measure is silent."""

    @abstractmethod
    def entry(self, assessment: Assessment) -> dict[str, Any]:
        """Return what the history of a solve records of a level."""

    @abstractmethod
    def progress(self, entry: Mapping[str, Any]) -> float:
        """Return the number in such a record that further levels have to lower."""

    @property
    def metric(self) -> str:
        """The name of the metric that is compared with the tolerance."""
        return f"{self.name}/relative"

    def shortfall(self, assessment: Assessment) -> Shortfall:
        """Return how far a solution is from its tolerances. With no reading, eta says where."""
        if (reading := self.read(assessment)) is None:
            return Shortfall([Target(math.inf, assessment.eta.cells**2)])
        return Shortfall(self._targets(assessment, reading))

    def _targets(self, assessment: Assessment, reading: Reading) -> list[Target]:
        excess = reading.relative / self.tolerance if self.tolerance else 0.0
        return [Target(excess, reading.cells**2)]

    def rank(self, assessment: Assessment) -> tuple[float, ...]:
        """Return the key by which the least solution is the best."""
        return self.progress(self.entry(assessment)), assessment.eta.total


class BoundMeasure(Measure):
    """The guaranteed upper bound of the energy error."""

    name, is_guaranteed = "bound", True

    def read(self, assessment: Assessment) -> Reading | None:
        found = assessment.certificate
        return None if found.reason else Reading(found.upper, found.relative, found.cells)

    def metrics(self, assessment: Assessment) -> dict[str, float]:
        return assessment.certificate.metrics()

    def entry(self, assessment: Assessment) -> dict[str, Any]:
        return {"bound": assessment.certificate.numbers()}

    def progress(self, entry: Mapping[str, Any]) -> float:
        return (entry["bound"] or {}).get("upper", math.inf)


class OutputMeasure(BoundMeasure):
    """The half-widths of the outputs that have a tolerance, and the bound if that has one too."""

    def _targets(self, assessment: Assessment, reading: Reading) -> list[Target]:
        """Leave out the outputs whose tolerance no work could meet."""
        targets = super()._targets(assessment, reading)
        for interval in assessment.outputs.values():
            if interval.tolerance and interval.reason == OUT_OF_TIME:
                targets.append(Target(math.inf, reading.cells**2))
            elif interval.cells is not None and interval.floor < (interval.tolerance or 0):
                targets.append(Target(interval.excess, interval.cells))
        return targets

    def entry(self, assessment: Assessment) -> dict[str, Any]:
        excess = min(self.shortfall(assessment).excess, sys.float_info.max)
        return super().entry(assessment) | {"excess": excess}

    def progress(self, entry: Mapping[str, Any]) -> float:
        return entry.get("excess", math.inf)

    def rank(self, assessment: Assessment) -> tuple[float, ...]:
        excess = max(self.shortfall(assessment).excess, 1)
        return excess, assessment.certificate.upper, assessment.eta.total


@dataclass(frozen=True)
class EstimateMeasure(Measure):
    """An estimate of the energy error, for where no bound is proved or none is needed."""

    name, is_guaranteed = "estimate", False
    follows_outputs: bool = False
    """Whether the outputs' tolerances are pursued too, by the estimates of their errors."""

    def read(self, assessment: Assessment) -> Reading | None:
        if (found := assessment.unproved_estimate) is None:
            return None
        return Reading(found.error, found.relative, found.cells, bool(found.unresolved))

    def metrics(self, assessment: Assessment) -> dict[str, float]:
        if is_time_up():
            return {}
        found = assessment.estimate
        return (
            {self.metric: found.relative}
            | found.metrics()
            | ({IS_LOST: 1.0} if found.unresolved else {})
        )

    def _targets(self, assessment: Assessment, reading: Reading) -> list[Target]:
        """With no tolerance of its own, it goes by the outputs whose errors are estimated."""
        excesses = [reading.relative / self.tolerance] if self.tolerance else []
        if self.follows_outputs:
            wanted = (each for each in assessment.outputs.values() if each.tolerance)
            excesses += [(each.error or 0.0) / (each.tolerance or 1) for each in wanted]
        return [Target(max(excesses, default=math.inf), reading.cells**2)]

    def entry(self, assessment: Assessment) -> dict[str, Any]:
        found = assessment.unproved_estimate
        return {"estimate": found.numbers()} if found else {}

    def progress(self, entry: Mapping[str, Any]) -> float:
        return entry.get("estimate", {}).get("relative", math.inf)


def measure_of(problem: Problem, tolerance: float | None) -> Measure:
    """Return the measure that steers the solve of a problem."""
    if has_no_bound_by_nature(problem):
        follows = isinstance(problem, System) and any(each.tolerance for each in problem.outputs)
        return EstimateMeasure(tolerance, tolerance is not None or follows, follows)
    kind = OutputMeasure if any(output.tolerance for output in problem.outputs) else BoundMeasure
    return kind(tolerance, is_attainable=not problem.failed_assumptions)
