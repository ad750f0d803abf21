"""This module handles Ctrl-C and SIGTERM, which Lightning would turn into the statuses 1 and 0."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)
_RESEND_SECONDS = 0.01
"""A lost signal is sent again after this delay, so that the finaliser has time to return."""


def terminate_this_process() -> None:
    """Send SIGTERM to this process from any thread, so that its handler runs."""
    if sys.platform == "win32":  # There, `os.kill` ends a process without running any handler.
        signal.raise_signal(signal.SIGTERM)
    else:  # This also wakes a main thread that is waiting.
        os.kill(os.getpid(), signal.SIGTERM)


@contextmanager
def handling(handler: Callable[[int, Any], None] | signal.Handlers) -> Iterator[None]:
    """Let `handler` take SIGINT and SIGTERM during the block, and then restore the old handlers.

    Python allows this in the main thread only, so in any other thread nothing changes.
    """
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in SIGNALS if is_main}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old or signal.SIG_DFL)


@contextmanager
def interruptible() -> Iterator[None]:
    """End the block at once on a signal, with KeyboardInterrupt or SystemExit(128 + SIGTERM).

    That holds even if a library on the way out swallows or replaces the exception.
    """
    received: list[int] = []
    previous_hook = sys.unraisablehook

    def stop(number: int, frame: Any) -> None:
        received.append(number)
        raise SystemExit(128 + number)

    def resend(unraisable: Any) -> None:
        """Send the signal again if it was raised in a finaliser, where Python drops exceptions."""
        if received and isinstance(unraisable.exc_value, SystemExit):
            threading.Timer(_RESEND_SECONDS, _thread.interrupt_main, received[:1]).start()
        else:
            previous_hook(unraisable)

    try:
        sys.unraisablehook = resend
        with handling(stop):
            yield
    finally:
        sys.unraisablehook = previous_hook
        if received and received[0] == signal.SIGINT:
            raise KeyboardInterrupt from None
        if received:
            raise SystemExit(128 + received[0]) from None
