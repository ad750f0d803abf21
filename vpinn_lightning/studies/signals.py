"""Ctrl-C and SIGTERM, which Lightning would turn into the exit statuses 1 and 0."""

import _thread
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def handling(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """`handler` takes both signals, where Python lets it: in the main thread."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in SIGNALS if is_main}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old or signal.SIG_DFL)


@contextmanager
def interruptible() -> Iterator[None]:
    """A signal ends the block at once: with KeyboardInterrupt, or with SystemExit(128 + SIGTERM).

    That holds even if a library on the way out swallows or replaces the exception.
    """
    received: list[int] = []
    report = sys.unraisablehook

    def stop(number: int, frame: Any) -> None:
        received.append(number)
        raise SystemExit(128 + number)

    def repeat(lost: Any) -> None:
        """Python drops what is raised in a finaliser, so the signal is sent again after it."""
        if received and isinstance(lost.exc_value, SystemExit):
            threading.Timer(0.01, _thread.interrupt_main, received[:1]).start()
        else:
            report(lost)

    try:
        sys.unraisablehook = repeat
        with handling(stop):
            yield
    finally:
        sys.unraisablehook = report
        if received and received[0] == signal.SIGINT:
            raise KeyboardInterrupt from None
        if received:
            raise SystemExit(128 + received[0]) from None
