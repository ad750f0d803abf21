"""This module checks the counts and node numbers of a Gmsh file, which meshio takes on trust.

It allocates by the largest node number, skips whatever lies past a count that is too small, and
reads node 0 as the last one. After this audit it can safely run in our own process.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.gmsh import gmsh_to_meshio_type

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.formats.refusals import damaged, unsupported

MAX_NODE_NUMBER = 50_000_000
"""Node numbers are limited because meshio allocates an array as long as the largest."""


class Numbers:
    """This reads the numbers of one section in turn, from text or from binary.

    `width` is the number of bytes in a binary size_t. From text, every number comes as a float.
    """

    def __init__(self, body: bytes, binary: bool, width: int) -> None:
        self.binary, self.width, self.offset = binary, width, 0
        self.values = np.frombuffer(body, np.uint8) if binary else np.fromstring(body, sep=" ")

    def take(self, count: int, dtype: str) -> Array:
        """Return the next `count` numbers, which in binary are of the NumPy type `dtype`."""
        end = self.offset + count * (np.dtype(dtype).itemsize if self.binary else 1)
        if not self.offset <= end <= len(self.values):
            raise damaged("a section declares more than it holds")
        values, self.offset = self.values[self.offset : end], end
        return values.view(dtype) if self.binary else values

    def reals(self, count: int) -> Array:
        """Return the next `count` numbers of type double."""
        return self.take(count, "f8")

    def integers(self, count: int) -> Indices:
        """Return the next `count` numbers of type int."""
        return self.take(count, "i4")

    def sizes(self, count: int) -> Indices:
        """Return the next `count` numbers of type size_t."""
        return self.take(count, f"u{self.width}")

    def count(self) -> int:
        """Return the next number, of type size_t, as an integer."""
        return int(self.sizes(1)[0])

    def finish(self) -> None:
        """Raise `InputError` if anything but white space is left in the section."""
        rest = self.values[self.offset :]
        if rest.tobytes().strip() if self.binary else len(rest):
            raise damaged("a section holds more than it declares")


class GmshNumbers(NamedTuple):
    """These are the file's own numbers of its nodes and of its elements, in the file's order."""

    nodes: Indices
    elements: Indices


def audit(nodes: bytes, elements: bytes, version: str, binary: bool, width: int) -> GmshNumbers:
    """Return the numbers in the bodies of $Nodes and $Elements, or raise `InputError`.

    The counts must match the data, the node numbers must be distinct and within their limits, and
    the elements must refer only to those. `version` is "2.2" or "4.1", and `binary` and `width` are
    as in `Numbers`.
    """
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
    runs = list(rows)
    used = np.concatenate([numbers[:0], *(vertices for _, vertices in runs)], axis=None)
    if not (known := np.isin(used, numbers)).all():
        raise damaged(f"an element refers to node {used[known.argmin()]:.0f}, which does not exist")
    all_tags = np.concatenate([numbers[:0], *(tags for tags, _ in runs)], axis=None)
    return GmshNumbers(numbers.astype(np.int64), all_tags.astype(np.int64))


def _node_count(element_type: float) -> int:
    """Return the number of nodes in an element of this Gmsh type."""
    if element_type not in gmsh_to_meshio_type:
        raise unsupported(f"the Gmsh element type {element_type:g}", "Mesh it with `-order 1`.")
    return int(num_nodes_per_cell[gmsh_to_meshio_type[element_type]])


def _counted(body: bytes, binary: bool) -> tuple[int, Numbers]:
    """Return the count, always in text, that starts a version 2 section, and the rest."""
    line, _, rest = body.partition(b"\n")
    return int(line), Numbers(rest, binary, 8)


def _nodes_22(body: bytes, binary: bool) -> Indices:
    """Return the node numbers in a $Nodes section of version 2.2."""
    count, numbers = _counted(body, binary)
    # A node is its number and three coordinates, which in binary fill 1 + 3 * 2 words of 4 bytes.
    tags = numbers.integers(7 * count)[::7] if binary else numbers.reals(4 * count)[::4]
    numbers.finish()
    return tags


def _elements_22(body: bytes, binary: bool) -> Iterator[tuple[Indices, Indices]]:
    """Yield the numbers (m,) and the nodes (m, k) of each run of elements, in version 2.2."""
    remaining, numbers = _counted(body, binary)
    while remaining > 0:
        if binary:
            kind, count, tags = map(int, numbers.integers(3))
            tags += 1  # the element's own number
        else:
            count, (number, kind, tags) = 1, map(int, numbers.integers(3))
        columns = tags + _node_count(kind)
        rows = numbers.integers(count * columns).reshape(count, columns)
        yield rows[:, 0] if binary else np.array([number]), rows[:, tags:]
        remaining -= count
    numbers.finish()


def _nodes_41(numbers: Numbers) -> Indices:
    """Return the node numbers in a $Nodes section of version 4.1."""
    blocks, total = map(int, numbers.sizes(4)[:2])
    tags = [numbers.sizes(0)]
    for _ in range(blocks):
        if numbers.integers(3)[2]:
            raise unsupported(
                "the parametric form of nodes", "Save it without Mesh.SaveParametric."
            )
        tags.append(numbers.sizes(numbers.count()))
        numbers.reals(3 * len(tags[-1]))
    numbers.finish()
    if sum(map(len, tags)) != total:
        raise damaged(f"it declares {total:,} nodes but holds {sum(map(len, tags)):,}")
    return np.concatenate(tags)


def _elements_41(numbers: Numbers) -> Iterator[tuple[Indices, Indices]]:
    """Yield the numbers (m,) and the nodes (m, k) of each block of elements, in version 4.1."""
    blocks, total = map(int, numbers.sizes(4)[:2])
    held = 0
    for _ in range(blocks):
        columns = 1 + _node_count(numbers.integers(3)[2])
        count = numbers.count()
        rows = numbers.sizes(count * columns).reshape(count, columns)
        yield rows[:, 0], rows[:, 1:]
        held += count
    numbers.finish()
    if held != total:
        raise damaged(f"it declares {total:,} elements but holds {held:,}")
