"""The general law: the source and the flux of each equation, as any functions of the unknowns.

Equation i is  -div A_i = s_i  in the cells, and  A_i . n = s_i  on its natural boundary. A jet
(..., m, 1 + d) has the value and the gradient of each of the m unknowns. The residual of a test
function v of equation i is the integral of  s_i v - A_i . grad v,  and so of a *density*
(s_i, -A_i) times the jet of v.

Over time, a point has t as its last coordinate, and so a jet has the rate u_t as its last entry.
The term capacity u_t is then part of the source.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.functions import (
    COORDINATES,
    Function,
    derivative,
    evaluate,
    state_symbols,
)
from vpinn_lightning.expressions.one_sided_points import seen_from

NORMAL = sympy.symbols("n#x n#y n#z")
"""A source on the boundary may depend on the outward normal."""

Tangent = dict[tuple[int, int], Array]
"""For each equation i and unknown k that it depends on, the matrices (n, q, 1 + d, 1 + d) that take
the jet of k to what multiplies the jet of a test function of i in a(u, v)."""


def jet_symbols(count: int, dim: int) -> list[tuple[Any, ...]]:
    """Return the symbols of the value and the gradient of each of so many unknowns."""
    return [state_symbols(unknown)[: 1 + dim] for unknown in range(count)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Balance:
    """The equations on one material, or on one part of the boundary."""

    dim: int
    """The dimension of the mesh. Over time, its functions have one more coordinate."""

    sources: tuple[Function, ...]
    fluxes: tuple[tuple[Function, ...], ...] = ()
    """The d components of each equation's flux. The boundary has none."""

    @property
    def symbols(self) -> list[tuple[Any, ...]]:
        """The symbols of each unknown's jet."""
        return jet_symbols(len(self.sources), self.sources[0].dim)

    @cached_property
    def density(self) -> list[Any]:
        """The m (1 + d) trees of its density, equation by equation."""
        dim, trees = self.dim, []
        for source, flux in zip_longest(self.sources, self.fluxes):
            trees += [
                source.tree,
                *([-part.tree for part in flux] if flux else [sympy.S.Zero] * dim),
            ]
        return trees

    def is_given(self, tree: Any) -> bool:
        """Return whether a tree depends on no unknown."""
        return not tree.has(*(symbol for jet in self.symbols for symbol in jet))

    @cached_property
    def loads(self) -> list[Any]:
        """The part of each source that depends on no unknown."""
        terms = (sympy.Add.make_args(source.tree) for source in self.sources)
        return [sympy.Add(*filter(self.is_given, each)) for each in terms]

    @cached_property
    def tangent(self) -> dict[tuple[int, int, int, int], Any]:
        """The entries of the tangent that are not zero, by equation, unknown, row and column."""
        size, entries = 1 + self.dim, {}
        for place, tree in enumerate(self.density):
            equation, row = divmod(place, size)
            for unknown, jet in enumerate(self.symbols):
                for column, symbol in enumerate(jet):
                    if tree.has(symbol) and (slope := derivative(tree, symbol)) != 0:
                        entries[equation, unknown, row, column] = -slope
        return entries

    @cached_property
    def is_affine(self) -> bool:
        """Whether its tangent depends on no unknown."""
        return all(map(self.is_given, self.tangent.values()))


@dataclass(frozen=True, eq=False)
class SystemLaw:
    """The `balances` at points (n, q, d), of which row j has number `numbers[j]`."""

    balances: Sequence[Balance]
    numbers: Indices
    points: Array
    inside: Array | None = None
    """A point inside the cell of each row, from which tables take their limits."""

    normals: Array | None = None

    def density(self, jets: Array) -> Array:
        """Return the density (n, q, m, 1 + d) of the function that has these jets."""
        found = self.sample([balance.density for balance in self.balances], jets)
        return found.reshape(*found.shape[:2], len(self.balances[0].sources), -1)

    def loads(self) -> Array:
        """Return the parts (n, q, m) of the sources that depend on no unknown."""
        return self.sample([balance.loads for balance in self.balances])

    def tangent(self, jets: Array) -> Tangent:
        """Return the derivative of minus the density at these jets. An infinite slope gives 0."""
        keys = sorted({key for balance in self.balances for key in balance.tangent})
        trees = [[each.tangent.get(key, sympy.S.Zero) for key in keys] for each in self.balances]
        values = np.nan_to_num(self.sample(trees, jets), posinf=0, neginf=0)
        shape = (*values.shape[:2], 1 + self.balances[0].dim, jets.shape[-1])
        tangent = {}
        for place, (equation, unknown, row, column) in enumerate(keys):
            if (equation, unknown) not in tangent:
                tangent[equation, unknown] = np.zeros(shape)
            tangent[equation, unknown][..., row, column] = values[..., place]
        return tangent

    def linearized(self, jets: Array) -> tuple[Tangent, Array]:
        """Return the tangent at these jets, and the density that it leaves for a zero function."""
        tangent, density = self.tangent(jets), self.density(jets)
        return tangent, density + applied(tangent, jets, density.shape[-1])

    def sample(self, trees: Sequence[Sequence[Any]], jets: Array | None = None) -> Array:
        """Return the values (n, q, k) of k trees, of which there is a list for each balance."""
        values = np.empty((*self.points.shape[:2], len(trees[0])))
        present = np.unique(self.numbers)
        for number in present:
            rows = self.numbers == number if len(present) > 1 else slice(None)
            known: dict[Any, Array] = {}
            for unknown, symbols in enumerate(self.balances[0].symbols if jets is not None else ()):
                assert jets is not None
                known |= dict(
                    zip(symbols, np.moveaxis(jets[rows, :, unknown], -1, 0), strict=False)
                )
            if self.normals is not None:
                known |= dict(zip(NORMAL, np.moveaxis(self.normals[rows], -1, 0), strict=False))
            at = seen_from(self.points[rows], None if self.inside is None else self.inside[rows])
            values[rows] = evaluate(trees[number], at, parameters=known)
        return values


def applied(tangent: Tangent, jets: Array, size: int | None = None) -> Array:
    """Return a tangent times some jets, which multiplies the test functions' jets in a(u, v).

    Those have this `size`, or else the same as the jets. Over time they lack the rate.
    """
    total = np.zeros((*jets.shape[:3], size or jets.shape[-1]))
    for (equation, unknown), matrices in tangent.items():
        total[:, :, equation] += np.einsum("nqab,nqb->nqa", matrices, jets[:, :, unknown])
    return total


def given_parts(tree: Any) -> list[Any]:
    """Return the largest branches of a tree that depend on the point, and on nothing else."""
    if tree.free_symbols <= set(COORDINATES):
        return [] if tree.is_Number else [tree]
    return list(dict.fromkeys(part for branch in tree.args for part in given_parts(branch)))
