"""What the terminal shows at the end, as plain text."""

from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import Any

from vpinn_lightning.errors import printable

MAX_FLUXES = 12


def summarize(result: Mapping[str, Any], folder: Path) -> str:
    """From the contents of result.json."""
    size, eta = result["discretization"], result["eta"]
    parts = ", ".join(f"{name} {_number(eta[name])}" for name in ("res", "loss", "coef", "rhs"))
    lines = [
        (
            "stopped",
            f"{result['stop_reason']}, after {result['epochs']} epochs in {result['train_seconds']:.1f} s",
        ),
        ("", result["advice"]),
        (
            "tests",
            f"{size['tests']:,} of degree {size['test_degree']} on {size['cells']:,} cells, for {result['parameters']:,} weights",
        ),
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
        norms = {"energy": "energy", "H1": "h1", "L2": "l2"}
        lines.append(
            (
                "true error",
                ", ".join(f"{name} {_number(error[key])}" for name, key in norms.items()),
            )
        )
    fluxes = [
        f"{printable(name)}: {value:.6g}"
        for name, value in result["fluxes"].items()
        if value is not None
    ]
    if len(fluxes) > MAX_FLUXES:
        fluxes[MAX_FLUXES:] = ["and more in result.json"]
    lines += [("flux mu du/dn" if index == 0 else "", flux) for index, flux in enumerate(fluxes)]
    if result["unmatched_facets"]:
        lines.append(
            (
                "boundary",
                f"{result['unmatched_facets']} facets match no condition, and have zero flux",
            )
        )
    return labelled([*lines, *where_to_look(folder, result["run_id"])])


def where_to_look(folder: Path, run_id: str | None) -> list[tuple[str, str]]:
    tracked = "not tracked" if run_id is None else f"run {run_id}; open it with `vpinn ui`"
    return [("results", printable(folder)), ("MLflow", tracked)]


def describe_bound(bound: Mapping[str, float | None]) -> str:
    """Rounded outwards, so that what is printed still holds."""
    lower, upper = _rounded(bound["lower"], ROUND_FLOOR), _rounded(bound["upper"], ROUND_CEILING)
    return f"between {lower} and {upper} (relative: at most {_rounded(bound['relative'], ROUND_CEILING)})"


def labelled(lines: Sequence[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<15}{text}" for label, text in lines)


def table(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [list(columns), *([_cell(value) for value in row] for row in rows)]
    widths = [max(len(row[index]) for row in cells) for index in range(len(columns))]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def _cell(value: object) -> str:
    return _number(value) if value is None or isinstance(value, float) else printable(value)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.2e}"


def _rounded(value: float | None, rounding: str) -> str:
    return "inf" if value is None else _number(float(Context(3, rounding).create_decimal(value)))
