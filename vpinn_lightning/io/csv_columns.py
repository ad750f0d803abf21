"""This module reads named columns of numbers from a CSV file, as people save it."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, printable
from vpinn_lightning.io.files import read_text
from vpinn_lightning.io.spreadsheets import (
    MAX_BYTES,
    MAX_TITLE_LINES,
    Row,
    is_comment,
    is_finite,
    is_number,
    is_numeric,
    split_rows,
    to_floats,
)

_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
"""This matches the unit that may follow a heading, as in `k (W/mK)`."""

_VALUE = re.compile(r"[-+~<>]?[.,]?(?!1/)[0-9]")
"""This matches the start of a value, as in `45 W`, but not that of a unit such as `1/s`."""


def read_columns(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    spelled: Callable[[str], str] = str.lower,
) -> tuple[dict[str, Array], list[str]]:
    """Return the columns with these names that a CSV file has, and the headings of its others.

    A heading matches a name if `spelled` makes them equal. It may have a unit, and spaces for
    underscores. Titles, comments, blank lines and a row of units are skipped. Without a header, the
    file must have just the `required` columns, in their order, and then any `optional` ones.
    """
    text, names = read_text(path, max_bytes=MAX_BYTES), [*required, *optional]

    def name_of(heading: str) -> str | None:
        word = spelled(_UNIT.sub("", heading.lstrip("# "))).replace(" ", "_")
        return next((name for name in names if spelled(name) == word), None)

    lines = text.split("\n")[: 2 * MAX_TITLE_LINES]
    is_alone = len(names) == 1 and any(
        name_of(line.strip('" \t')) for line in lines if "," not in _UNIT.sub("", line)
    )
    rows, delimiter = split_rows(
        text, path, has_one_column=False, delimiter=";" if is_alone else None
    )
    header, rows = _split_header(rows, name_of, path, required)
    if header is None:
        width = len(rows[0][1]) if rows else len(required)
        header = names[: max(width, len(required))]
    found = [name_of(heading) for heading in header]
    if wrong := [name for name in names if found.count(name) not in (1, name in required)]:
        raise InputError(
            f"{path}: the header needs the column {printable(wrong[0])} once, but it has "
            f"{printable(', '.join(header))[:200]}."
        )
    places = {name: found.index(name) for name in names if name in found}
    if rows and _has_units(rows[0][1], list(places.values())):
        rows = rows[1:]
    values = [_field(row, place, len(header), path) for row in rows for place in places.values()]
    if not values:
        raise InputError(
            f"{path} holds no rows of numbers. Give {', '.join(required)} on each line."
        )
    columns = to_floats(values, delimiter, path).reshape(-1, len(places)).T
    others = [heading for heading, name in zip(header, found, strict=True) if heading and not name]
    return dict(zip(places, columns, strict=True)), others


def _split_header(
    rows: list[Row], name_of: Callable[[str], str | None], path: Path, required: Sequence[str]
) -> tuple[list[str] | None, list[Row]]:
    """Return the header, if there is one, and the rows of data below it and below any title."""
    best, most = None, 0
    for index, (_, fields) in enumerate(rows[: MAX_TITLE_LINES + 1]):
        if all(is_numeric(field) for field in fields if field):
            break
        if (count := sum(name_of(field) is not None for field in fields)) >= max(most, 1):
            best, most = index, count
    else:
        index = len(rows)
    if best is not None:
        header = rows[best][1]
        below = [row for row in rows[best + 1 :] if row[1] != header and not is_comment(row[1])]
        return header[1:] if header[0] == "#" else header, below
    above = [fields for _, fields in rows[:index] if not is_comment(fields)]
    data = [row for row in rows[index:] if not is_comment(row[1])]
    if above and (not data or len(above[-1]) >= len(data[0][1]) or any(map(is_numeric, above[-1]))):
        raise InputError(
            f"{path}: the header needs the columns {printable(', '.join(required))}, but it has "
            f"{printable(', '.join(above[-1]))[:200]}."
        )
    return None, data


def _has_units(fields: list[str], places: list[int]) -> bool:
    """Return whether a row has text and no number, not even a mistyped one, in some places."""
    own = [fields[place] for place in places if place < len(fields)]
    return any(own) and not any(is_numeric(field) or _VALUE.match(field) for field in own)


def _field(row: Row, place: int, width: int, path: Path) -> str:
    """Return one field of a row, or refuse a row that is ragged or a field that is no number."""
    number, fields = row
    if not place < len(fields) <= width:
        raise InputError(
            f"{path}, line {number}: {len(fields)} value(s), where {width} are expected. Name the "
            "columns in a header, and with decimal commas use semicolons."
        )
    if is_number(fields[place]) and not is_finite(fields[place]):
        raise InputError(f"{path}, line {number}: {fields[place][:40]} is too large. Check it.")
    if not is_finite(fields[place]):
        raise InputError(
            f"{path}, line {number}: {fields[place][:40]!r} is not a number. Write it as 1234.5."
        )
    return fields[place]
