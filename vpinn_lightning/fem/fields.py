"""Functions on a mesh, as the forms and the estimators see them."""

from dataclasses import dataclass, replace
from operator import add, sub
from typing import Protocol, runtime_checkable

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.problem.laws.linear import Curvature, Jet


@dataclass(frozen=True)
class Sample(Jet):
    """A function at points (n, q), with what is known of its parts. The number 0 means absent."""

    singular_gradient: Array | float = 0.0
    """The gradient of the part that is harmonic and singular at corners."""
    smooth_gradient: Array | float = 0.0
    """The gradient of the part that is twice differentiable in each cell, the harmonic included."""
    laplacian: Array | float = 0.0
    """That part's Laplacian. Both are given only if `curvature` is asked for."""
    hessian: Array | float = 0.0
    """That part's second derivatives (n, q, d, d), if the curvature `hessian` is asked for."""
    singular_hessian: Array | float = 0.0
    """Those of the singular part. They come with its gradient if mu is a tensor."""

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(*map(add, vars(self).values(), vars(other).values()))

    def __sub__(self, other: "Sample") -> "Sample":
        return Sample(*map(sub, vars(self).values(), vars(other).values()))

    def as_smooth(
        self, *, laplacian: Array | float = 0.0, hessian: Array | float = 0.0
    ) -> "Sample":
        """Return it with all of it as the smooth part, given its Laplacian or else its Hessian."""
        if not np.isscalar(hessian):
            laplacian = np.einsum("...ii->...", hessian)
        return replace(self, smooth_gradient=self.gradient, laplacian=laplacian, hessian=hessian)

    @property
    def has_singular_part(self) -> bool:
        """Whether the function includes singular functions."""
        return not np.isscalar(self.singular_gradient)

    @property
    def has_smooth_part(self) -> bool:
        """Whether a part of the function came with its Laplacian."""
        return not np.isscalar(self.laplacian)


class Field(Protocol):
    """A function that can be sampled in given cells of a mesh.

    One whose samples have a smooth part also has `heads`, which is a number for each cell. That
    part is one smooth function on all the cells that have the same number.
    """

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        """Sample it at points (n, q, d) in cells (n,). On a facet, take the limit from the cell."""


@dataclass(frozen=True)
class Sum:
    """The sum of several fields on one mesh."""

    parts: tuple[Field, ...]

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        first, *rest = (part(points, cells, curvature=curvature) for part in self.parts)
        return sum(rest, first)


@dataclass(frozen=True)
class OnFinerMesh:
    """A field as seen from a refined mesh, whose cells have these `parents`."""

    field: Field
    parents: Indices

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        return self.field(points, self.parents[cells], curvature=curvature)


class Remembered:
    """A field that is sampled only once on each block, as a network is dear to evaluate."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self._samples: dict[int, tuple[Array, Curvature, Sample]] = {}

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        known = self._samples.get(id(points))  # the points are kept, so that their id stays theirs
        if known is None or (curvature and curvature != known[1]):
            known = points, curvature, self.field(points, cells, curvature=curvature)
            self._samples[id(points)] = known
        return known[2]


@runtime_checkable
class SmoothByHead(Protocol):
    """A field whose smooth part can kink only between cells that have different `heads`."""

    heads: Indices


def smooth_pieces(field: Field, cells: Indices) -> list[Indices]:
    """Return the `heads` that each part of a field has on some cells, if it has any."""
    if isinstance(field, Sum):
        return [heads for part in field.parts for heads in smooth_pieces(part, cells)]
    if isinstance(field, OnFinerMesh):
        return smooth_pieces(field.field, field.parents[cells])
    if isinstance(field, Remembered):
        return smooth_pieces(field.field, cells)
    return [field.heads[cells]] if isinstance(field, SmoothByHead) else []


def sample_on(field: Field, block: Block, *, curvature: Curvature = False) -> Sample:
    """Return a field as the law on a block sees it. On a joint its value is its jump."""
    u = field(block.points, block.cells, curvature=curvature)
    if block.across is None:
        return u
    return replace(u, value=u.value - field(block.beyond, block.across).value)
