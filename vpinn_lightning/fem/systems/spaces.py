"""The product of a Lagrange space for each unknown, and functions with several components."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.constrained import ConstrainedSpace, nodal_data
from vpinn_lightning.fem.dissection import dissection_blocks
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.forms import block_matrices
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial, count_dofs
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.problem.laws.linear import Curvature
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.law import Tangent
from vpinn_lightning.problem.systems.system import System
from vpinn_lightning.problem.time.evolution import with_time


@dataclass(frozen=True, eq=False)
class Stack:
    """Scalar fields as one, whose values are (n, q, m) and whose gradients are (n, q, m, d)."""

    parts: tuple[Field, ...]

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        samples = [part(points, cells) for part in self.parts]
        values, gradients = [u.value for u in samples], [u.gradient for u in samples]
        return Sample(np.stack(values, axis=2), np.stack(gradients, axis=2))


def jets_at(field: Field, points: Array, cells: Indices) -> Array:
    """Return the jets (n, q, m, 1 + d) of such a field at points (n, q, d) of cells (n,)."""
    u = field(points, cells)
    return np.concatenate([u.value[..., None], u.gradient], axis=-1)


class InMixedSpace(ABC):
    """A function of finite elements, which is quick to sample on a block of its own mesh."""

    @abstractmethod
    def on(self, block: Block) -> Array:
        """Return its jets on such a block."""


def jets_on(field: Field, block: Block) -> Array:
    """Return those jets on a block."""
    if isinstance(field, InMixedSpace):
        return field.on(block)
    return jets_at(field, block.points, block.cells)


@dataclass(frozen=True, eq=False)
class BrokenSpace(LagrangeSpace):
    """The piecewise polynomials that may jump between cells of different `pieces`."""

    pieces: Indices

    @cached_property
    def dofs(self) -> Indices:
        shared = LagrangeSpace(self.mesh, self.degree).dofs
        keys = shared * (self.pieces.max() + 1) + self.pieces[:, None]
        return np.unique(keys, return_inverse=True)[1].reshape(shared.shape)

    @cached_property
    def size(self) -> int:
        return int(self.dofs.max()) + 1


class MixedSpace:
    """A space for each unknown of a system, with all their coefficients in one vector.

    An unknown with a constraint has one degree less, as in Taylor and Hood's elements, and may jump
    between materials, as a pressure does.
    """

    def __init__(self, system: System, degree: int) -> None:
        self.system, self.mesh, self.degree = system, system.mesh, degree
        whole = LagrangeSpace(system.mesh, degree)
        broken = BrokenSpace(system.mesh, max(degree - 1, 1), system.pieces)
        if system.mesh.seams and not system.pieces.any():
            broken = LagrangeSpace(system.mesh, broken.degree)  # type: ignore[assignment]
        elif system.mesh.seams:
            broken = replace(broken, mesh=replace(system.mesh, seams=()))
        self.spaces = [broken if is_one else whole for is_one in system.is_constraint]
        self.starts = np.cumsum([0, *(space.size for space in self.spaces)])
        self.size = int(self.starts[-1])

    def dofs(self, unknown: int) -> Indices:
        """Return the places (cells, nodes) of one unknown's coefficients on each cell."""
        return self.spaces[unknown].dofs + self.starts[unknown]

    def split(self, coefficients: Array) -> list[Array]:
        """Return each unknown's part of a vector, as a view."""
        return np.split(coefficients, self.starts[1:-1])

    @cached_property
    def basis(self) -> sparse.csr_array:
        """The matrix that takes the free coefficients of a test function to all of them."""
        return sparse.csr_array(sparse.block_diag([each.basis for each in self._constrained]))

    @cached_property
    def free_places(self) -> Indices:
        """The free coefficient that each coefficient equals, which is -1 where it is zero."""
        places = np.full(self.size, -1)
        places[self.basis.nonzero()[0]] = self.basis.nonzero()[1]
        return places

    @cached_property
    def owners(self) -> Indices:
        """The unknown that each free coefficient belongs to."""
        counts = [each.free.sum() for each in self._constrained]
        return np.arange(len(counts)).repeat(counts)

    @cached_property
    def blocks(self) -> Indices:
        """The block of each free coefficient in the order of nested dissection."""
        count = len(self.owners)
        places = self.free_places[np.hstack([self.dofs(k) for k in range(len(self.spaces))])]
        return dissection_blocks(self.mesh.centroids, places % (count + 1), count + 1)[:count]

    def dirichlet_data(self, time: float | None = None) -> Array:
        """Return the coefficients that interpolate the Dirichlet data, and are zero elsewhere."""

        def data(component: Problem, points: Array) -> Array:
            at = points if time is None else with_time(points, time)
            return component.dirichlet_values(component.dirichlet_facets, at)

        parts = []
        for space, component in zip(self.spaces, self.system.components, strict=True):
            facets = component.dirichlet_facets
            parts.append(nodal_data(space, facets, partial(data, component))[1])
        return np.concatenate(parts)

    def test(self, block: Block, density: Array) -> Array:
        """Return the block's integral of a density (n, q, m, 1 + d) times each basis function."""
        return np.concatenate(
            [
                space.test(block, density[:, :, unknown, 0], density[:, :, unknown, 1:])
                for unknown, space in enumerate(self.spaces)
            ]
        )

    def matrix(self, terms: Iterable[tuple[Block, Tangent]]) -> sparse.csr_array:
        """Return the matrix (test function, trial function) of some tangents, in all the basis."""
        local: dict[tuple[int, int], Array] = {}
        for block, tangent in terms:
            for (equation, unknown), matrices in tangent.items():
                tests, trials = self.spaces[equation], self.spaces[unknown]
                shape = len(self.mesh), len(tests.nodes), len(trials.nodes)
                if (equation, unknown) not in local:
                    local[equation, unknown] = np.zeros(shape)
                local[equation, unknown][block.cells] += block_matrices(
                    tests, trials, block, matrices
                )
        total = sparse.csr_array((self.size, self.size))
        for (equation, unknown), matrices in local.items():
            places = np.broadcast_arrays(
                self.dofs(equation)[:, :, None], self.dofs(unknown)[:, None]
            )
            entries = matrices.ravel(), tuple(each.astype(np.int32).ravel() for each in places)
            total += sparse.coo_array(entries, shape=total.shape).tocsr()
        return total

    def restrict(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return such a matrix on the free coefficients."""
        return sparse.csr_array(self.basis.T @ matrix @ self.basis)

    @cached_property
    def _constrained(self) -> list[ConstrainedSpace]:
        return list(map(ConstrainedSpace, self.system.components, self.spaces))


@dataclass(frozen=True, eq=False)
class MixedPolynomial(InMixedSpace):
    """A member of a mixed space, as a field with several components."""

    space: MixedSpace
    coefficients: Array

    @cached_property
    def parts(self) -> tuple[Polynomial, ...]:
        """Its components."""
        return tuple(map(Polynomial, self.space.spaces, self.space.split(self.coefficients)))

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        return Stack(self.parts)(points, cells)

    def on(self, block: Block) -> Array:
        samples = (part.on(block) for part in self.parts)
        return np.stack([np.dstack([u.value, u.gradient]) for u in samples], axis=2)


def degree_within(system: System, wanted: int, most_unknowns: int) -> int:
    """Return the highest degree up to a wanted one that keeps to a budget, but at least 2."""
    count = len(system.is_constraint)
    fitting = (
        p for p in range(wanted, 2, -1) if count * count_dofs(system.mesh, p) <= most_unknowns
    )
    return next(fitting, 2)
