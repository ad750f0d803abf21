"""This module splits a CSV file into rows and numbers, as people and spreadsheets save it."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError

MAX_BYTES = 500_000_000
"""The file is read into memory whole, so its size is limited."""

MAX_TITLE_LINES = 10
"""At most this many lines may precede the header or the data, so a wrong file is not skipped."""

MAX_MAGNITUDE = 1e300
"""A coordinate must be smaller than this, which leaves room below the overflow of float64."""

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*|,[0-9]+)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
"""This matches a number with a decimal point or a decimal comma."""

_MISSING = re.compile(r"[-+]?(nan|inf)|#?n/?[adv]|#\S*[a-z0][!?]", re.IGNORECASE)
"""This matches what a program writes for no number, such as #DIV/0!. It is no comment or title."""

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
"""This matches a number such as 1,234, whose comma may mark decimals or thousands."""

_AXIS = re.compile(r"#?\s*([xyz])\s*([(\[].*[)\]])?")
"""This matches the heading of a coordinate, alone or with a unit, as in `X (mm)` in lower case."""

_QUOTED = re.compile(r'(?<![^,;\t|\n]) *+"(?:[^"]|"")*+"(?= *(?:[,;\t|]|$))', re.MULTILINE)
"""This matches a whole field in quotes."""
_BREAK = "\v"
"""This stands for a line break in such a field, until the lines have been counted."""

Row = tuple[int, list[str]]
"""A row is the number of a line, counted from 1, and the fields on that line."""


def split_rows(
    text: str, path: Path, *, has_one_column: bool, delimiter: str | None = None
) -> tuple[list[Row], str | None]:
    """Return the rows of a file's text that are not blank, and their delimiter.

    With `has_one_column`, a lone heading x shows that any commas are decimal ones. A caller that
    knows the `delimiter` may give it.
    """
    text = unicodedata.normalize("NFKC", text)
    numbered = _records(text.replace("\u2212", "-"))
    lines = [(number, line) for number, line in numbered if line.strip(' \t,;|"').strip()]
    delimiter = delimiter or _delimiter([line for _, line in lines], has_one_column)
    try:
        rows = [(number, _split(line, delimiter)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}).") from None
    return rows, delimiter


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number. One goes on past a line break within quotes."""
    number, text = 1, text.replace(_BREAK, " ")
    joined = (
        _QUOTED.sub(lambda field: field[0].replace("\n", _BREAK), text) if '"' in text else text
    )
    for record in joined.split("\n"):
        yield number, record.replace(_BREAK, " ")
        number += 1 + record.count(_BREAK)


def axis_of(heading: str) -> str | None:
    """Return the coordinate that a heading names, if it names one."""
    return match[1] if (match := _AXIS.fullmatch(heading.lower())) else None


def is_number(field: str) -> bool:
    """Return whether a field is written as a number."""
    return bool(_NUMBER.fullmatch(field))


def is_numeric(field: str) -> bool:
    """Return whether a field is a number, or what a program writes for a missing one."""
    return is_number(field) or bool(_MISSING.fullmatch(field))


def to_floats(values: list[str], delimiter: str | None, path: Path) -> Array:
    """Return the numbers as a flat array, and refuse them if their commas are ambiguous."""
    commas = [value for value in values if "," in value]
    if commas and any("." in value for value in values):
        raise InputError(f"{path} has both points and commas in its numbers. Write them as 1234.5.")
    if commas and delimiter == "," and all(map(_THOUSANDS.fullmatch, commas)):
        raise InputError(
            f"{path}: the comma in {commas[0]!r} may mark decimals or thousands. "
            "Write numbers as 1234.5."
        )
    return np.array([float(value.replace(",", ".")) for value in values])


def is_finite(field: str) -> bool:
    """Return whether a field is a number below `MAX_MAGNITUDE` in size."""
    return bool(_NUMBER.fullmatch(field)) and abs(float(field.replace(",", "."))) < MAX_MAGNITUDE


def is_comment(fields: list[str]) -> bool:
    """Return whether a row starts with a # that is not part of a missing value such as #N/A."""
    return fields[0].startswith("#") and not _MISSING.fullmatch(fields[0])


def _delimiter(lines: list[str], has_one_column: bool) -> str | None:
    """Return the delimiter of the last line, which is no title. None stands for white space."""
    data = [
        re.sub('"[^"]*"', "0", line).strip() for line in lines if not line.lstrip().startswith("#")
    ]
    last = data[-1] if data else ""
    for mark in ";\t|":
        if mark in last:
            return mark
    # A file of one column has no delimiter, and its commas are decimal ones.
    if has_one_column and any(_AXIS.fullmatch(line.lower()) for line in data[:MAX_TITLE_LINES]):
        return ";"
    spaced = last.split()
    return None if len(spaced) > 1 and all(map(_NUMBER.fullmatch, spaced)) else ","


def _split(line: str, delimiter: str | None) -> list[str]:
    """Return the fields of a line, without their quotes and without empty ones at the end."""
    fields = (
        line.split()
        if delimiter is None
        else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    )
    fields = [field.strip(" \t\"'\u200b\ufeff") for field in fields]
    while len(fields) > 1 and not fields[-1]:
        fields.pop()
    return fields
