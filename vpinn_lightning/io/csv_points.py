"""This module reads points from a CSV file, as people and spreadsheets save it."""

from pathlib import Path

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.io.csv_fields import (
    MAX_BYTES,
    axis_of,
)
from vpinn_lightning.io.files import read_text
from vpinn_lightning.io.sheets import Sheet, axes_of, without_unit


def read_points(path: Path, dim: int, *, has_time: bool = False) -> Array:
    """Return the points (n, dim) in a CSV file, or with a time (n, dim + 1), or raise `InputError`.

    The coordinates are the columns that a header names x, y, z and t. A file without a header must
    have exactly those columns. Titles, comments, blank lines and a row of units are skipped.
    """

    def name_of(heading: str) -> str | None:
        is_time = has_time and without_unit(heading).strip().lower() in ("t", "time")
        return "t" if is_time else axis_of(heading)

    axes = axes_of(dim, dim + has_time)
    sheet = Sheet.split(read_text(path, max_bytes=MAX_BYTES), path, name_of, width=len(axes))
    line, header = sheet.header or (0, list(axes))
    names = [name_of(heading) for heading in header]
    if names.count("t") > 1:  # A capital T beside the time is a temperature.
        names = [None if without_unit(each) == "T" else name_of(each) for each in header]
    if any(names.count(axis) != 1 for axis in axes):
        if sum(name is not None for name in names) > 1 - has_time:
            raise InputError(f"{path}, line {line}: the header needs {', '.join(axes)}, each once.")
        names = list(axes)  # It was a title that has one such letter.
    if not sheet.rows:
        raise InputError(
            f"{path} holds no points. Give one a line, with {len(axes)} coordinate(s)."
        )
    return sheet.numbers([names.index(axis) for axis in axes], len(names))
