"""The examples as whole processes. An earlier commit runs in turns with this checkout.

python -m experiments.compare [EXAMPLE ...] [--hard] [--against COMMIT] [--seeds N]

`--hard` adds the hard problems. Those with layers or in 3D get a tolerance, as they need one.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

from experiments.common import print_table
from experiments.hard.cases import FOLDER, LAYERS, PLANE, SOLIDS

ROOT = Path(__file__).parents[1]
EXAMPLES = ["rod", "tanh", "paper", "lshape", "plate", "peak", "layer"]
ADAPTIVE = {"peak", "layer", "fichera"}
HARD = [str(path) for name in PLANE + LAYERS + SOLIDS if (path := FOLDER / f"{name}.yaml").exists()]
HARD.append("fichera")


def measure(source: Path, example: str, seed: int, folder: Path) -> list[float | None]:
    """Run one example as a whole process, with the package in `source`."""
    command = [sys.executable, "-m", "vpinn_lightning", "adapt" if example in ADAPTIVE else "solve"]
    command += [example, "--training.seed", str(seed), "--out", source.name, "--overwrite"]
    if Path(example).stem in (*LAYERS, *SOLIDS):
        command += ["--training.tolerance", "2e-2"]
    environment = os.environ | {"PYTHONPATH": str(source)}
    started = perf_counter()
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    seconds = perf_counter() - started
    result = json.loads((folder / source.name / "result.json").read_text())
    error = result["error"] and result["error"]["h1"]
    return [error, result["bound"]["relative"], result["train_seconds"], seconds]


def rows(commit: str | None, examples: list[str], seeds: range) -> Iterator[list[object]]:
    """Yield each example's medians over the seeds, for each version of the code."""
    with TemporaryDirectory() as name:
        earlier, folder = Path(name, "earlier"), Path(name, "work")
        earlier.mkdir()
        folder.mkdir()
        sources = {"this checkout": ROOT}
        if commit:
            git = ["git", "-C", str(ROOT), "archive", commit, "vpinn_lightning"]
            archive = subprocess.run(git, check=True, capture_output=True).stdout
            subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
            sources[commit] = earlier
        for source in sources.values():  # this makes the store, and compiles the source
            measure(source, "rod", 0, folder)
        for example in examples:
            runs = [[measure(s, example, seed, folder) for s in sources.values()] for seed in seeds]
            for label, figures in zip(sources, zip(*runs, strict=True), strict=True):
                columns = zip(*figures, strict=True)
                medians = (None if None in column else median(column) for column in columns)
                yield ["hard/" * (example in HARD) + Path(example).stem, label, *medians]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("examples", nargs="*", default=EXAMPLES)
    parser.add_argument("--hard", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    figures = ["true H1 error", "relative bound", "training (s)", "process (s)"]
    found = rows(given.against, given.examples + HARD * given.hard, range(given.seeds))
    print_table(["example", "code", *figures], found)
