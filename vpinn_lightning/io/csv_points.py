"""This module reads points from a CSV file, as people and spreadsheets save it."""

from pathlib import Path

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.io.files import read_text
from vpinn_lightning.io.spreadsheets import (
    MAX_BYTES,
    MAX_TITLE_LINES,
    Row,
    axis_of,
    is_comment,
    is_finite,
    is_number,
    is_numeric,
    split_rows,
    to_floats,
)


def read_points(path: Path, dim: int) -> Array:
    """Return the points (n, dim) in a CSV file, or raise `InputError`.

    The coordinates are the columns that a header names x, y and z. A file without a header must
    have exactly `dim` columns. Titles, comments and blank lines are skipped.
    """
    text = read_text(path, max_bytes=MAX_BYTES)
    rows, delimiter = split_rows(text, path, has_one_column=dim == 1)
    columns, width, rows = _find_columns(rows, dim, path)
    rows = [row for row in rows if not is_comment(row[1])]
    if not rows:
        raise InputError(f"{path} holds no points. Give one a line, with {dim} coordinate(s).")
    for number, fields in rows:
        if not max(columns) < len(fields) <= width:
            raise InputError(
                f"{path}, line {number}: {len(fields)} value(s), where {width} are expected for a "
                f"{dim}D mesh. Name the columns x, y, z in a header, and with decimal commas "
                "use semicolons."
            )
        if bad := [fields[column] for column in columns if not is_finite(fields[column])]:
            raise InputError(
                f"{path}, line {number}: {bad[0][:40]!r} is not a number. Write it as 1234.5."
            )
    values = [fields[column] for _, fields in rows for column in columns]
    return to_floats(values, delimiter, path).reshape(-1, dim)


def _find_columns(rows: list[Row], dim: int, path: Path) -> tuple[list[int], int, list[Row]]:
    """Return the coordinates' columns, the most fields a row may have, and the rows of data.

    The rows of data are those below any title and header, without repetitions of the header.
    """
    top = rows[: MAX_TITLE_LINES + 1]
    first = next((i for i, (_, fields) in enumerate(top) if _is_data(fields, dim)), len(rows))
    for index, (number, header) in enumerate(top):
        fields = header[1:] if header[0] == "#" else header
        if all(map(is_number, header)):
            break
        names = [axis_of(field) for field in fields]
        if all(names.count(axis) == 1 for axis in "xyz"[:dim]):
            below = [row for row in rows[index + 1 :] if row[1] != header]
            return [names.index(axis) for axis in "xyz"[:dim]], len(fields), below
        if sum(name is not None for name in names) > 1:
            raise InputError(
                f"{path}, line {number}: the header needs {', '.join('xyz'[:dim])}, each once."
            )
    return list(range(dim)), dim, rows[first:]


def _is_data(fields: list[str], dim: int) -> bool:
    """Return whether a row is meant as data, even if it is faulty.

    A bad first row must be reported, and not skipped as a title.
    """
    numeric = [is_numeric(field) for field in fields]
    return not is_comment(fields) and (numeric[0] or (len(fields) == dim and any(numeric)))
