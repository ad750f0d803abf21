"""This module runs a meshio reader in a process of its own.

On a damaged file its readers loop for ever, fill the memory with what a count declares, crash
inside HDF5, or print a warning and return part of the mesh. From outside, all of these are seen.
"""

import os
import pickle
import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import meshio
import psutil

from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.formats.refusals import meshio_refusal, unreadable

BASE_SECONDS = 4.0
"""Any file is allowed this much processor time, which covers starting Python and meshio."""

SECONDS_PER_BYTE = 2e-6
"""Each byte is allowed this much more, since parsing takes time in proportion to the size."""

BASE_MEMORY = 500_000_000
"""Any file is allowed this many bytes of memory, which covers Python and its libraries."""

MEMORY_PER_BYTE = 30
"""Each byte is allowed this many more, since parsed data take more room than the file."""

POLL_SECONDS = 0.01
"""The reader is looked at this often, so that it cannot get far past a limit."""

WAITING_FACTOR = 30
"""The time limit is on processor time, and this many times as much may pass on the clock.

So a busy machine does not fail a good file, and a reader that is blocked is still stopped.
"""

PARTIAL_READ = re.compile(
    r"^Warning: (.*(?:cannot handle|doesn't know Gmf[A-Za-z]+[PQ]\d |End-of-file|corrupt).*)",
    re.MULTILINE,
)
"""This matches the warnings that meshio prints when it returns only part of a mesh."""


def read_isolated(path: Path, file_format: str, size: int, scratch: Path) -> meshio.Mesh:
    """Return the mesh that meshio reads from `path` in a child process, or raise `InputError`.

    The limits of time and memory grow with `size`, the number of bytes there are to read. The
    child's result and its output go to files in the folder `scratch`.
    """
    result, log = scratch / "result.pickle", scratch / "log.txt"
    command = [
        sys.executable,
        "-P",
        "-m",
        f"{__package__}.child",
        str(path),
        file_format,
        str(result),
    ]
    settings = {"OPENBLAS_NUM_THREADS": "1", "COLUMNS": "1000", "TERM": "dumb"}
    settings["PYTHONPATH"] = os.pathsep.join(
        filter(None, [str(Path(__file__).parents[3]), os.environ.get("PYTHONPATH")])
    )
    with (
        log.open("wb") as output,
        subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=os.environ | settings,
        ) as child,
    ):
        try:
            _watch(child, size)
        finally:
            child.kill()
    if child.returncode:
        raise unreadable(f"the {file_format} reader stopped with status {child.returncode}")
    outcome = pickle.loads(result.read_bytes())
    if isinstance(outcome, InputError):
        raise outcome
    if isinstance(outcome, ImportError):
        raise InputError(f"reading {file_format} needs the package {outcome.name}. Install it.")
    if not isinstance(outcome, meshio.Mesh):
        raise meshio_refusal(file_format, str(outcome))
    if complaint := PARTIAL_READ.search(log.read_text(errors="replace")):
        raise meshio_refusal(file_format, complaint[1].strip(". "))
    return outcome


def _watch(child: subprocess.Popen[bytes], size: int) -> None:
    """Wait for the child to end, and raise `InputError` if it passes a limit of time or memory."""
    seconds = BASE_SECONDS + SECONDS_PER_BYTE * size
    memory = BASE_MEMORY + MEMORY_PER_BYTE * size
    deadline = time.monotonic() + WAITING_FACTOR * seconds
    while child.poll() is None:
        with suppress(psutil.Error):  # it may end at any moment
            process = psutil.Process(child.pid)
            if process.memory_info().rss > memory:
                raise unreadable(f"reading it passed the limit of {memory / 1e6:.0f} MB of memory")
            if sum(process.cpu_times()[:2]) > seconds or time.monotonic() > deadline:
                raise unreadable(f"reading it passed the limit of {seconds:.0f} s")
        time.sleep(POLL_SECONDS)
