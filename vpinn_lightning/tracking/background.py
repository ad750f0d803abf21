"""Tracking from a second process, which imports MLflow while the first imports Lightning.

Each import takes seconds, and one interpreter cannot do both at once. So a command starts this
module as a process of its own, and forwards the calls of its runs through a pipe. That process
ends when the pipe closes, so it never outlives the command.
"""

import _thread
import os
import queue
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, SupportsFloat

from vpinn_lightning.errors import VpinnWarning, warn
from vpinn_lightning.processes import Channel, Child, parent
from vpinn_lightning.tracking.entities import DatasetEntry, source_tags
from vpinn_lightning.tracking.owner import owner_tags
from vpinn_lightning.tracking.run import Status, TrackedRun
from vpinn_lightning.tracking.store import Store

_PARTING_SECONDS = 2.0
"""The process gets this long to tidy up once its pipe has closed, and is then killed."""

_SILENT_SECONDS = 60.0
"""The process is given up once it has shown no sign of life for so long."""
_BEAT_SECONDS = 1.0
"""It gives one so often, since a call itself may take minutes, as a large upload does."""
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
            _processes.pop().stop(_PARTING_SECONDS)


def open_run(*, tags: Mapping[str, str], **options: Any) -> TrackedRun:
    """Return `TrackedRun.start` of these arguments, from the second process if there is one."""
    for process in _processes:
        with suppress(ConnectionError):
            return _ForwardedRun(
                process, options | {"tags": {**tags, **source_tags(), **owner_tags()}}
            )
    return TrackedRun.start(tags=tags, **options)


class _TrackingProcess(Child):
    """The second process, as the first one sees it."""

    def __init__(self) -> None:
        super().__init__(__name__, {"OPENBLAS_NUM_THREADS": "1"}, is_quiet=True)
        self._numbers = count()

    def ask(self, run: int, method: str, *arguments: Any) -> dict[str, Any]:
        """Call a method of a run there, repeat its warnings here, and return the run's state.

        Raise ConnectionError if the process has died.
        """
        number = next(self._numbers)
        self.send((number, run, method, arguments))
        while reply := self._next_reply():
            answered, messages, state = reply
            if answered == number:  # an earlier one is to a call that was interrupted
                for message in messages:
                    warn(message)
                return state
        raise ConnectionError

    def _next_reply(self) -> Any:
        """Return the next message, or None if the process has died or hangs."""
        try:
            return self.receive(_SILENT_SECONDS)
        except queue.Empty:
            self.stop(0)
            return None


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

    def log_datasets(self, entries: Sequence[DatasetEntry]) -> None:
        self._forward("log_datasets", list(entries))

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
                    f"Tracking in {self.where} failed: the process that kept the run has died or "
                    "hangs. The work goes on, and its result is still saved locally."
                )

    def _take(self, state: dict[str, Any]) -> None:
        self.id, self.experiment, self.where, self._failed = (state[name] for name in _STATE)


@contextmanager
def _beating(command: Channel) -> Iterator[None]:
    """Send signs of life during the block, as replies to no call."""

    def beat() -> None:
        while not is_over.wait(_BEAT_SECONDS):
            command.send((None, [], {}))

    is_over, thread = threading.Event(), threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def _serve() -> None:
    """Get the store ready without touching it, and then answer calls until the pipe closes."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to the command too
    command = parent(on_close=_thread.interrupt_main)
    with suppress(Exception):  # it will happen again at the start of a run, which says so
        Store.locate().prepare()
    runs: dict[int, TrackedRun] = {}
    while call := command.receive():
        number, key, method, arguments = call
        with _beating(command), warnings.catch_warnings(record=True, action="always") as caught:
            if method == "start":
                runs[key] = TrackedRun.start(**arguments[0])
            else:
                getattr(runs[key], method)(*arguments)
        messages = [str(each.message) for each in caught if issubclass(each.category, VpinnWarning)]
        command.send((number, messages, {name: getattr(runs[key], name) for name in _STATE}))


if __name__ == "__main__":
    try:
        _serve()
    finally:
        os._exit(0)  # nothing is left to save, and unloading MLflow would keep the command waiting
