"""Tracking from a second process, which imports MLflow while the first imports Lightning.

Each import takes seconds, and one interpreter cannot do both at once. So a command starts this
module as a process of its own, and forwards the calls of its runs through a pipe. That process
ends when the pipe closes, so it never outlives the command.
"""

import _thread
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO, Any, SupportsFloat

from vpinn_lightning.errors import VpinnWarning, warn
from vpinn_lightning.tracking.owner import owner_tags
from vpinn_lightning.tracking.run import Status, TrackedRun
from vpinn_lightning.tracking.store import Store

_PARTING_SECONDS = 2.0
"""The process gets this long to tidy up once its pipe has closed, and is then killed."""

_STATE = ("id", "experiment", "where", "lost")
"""These attributes of a run come back with every reply."""

_processes: list["_TrackingProcess"] = []
"""The process of the `tracking_in_background` block that is open, if there is one."""


@contextmanager
def tracking_in_background() -> Iterator[None]:
    """Within the block, `open_run` gives runs that a second process keeps.

    Once torch or MLflow has been imported there is nothing to overlap, and no process is started.
    """
    if not {"torch", "mlflow"} & sys.modules.keys():
        with suppress(OSError):
            _processes.append(_TrackingProcess())
    try:
        yield
    finally:
        while _processes:
            _processes.pop().close()


def open_run(*, tags: Mapping[str, str], **options: Any) -> TrackedRun:
    """Return `TrackedRun.start` of these arguments, from the second process if there is one."""
    for process in _processes:
        with suppress(ConnectionError):
            return _ForwardedRun(process, options | {"tags": {**tags, **owner_tags()}})
    return TrackedRun.start(tags=tags, **options)


class _TrackingProcess:
    """The second process, as the first one sees it."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the command, which then ends its runs
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._numbers, self._replies = count(), _messages(self._process.stdout)

    def ask(self, run: int, method: str, *arguments: Any) -> dict[str, Any]:
        """Call a method of a run there, repeat its warnings here, and return the run's state.

        Raise ConnectionError if the process has died.
        """
        number = next(self._numbers)
        try:
            _send(self._process.stdin, (number, run, method, arguments))
        except OSError:
            raise ConnectionError from None
        while reply := self._replies.get():
            answered, messages, state = reply
            if answered == number:  # an earlier one is to a call that was interrupted
                for message in messages:
                    warn(message)
                return state
        self._replies.put(None)
        raise ConnectionError

    def close(self) -> None:
        """End the process, and wait for that."""
        with suppress(OSError, subprocess.TimeoutExpired):
            assert self._process.stdin is not None
            self._process.stdin.close()
            self._process.wait(_PARTING_SECONDS)
        self._process.kill()
        self._process.wait()


class _ForwardedRun(TrackedRun):
    """A run that is kept by the second process."""

    def __init__(self, process: _TrackingProcess, options: dict[str, Any]) -> None:
        self._process, self._warned = process, False
        self._take(process.ask(id(self), "start", options))

    def log_params(self, params: Mapping[str, Any]) -> None:
        self._forward("log_params", dict(params))

    def log_metrics(self, metrics: Mapping[str, SupportsFloat | None], step: int) -> None:
        plain = {name: float(value) for name, value in metrics.items() if value is not None}
        self._forward("log_metrics", plain, int(step))

    def set_tags(self, tags: Mapping[str, Any]) -> None:
        self._forward("set_tags", dict(tags))

    def log_file(self, path: Path) -> None:
        self._forward("log_file", Path(path).absolute())

    def log_model(self, folder: Path) -> None:
        self._forward("log_model", Path(folder).absolute())

    def finish(self, status: Status = "FINISHED") -> None:
        self._forward("finish", status)

    @property
    def lost(self) -> bool:
        return self._failed

    def _forward(self, method: str, *arguments: Any) -> None:
        try:
            self._take(self._process.ask(id(self), method, *arguments))
        except ConnectionError:
            self._failed, has_warned, self._warned = True, self._warned, True
            if not has_warned:
                warn(
                    f"Tracking in {self.where} failed: the process that kept the run has died. "
                    "The work goes on, and its result is still saved locally."
                )

    def _take(self, state: dict[str, Any]) -> None:
        self.id, self.experiment, self.where, self._failed = (state[name] for name in _STATE)


def _send(pipe: IO[bytes] | None, message: object) -> None:
    assert pipe is not None
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _messages(pipe: IO[bytes] | None, *, interrupts: bool = False) -> "queue.Queue[Any]":
    """Return a queue that a thread fills with a pipe's messages, and with None once it closes.

    With `interrupts`, the main thread then also gets a KeyboardInterrupt.
    """
    messages: queue.Queue[Any] = queue.Queue()

    def read() -> None:
        assert pipe is not None
        with pipe, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(pipe))
        messages.put(None)
        if interrupts:
            _thread.interrupt_main()

    threading.Thread(target=read, name="vpinn-tracking-pipe", daemon=True).start()
    return messages


def _serve() -> None:
    """Get the store ready without touching it, and then answer calls until the pipe closes."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to the command too
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints is no reply
    calls = _messages(os.fdopen(os.dup(sys.stdin.fileno()), "rb"), interrupts=True)
    with suppress(Exception):  # it will happen again at the start of a run, which says so
        Store.locate().prepare()
    runs: dict[int, TrackedRun] = {}
    while call := calls.get():
        number, key, method, arguments = call
        with warnings.catch_warnings(record=True, action="always") as caught:
            if method == "start":
                runs[key] = TrackedRun.start(**arguments[0])
            else:
                getattr(runs[key], method)(*arguments)
        messages = [str(own.message) for own in caught if issubclass(own.category, VpinnWarning)]
        _send(replies, (number, messages, {name: getattr(runs[key], name) for name in _STATE}))


if __name__ == "__main__":
    try:
        _serve()
    finally:
        os._exit(0)  # nothing is left to save, and unloading MLflow would keep the command waiting
