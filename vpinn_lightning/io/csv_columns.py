"""This module reads named columns of numbers from a CSV file, as people save it."""

from collections.abc import Callable, Sequence
from pathlib import Path

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, printable
from vpinn_lightning.io.csv_fields import (
    MAX_BYTES,
    MAX_TITLE_LINES,
    is_numeric,
)
from vpinn_lightning.io.files import read_text
from vpinn_lightning.io.sheets import Sheet, without_unit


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
        word = spelled(without_unit(heading)).replace(" ", "_")
        return next((name for name in names if spelled(name) == word), None)

    lines = text.split("\n")[: 2 * MAX_TITLE_LINES]
    is_alone = len(names) == 1 and any(
        name_of(line.strip('" \t')) for line in lines if "," not in without_unit(line)
    )
    sheet = Sheet.split(text, path, name_of, delimiter=";" if is_alone else None)
    width = len(sheet.rows[0][1]) if sheet.rows else 0
    header = sheet.header[1] if sheet.header else names[: max(width, len(required))]
    title = sheet.titles[-1][1] if sheet.titles and not sheet.header else []
    if title and (len(title) >= width or any(map(is_numeric, title))):
        raise InputError(
            f"{path}: the header needs the columns {printable(', '.join(required))}, but it has "
            f"{printable(', '.join(title))[:200]}."
        )
    found = [name_of(heading) for heading in header]
    if wrong := [name for name in names if found.count(name) not in (1, name in required)]:
        raise InputError(
            f"{path}: the header needs the column {printable(wrong[0])} once, but it has "
            f"{printable(', '.join(header))[:200]}."
        )
    places = {name: found.index(name) for name in names if name in found}
    if not sheet.rows:
        raise InputError(
            f"{path} holds no rows of numbers. Give {', '.join(required)} on each line."
        )
    columns = sheet.numbers(list(places.values()), len(header)).T
    others = [heading for heading, name in zip(header, found, strict=True) if heading and not name]
    return dict(zip(places, columns, strict=True)), others
