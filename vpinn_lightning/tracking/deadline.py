"""This module limits the time spent waiting for a store, whichever driver is behind it."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

PATIENCE = 20.0
"""One call gets this many seconds, so that a store that hangs cannot hang the training."""

Result = TypeVar("Result")


def in_time(call: Callable[[], Result], *, extra_seconds: float = 0.0) -> Result:
    """Return the result of `call`, or raise TimeoutError after `PATIENCE + extra_seconds` seconds.

    An exception from `call` is raised here. The call runs in a daemon thread, so one that hangs
    does not hold up the program's exit.
    """
    future: Future[Result] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, name="vpinn-tracking-call", daemon=True)
    thread.start()
    thread.join(PATIENCE + extra_seconds)
    if not future.done():
        raise TimeoutError(f"no answer in {PATIENCE + extra_seconds:.0f} s")
    return future.result()


def causes(error: BaseException) -> Iterator[BaseException]:
    """Yield `error`, then the exception that led to it, and so on down to the root cause."""
    yield error
    if cause := error.__cause__ or (not error.__suppress_context__ and error.__context__):
        yield from causes(cause)


def timed_out(error: BaseException) -> bool:
    """Return whether `error` or any of its causes is a TimeoutError."""
    return any(isinstance(cause, TimeoutError) for cause in causes(error))
