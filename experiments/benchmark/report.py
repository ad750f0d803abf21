"""This module turns the stored traces into a Markdown table and a plot of error against time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.benchmark import store
from experiments.benchmark.classics import CLASSICS
from experiments.benchmark.problems import PROBLEMS
from experiments.benchmark.solvers import SOLVERS
from experiments.benchmark.trace import Trace
from experiments.common import scientific

TRAINED_PEERS = "deepxde", "scimba"

NEAR = 1.1
"""An error within this factor of the best counts as it, or a plateau would flatter us."""

Runs = dict[str, dict[str, list[Trace]]]
"""The runs hold each seed's trace, by problem and then by solver."""


def group(traces: dict[store.Key, Trace]) -> Runs:
    """Return `traces` grouped by problem and then by solver, in the benchmark's order."""
    runs: Runs = {}
    for problem in PROBLEMS:
        for solver in SOLVERS:
            if seeds := [trace for key, trace in traces.items() if key[:2] == (solver, problem)]:
                runs.setdefault(problem, {})[solver] = seeds
    return runs


def median_time(traces: list[Trace], target: float) -> float:
    """Return the median over the seeds, of which one that misses the target is infinitely slow."""
    return float(np.median([trace.time_to(target) for trace in traces]))


def best_error(traces: list[Trace]) -> float:
    """Return the median of the seeds' best errors."""
    return float(np.median([np.nanmin(trace.errors) for trace in traces]))


def entry(traces: list[Trace], target: float) -> str:
    """Return the median time to a target, or in brackets the median of the best errors."""
    if np.isfinite(seconds := median_time(traces, target)):
        return f"{seconds:.2g}" if seconds < 10 else f"{seconds:.0f}"
    return f"({scientific(best_error(traces), 0)})"


def table(runs: Runs) -> str:
    """Return a Markdown table of seconds, with a row for each problem and target."""
    header = ["Problem", "Error", *(solver.label for solver in SOLVERS.values())]
    rows = [header, ["---"] * len(header)]
    for problem, solvers in runs.items():
        for place, target in enumerate(PROBLEMS[problem].targets):
            entries = (entry(solvers[name], target) if name in solvers else "" for name in SOLVERS)
            rows.append(["" if place else f"`{problem}`", scientific(target, 0), *entries])
    warm_ups = [[t.warm_up for own in runs.values() for t in own.get(name, [])] for name in SOLVERS]
    rows.append(["longest warm-up", "", *(f"{max(own):.2g}" if own else "" for own in warm_ups)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def lead_table(runs: Runs) -> str:
    """Return a table of our lead over the better trained PINN, at the best error that it has."""
    rows = [
        "Problem | The better peer | Its best error | Its seconds | Ours | Ratio",
        "---|" * 5 + "---",
    ]
    for problem in CLASSICS:
        solvers = runs.get(problem.name, {})
        if {"vpinn", *TRAINED_PEERS} <= solvers.keys():
            peer = min(TRAINED_PEERS, key=lambda name, solvers=solvers: best_error(solvers[name]))
            error = best_error(solvers[peer])
            theirs, ours = (median_time(solvers[name], NEAR * error) for name in (peer, "vpinn"))
            figures = scientific(error, 1), f"{theirs:.2g}", f"{ours:.2g}", f"{theirs / ours:.2g}"
            rows.append(" | ".join([f"`{problem.name}`", SOLVERS[peer].label, *figures]))
    return "".join(f"| {row} |\n" for row in rows)


def plot(runs: Runs) -> Figure:
    """Return a figure of error against time, with a panel for each problem and a line a seed."""
    rows = (len(runs) + 3) // 4
    figure = Figure(figsize=(13, 0.5 + 3.2 * rows), layout="constrained")
    panels = figure.subplots(rows, 4, squeeze=False).ravel()
    lines = {}
    for panel, (problem, solvers) in zip(panels, runs.items(), strict=False):
        for target in PROBLEMS[problem].targets:
            panel.axhline(target, color="0.8", linewidth=0.8, linestyle=":")
        for solver, traces in solvers.items():
            color = f"C{list(SOLVERS).index(solver)}"
            for trace in traces:
                (line,) = panel.loglog(
                    trace.seconds, trace.errors, ".-", color=color, linewidth=1, markersize=3
                )
                lines[SOLVERS[solver].label] = line
        panel.set(title=problem, xlabel="wall time (s)", ylabel=PROBLEMS[problem].measure)
        panel.set_ylim(top=min(panel.get_ylim()[1], 10))
    for panel in panels[len(runs) :]:
        panel.remove()
    figure.legend(
        lines.values(), lines, loc="outside upper center", ncols=len(lines), frameon=False
    )
    return figure


def write(folder: Path) -> None:
    """Write table.md and error_against_time.png in `folder`, from the traces stored there."""
    runs = group(store.load(folder))
    (folder / "table.md").write_text(f"{table(runs)}\n{lead_table(runs)}")
    plot(runs).savefig(folder / "error_against_time.png", dpi=110)
