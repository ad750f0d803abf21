"""This module reads node sets and element sets, and finds what a name or a number refers to.

The kinds of name are NSET, ELSET and SURFACE, and each scope has its own of each kind. Names ignore
case. From the assembly, a name or a number in an instance is written as INSTANCE.NAME.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MAX_CELLS
from vpinn_lightning.mesh.formats.abaqus.cards import Card
from vpinn_lightning.mesh.formats.abaqus.model import NONE, DeckContents, Scope

MAX_SET_MEMBERS = 5 * MAX_CELLS
"""The sets' total size is limited, since one short GENERATE line can stand for any number."""

NOUNS = {"NSET": "node", "ELSET": "element"}
"""This says what each kind of set holds."""


class Sets:
    """This holds the members of every named set and surface of a model."""

    def __init__(
        self, model: DeckContents, instances: list[Scope], assembly: Scope, assembly_name: str
    ) -> None:
        self.model, self.assembly, self.assembly_name = model, assembly, assembly_name.upper()
        self.instances = {instance.name.upper(): instance for instance in instances}
        self.spellings: dict[str, str] = {}
        self._additions: dict[tuple[Scope, str], dict[str, list[Indices]]] = defaultdict(dict)
        self._member_count = 0

    def read(self, scope: Scope) -> None:
        """Add the node and element sets on a scope's cards. A repeated name adds to its set."""
        for card in scope.cards:
            if card.keyword in NOUNS:
                name = card.required(card.keyword)
                self.add(scope, card.keyword, name, self._listed(scope, card))
            elif card in scope.defined_numbers:
                kind = "NSET" if card.keyword == "NODE" else "ELSET"
                if name := card.parameters.get(kind, ""):
                    members = scope.numberings[kind].find(scope.defined_numbers[card])
                    self.add(scope, kind, name, self.counted(members))

    def add(self, scope: Scope, kind: str, name: str, members: Indices) -> None:
        """Add members to a named set, which is created if it is new."""
        self.spellings.setdefault(name.upper(), name)
        self._additions[scope, kind].setdefault(name.upper(), []).append(members)

    def counted(self, members: Indices) -> Indices:
        """Return the members, after counting them towards the limit."""
        self._count(len(members))
        return members

    def names(self, scope: Scope, kind: str) -> list[str]:
        """Return a scope's names of one kind, in upper case."""
        return list(self._additions[scope, kind])

    def has(self, scope: Scope, kind: str, key: str) -> bool:
        """Return whether a scope has a name, which is given in upper case."""
        return key in self._additions[scope, kind]

    def members(self, scope: Scope, kind: str, key: str) -> Indices:
        """Return the sorted members of a set, whose name is given in upper case."""
        return np.unique(np.concatenate(self._additions[scope, kind][key]))

    def locate(self, scope: Scope, kind: str, name: str, card: Card) -> tuple[Scope, str]:
        """Return the scope and the name in upper case of the set that a card refers to."""
        readings = list(self._readings(scope, name))
        for owner, key in readings:
            if self.has(owner, kind, key):
                return owner, key
        # Blanks count only between quotes, and some programs leave out the name of the instance.
        letters = [(owner, key.replace(" ", "")) for owner, key in readings]
        letters += [(owner, letters[0][1]) for owner in self._inner_scopes(scope)]
        alike = [
            (owner, key)
            for owner, wanted in letters
            for key in self.names(owner, kind)
            if key.replace(" ", "") == wanted
        ]
        if len(alike) != 1:
            what = f"{NOUNS[kind]} set" if kind in NOUNS else "surface"
            how_many = "more than one" if alike else "no"
            raise card.error(f"there is {how_many} {what} {name[:40]!r} before it")
        return alike[0]

    def resolve(self, scope: Scope, kind: str, words: list[str], card: Card) -> Indices:
        """Return the indices of the nodes or elements that a card lists by number or by set."""
        found = [NONE]
        numbers: dict[Scope, list[str]] = defaultdict(list)
        for word in words:
            owner, local = (scope, word) if word.isdigit() else [*self._readings(scope, word)][-1]
            if local.isdigit():
                numbers[owner].append(local)
            else:
                owner, key = self.locate(scope, kind, word, card)
                found.append(self.counted(self.members(owner, kind, key)))
        for owner, listed in numbers.items():
            indices = self._find(owner, kind, np.array(card.integers(listed)))
            if (indices < 0).any():
                raise card.error(
                    f"{_title(card)} holds {listed[indices.argmin()]}, but there is no such"
                    f" {NOUNS[kind]}"
                )
            found.append(self.counted(indices))
        return np.concatenate(found)

    def _count(self, count: int) -> None:
        """Count further members, and raise `InputError` past the limit."""
        self._member_count += count
        if self._member_count > MAX_SET_MEMBERS:
            raise InputError(
                f"its sets have over {MAX_SET_MEMBERS:,} members, the limit. Save it with fewer."
            )

    def _inner_scopes(self, scope: Scope) -> list[Scope]:
        """Return the instances if the scope is the assembly, and else nothing."""
        return list(self.instances.values()) if scope is self.assembly else []

    def _readings(self, scope: Scope, word: str) -> Iterator[tuple[Scope, str]]:
        """Yield each scope that a word may point into, with the rest of the word in upper case."""
        word = word.upper()
        yield scope, word
        if self.assembly_name and word.startswith(self.assembly_name + "."):
            word = word.removeprefix(self.assembly_name + ".")
            yield self.assembly, word
        for position, letter in enumerate(word):
            if letter == "." and word[:position] in self.instances:
                yield self.instances[word[:position]], word[position + 1 :]

    def _find(self, scope: Scope, kind: str, numbers: Indices) -> Indices:
        """Return the index of each numbered node or element, or -1 if there is none.

        Some programs leave out the name of the instance, so a number that the assembly lacks is
        taken from the only instance, if there is just one.
        """
        indices = scope.numberings[kind].find(numbers)
        if len(inner := self._inner_scopes(scope)) == 1:
            return np.where(indices < 0, inner[0].numberings[kind].find(numbers), indices)
        return indices

    def _listed(self, scope: Scope, card: Card) -> Indices:
        """Return the members that a *NSET or *ELSET card gives."""
        if instance_name := card.parameters.get("INSTANCE"):
            if instance_name.upper() not in self.instances:
                raise card.error(f"there is no instance {instance_name[:40]!r}")
            scope = self.instances[instance_name.upper()]
        if "GENERATE" in card.parameters:
            return self._generated(scope, card)
        words = [word for row in card.rows() for word in row if word]
        members = [self.resolve(scope, card.keyword, words, card)]
        if card.keyword == "NSET" and "ELSET" in card.parameters:
            elements = np.unique(self.resolve(scope, "ELSET", [card.required("ELSET")], card))
            for position, rows in self.model.by_block(elements):
                members.append(self.counted(np.unique(self.model.blocks[position].nodes[rows])))
        return np.concatenate(members)

    def _generated(self, scope: Scope, card: Card) -> Indices:
        """Return the members in a card's ranges, and note any number there that is not defined."""
        ranges = [NONE]
        for row in filter(any, card.rows()):
            if len(row) not in (2, 3):
                raise card.error("GENERATE takes a first number, a last number and a step")
            first, last, step = [*card.integers(row), 1][:3]
            step = step or 1
            if not (count := len(range(first, last + np.sign(step), step))):
                raise card.error(f"steps of {step} do not lead from {first} to {last}")
            self._count(count)
            ranges.append(first + step * np.arange(count))
        numbers = np.concatenate(ranges)
        indices = self._find(scope, card.keyword, numbers)
        if (indices < 0).any():
            self.model.notes.append(
                f"left out numbers of no {NOUNS[card.keyword]} from {_title(card)}, the first"
                f" being {numbers[indices.argmin()]}."
            )
        return indices[indices >= 0]


def _title(card: Card) -> str:
    """Return what a card of a set or a surface defines, as text for a message."""
    if card.keyword == "SURFACE":
        return f"the surface {card.required('NAME')[:40]!r}"
    return f"the set {card.required(card.keyword)[:40]!r}"
