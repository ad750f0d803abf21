"""What a solution must match: its Dirichlet data, and itself across material interfaces.

The network has a head for each connected piece of a material. Heads are numbered by increasing
diffusion, and the Dirichlet data functions follow them in the same numbering. On any vertex, edge
or face, the highest number present is the *target* that the others must meet. So data beat heads,
and a jump is closed on the side where that costs less energy.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.mesh.topology import Mesh, local_entities
from vpinn_lightning.problem.functions import Function
from vpinn_lightning.problem.model import Dirichlet, Problem, piecewise

MAX_HEADS = 16
"""With more pieces than this, all the pieces of a material share a head."""


@dataclass(frozen=True, eq=False)
class Constraints:
    mesh: Mesh
    heads: Indices
    """By cell."""
    data: tuple[Function, ...]
    facet_data: Indices
    """By facet, which of `data` it has. -1 for none."""
    jump_vertices: Indices

    @classmethod
    def of(cls, problem: Problem) -> Self:
        functions = [it.value if isinstance(it, Dirichlet) else None for it in problem.conditions]
        data = tuple(dict.fromkeys(function for function in functions if function is not None))
        numbers = np.array([-1 if it is None else data.index(it) for it in functions] + [-1])
        heads = _heads(problem)
        return cls(
            problem.mesh, heads, data, numbers[problem.facet_conditions], problem.jump_vertices
        )

    @classmethod
    def none(cls, mesh: Mesh) -> Self:
        heads = np.zeros(len(mesh), dtype=np.int64)
        return cls(mesh, heads, (), np.full(len(mesh.facets), -1), heads[:0])

    def with_one_head(self) -> Self:
        """For a function that is continuous already."""
        return replace(self, heads=np.zeros_like(self.heads))

    @cached_property
    def head_count(self) -> int:
        return int(self.heads.max()) + 1

    @cached_property
    def dirichlet_facets(self) -> Indices:
        return np.flatnonzero(self.facet_data >= 0)

    def targets(self, size: int) -> Indices:
        """Of each cell's faces with `size` vertices, (cells, local faces)."""
        entities, numbers = self.mesh.entities(size)
        offered = np.broadcast_to(self.heads[:, None], numbers.shape).copy()
        facet_targets = np.where(self.facet_data >= 0, self.head_count + self.facet_data, -1)
        for place, entity in enumerate(local_entities(self.mesh.dim, size)):
            around = np.delete(self.mesh.cell_facets, entity, axis=1)
            offered[:, place] = np.maximum(offered[:, place], facet_targets[around].max(axis=1))
        highest = np.zeros(len(entities), dtype=np.int64)
        np.maximum.at(highest, numbers, offered)
        return highest[numbers]

    def owners(self, space: LagrangeSpace) -> Indices:
        """The highest head at each node."""
        owners = np.zeros(space.size, dtype=np.int64)
        np.maximum.at(owners, space.dofs, self.heads[:, None])
        return owners

    def dirichlet_nodes(self, space: LagrangeSpace) -> tuple[Mask, Array]:
        """Which nodes have data, and the data there. Where they jump, the mean."""
        facets = self.dirichlet_facets
        if not len(facets):
            return np.zeros(space.size, dtype=bool), np.zeros(space.size)
        dofs = space.facet_dofs(facets)
        values = piecewise(
            Function.__call__, self.data, self.facet_data[facets], space.points[dofs]
        )
        counts = np.bincount(dofs.ravel(), minlength=space.size)
        return counts > 0, np.bincount(dofs.ravel(), values.ravel(), space.size) / counts.clip(1)


def _heads(problem: Problem) -> Indices:
    mesh = problem.mesh
    pieces = mesh.pieces(problem.cell_materials)
    if pieces.max() >= MAX_HEADS:
        pieces = problem.cell_materials
    mu = problem.diffusion(mesh.centroids, np.arange(len(mesh)))
    means = np.bincount(pieces, mu * mesh.volumes) / np.bincount(pieces, mesh.volumes)
    # Single precision, so that rounding cannot reorder equal materials on a refined mesh.
    return np.argsort(np.argsort(means.astype(np.float32), kind="stable"))[pieces]
