"""This module formats rows of runs as a table for the terminal, or as CSV."""

import re
from collections.abc import Sequence

from rich.cells import cell_len

from vpinn_lightning.errors import printable
from vpinn_lightning.io.sheets import as_csv
from vpinn_lightning.reporting.intervals import compact_interval
from vpinn_lightning.tracking.run_rows import COLUMNS, Cell, Row
from vpinn_lightning.tracking.secrets import redact

_DEFAULT_COLUMNS = (
    "run",
    "name",
    "status",
    "net",
    "epochs",
    "seconds",
    "loss",
    "eta",
    "error",
    "bound",
)
"""The table shows these columns if some run has a value for them and there is room."""

_DROP_ORDER = ("epochs", "loss", "seconds", "bound", "error", "net")
"""A table that is too wide drops these columns, in this order.

The settings that differ and all outputs but the first go after the third of them, and the first
output goes last.
"""

_OUTPUT = re.compile(r"metrics\.output/(.+)/value")
"""An output has a column under its own name, which shows its interval too."""

_SETTING = re.compile(r"params\.(model|training)\.(?!(width|depth|parameters)$)")
"""Such a parameter gets a column if it differs between the runs that are shown."""

_SHOWN_AS = {"run_id": "run", "width": "net", "depth": "net"}
"""These keys need no column of their own, because the column named here shows them."""

_FORMATS = {"epochs": ".0f", "seconds": ".1f"} | dict.fromkeys(_DEFAULT_COLUMNS[-4:], ".1e")
_NAME_WIDTH = 16
"""Columns are dropped to leave this much room for the names, so that runs can be told apart."""

_MAX_CELL_WIDTH = 29
"""Every column but the name is at most this wide, which still holds a whole `started` time."""

_GAP = "  "


def runs_table(rows: list[Row], *, width: int, keep: Sequence[str] = ()) -> str:
    """Return `rows` as a table for a terminal that is `width` characters wide.

    Columns are dropped and names shortened until it fits. The columns in `keep` are always shown.
    """
    kept = [_SHOWN_AS.get(key, key) for key in keep]
    outputs = list(dict.fromkeys(key for row in rows for key in row if _OUTPUT.fullmatch(key)))
    differing = [key for key in _differing_settings(rows) if key not in kept]
    keys = *_DEFAULT_COLUMNS[:4], *differing, *_DEFAULT_COLUMNS[4:], *outputs, *kept
    columns = {key: [_table_cell(row, key) for row in rows] for key in keys}
    columns = {
        key: [_heading(key), *(cell or "-" for cell in cells)]
        for key, cells in columns.items()
        if any(cells) or key in ("name", *kept)
    }
    widths = {
        key: min(max(map(cell_len, cells)), _MAX_CELL_WIDTH) for key, cells in columns.items()
    }
    longest_name = max(map(cell_len, columns["name"]))

    def room_for_name() -> int:
        return width - sum(size + len(_GAP) for key, size in widths.items() if key != "name")

    for key in (
        *_DROP_ORDER[:3],
        *differing[::-1],
        *outputs[:0:-1],
        *_DROP_ORDER[3:],
        *outputs[:1],
    ):
        if room_for_name() < min(longest_name, _NAME_WIDTH) and key not in kept:
            widths.pop(key, None)
    widths["name"] = min(longest_name, max(room_for_name(), _NAME_WIDTH // 2))
    fitted = [
        [_fit(cell, size, right=key in _FORMATS) for cell in columns[key]]
        for key, size in widths.items()
    ]
    return "".join(_GAP.join(line).rstrip() + "\n" for line in zip(*fitted, strict=True))


def runs_csv(rows: list[Row]) -> str:
    """Return `rows` as CSV, with every column, whole ids, and numbers that read back exactly."""
    keys = [*COLUMNS, *sorted(set().union(*rows) - set(COLUMNS))]
    table: list[Sequence[Cell]] = [keys, *([row.get(key) for key in keys] for row in rows)]
    return as_csv(
        [printable(redact(cell)) if isinstance(cell, str) else cell for cell in line]
        for line in table
    )


def _differing_settings(rows: list[Row]) -> list[str]:
    """Return the settings of the model and the training that differ between some runs."""
    keys = sorted({key for row in rows for key in row if _SETTING.match(key)})
    return [key for key in keys if len({row[key] for row in rows if key in row}) > 1]


def _heading(key: str) -> str:
    """Return the heading of the column `key`, without its `params.`, `metrics.` or `tags.`."""
    if output := _OUTPUT.fullmatch(key):
        return printable(output[1])
    return printable(key.partition(".")[2] or key)


def _table_cell(row: Row, key: str) -> str:
    """Return the table's text for the column `key` of `row`, which is empty if it has no value."""
    if key == "run":
        return printable(row["run_id"])[:8]
    if key == "net":
        return printable(f"{row['depth']}x{row['width']}") if row["depth"] and row["width"] else ""
    cell = row.get(key)
    if _OUTPUT.fullmatch(key):
        lower, upper = (row.get(key.removesuffix("value") + end) for end in ("lower", "upper"))
        if isinstance(lower, float) and isinstance(upper, float):
            return compact_interval(lower, upper)
        return f"about {cell:.4g}" if isinstance(cell, float) else ""
    if isinstance(cell, float):
        return format(cell, _FORMATS.get(key, ".3g"))
    return printable(redact(cell or ""))


def _fit(text: str, size: int, *, right: bool) -> str:
    """Return `text` padded or shortened to `size` places, and aligned to the right if `right`.

    Long text loses its middle, since the names of trials differ at the end.
    """
    if cell_len(text) > size:
        head, tail = text[: (size - 2) // 2], text[-((size - 1) // 2) :]
        while cell_len(text := f"{head}..{tail}") > size:  # Wide characters take two places.
            head, tail = head[:-1], tail[1:]
    padding = " " * (size - cell_len(text))
    return padding + text if right else text + padding
