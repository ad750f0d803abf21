"""This module knows the syntax of an input file, and cuts one into cards.

A card is a keyword line with its data lines. Keywords and parameters ignore case and blanks, and
may be abbreviated. Lines that start with ** are comments.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MAX_COORDINATE
from vpinn_lightning.mesh.formats.abaqus.keywords import KEYWORDS, PARAMETERS
from vpinn_lightning.mesh.formats.refusals import damaged, unsupported
from vpinn_lightning.mesh.formats.text import Includes, decode

MAX_NUMBER = 10**15
"""A node's or an element's number is below this, which leaves room in a 64-bit integer."""

MIN_ABBREVIATION = 3
"""A keyword or a parameter may be cut to this many letters, if that leaves it unambiguous."""


@dataclass(eq=False)
class Card:
    """A card holds a keyword and its parameters, with names in upper case, and its data lines."""

    keyword: str
    place: str
    """This says where the keyword line is, as text for a message."""
    parameters: dict[str, str] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)

    def error(self, cause: str) -> InputError:
        """Return the error to raise if the card breaks the rules of the format."""
        return damaged(f"*{self.keyword} on {self.place}: {cause}")

    def required(self, parameter: str) -> str:
        """Return the value of a parameter, or raise `InputError` if it has none."""
        if not self.parameters.get(parameter):
            raise self.error(f"{parameter}= is missing")
        return self.parameters[parameter]

    def choice(self, parameter: str, values: tuple[str, ...]) -> str:
        """Return a parameter's value, spelled as in `values`, whose first is the default."""
        return spelled_out(self.parameters.get(parameter) or values[0], values, shortest=1)

    def rows(self) -> Iterator[list[str]]:
        """Yield the entries of each data line. An omitted entry is an empty string."""
        return map(entries, self.lines)

    def integers(self, words: Iterable[str]) -> list[int]:
        """Return the words as whole numbers, or raise `InputError`."""
        numbers = []
        for word in words:
            try:
                numbers.append(int(word))
            except ValueError:
                raise self.error(f"{word[:30]!r} is not a whole number") from None
            if abs(numbers[-1]) >= MAX_NUMBER:
                raise self.error(f"the number {word[:30]} is too large")
        return numbers

    def reals(self, words: list[str], count: int) -> list[float]:
        """Return the first `count` words as numbers, with 0 for any that is omitted."""
        values = [0.0] * count
        for position, word in enumerate(words[:count]):
            try:
                values[position] = float(word.upper().replace("D", "E") or 0)
            except ValueError:
                raise self.error(f"{word[:30]!r} is not a number") from None
            if not abs(values[position]) <= MAX_COORDINATE:
                raise self.error(f"{word[:30]} is not finite and at most {MAX_COORDINATE:g}")
        return values


def entries(line: str) -> list[str]:
    """Return the entries between a line's commas, without quotes and without empty last ones."""
    if '"' in line:
        words = [""]
        for position, stretch in enumerate(line.split('"')):
            first, *others = [stretch] if position % 2 else stretch.split(",")
            words[-1] += first
            words += others
    else:
        words = line.split(",")
    words = [word.strip() for word in words]
    while len(words) > 1 and not words[-1]:
        words.pop()
    return words


def spelled_out(word: str, known: Iterable[str], shortest: int = MIN_ABBREVIATION) -> str:
    """Return the one of the `known` words that `word` stands for, or else `word` in upper case."""
    letters = "".join(word.upper().split())
    matches = {name.replace(" ", ""): name for name in known}
    if letters in matches:
        return matches[letters]
    longer = [name for spelling, name in matches.items() if spelling.startswith(letters)]
    return longer[0] if len(longer) == 1 and len(letters) >= shortest else letters


def read_cards(path: Path, data: bytes) -> list[Card]:
    """Return the cards of the recognised keywords in the file at `path`, whose bytes are `data`.

    The lines of a file that is named by *INCLUDE, or by INPUT= on a keyword that is read, count as
    if they stood there.
    """
    source = _Source(path, data)
    cards = []
    card = Card("", "")
    while (line := source.take()) is not None:
        if not line.startswith("*"):
            card.lines.append(line)
            continue
        opened = _keyword_card(line, source)
        if opened.keyword in PARAMETERS and "PASSWORD" in opened.parameters:
            raise unsupported("an encrypted file", "Decrypt it with `abaqus decrypt`.")
        if opened.keyword == "INCLUDE" or "INPUT" in opened.parameters:
            source.include(opened.required("INPUT"))
        if opened.keyword != "INCLUDE":
            card = opened
            if card.keyword in KEYWORDS:
                cards.append(card)
    return cards


class _Source:
    """This hands out the lines of a file and of those that it includes, without the comments."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._includes = Includes(path, len(data))
        self.open_files = [(path, self._lines(data))]
        self.line_number = 0

    @staticmethod
    def _lines(data: bytes) -> list[tuple[int, str]]:
        """Return the lines that are neither blank nor comments, numbered, with the last first."""
        lines = enumerate(map(str.strip, re.split("[\r\n]", decode(data).rstrip("\x1a"))), 1)
        return [(number, line) for number, line in lines if line and line[:2] != "**"][::-1]

    def take(self) -> str | None:
        """Return the next line and move past it, or return None at the end."""
        while self.open_files:
            if remaining := self.open_files[-1][1]:
                self.line_number, line = remaining.pop()
                return line
            self.open_files.pop()
        return None

    def peek(self) -> str:
        """Return the next line of the current file, or an empty string at its end."""
        remaining = self.open_files[-1][1]
        return remaining[-1][1] if remaining else ""

    def place(self) -> str:
        """Return where the line that was last taken is, as text for a message."""
        file = f" of {self.open_files[-1][0].name[:40]}" if len(self.open_files) > 1 else ""
        return f"line {self.line_number}{file}"

    def include(self, name: str) -> None:
        """Go on in a file that lies beside the main file, or else beside the current one."""
        path, data = self._includes.load(name, self.open_files[-1][0])
        self.open_files.append((path, self._lines(data)))


def _keyword_card(line: str, source: _Source) -> Card:
    """Return the card that a keyword line opens, and take the lines that continue it.

    Only a keyword that is read gets its parameters.
    """
    keyword, *settings = entries(line[1:])
    card = Card(spelled_out(keyword, KEYWORDS), source.place())
    if "=" in keyword and (word := keyword.split()[0].upper()) in PARAMETERS:
        raise Card(word, card.place).error("a comma is missing after the keyword")
    if known := PARAMETERS.get(card.keyword):
        while line.endswith(",") and _starts_with_parameter(source.peek(), known):
            line = source.take() or ""
            settings += entries(line)
        for setting in filter(None, settings):
            name, _, value = setting.partition("=")
            card.parameters[spelled_out(name, known)] = value.strip()
    return card


def _starts_with_parameter(line: str, known: tuple[str, ...]) -> bool:
    """Return whether a line continues a keyword line, since data may follow a stray comma too."""
    first = entries(line)[0]
    return not line.startswith("*") and ("=" in first or spelled_out(first, known) in known)
