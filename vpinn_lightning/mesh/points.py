"""Points from a CSV file, as people and spreadsheets save it."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.files import read_text

MAX_BYTES = 500_000_000
MAX_TITLE_LINES = 10

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_AXIS = re.compile(r"#?\s*([xyz])\s*([(\[].*[)\]])?")
"""x, or x with a unit, as in `X (mm)`."""

Row = tuple[int, list[str]]


def read_points(path: Path, dim: int) -> Array:
    """(n, dim), from the columns x, y, z of a header, or from a file with just that many columns."""
    text = unicodedata.normalize("NFKC", read_text(path, max_bytes=MAX_BYTES)).replace(
        "\u2212", "-"
    )
    lines = [
        (number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')
    ]
    # A file of one column has no delimiter, and its commas are decimal ones.
    delimiter = _delimiter([line for _, line in lines], dim)
    try:
        rows = [(number, _split(line, delimiter)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}).") from None

    columns, width, rows = _find_columns(rows, dim, path)
    rows = [row for row in rows if not row[1][0].startswith("#")]
    if not rows:
        raise InputError(f"{path} holds no points. Give one a line, with {dim} coordinate(s).")
    for number, cells in rows:
        if not max(columns) < len(cells) <= width:
            raise InputError(
                f"{path}, line {number}: {len(cells)} values, where {width} are expected for a {dim}D "
                "mesh. Name the columns x, y, z in a header, and with decimal commas use semicolons."
            )
        if bad := [cells[column] for column in columns if not _NUMBER.fullmatch(cells[column])]:
            raise InputError(
                f"{path}, line {number}: {bad[0][:40]!r} is not a number. Write it as 1234.5."
            )
    table = [[cells[column] for column in columns] for _, cells in rows]
    if all(any(mark in cell for cells in table for cell in cells) for mark in ".,"):
        raise InputError(f"{path} has both points and commas in its numbers. Write them as 1234.5.")
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for cells in table])


def _delimiter(lines: list[str], dim: int) -> str | None:
    """From the last line, which is no title. None stands for white space."""
    data = [
        re.sub('"[^"]*"', "0", line).strip() for line in lines if not line.lstrip().startswith("#")
    ]
    last = data[-1] if data else ""
    for mark in ";\t|":
        if mark in last:
            return mark
    if dim == 1 and any(_AXIS.fullmatch(line.lower()) for line in data[:MAX_TITLE_LINES]):
        return ";"
    spaced = last.split()
    return None if len(spaced) > 1 and all(map(_NUMBER.fullmatch, spaced)) else ","


def _split(line: str, delimiter: str | None) -> list[str]:
    cells = (
        line.split()
        if delimiter is None
        else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    )
    cells = [cell.strip(" \t\"'\u200b\ufeff") for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _find_columns(rows: list[Row], dim: int, path: Path) -> tuple[list[int], int, list[Row]]:
    """The coordinates' columns, the most that a row may have, and the rows below any header."""
    for index, (number, cells) in enumerate(rows[: MAX_TITLE_LINES + 1]):
        if cells[0] == "#":
            cells = cells[1:]
        names = [match[1] if (match := _AXIS.fullmatch(cell.lower())) else None for cell in cells]
        if all(names.count(axis) == 1 for axis in "xyz"[:dim]):
            below = [row for row in rows[index + 1 :] if row[1] != cells]
            return [names.index(axis) for axis in "xyz"[:dim]], len(cells), below
        if len(cells) > 1 and sum(name is not None for name in names) > 1:
            raise InputError(
                f"{path}, line {number}: the header needs {', '.join('xyz'[:dim])}, each once."
            )
        if _NUMBER.fullmatch(cells[0]) or (
            len(cells) == dim and _NUMBER.fullmatch(cells[-1]) and not cells[0].startswith("#")
        ):
            return list(range(dim)), dim, rows[index:]
    return list(range(dim)), dim, []
