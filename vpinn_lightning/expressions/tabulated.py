"""Functions of one argument that a table gives, such as a conductivity k(u).

Each is linear between its knots, and keeps its end values beyond them.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.names import FieldConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.functions import new_primitive
from vpinn_lightning.expressions.interval_arithmetic import Interval
from vpinn_lightning.io.csv_tables import read_pairs


@dataclass(frozen=True, eq=False)
class Tabulated:
    """The function that has these `values` at some increasing `knots`."""

    name: str
    knots: Array
    values: Array

    @classmethod
    def of_text(cls, text: str, name: str, entry: FieldConfig) -> "Tabulated":
        """Return the function in the text of an entry's CSV file, whose rows may have any order."""
        path = Path(str(entry.file))
        columns = read_pairs(text, path, name, entry.column)
        pairs, firsts = np.unique(columns.numbers, axis=0, return_index=True)
        if len(clashes := np.flatnonzero(np.diff(pairs[:, 0]) == 0)):
            earlier, later = sorted(columns.lines[firsts[clashes[0] : clashes[0] + 2]])
            raise InputError(
                f"{path}, lines {earlier} and {later}: the argument {pairs[clashes[0], 0]:.6g} is "
                "given twice, with different values. Keep one."
            )
        if len(pairs) < 2:
            raise InputError(f"{path} has one row only. Add more, or make {name} a parameter.")
        return cls(name, *pairs.T.copy())

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Leave out the primitives, which are classes that cannot be pickled."""
        return Tabulated, (self.name, self.knots, self.values)

    def digest(self) -> str:
        """Return a hash of its contents."""
        return hashlib.sha256(self.knots.tobytes() + self.values.tobytes()).hexdigest()

    @cached_property
    def slopes(self) -> Array:
        """The slope on each piece, with the two level ones beyond the ends."""
        return np.r_[0, np.diff(self.values) / np.diff(self.knots), 0]

    def pieces(self, t: Array) -> Indices:
        """Return the piece that holds each argument. A knot belongs to the one that it begins."""
        return np.searchsorted(self.knots, t, side="right")

    def __call__(self, t: Array) -> Array:
        return np.interp(t, self.knots, self.values)

    def range(self, t: Interval) -> Interval:
        """Enclose its values on some intervals."""
        inner = _extremes(self.values, self.pieces(t.low), self.pieces(t.high))
        ends = [*map(self, t)]
        return Interval(np.min([inner.low, *ends], axis=0), np.max([inner.high, *ends], axis=0))

    def slope_range(self, t: Interval) -> Interval:
        """Enclose its slope on some intervals."""
        return _extremes(self.slopes, self.pieces(t.low), self.pieces(t.high) + 1)

    @cached_property
    def primitive(self) -> Any:
        """The SymPy function that stands for it in a tree."""
        return self._new_primitive(self, lambda t: [self.slope_primitive(t)], is_slope=False)

    @cached_property
    def slope_primitive(self) -> Any:
        """The one that stands for its derivative, which jumps at the knots."""
        return self._new_primitive(
            lambda t: self.slopes[self.pieces(t)], lambda t: [0], is_slope=True
        )

    def _new_primitive(self, values: Any, derivatives: Any, *, is_slope: bool) -> Any:
        name = f"_{'slope' if is_slope else 'table'}_{self.digest()[:16]}"
        primitive = new_primitive(name, values, derivatives, (_call, self, is_slope))
        primitive.tabulated, primitive.is_slope = self, is_slope
        primitive.rule = staticmethod(self.slope_range if is_slope else self.range)
        return primitive


def _call(function: Tabulated, is_slope: bool, argument: Any) -> Any:
    return (function.slope_primitive if is_slope else function.primitive)(argument)


def _extremes(numbers: Array, starts: Indices, stops: Indices) -> Interval:
    """Return the least and the greatest of each slice of some numbers, or infinities for none."""
    ends = np.stack(np.broadcast_arrays(starts, stops), axis=-1)
    padded, is_empty = np.append(numbers, 0), ends[..., 0] >= ends[..., 1]
    if not ends.size:
        return Interval(np.zeros(is_empty.shape), np.zeros(is_empty.shape))
    low, high = (
        extreme.reduceat(padded, ends.ravel())[::2].reshape(is_empty.shape)
        for extreme in (np.minimum, np.maximum)
    )
    return Interval(np.where(is_empty, np.inf, low), np.where(is_empty, -np.inf, high))


def tabulated_in(tree: Any) -> list[Any]:
    """Return the nodes of a tree that call a tabulated function."""
    nodes = (node for node in tree.atoms(sympy.Function) if hasattr(node, "tabulated"))
    return sorted((node for node in nodes if not node.is_slope), key=str)
