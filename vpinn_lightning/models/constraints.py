"""What a solution must match: its Dirichlet data, and itself across interfaces and seams.

The network has a head for each connected piece of a material. Heads are numbered by increasing
diffusion, and the Dirichlet data functions follow them in the same numbering. On any vertex, edge
or face, the highest number present is the *target* that the others must meet. So data beat heads,
and a jump is closed on the side where that costs less energy. On a seam, the target is the highest
on any of the face's images, and is taken there.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.names import NO_NAMES, Names
from vpinn_lightning.expressions.piecewise import piecewise
from vpinn_lightning.fem.constrained import nodal_data
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.mesh.seams import face_orbits
from vpinn_lightning.mesh.topology import Mesh, local_entities, unique_rows
from vpinn_lightning.policies import MODEL
from vpinn_lightning.problem.materials import DirichletCondition
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.junctions import slit_tips


class Targets(NamedTuple):
    """What each cell has to meet on its faces of one size. All three are by cell and local face."""

    numbers: Indices
    shifts: Array
    """The translation to the image where the target is taken, which is zero off the seams."""
    holders: Indices
    """A cell that holds that image, and has the target's head if it is one."""


@dataclass(frozen=True, eq=False)
class Constraints:
    """The heads and the Dirichlet data on a mesh, which is all that a solution stores of it."""

    mesh: Mesh
    heads: Indices
    """The head of each cell."""
    data: tuple[Function, ...]
    facet_data: Indices
    """The place of each facet's function in `data`, which is -1 if it has none."""
    jump_vertices: Indices
    names: Names = NO_NAMES
    """The parameters that the data, a distance function and a lift may use."""

    @classmethod
    def of(cls, problem: Problem, heads: Indices | None = None) -> Self:
        """Return a problem's constraints. By default each piece of a material has a head."""
        functions = [
            condition.value if isinstance(condition, DirichletCondition) else None
            for condition in problem.conditions
        ]
        data = tuple(dict.fromkeys(function for function in functions if function is not None))
        numbers = np.array(
            [-1 if function is None else data.index(function) for function in functions] + [-1]
        )
        heads = number_heads(problem) if heads is None else heads
        facet_data, names = numbers[problem.facet_conditions], problem.names.without_fields()
        names = replace(names, functions=problem.names.functions)
        return cls(problem.mesh, heads, data, facet_data, problem.jump_vertices, names)

    @classmethod
    def none(cls, mesh: Mesh) -> Self:
        """Return the constraints of a single head with no Dirichlet data."""
        heads = np.zeros(len(mesh), dtype=np.int64)
        return cls(mesh, heads, (), np.full(len(mesh.facets), -1), heads[:0])

    def with_one_head(self) -> Self:
        """Return the Dirichlet constraints alone, for a function that is continuous already."""
        return replace(self, heads=np.zeros_like(self.heads))

    @cached_property
    def head_count(self) -> int:
        """The number of heads."""
        return int(self.heads.max()) + 1

    @cached_property
    def dirichlet_facets(self) -> Indices:
        """The facets that have Dirichlet data."""
        return np.flatnonzero(self.facet_data >= 0)

    def targets(self, size: int) -> Targets:
        """Return the target on each cell's faces with `size` vertices."""
        mesh = self.mesh
        entities, numbers = mesh.entities(size)
        offered = np.broadcast_to(self.heads[:, None], numbers.shape).copy()
        facet_targets = np.where(self.facet_data >= 0, self.head_count + self.facet_data, -1)
        for place, entity in enumerate(local_entities(mesh.dim, size)):
            around = np.delete(mesh.cell_facets, entity, axis=1)
            offered[:, place] = np.maximum(offered[:, place], facet_targets[around].max(axis=1))
        best = _highest(numbers.ravel(), offered.ravel())
        highest, holders = offered.ravel()[best], best // numbers.shape[1]
        orbit = face_orbits(mesh, size)
        sources = np.where(
            highest < self.head_count, _highest(orbit, highest)[orbit], np.arange(len(orbit))
        )
        corners = mesh.points[entities].min(axis=1)
        return Targets(
            highest[sources][numbers],
            (corners[sources] - corners)[numbers],
            holders[sources][numbers],
        )

    def holders(self, space: LagrangeSpace) -> Indices:
        """Return a cell that has the highest head at each node of a space."""
        heads = self.heads.repeat(space.dofs.shape[1])
        return _highest(space.dofs.ravel(), heads) // space.dofs.shape[1]

    def owners(self, space: LagrangeSpace) -> Indices:
        """Return the highest head at each node of a space."""
        return self.heads[self.holders(space)]

    def sources(self, space: LagrangeSpace) -> Indices:
        """Return the node whose value each node has to take: itself, or an image across a seam."""
        return _highest(space.orbits, self.owners(space))[space.orbits]

    def dirichlet_nodes(self, space: LagrangeSpace) -> tuple[Mask, Array]:
        """Return which nodes have Dirichlet data, and those data, as their mean where they jump."""
        facets = self.dirichlet_facets
        data = partial(piecewise, Function.__call__, self.data, self.facet_data[facets])
        return nodal_data(space, facets, data)


def _highest(groups: Indices, ranks: Indices) -> Indices:
    """Return for each group the first of its members that has its highest rank."""
    order = np.lexsort((-ranks, groups))
    present, first = np.unique(groups[order], return_index=True)
    members = np.zeros(groups.max() + 1, dtype=np.int64)
    members[present] = order[first]
    return members


def number_heads(problem: Problem, *, split_at_slits: bool = False) -> Indices:
    """Return each cell's connected piece of a material, numbered by increasing mean diffusion.

    One smooth function cannot differ on the two faces of a slit. With `split_at_slits`, a piece
    also ends where the line of a slit runs on beyond its tip, if that does not make too many.
    """
    mesh = problem.mesh
    pieces = mesh.pieces(problem.cell_materials, problem.sheets)
    tips, angles = slit_tips(mesh)
    if split_at_slits and len(tips):
        offsets = (mesh.centroids[:, None] - mesh.points[tips]) @ [1, 1j]
        sides = (offsets * np.exp(-1j * angles)).imag > 0
        halves = mesh.pieces(unique_rows(np.column_stack([pieces, sides]))[1])
        pieces = halves if halves.max() < MODEL.most_heads else pieces
    if pieces.max() >= MODEL.most_heads:
        pieces = problem.cell_materials
    return by_diffusion(problem, pieces)


def by_diffusion(problem: Problem, pieces: Indices) -> Indices:
    """Return the pieces that the cells are in, numbered again by increasing mean diffusion."""
    mesh = problem.mesh
    mu = problem.diffusion(mesh.centroids, np.arange(len(mesh))).mean_eigenvalue
    means = np.bincount(pieces, mu * mesh.volumes) / np.bincount(pieces, mesh.volumes)
    # Single precision, so that rounding cannot reorder equal materials on a refined mesh.
    return np.argsort(np.argsort(means.astype(np.float32), kind="stable"))[pieces]
