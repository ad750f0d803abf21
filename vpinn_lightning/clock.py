"""The wall clock of a command, and the time limits that its long computations look at.

Limits are cooperative, and belong to the process, so that worker threads see them too. At the
*soft* limit, a loop that has something to show ends between its steps. At the *hard* one, a
computation that can be done without is abandoned wherever it is.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_settings: dict[object, dict[str, float]] = {}
"""The deadlines of each block that is open, from the outermost to the innermost."""
_endings: ContextVar[tuple[threading.Event, ...]] = ContextVar("endings", default=())
"""Once one of these events is set, nobody waits for the present thread's work any more."""


class OutOfTimeError(Exception):
    """The hard limit has passed in an `abandonable` block."""


class Clock:
    """Counts the seconds that a piece of work has taken, from `earlier` ones on."""

    def __init__(self, earlier: float = 0.0) -> None:
        self._origin = time.perf_counter() - earlier

    @property
    def seconds(self) -> float:
        """The time taken so far."""
        return time.perf_counter() - self._origin

    def add(self, seconds: float) -> None:
        """Count time that an earlier process spent on the same work."""
        self._origin -= seconds

    @contextmanager
    def limits(self, **seconds: float) -> Iterator[None]:
        """Within the block, the `soft` or the `hard` limit is where this clock shows so much."""
        with _setting(**{kind: self._origin + value for kind, value in seconds.items()}):
            yield


@contextmanager
def abandonable() -> Iterator[None]:
    """Within the block, `check_time` raises OutOfTimeError once the hard limit has passed."""
    with _setting(armed=_deadline("hard")):
        yield


@contextmanager
def ending_on(event: threading.Event) -> Iterator[None]:
    """Within the block, `check_time` also raises in this thread once the event has been set."""
    token = _endings.set((*_endings.get(), event))
    try:
        yield
    finally:
        _endings.reset(token)


def has_time_limit() -> bool:
    """Return whether there is a hard limit."""
    return math.isfinite(_deadline("hard"))


def is_time_up() -> bool:
    """Return whether the soft limit has passed."""
    return time.perf_counter() > _deadline("soft")


def check_time() -> None:
    """Raise OutOfTimeError if this is an abandonable computation, and the hard limit has passed."""
    if time.perf_counter() > _deadline("armed") or any(
        ending.is_set() for ending in _endings.get()
    ):
        raise OutOfTimeError


def _deadline(kind: str) -> float:
    """Return the deadline of this kind that was set last, and is still in force."""
    given = [deadlines[kind] for deadlines in list(_settings.values()) if kind in deadlines]
    return given[-1] if given else math.inf


@contextmanager
def _setting(**deadlines: float) -> Iterator[None]:
    """Set deadlines for a block. Each block removes its own, even if threads end out of order."""
    _settings[key := object()] = deadlines
    try:
        yield
    finally:
        del _settings[key]
