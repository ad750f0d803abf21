"""Child processes on this machine, and the one protocol by which they talk with their parent.

Messages go both ways by pipes, since a command line would show a password to every user. Closing
its pipe tells a child to stop, so none outlives its parent. Ctrl-C reaches the parent alone.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from vpinn_lightning.signals import terminate_this_process

_THREAD_LIMITS = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"


class Channel:
    """One end of the two pipes. A thread reads ahead, and calls `on_close` once the other goes."""

    def __init__(
        self,
        incoming: IO[bytes],
        outgoing: IO[bytes],
        on_close: Callable[[], object] = lambda: None,
    ) -> None:
        self._outgoing = outgoing
        self._messages: queue.Queue[Any] = queue.Queue()

        def read() -> None:
            with incoming, suppress(EOFError, OSError, pickle.UnpicklingError):
                while True:
                    self._messages.put(pickle.load(incoming))
            self._messages.put(None)
            on_close()

        threading.Thread(target=read, name="vpinn-pipe", daemon=True).start()

    def send(self, message: object) -> None:
        """Send anything but None. If the other end has gone, that shows when a reply is awaited."""
        pickled = pickle.dumps(message)
        with suppress(OSError, ValueError):  # The latter is for a pipe that this end has closed.
            self._outgoing.write(pickled)
            self._outgoing.flush()

    def receive(self, seconds: float | None = None) -> Any:
        """Wait for the next message, and return it. Once the other end has gone, return None.

        If none comes within any `seconds`, this raises `queue.Empty`.
        """
        if (message := self._messages.get(timeout=seconds)) is None:
            self._messages.put(None)
        return message


class Child(Channel):
    """A process that runs a module, with these further `variables` in its environment."""

    def __init__(
        self, module: str, variables: Mapping[str, str], *, is_quiet: bool = False
    ) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if is_quiet else None,
            env={**os.environ, **variables},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # that, on Windows
        )
        assert self.process.stdin is not None and self.process.stdout is not None
        super().__init__(self.process.stdout, self.process.stdin)

    def ask_to_stop(self) -> None:
        """Close its pipe."""
        with suppress(OSError):
            self._outgoing.close()

    def stop(self, patience: float | None = None) -> None:
        """Ask it to stop and wait for that. After `patience` seconds it is killed."""
        self.ask_to_stop()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(patience)
        self.process.kill()
        self.process.wait()


def parent(on_close: Callable[[], object] = terminate_this_process) -> Channel:
    """Return a child's end of the pipes. What it prints from now on goes to standard error."""
    incoming, outgoing = os.dup(sys.stdin.fileno()), os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    # On Windows, loading a library hangs while a thread waits to read from standard input.
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return Channel(os.fdopen(incoming, "rb"), os.fdopen(outgoing, "wb"), on_close)


@contextmanager
def worker_processes(
    module: str,
    orders: dict[str, Any],
    count: int,
    cores: int,
    variables: Mapping[str, str] | None = None,
) -> Iterator[list[Child]]:
    """Run `count` copies of a module that share the cores, and stop them after the block.

    The first message to each has the `orders`, with its own `index` and its number of `threads`.
    """
    children: list[Child] = []
    try:
        for index in range(count):
            threads = max(1, (cores + index) // count)
            limits = dict.fromkeys(_THREAD_LIMITS, str(threads))
            children.append(Child(module, {**(variables or {}), **limits}))
            children[-1].send(orders | {"index": index, "threads": threads})
        yield children
    finally:
        for child in children:
            child.ask_to_stop()
        for child in children:
            child.stop()
