"""What the terminal shows at the end, as plain text."""

import shlex
import shutil
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import Any

from vpinn_lightning.errors import printable

MAX_FLUXES = 12
MAX_TRIALS = 10
LABEL_WIDTH = 15
HEADINGS = {"learning_rate": "rate", "test_degree": "degree", "quadrature": "q"}

Lines = list[tuple[str, str]]


def summarize(result: Mapping[str, Any], folder: Path) -> str:
    """From the contents of result.json."""
    size, eta = result["discretization"], result["eta"]
    spent = f"{result['epochs']} epochs in {result['train_seconds']:.1f} s"
    tests = f"{size['tests']:,} of degree {size['test_degree']} on {size['cells']:,} cells"
    parts = ", ".join(f"{name} {_number(eta[name], 1)}" for name in ("res", "loss", "coef", "rhs"))
    lines = [
        ("stopped", f"{result['stop_reason']}, after {spent}"),
        ("", result["advice"]),
        ("tests", f"{tests}, for {result['parameters']:,} weights"),
        ("loss", _number(result["loss"])),
        ("eta", f"{_number(eta['total'])} ({parts})"),
    ]
    if result["bound"] is None:
        lines.append(("energy error", f"no bound: {result['no_bound_reason']}"))
    else:
        lines.append(("energy error", describe_bound(result["bound"])))
    if result["network_bound"] is not None:
        lines.append(("network alone", describe_bound(result["network_bound"])))
    if (error := result["error"]) is not None:
        norms = [f"{name} {_number(error[name.lower()])}" for name in ("energy", "H1", "L2")]
        lines.append(("true error", ", ".join(norms)))
    fluxes = [f"{name}: {it:.6g}" for name, it in result["fluxes"].items() if it is not None]
    if len(fluxes) > MAX_FLUXES:
        fluxes[MAX_FLUXES:] = ["and more in result.json"]
    lines += [("flux mu du/dn" if index == 0 else "", flux) for index, flux in enumerate(fluxes)]
    if count := result["unmatched_facets"]:
        lines.append(("boundary", f"{count} facets match no condition, and have zero flux"))
    return _labelled(_wrapped(lines) + _where_to_look(folder, result["run_id"]))


def summarize_convergence(study: Mapping[str, Any]) -> str:
    """From what `vp.convergence` returns."""
    columns = ("cells", "h", "error_h1", "eta", "stop_reason")
    rows = [[row[key] for key in columns] for row in study["rows"]]
    slopes = [slope and f"{slope:.2f}" for slope in study["slopes"].values()]
    table = _table(columns, [*rows, ["slope", "", *slopes, ""]])
    return f"{table}\n\n{_labelled(_where_to_look(study['folder'], study['run_id']))}"


def summarize_search(study: Mapping[str, Any]) -> str:
    """From what `vp.search` returns: the Pareto front, or else the best complete trials."""
    trials, best = study["trials"], study["best"]
    complete = [trial for trial in trials if trial["state"] == "COMPLETE"]
    ranked = study["pareto"] or sorted(complete, key=lambda trial: trial["value"])[:MAX_TRIALS]
    columns = {"trial": [it["number"] for it in ranked]}
    for name in best["params"]:
        columns[HEADINGS.get(name, name)] = [it["params"][name] for it in ranked]
    columns[study["objective"]] = [it["value"] for it in ranked]
    if best["error_h1"] is not None:
        columns["true H1"] = [it["error_h1"] for it in ranked]
    columns["weights"] = [it["parameters"] for it in ranked]
    columns["seconds"] = [f"{it['train_seconds']:.1f}" for it in ranked]
    words = {"FAIL": "failed"}
    states = Counter(words.get(it["state"], it["state"].lower()) for it in trials)
    lines = [
        ("trials", ", ".join(f"{count} {state}" for state, count in sorted(states.items()))),
        ("best", f"trial {best['number']}"),
        ("to train it", f"vpinn solve {shlex.quote(str(study['folder'] / 'best.yaml'))}"),
        *_where_to_look(study["folder"], study["run_id"]),
    ]
    table = _table(list(columns), list(zip(*columns.values(), strict=True)))
    return f"{table}\n\n{_labelled(lines)}"


def describe_bound(bound: Mapping[str, float | None]) -> str:
    """Rounded outwards, so that what is printed still holds."""
    lower, upper = _rounded(bound["lower"], ROUND_FLOOR), _rounded(bound["upper"], ROUND_CEILING)
    relative = _rounded(bound["relative"], ROUND_CEILING)
    return f"between {lower} and {upper} (relative: at most {relative})"


def _where_to_look(folder: Path, run_id: str | None) -> Lines:
    tracked = "not tracked" if run_id is None else f"run {run_id}; open it with `vpinn ui`"
    return [("results", str(folder)), ("MLflow", tracked)]


def _wrapped(lines: Lines) -> Lines:
    room = max(shutil.get_terminal_size().columns - LABEL_WIDTH, 40)
    return [
        ("" if index else label, part)
        for label, text in lines
        for index, part in enumerate(textwrap.wrap(printable(text), room, break_on_hyphens=False))
    ]


def _labelled(lines: Lines) -> str:
    return "\n".join(f"{label:<{LABEL_WIDTH}}{printable(text)}" for label, text in lines)


def _table(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [list(columns), *([_cell(value) for value in row] for row in rows)]
    widths = [max(len(row[index]) for row in cells) for index in range(len(columns))]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in cells)


def _cell(value: object) -> str:
    return _number(value) if value is None or isinstance(value, float) else printable(value)


def _number(value: float | None, digits: int = 2) -> str:
    return "-" if value is None else f"{value:.{digits}e}"


def _rounded(value: float | None, rounding: str) -> str:
    return "inf" if value is None else _number(float(Context(3, rounding).create_decimal(value)))
