"""Functions on a mesh, as the forms and the estimators see them."""

from dataclasses import dataclass
from typing import Protocol

from vpinn_lightning.arrays import Array, Indices


@dataclass(frozen=True)
class Sample:
    """A function at points (n, q).

    The bounds integrate by parts as much of a function as is twice differentiable in each cell.
    The last two members belong to that part, and are filled in only on request.
    """

    value: Array
    gradient: Array
    smooth_gradient: Array | float = 0.0
    laplacian: Array | float = 0.0

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(
            self.value + other.value,
            self.gradient + other.gradient,
            self.smooth_gradient + other.smooth_gradient,
            self.laplacian + other.laplacian,
        )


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
