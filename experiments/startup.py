"""How long `vpinn solve rod` keeps a user waiting, beside a bare import of Lightning."""

import subprocess
import sys
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from experiments.common import print_table

ROUNDS = 5


def measure(folder: str) -> list[float]:
    """Return the seconds of the import, and those to the solve's first line, summary and end."""
    started = perf_counter()
    subprocess.run([sys.executable, "-c", "import lightning"], check=True)
    seconds, started = [perf_counter() - started], perf_counter()
    command = [sys.executable, "-m", "vpinn_lightning", "solve", "rod"]
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        for wait in (process.stderr.readline, process.stdout.readline, process.communicate):
            wait()
            seconds.append(perf_counter() - started)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return seconds


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        first, *later = (measure(folder) for _ in range(1 + ROUNDS))
    rows = {"new": first, "already made": np.median(later, axis=0).tolist()}
    print_table(
        ["MLflow's store", "import (s)", "first line (s)", "summary (s)", "end (s)"],
        ([label, *seconds] for label, seconds in rows.items()),
    )
