"""Worker processes on this machine, which take their orders as lines of JSON."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from vpinn_lightning.tracking.store import Store

_OWN_PROCESS_GROUP = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
"""On Windows this flag keeps Ctrl-C from a worker, as a new session does elsewhere."""

Process = subprocess.Popen[bytes]


@contextmanager
def worker_processes(
    module: str, orders: dict[str, Any], count: int, cores: int, *, replies: bool = False
) -> Iterator[list[Process]]:
    """Run `count` copies of a module that share the cores, and wait for them after the block.

    Each first reads the `orders` with its own `index` and its number of `threads`. They go by a
    pipe, since a command line would show a password to every user. Closing that pipe tells a worker
    to stop. With `replies`, a worker's standard output is a pipe too.
    """
    environment = dict(os.environ)
    if isinstance(uri := Store.locate(orders.get("parent")).location, str):
        environment["MLFLOW_TRACKING_URI"] = uri  # A worker finds only a SQLite file by itself.
    processes: list[Process] = []
    try:
        for index in range(count):
            threads = max(1, (cores + index) // count)
            limits = dict.fromkeys(
                ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads)
            )
            processes.append(
                subprocess.Popen(
                    [sys.executable, "-P", "-m", module],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE if replies else None,
                    env=environment | limits,
                    start_new_session=True,
                    creationflags=_OWN_PROCESS_GROUP,
                )
            )
            send(processes[-1], orders | {"index": index, "threads": threads})
        yield processes
    finally:
        for process in processes:
            with suppress(OSError):
                assert process.stdin is not None
                process.stdin.close()
        for process in processes:
            process.wait()
            if process.stdout is not None:
                process.stdout.close()


def send(process: Process, order: dict[str, Any]) -> None:
    """Write one order to a worker."""
    assert process.stdin is not None
    process.stdin.write(json.dumps(order).encode() + b"\n")
    process.stdin.flush()
