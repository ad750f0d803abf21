"""Checks the counts and node numbers of a Gmsh file, which meshio takes on trust.

It allocates by the largest node number, skips whatever lies past a count that is too small, and
reads node 0 as the last one. After this audit it can safely run in our own process.
"""

from collections.abc import Iterator

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.gmsh import gmsh_to_meshio_type

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.formats.isolation import damaged

MAX_NODE_NUMBER = 50_000_000


class Numbers:
    """The numbers of one section in turn, from text or from binary."""

    def __init__(self, body: bytes, binary: bool, width: int) -> None:
        self.binary, self.width, self.at = binary, width, 0
        self.values = np.frombuffer(body, np.uint8) if binary else np.fromstring(body, sep=" ")

    def take(self, count: int, kind: str) -> Array:
        end = self.at + count * (np.dtype(kind).itemsize if self.binary else 1)
        if not self.at <= end <= len(self.values):
            raise damaged("a section declares more than it holds")
        values, self.at = self.values[self.at : end], end
        return values.view(kind) if self.binary else values

    def reals(self, count: int) -> Array:
        return self.take(count, "f8")

    def integers(self, count: int) -> Indices:
        return self.take(count, "i4")

    def sizes(self, count: int) -> Indices:
        return self.take(count, f"u{self.width}")

    def count(self) -> int:
        return int(self.sizes(1)[0])

    def finish(self) -> None:
        rest = self.values[self.at :]
        if rest.tobytes().strip() if self.binary else len(rest):
            raise damaged("a section holds more than it declares")


def audit(nodes: bytes, elements: bytes, version: str, binary: bool, width: int) -> None:
    if version == "2.2":
        numbers, rows = _nodes_22(nodes, binary), _elements_22(elements, binary)
    else:
        numbers = _nodes_41(Numbers(nodes, binary, width))
        rows = _elements_41(Numbers(elements, binary, width))
    if not ((numbers >= 1) & (numbers <= MAX_NODE_NUMBER)).all():
        raise InputError(
            f"its node numbers are not all within the limits of 1 and {MAX_NODE_NUMBER:,}."
            " Renumber them (in Gmsh, with RenumberMeshNodes)."
        )
    if len(np.unique(numbers)) < len(numbers):
        raise damaged("two nodes have the same number")
    used = np.concatenate([numbers[:0], *rows], axis=None)
    if not (known := np.isin(used, numbers)).all():
        raise damaged(f"an element refers to node {used[known.argmin()]:.0f}, which does not exist")


def _node_count(element_type: float) -> int:
    if element_type not in gmsh_to_meshio_type:
        raise damaged(f"element type {element_type:g} is not known")
    return int(num_nodes_per_cell[gmsh_to_meshio_type[element_type]])


def _counted(body: bytes, binary: bool) -> tuple[int, Numbers]:
    """A version 2 section starts with its count, always as text."""
    line, _, rest = body.partition(b"\n")
    return int(line), Numbers(rest, binary, 8)


def _nodes_22(body: bytes, binary: bool) -> Indices:
    count, numbers = _counted(body, binary)
    tags = numbers.integers(7 * count)[::7] if binary else numbers.reals(4 * count)[::4]
    numbers.finish()
    return tags


def _elements_22(body: bytes, binary: bool) -> Iterator[Indices]:
    left, numbers = _counted(body, binary)
    while left > 0:
        if binary:
            kind, count, tags = map(int, numbers.integers(3))
            tags += 1  # the element's own number
        else:
            count, (_, kind, tags) = 1, map(int, numbers.integers(3))
        columns = tags + _node_count(kind)
        yield numbers.integers(count * columns).reshape(count, columns)[:, tags:]
        left -= count
    numbers.finish()


def _nodes_41(numbers: Numbers) -> Indices:
    blocks, total = map(int, numbers.sizes(4)[:2])
    tags = [numbers.sizes(0)]
    for _ in range(blocks):
        if numbers.integers(3)[2]:
            raise InputError("its nodes are parametric. Save it without Mesh.SaveParametric.")
        tags.append(numbers.sizes(numbers.count()))
        numbers.reals(3 * len(tags[-1]))
    numbers.finish()
    if sum(map(len, tags)) != total:
        raise damaged(f"it declares {total:,} nodes but holds {sum(map(len, tags)):,}")
    return np.concatenate(tags)


def _elements_41(numbers: Numbers) -> Iterator[Indices]:
    blocks, total = map(int, numbers.sizes(4)[:2])
    held = 0
    for _ in range(blocks):
        columns = 1 + _node_count(numbers.integers(3)[2])
        count = numbers.count()
        yield numbers.sizes(count * columns).reshape(count, columns)[:, 1:]
        held += count
    numbers.finish()
    if held != total:
        raise damaged(f"it declares {total:,} elements but holds {held:,}")
