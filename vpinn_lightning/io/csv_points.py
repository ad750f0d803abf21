"""This module reads points from a CSV file, as people and spreadsheets save it."""

from pathlib import Path

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.io.csv_fields import (
    MAX_BYTES,
    axis_of,
)
from vpinn_lightning.io.files import read_text
from vpinn_lightning.io.sheets import Sheet


def read_points(path: Path, dim: int) -> Array:
    """Return the points (n, dim) in a CSV file, or raise `InputError`.

    The coordinates are the columns that a header names x, y and z. A file without a header must
    have exactly `dim` columns. Titles, comments, blank lines and a row of units are skipped.
    """
    sheet = Sheet.split(read_text(path, max_bytes=MAX_BYTES), path, axis_of, width=dim)
    axes = "xyz"[:dim]
    line, header = sheet.header or (0, list(axes))
    names = [axis_of(heading) for heading in header]
    if any(names.count(axis) != 1 for axis in axes):
        if sum(name is not None for name in names) > 1:
            raise InputError(f"{path}, line {line}: the header needs {', '.join(axes)}, each once.")
        names = list(axes)  # It was a title that has one such letter.
    if not sheet.rows:
        raise InputError(f"{path} holds no points. Give one a line, with {dim} coordinate(s).")
    return sheet.numbers([names.index(axis) for axis in axes], len(names))
