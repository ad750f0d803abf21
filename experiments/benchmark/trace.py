"""This module holds a solver's error against time, and the stopwatch that records it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

MAX_POINTS = 60
"""A stored trace has at most this many samples, which keeps the file small."""

SAMPLE_GROWTH = 1.03
"""The time must grow by this factor between samples, which spaces them on a logarithmic axis."""


@dataclass
class Trace:
    """A trace holds errors and the seconds taken to reach each, without the one-off `warm_up`."""

    warm_up: float = 0.0
    seconds: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    def time_to(self, target: float) -> float:
        """Return the least time at which the error was at most `target`, or infinity if never."""
        samples = zip(self.seconds, self.errors, strict=True)
        return min((time for time, error in samples if error <= target), default=np.inf)

    def thinned(self, targets: Sequence[float]) -> "Trace":
        """Return a short, rounded copy with the best error and each target's first crossing."""
        keep = set(range(len(self.seconds)))
        if len(keep) > MAX_POINTS:
            crossings = set(map(self.time_to, targets))
            keep = {index for index in keep if self.seconds[index] in crossings}
            keep.add(int(np.nanargmin(self.errors)))
            spread = np.linspace(0, len(self.seconds) - 1, MAX_POINTS - len(keep))
            keep.update(spread.round().astype(int).tolist())
        return Trace(
            rounded(self.warm_up),
            [rounded(self.seconds[index]) for index in sorted(keep)],
            [rounded(self.errors[index]) for index in sorted(keep)],
        )

    def fastest(self) -> "Trace":
        """Return the samples that no other one beats in both time and error, in their order."""
        kept = Trace(self.warm_up)
        for seconds, error in sorted(zip(self.seconds, self.errors, strict=True)):
            if error < min(kept.errors, default=np.inf):
                kept.seconds.append(seconds)
                kept.errors.append(error)
        return kept


def rounded(value: float) -> float:
    """Return `value` rounded to four significant digits."""
    return float(f"{value:.4g}")


class Recorder:
    """A recorder is a stopwatch that builds a trace, with a `budget` in seconds and a `goal`.

    It starts when it is made, and stands still while the error is measured.
    """

    def __init__(self, budget: float, goal: float, warm_up: float) -> None:
        self.budget, self.goal = budget, goal
        self.trace = Trace(warm_up)
        self._start = perf_counter()

    @property
    def elapsed(self) -> float:
        """Return the seconds since the start, without those spent measuring the error."""
        return perf_counter() - self._start

    @property
    def expired(self) -> bool:
        """Return whether the time budget is spent, or the error has reached the goal."""
        return self.elapsed >= self.budget or min(self.trace.errors, default=np.inf) <= self.goal

    def sample(self, error: Callable[[], float]) -> None:
        """Measure `error`, if the time has grown by 3% since the last sample or has run out."""
        now, times = self.elapsed, self.trace.seconds
        if not times or now >= min(SAMPLE_GROWTH * times[-1], self.budget):
            times.append(now)
            self.trace.errors.append(error())
            self._start = perf_counter() - now
