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

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*|,[0-9]+)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_MISSING = re.compile(r"[-+]?(nan|inf)|#?n/?[adv]|#\S*[a-z0][!?]", re.IGNORECASE)
"""What a program writes where it has no number, such as #DIV/0!. That is no comment or title."""
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_AXIS = re.compile(r"#?\s*([xyz])\s*([(\[].*[)\]])?")
"""x, or x with a unit, as in `X (mm)`."""

Row = tuple[int, list[str]]


def read_points(path: Path, dim: int) -> Array:
    """(n, dim), from the columns x, y, z of a header, or from a file of just that many columns."""
    text = unicodedata.normalize("NFKC", read_text(path, max_bytes=MAX_BYTES))
    numbered = enumerate(text.replace("\u2212", "-").split("\n"), 1)
    lines = [(number, line) for number, line in numbered if line.strip(' \t,;|"').strip()]
    delimiter = _delimiter([line for _, line in lines], dim)
    try:
        rows = [(number, _split(line, delimiter)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}).") from None

    columns, width, rows = _find_columns(rows, dim, path)
    rows = [row for row in rows if not _is_comment(row[1])]
    if not rows:
        raise InputError(f"{path} holds no points. Give one a line, with {dim} coordinate(s).")
    for number, cells in rows:
        if not max(columns) < len(cells) <= width:
            raise InputError(
                f"{path}, line {number}: {len(cells)} value(s), where {width} are expected for a "
                f"{dim}D mesh. Name the columns x, y, z in a header, and with decimal commas "
                "use semicolons."
            )
        if bad := [cells[column] for column in columns if not _is_finite(cells[column])]:
            raise InputError(
                f"{path}, line {number}: {bad[0][:40]!r} is not a number. Write it as 1234.5."
            )
    values = [cells[column] for _, cells in rows for column in columns]
    commas = [value for value in values if "," in value]
    if commas and any("." in value for value in values):
        raise InputError(f"{path} has both points and commas in its numbers. Write them as 1234.5.")
    if commas and delimiter == "," and all(map(_THOUSANDS.fullmatch, commas)):
        raise InputError(
            f"{path}: the comma in {commas[0]!r} may mark decimals or thousands. "
            "Write numbers as 1234.5."
        )
    return np.array([float(value.replace(",", ".")) for value in values]).reshape(-1, dim)


def _is_finite(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and abs(float(cell.replace(",", "."))) < 1e300


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _MISSING.fullmatch(cells[0])


def _delimiter(lines: list[str], dim: int) -> str | None:
    """From the last line, which is no title. None stands for white space."""
    data = [
        re.sub('"[^"]*"', "0", line).strip() for line in lines if not line.lstrip().startswith("#")
    ]
    last = data[-1] if data else ""
    for mark in ";\t|":
        if mark in last:
            return mark
    # A file of one column has no delimiter, and its commas are decimal ones.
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
    top = rows[: MAX_TITLE_LINES + 1]
    first = next((i for i, (_, cells) in enumerate(top) if _is_data(cells, dim)), len(rows))
    for index, (number, header) in enumerate(top):
        cells = header[1:] if header[0] == "#" else header
        if all(map(_NUMBER.fullmatch, header)):
            break
        names = [match[1] if (match := _AXIS.fullmatch(cell.lower())) else None for cell in cells]
        if all(names.count(axis) == 1 for axis in "xyz"[:dim]):
            below = [row for row in rows[index + 1 :] if row[1] != header]
            return [names.index(axis) for axis in "xyz"[:dim]], len(cells), below
        if sum(name is not None for name in names) > 1:
            raise InputError(
                f"{path}, line {number}: the header needs {', '.join('xyz'[:dim])}, each once."
            )
    return list(range(dim)), dim, rows[first:]


def _is_data(cells: list[str], dim: int) -> bool:
    """Even if it is faulty: a bad first row must be reported, and not skipped as a title."""
    numeric = [bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) for cell in cells]
    return not _is_comment(cells) and (numeric[0] or (len(cells) == dim and any(numeric)))
