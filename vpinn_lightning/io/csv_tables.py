"""Finding a table's numbers in a CSV file: named columns, or a matrix with no header."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError, unknown
from vpinn_lightning.io.csv_fields import (
    MAX_TITLE_LINES,
    Row,
    axis_of,
    is_numeric,
)
from vpinn_lightning.io.sheets import Sheet, without_unit


class Columns(NamedTuple):
    """The numbers (rows, columns) of a file, with the line that each row is on."""

    numbers: Array
    lines: Indices
    axes: str
    """The coordinates that the first columns hold, before the value's. A matrix has none."""


def read_table(text: str, path: Path, name: str, column: str | None) -> Columns:
    """Return the numbers in the text of a file, or raise `InputError`.

    The values are in the `column` that is asked for, or the only one that is no coordinate, or the
    one with the field's `name`.
    """
    sheet = Sheet.split(text, path, axis_of)
    if not sheet.rows:
        raise InputError(f"{path} holds no numbers. Give the columns x, y, z and a value.")
    if sheet.header:
        line, header = sheet.header[0], _without_remarks(sheet.header[1], sheet.rows, column)
        axes, chosen = _choose(header, f"{path}, line {line}", name, column)
        width = len(header)
    else:
        axes, width = "", len(sheet.rows[0][1])
        chosen = list(range(width))
        _refuse_other_header(sheet.titles, width, path, column)
    return Columns(sheet.numbers(chosen, width), np.array([line for line, _ in sheet.rows]), axes)


def read_pairs(text: str, path: Path, name: str, column: str | None) -> Columns:
    """Return a called table's arguments and values.

    The values are in the `column` that is asked for, or the one with the table's `name`, or the
    second. The arguments are in the first of the others.
    """

    def name_of(heading: str) -> str | None:
        return None if is_numeric(heading) else heading or None

    sheet = Sheet.split(text, path, name_of, width=2)
    if not sheet.rows:
        raise InputError(f"{path} holds no numbers. Give an argument and a value on each line.")
    header = sheet.header[1] if sheet.header else [""] * len(sheet.rows[0][1])
    above = sheet.titles[-1][1] if sheet.titles else []
    if len(above) == len(header) and any(_is_named(each, column or name) for each in above):
        header = above  # The row below it has the units.
    elif len(above) == len(header) and column is None:
        name = ""  # One of those may be spelled like the name.
    places = [n for n, each in enumerate(header) if each and _is_named(each, column or name)]
    if column is None and len(places) != 1:
        places = list(range(1, len(header)))
    if column is not None and not places:
        raise InputError(f"{path}: " + unknown("column", column, header[1:]))
    if len(places) != 1 or len(header) < 2:
        raise InputError(
            f"{path} has {len(header)} column(s), but a table that is called has an argument and "
            "a value. Give those two, or name the values with `column`."
        )
    lines = np.array([line for line, _ in sheet.rows])
    return Columns(sheet.numbers([int(places == [0]), *places], len(header)), lines, "")


def _without_remarks(header: list[str], data: list[Row], column: str | None) -> list[str]:
    """Return the header with no heading over a column of mere text, if the values have another."""

    def is_text(place: int) -> bool:
        cells = [fields[place] for _, fields in data if place < len(fields)]
        return any(cells) and not any(cell[:1].isdigit() or is_numeric(cell) for cell in cells)

    others = [place for place, heading in enumerate(header) if heading and not axis_of(heading)]
    remarks = list(filter(is_text, others)) if len(others) > 1 and column is None else []
    return [
        "" if place in remarks and remarks != others else heading
        for place, heading in enumerate(header)
    ]


def _choose(header: list[str], where: str, name: str, column: str | None) -> tuple[str, list[int]]:
    """Return the coordinates that a header names, and their columns followed by the value's."""
    found = [axis_of(heading) for heading in header]
    axes = "".join(sorted(axis for axis in found if axis))
    if len(set(axes)) < len(axes):
        raise InputError(f"{where}: the header names a coordinate twice. Keep one column of each.")
    others = {
        place: header[place] for place, axis in enumerate(found) if header[place] and not axis
    }
    if not others:
        raise InputError(f"{where}: the header has coordinates only. Add a column of values.")
    places = list(others) if column is None and len(others) == 1 else []
    for wanted in (name, "value") if column is None else (column,):
        places = places or [
            place for place, heading in others.items() if _is_named(heading, wanted)
        ]
    if len(places) != 1 and column is not None:
        raise InputError(f"{where}: " + unknown("column", column, others.values()))
    if len(places) != 1:
        listed = ", ".join(heading[:20] for heading in list(others.values())[:MAX_TITLE_LINES])
        raise InputError(f"{where}: any of {listed} could hold the values. Choose with `column`.")
    return axes, [*map(found.index, axes), *places]


def _is_named(heading: str, name: str) -> bool:
    """Return whether a heading is a name in any letter case, alone or with a unit in brackets."""
    return name.strip().lower() in (heading.lower(), without_unit(heading).lower())


def _refuse_other_header(titles: list[Row], width: int, path: Path, column: str | None) -> None:
    """Refuse a header that names no coordinate, or its columns would be taken for a matrix."""
    headers = [line for line, fields in titles if len(fields) == width > 1]
    if headers or column is not None:
        raise InputError(
            f"{path}{f', line {headers[-1]}' if headers else ''}: no column is named x, y or z. "
            "Name the coordinates so, or leave out the header and any labels for a matrix."
        )
