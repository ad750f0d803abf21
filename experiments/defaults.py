"""`vpinn solve` with default settings, as a whole process, on examples or on given configs."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import vpinn_lightning as vp
from experiments.common import OUT, print_table

EXAMPLES = ["rod", "tanh", "paper", "lshape", "plate"]


def rows(configs: list[str]) -> Iterator[list[object]]:
    for config in configs:
        name = Path(config).stem
        command = [sys.executable, "-m", "vpinn_lightning", "solve", config, "--overwrite"]
        started = perf_counter()
        subprocess.run([*command, "--out", OUT / name], check=True, capture_output=True)
        seconds = perf_counter() - started
        result = vp.load(OUT / name).result
        bound, error = result["bound"], result["error"]
        times = [result["epochs"], result["train_seconds"], seconds]
        yield [
            f"`{name}`",
            *times,
            error and error["h1"],
            bound["relative"],
            bound["upper"] / bound["lower"] if bound["lower"] else None,
        ]


if __name__ == "__main__":
    times = ["epochs", "training (s)", "process (s)"]
    errors = ["true H1 error", "relative bound", "upper / lower"]
    print_table(["problem", *times, *errors], rows(sys.argv[1:] or EXAMPLES))
