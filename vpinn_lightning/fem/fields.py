"""Functions on a mesh, as the forms and the estimators see them."""

from dataclasses import dataclass
from operator import add
from typing import Protocol

from vpinn_lightning.arrays import Array, Indices


@dataclass(frozen=True)
class Sample:
    """A function at points (n, q). A member that is the number 0 is absent."""

    value: Array
    gradient: Array
    singular_gradient: Array | float = 0.0
    """Of the part that is harmonic and singular at corners, which no polynomial can follow."""
    smooth_gradient: Array | float = 0.0
    """Of the part that is twice differentiable in each cell, which includes the harmonic one."""
    laplacian: Array | float = 0.0
    """Of that part. It and `smooth_gradient` are given only if `curvature` is asked for."""

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(*map(add, vars(self).values(), vars(other).values()))


class Field(Protocol):
    def __call__(self, points: Array, cells: Indices, *, curvature: bool = False) -> Sample:
        """At points (n, q, d) in cells (n,). On a facet, it is the limit from within the cell."""


@dataclass(frozen=True)
class Sum:
    parts: tuple[Field, ...]

    def __call__(self, points: Array, cells: Indices, *, curvature: bool = False) -> Sample:
        first, *rest = (part(points, cells, curvature=curvature) for part in self.parts)
        return sum(rest, first)


@dataclass(frozen=True)
class OnFinerMesh:
    field: Field
    parents: Indices

    def __call__(self, points: Array, cells: Indices, *, curvature: bool = False) -> Sample:
        return self.field(points, self.parents[cells], curvature=curvature)
