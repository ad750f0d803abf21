"""Finding the header and the numbers among the titles, comments and units of a CSV file."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.io.csv_fields import (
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


def without_unit(heading: str) -> str:
    """Return a heading with no unit after it, and no mark of a comment before it."""
    return _UNIT.sub("", heading.lstrip("# "))


@dataclass(frozen=True)
class Sheet:
    """The rows of data in a file, with the header and the titles above them."""

    path: Path
    delimiter: str | None
    titles: list[Row]
    header: Row | None
    rows: list[Row]

    @classmethod
    def split(
        cls,
        text: str,
        path: Path,
        name_of: Callable[[str], str | None],
        *,
        width: int = 0,
        delimiter: str | None = None,
    ) -> "Sheet":
        """Split a file's text. Its header is the row near the top that `name_of` knows most of.

        `width` is the number of columns that a file without a header has, if that is known.
        """
        rows, delimiter = split_rows(text, path, has_one_column=width == 1, delimiter=delimiter)
        top = rows[: MAX_TITLE_LINES + 1]
        ranked = [
            (not any(map(is_numeric, fields)), not is_comment(fields), count, index)
            for index, (_, fields) in enumerate(takewhile(_has_text, top))
            if (count := sum(name_of(field) is not None for field in fields))
        ]
        if not ranked:
            first = next((i for i, row in enumerate(top) if _is_data(row[1], width)), len(top))
            titles, data = (
                [row for row in part if not is_comment(row[1])]
                for part in (rows[:first], rows[first:])
            )
            return cls(path, delimiter, titles, None, data)
        line, header = rows[index := max(ranked)[-1]]
        data = [row for row in rows[index + 1 :] if row[1] != header and not is_comment(row[1])]
        header = header[1:] if header[0] == "#" else header
        if data and _has_units(data[0][1], [name_of(heading) for heading in header]):
            data = data[1:]
        return cls(path, delimiter, rows[:index], (line, header), data)

    def numbers(self, places: Sequence[int], width: int) -> Array:
        """Return the numbers (rows, places), or refuse a row that is ragged or lacks one."""
        for line, fields in self.rows:
            where = f"{self.path}, line {line}"
            if not max(places) < len(fields) <= width:
                raise InputError(
                    f"{where}: {len(fields)} value(s), where {width} are expected. Name the "
                    "columns in a header, fill every cell, and with decimal commas use semicolons."
                )
            for field in (fields[place] for place in places if not is_finite(fields[place])):
                if is_number(field):
                    raise InputError(f"{where}: {field[:40]} is too large. Check it.")
                raise InputError(
                    f"{where}: {field[:40]!r} is not a number. Write it as 1234.5"
                    + (", or remove the row." if self.header else ".")
                )
        values = [fields[place] for _, fields in self.rows for place in places]
        return to_floats(values, self.delimiter, self.path).reshape(-1, len(places))


def _has_text(row: Row) -> bool:
    return not all(is_numeric(field) for field in row[1] if field)


def _is_data(fields: list[str], width: int) -> bool:
    """Return whether a row is meant as data. A faulty one must be reported, and not skipped."""
    numeric = [is_numeric(field) for field in fields]
    is_mostly = 2 * sum(numeric) >= len(fields) > 2 or (len(fields) == width and any(numeric))
    return not is_comment(fields) and (numeric[0] or is_mostly)


def _has_units(fields: list[str], names: list[str | None]) -> bool:
    """Return whether a row has text under the known headings, and not even a mistyped number."""
    known = [field for field, name in zip(fields, names, strict=False) if name]
    has_value = any(is_numeric(field) or _VALUE.match(field) for field in known)
    return any(known) and not has_value and not any(map(is_number, fields))


def axes_of(dim: int, count: int) -> str:
    """Return the names of so many coordinates, of which any after those of a mesh is the time."""
    return "xyz"[:dim] + "t" * (count - dim)


def with_time_apart(word: str) -> str:
    """Return a heading in lower case, in which the time is not mistaken for a temperature T."""
    return "time" if word.strip() == "t" else word.lower()


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Return a table as CSV. An apostrophe goes before text that a spreadsheet would run."""

    def as_cell(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
        return f"'{value}" if is_formula and not is_number(value) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(as_cell, row) for row in rows)
    return text.getvalue()
