"""This module filters and sorts rows of runs itself, so that no user's text reaches MLflow."""

import math
import operator
import re
from dataclasses import dataclass
from difflib import get_close_matches

from vpinn_lightning.errors import InputError, printable
from vpinn_lightning.tracking.run_rows import COLUMNS, Cell, Row

_ORDERINGS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_CONDITION = re.compile(r"([^<>=!~]+)(<=|>=|!=|!~|==|[<>=~])(?![<>=])(.*)", re.DOTALL)
_PREFIXES = ("", "params.", "metrics.", "tags.")


@dataclass(frozen=True)
class RunFilter:
    """A condition is one filter, such as `width>=16` or `name~plate`. It ignores letter case."""

    key: str
    relation: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "RunFilter":
        """Return the condition in `text`: a key, a relation and a value. Else raise InputError."""
        if not (match := _CONDITION.fullmatch(text)):
            raise InputError(
                f"Cannot read the filter '{printable(text)}'. Write a key, one of "
                "= != < <= > >= ~ !~, and a value, in quotes: 'eta<1e-3' or 'name~plate'."
            )
        key, relation, value = (part.strip() for part in match.groups())
        if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
            value = value[1:-1]
        if relation in _ORDERINGS and number(value) is None and key.lower() != "started":
            raise InputError(
                f"The filter '{printable(text)}' needs a number after {relation}. "
                "For several conditions, repeat --filter."
            )
        return cls(key, relation, value)

    def holds(self, cell: Cell) -> bool:
        """Return whether `cell`, a run's value for the key, meets the condition.

        A missing value meets only `!=` and `!~`. The orderings compare numbers, except that the
        dates in `started` are compared as text.
        """
        is_negated = self.relation.startswith("!")
        if cell is None:
            return is_negated
        text, wanted = str(cell).casefold(), self.value.casefold()
        if self.relation.endswith("~"):
            return (wanted in text) != is_negated
        left, right = number(cell), number(self.value)
        if self.relation not in _ORDERINGS:
            return (text == wanted or (left is not None and left == right)) != is_negated
        compare = _ORDERINGS[self.relation]
        if self.key.lower() == "started":
            return compare(text, wanted)
        return left is not None and right is not None and compare(left, right)


def number(cell: Cell) -> float | None:
    """Return `cell` as a number, or None if it is missing, NaN or not a number.

    Text is parsed, because MLflow keeps parameters as text.
    """
    try:
        value = math.nan if cell is None else float(cell)
    except ValueError:
        return None
    return None if math.isnan(value) else value


def column(key: str, rows: list[Row]) -> str:
    """Return the full name of the column of `rows` that `key` names, or raise InputError.

    The key may leave out the prefix `params.`, `metrics.` or `tags.`.
    """
    known = sorted(set(COLUMNS).union(*rows))
    for spelling in (key, key.lower()):
        for prefix in _PREFIXES:
            if prefix + spelling in known:
                return prefix + spelling
    nearest = get_close_matches(key, known, n=1)
    hint = f"Did you mean {printable(nearest[0])}? " if nearest else ""
    raise InputError(
        f"No run has '{printable(key)}'. {hint}Use the name of a parameter, metric or tag, "
        f"or one of: {', '.join(COLUMNS)}."
    )


def sort_rows(rows: list[Row], key: str, *, descending: bool = False) -> list[Row]:
    """Return `rows` sorted by the column `key`.

    In either direction, numbers come first, then text, then the rows with no value.
    """
    numbers, texts, blanks = [], [], []
    for row in rows:
        cell = row.get(key)
        if (value := number(cell)) is not None:
            numbers.append((value, row))
        elif isinstance(cell, str):
            texts.append((cell.casefold(), row))
        else:
            blanks.append(row)
    numbers.sort(key=operator.itemgetter(0), reverse=descending)
    texts.sort(key=operator.itemgetter(0), reverse=descending)
    return [row for _, row in numbers] + [row for _, row in texts] + blanks


def children(rows: list[Row], parent: str) -> list[Row]:
    """Return the rows directly under the run whose id begins with `parent`.

    Raise InputError unless exactly one id begins so.
    """
    ids = {row[key] for row in rows for key in ("run_id", "parent")}
    matches = [each for each in ids if isinstance(each, str) and each.startswith(parent.lower())]
    if len(matches) != 1:
        raise InputError(
            f"{len(matches) or 'No'} run ids begin with '{printable(parent)}'. "
            "Give --parent an id as `vpinn runs` shows it."
        )
    return [row for row in rows if row["parent"] == matches[0]]
