"""Filtering and sorting rows of runs. It is done here, so that no user's text reaches MLflow."""

import math
import operator
import re
from dataclasses import dataclass
from difflib import get_close_matches

from vpinn_lightning.errors import InputError, printable
from vpinn_lightning.tracking.listing import COLUMNS, Cell, Row

_ORDERINGS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_CONDITION = re.compile(r"([^<>=!~]+)(<=|>=|!=|!~|==|[<>=~])(?![<>=])(.*)", re.DOTALL)
_GROUPS = ("", "params.", "metrics.", "tags.")


@dataclass(frozen=True)
class Condition:
    """Such as `width>=16` or `name~plate`. Letter case is ignored."""

    key: str
    relation: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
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
    """MLflow keeps parameters as text. NaN counts as no number."""
    try:
        value = math.nan if cell is None else float(cell)
    except ValueError:
        return None
    return None if math.isnan(value) else value


def column(key: str, rows: list[Row]) -> str:
    """The column that `key` names. Its `params.`, `metrics.` or `tags.` may be left out."""
    known = sorted(set(COLUMNS).union(*rows))
    for spelling in (key, key.lower()):
        for group in _GROUPS:
            if group + spelling in known:
                return group + spelling
    nearest = get_close_matches(key, known, n=1)
    hint = f"Did you mean {printable(nearest[0])}? " if nearest else ""
    raise InputError(
        f"No run has '{printable(key)}'. {hint}Use the name of a parameter, metric or tag, "
        f"or one of: {', '.join(COLUMNS)}."
    )


def sort_rows(rows: list[Row], key: str, *, descending: bool = False) -> list[Row]:
    """Numbers, then text, then the rows with no value, in either direction."""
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
    """The rows directly under the run whose id begins with `parent`."""
    ids = {row[key] for row in rows for key in ("run_id", "parent")}
    matches = [each for each in ids if isinstance(each, str) and each.startswith(parent.lower())]
    if len(matches) != 1:
        raise InputError(
            f"{len(matches) or 'No'} run ids begin with '{printable(parent)}'. "
            "Give --parent an id as `vpinn runs` shows it."
        )
    return [row for row in rows if row["parent"] == matches[0]]
