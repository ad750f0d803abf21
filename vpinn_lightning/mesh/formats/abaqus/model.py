"""This module gathers the nodes and elements of an input file.

Their numbers in the file are local to a scope, which is an instance or the assembly. Their indices
count through the whole model from 0.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.formats.abaqus.cards import Card
from vpinn_lightning.mesh.formats.abaqus.coordinates import (
    GLOBAL_FRAME,
    Frame,
    nodal_frame,
    to_cartesian,
)
from vpinn_lightning.mesh.formats.abaqus.elements import ElementType, element_type
from vpinn_lightning.mesh.formats.refusals import damaged, unsupported

NONE = np.empty(0, dtype=np.int64)
"""This array of no indices lets an empty list of arrays be concatenated."""
ENTRIES_PER_LINE = 16
LARGER_SHAPES = {"triangle": (4,), "tetra": (6, 8)}
"""These are the numbers of corners of the shapes that could be mistaken for another."""
SURPLUS = "some elements list more nodes than their type has. As in CalculiX, those are ignored."


class Numbering:
    """This maps the numbers (n,) of a scope's nodes or elements to n indices from `first` on."""

    def __init__(self, numbers: Indices, first: int) -> None:
        order = np.argsort(numbers, kind="stable")
        is_last = np.diff(numbers[order], append=np.iinfo(np.int64).max // 2) != 0
        self.numbers, self.indices = numbers[order][is_last], first + order[is_last]
        self.repeated = numbers[order][~is_last]

    def find(self, numbers: Indices) -> Indices:
        """Return the index of the last definition of each number, or -1 if it has none."""
        if not len(self.numbers):
            return np.full(numbers.shape, -1)
        positions = np.searchsorted(self.numbers, numbers).clip(max=len(self.numbers) - 1)
        return np.where(self.numbers[positions] == numbers, self.indices[positions], -1)


@dataclass(eq=False)
class Scope:
    """An instance or the assembly has its own numbers and names. The assembly's name is empty."""

    name: str
    cards: list[Card]
    numberings: dict[str, Numbering]
    """This holds the numbering of the nodes under NSET, and that of the elements under ELSET."""
    defined_numbers: dict[Card, Indices]
    """This holds the numbers that each *NODE and *ELEMENT card defines."""


class ElementBlock(NamedTuple):
    """A block holds the n elements of one *ELEMENT card."""

    type: ElementType
    nodes: Indices
    """Each row holds the node indices of one element, so the shape is (n, node_count)."""
    first: int
    """This is the index of the block's first element."""


@dataclass
class DeckContents:
    """This holds the nodes and the elements of all the scopes."""

    written_by_meshio: bool
    notes: list[str]
    coordinates: list[Array] = field(default_factory=list)
    blocks: list[ElementBlock] = field(default_factory=list)
    node_count: int = 0
    element_count: int = 0

    def add_scope(self, name: str, cards: list[Card], placement: Frame = GLOBAL_FRAME) -> Scope:
        """Add the nodes and elements on a scope's cards, and return the scope."""
        defined_numbers: dict[Card, Indices] = {}
        nodes = self._add_nodes(cards, placement, defined_numbers)
        elements = self._add_elements(cards, nodes, defined_numbers)
        return Scope(name, cards, {"NSET": nodes, "ELSET": elements}, defined_numbers)

    @cached_property
    def dim(self) -> int:
        """Return the highest dimension of any element. All the scopes must have been added."""
        return max(block.type.shape.dim for block in self.blocks)

    @cached_property
    def _firsts(self) -> Indices:
        """Return the index of the first element of each block."""
        return np.array([block.first for block in self.blocks])

    def by_block(self, elements: Indices) -> Iterator[tuple[int, Indices]]:
        """Yield the position of each block that has some of the sorted elements, and their rows."""
        owners = np.searchsorted(self._firsts, elements, side="right") - 1
        positions, starts = np.unique(owners, return_index=True)
        for position, share in zip(positions, np.split(elements, starts[1:]), strict=False):
            yield int(position), share - self._firsts[position]

    def _add_nodes(
        self, cards: list[Card], placement: Frame, defined_numbers: dict[Card, Indices]
    ) -> Numbering:
        """Add a scope's nodes, record each card's numbers, and return the numbering."""
        numbers, frame = [NONE], GLOBAL_FRAME
        for card in cards:
            if card.keyword == "SYSTEM":
                frame = nodal_frame(card)
            elif card.keyword == "NODE":
                defined_numbers[card], points = _node_data(card)
                numbers.append(defined_numbers[card])
                self.coordinates.append(placement.to_global(frame.to_global(points)))
        numbering = Numbering(np.concatenate(numbers), self.node_count)
        self.node_count += sum(map(len, numbers))
        if len(numbering.repeated):
            self.notes.append(
                f"it defines node {numbering.repeated[0]} more than once. As in Abaqus, the last"
                " definition of a node holds."
            )
        return numbering

    def _add_elements(
        self, cards: list[Card], nodes: Numbering, defined_numbers: dict[Card, Indices]
    ) -> Numbering:
        """Add a scope's elements, record each card's numbers, and return the numbering."""
        numbers, first = [NONE], self.element_count
        for card in cards:
            if card.keyword != "ELEMENT":
                continue
            kind = element_type(card.required("TYPE"), written_by_meshio=self.written_by_meshio)
            table = _element_data(card, kind, self.notes)
            indices = nodes.find(table[:, 1:])
            if (indices < 0).any():
                row, column = np.argwhere(indices < 0)[0]
                raise card.error(
                    f"element {table[row, 0]} refers to node {table[row, column + 1]}, which does"
                    " not exist"
                )
            defined_numbers[card] = table[:, 0]
            numbers.append(table[:, 0])
            if len(table):
                self.blocks.append(ElementBlock(kind, indices, self.element_count))
                self.element_count += len(table)
        numbering = Numbering(np.concatenate(numbers), first)
        if len(numbering.repeated):
            raise damaged(
                f"it defines element {numbering.repeated[0]} twice, but numbers must differ within"
                " a part or a flat input file"
            )
        return numbering


def _node_data(card: Card) -> tuple[Indices, Array]:
    """Return the numbers (n,) and the Cartesian coordinates (n, 3) on a *NODE card."""
    numbers, coordinates = [], []
    for row in filter(any, card.rows()):
        numbers += card.integers(row[:1])
        coordinates += card.reals(row[1:], 3)  # the components of a normal may follow
    return np.array(numbers, dtype=np.int64), to_cartesian(card, np.reshape(coordinates, (-1, 3)))


def _element_data(card: Card, kind: ElementType, notes: list[str]) -> Indices:
    """Return a row for each element on a card: its number, and then those of its nodes.

    An element may go on over several lines, but it ends where a line does.
    """
    if any(re.search(r"[^\d\s,.].*\.\d", line[:200]) for line in card.lines if "." in line):
        raise unsupported(
            "an element on the nodes of an instance", "Move the element into a part, or remove it."
        )
    width = 1 + kind.node_count
    table: list[int] = []
    record: list[int] = []
    for row in card.rows():
        # A short line is no start of an element with a surplus, but an element that lacks a node.
        may_have_surplus = len(record) % ENTRIES_PER_LINE == 0 and kind.name not in ("C3D5", "C3D6")
        record += card.integers(filter(None, row))
        # Nor are the corners of a larger shape a surplus, since a part of it would be lost.
        is_larger = len(set(record[1:]) - {0}) in LARGER_SHAPES.get(kind.shape_name, ())
        may_have_surplus &= not is_larger
        if len(record) > width and not may_have_surplus:
            break
        if len(record) > width and SURPLUS not in notes:
            notes.append(SURPLUS)
        if len(record) >= width:
            table += record[:width]
            record = []
    if len(record) > width and not table and kind.name in ("C3D5", "C3D6"):
        raise unsupported(
            f"a higher-order {kind.shape_name} under the name {kind.name}, as Gmsh writes it",
            "Mesh it with `-order 1`.",
        )
    if record:
        raise card.error(
            f"element {record[0]} does not have the {kind.node_count} nodes of a {kind.name}"
        )
    return np.array(table, dtype=np.int64).reshape(-1, width)
