"""Runs a meshio reader in a process of its own.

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

BASE_SECONDS, SECONDS_PER_BYTE = 4.0, 2e-6
BASE_MEMORY, MEMORY_PER_BYTE = 500_000_000, 30
WAITING_FACTOR = 30
"""The time limit is on processor time. This many times as much may pass on the clock."""

PARTIAL_READ = re.compile(r"^Warning: (.*(?:cannot handle|End-of-file|corrupt).*)", re.MULTILINE)


def damaged(cause: str) -> InputError:
    return InputError(
        f"it is truncated, damaged or unsupported ({cause[:160]}). Export or copy it again."
    )


def read_isolated(path: Path, file_format: str, size: int, scratch: Path) -> meshio.Mesh:
    """Within limits of time and memory that grow with `size`, the bytes there are to read."""
    result, log = scratch / "result.pickle", scratch / "log.txt"
    script = Path(__file__).with_name("child.py")
    command = [sys.executable, "-P", str(script), str(path), file_format, str(result)]
    settings = {"OPENBLAS_NUM_THREADS": "1", "COLUMNS": "1000", "TERM": "dumb"}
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
        raise damaged(f"the {file_format} reader stopped with status {child.returncode}")
    outcome = pickle.loads(result.read_bytes())
    if isinstance(outcome, ImportError):
        raise InputError(f"reading {file_format} needs the package {outcome.name}. Install it.")
    if not isinstance(outcome, meshio.Mesh):
        raise damaged(f"read as {file_format}: {outcome}".rstrip(": "))
    if complaint := PARTIAL_READ.search(log.read_text(errors="replace")):
        raise damaged(complaint[1].strip(". "))
    return outcome


def _watch(child: subprocess.Popen[bytes], size: int) -> None:
    seconds = BASE_SECONDS + SECONDS_PER_BYTE * size
    memory = BASE_MEMORY + MEMORY_PER_BYTE * size
    deadline = time.monotonic() + WAITING_FACTOR * seconds
    while child.poll() is None:
        with suppress(psutil.Error):  # it may end at any moment
            process = psutil.Process(child.pid)
            if process.memory_info().rss > memory:
                raise damaged(f"reading it passed the limit of {memory / 1e6:.0f} MB of memory")
            if sum(process.cpu_times()[:2]) > seconds or time.monotonic() > deadline:
                raise damaged(f"reading it passed the limit of {seconds:.0f} s")
        time.sleep(0.01)
