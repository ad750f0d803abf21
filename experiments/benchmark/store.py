"""This module keeps all the traces of a benchmark in one JSON file."""

import json
from dataclasses import asdict
from pathlib import Path

from experiments.benchmark.problems import PROBLEMS
from experiments.benchmark.trace import Trace

Key = tuple[str, str, int]
"""A key names a solver, a problem and a seed."""

FILE_NAME = "traces.json"


def load(folder: Path) -> dict[Key, Trace]:
    """Return the traces stored in `folder` by their keys, or none if it has no such file."""
    path = folder / FILE_NAME
    rows = json.loads(path.read_text()) if path.exists() else []
    return {(row["solver"], row["problem"], row["seed"]): Trace(**row["trace"]) for row in rows}


def save(folder: Path, key: Key, trace: Trace) -> None:
    """Add or replace one trace, and leave the others as they are."""
    traces = load(folder) | {key: trace.thinned(PROBLEMS[key[1]].targets)}
    rows = [
        {"solver": solver, "problem": problem, "seed": seed, "trace": asdict(stored)}
        for (solver, problem, seed), stored in sorted(traces.items())
    ]
    lines = ",\n".join(json.dumps(row, separators=(",", ":")) for row in rows)
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f"{FILE_NAME}.tmp"
    draft.write_text(f"[\n{lines}\n]\n")
    draft.replace(folder / FILE_NAME)
