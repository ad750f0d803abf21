"""The weak form of a system by quadrature."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.quadrature import Block, cell_blocks, cell_rule, facet_blocks
from vpinn_lightning.fem.systems.spaces import MixedSpace, jets_on
from vpinn_lightning.problem.systems.law import SystemLaw, Tangent
from vpinn_lightning.problem.systems.system import System


class SystemForm:
    """A system's residual and its derivative, by rules of one precision on `parts`^d pieces."""

    def __init__(self, system: System, precision: int, parts: int = 1) -> None:
        self.system, self.precision, self.parts = system, precision, parts
        self.facet_rule = cell_rule(system.mesh.dim - 1, precision, parts)

    @cached_property
    def terms(self) -> list[tuple[Block, SystemLaw]]:
        """The blocks with their laws: first those on cells, and then those on the boundary."""
        system, mesh = self.system, self.system.mesh
        in_cells = cell_blocks(mesh, self.precision, system.singular_vertices, self.parts)
        on_facets = facet_blocks(mesh, system.facets_with_terms, self.facet_rule)
        return [(block, system.law_on(block)) for block in (*in_cells, *on_facets)]

    def placed(self, block: Block) -> Block:
        """Return a block of the mesh as this form has its own, which may be at some instants."""
        return block

    def at(self, points: Array, cells: Indices) -> tuple[Array, Indices]:
        """Return the same for any points (n, q, d) of cells (n,)."""
        return points, cells

    def total(self, by_row: Array) -> Any:
        """Return the sum of some numbers for the rows of such a block, at each of any instants."""
        return float(by_row.sum())

    @property
    def blocks(self) -> list[Block]:
        """Those blocks."""
        return [block for block, _ in self.terms]

    @property
    def cell_blocks(self) -> list[Block]:
        """The first of them, which are on cells."""
        return [block for block in self.blocks if not block.is_on_facets]

    def sample(self, field: Field) -> list[Array]:
        """Return a field's jets on each block."""
        return [jets_on(field, block) for block in self.blocks]

    def densities(self, jets: Sequence[Array]) -> list[Array]:
        """Return the density on each block of the residual of the function with these jets."""
        return [law.density(each) for (_, law), each in zip(self.terms, jets, strict=True)]

    def tested(self, space: MixedSpace, densities: Sequence[Array]) -> Array:
        """Return the integral of some densities times each basis function."""
        return np.sum(list(map(space.test, self.blocks, densities)), axis=0)

    def residual(self, space: MixedSpace, jets: Sequence[Array]) -> Array:
        """Return the residual of the function with these jets, for each basis function."""
        return self.tested(space, self.densities(jets))

    def tangents(self, jets: Sequence[Array]) -> list[tuple[Block, Tangent]]:
        """Return each block with the law's tangent at these jets."""
        pairs = zip(self.terms, jets, strict=True)
        return [(block, law.tangent(each)) for (block, law), each in pairs]

    def masses(self, space: MixedSpace) -> Array:
        """Return the integral of each basis function."""
        shape = len(space.spaces), 1 + space.mesh.dim
        one = np.eye(1, shape[1]) * np.ones(shape)
        ones = (np.broadcast_to(one, (*block.weights.shape, *shape)) for block in self.cell_blocks)
        return np.sum(list(map(space.test, self.cell_blocks, ones)), axis=0)

    def means(self, jets: Sequence[Array]) -> Array:
        """Return each unknown's mean over the domain."""
        pairs = list(zip(self.cell_blocks, jets, strict=False))
        total = sum(np.einsum("nq,nqm->m", block.weights, each[..., 0]) for block, each in pairs)
        return np.asarray(total / sum(block.weights.sum() for block, _ in pairs))
