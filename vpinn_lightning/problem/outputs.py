"""The numbers that a user wants of a solution. Each is affine in it, unless its `of` is not."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.mesh.topology import GroupName


def _nothing() -> Indices:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False, kw_only=True)
class Output:
    """What all outputs have: a name, and the cells or the facets that they are taken over."""

    name: str
    tolerance: float | None = None
    """The half-width that its interval is wanted to have at most."""
    cells: Indices = field(default_factory=_nothing)
    facets: Indices = field(default_factory=_nothing)
    misplaced: float = 0.0
    """The measure by which those may differ from what a curved `where` describes."""
    side: GroupName | None = None
    """The group of cells whose face of a contact or an electrode it is taken on, if only one."""

    of: str | None = None
    """The unknown, or the expression in the unknowns, that it is of. One equation needs none."""

    time: float | tuple[float, float] | None = None
    """The instant that it is taken at, or the span that it is integrated over. None is the end."""

    def refined(self, refinement: Refinement) -> Self:
        """Return the same output on a finer mesh."""
        return replace(
            self,
            cells=np.flatnonzero(np.isin(refinement.parent_cells, self.cells)),
            facets=np.flatnonzero(np.isin(refinement.parent_facets, self.facets)),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundaryFlux(Output):
    """The integral of mu du/dn over facets of the boundary."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Integral(Output):
    """The integral of `weight` times u. For a mean, that weight is one over the measure."""

    weight: Function
    is_mean: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class PointValue(Output):
    """The value of u at a point of the closed domain."""

    point: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Compliance(Output):
    """The work that the forces and the tractions on an elastic body do on its displacement."""
