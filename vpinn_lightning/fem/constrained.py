"""The functions of a Lagrange space that a problem tests with, and its errors lie among."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.problem.problem import Problem


class ConstrainedSpace:
    """The members of a Lagrange space that vanish on the Dirichlet facets, and are periodic.

    If only fluxes are given, a constant is in the null space of the problem. The first vertex
    is then held at zero, which leaves one function of each class.
    """

    def __init__(self, problem: Problem, space: LagrangeSpace) -> None:
        self.problem, self.space = problem, space
        self.free = space.off_facets(problem.dirichlet_facets)
        """Which degrees of freedom are its unknowns. Of a periodic orbit, only the first is."""
        self.free &= space.orbits == np.arange(space.size)
        self.free[0] &= not problem.is_floating

    @cached_property
    def unknowns(self) -> Indices:
        """The unknown that each degree of freedom equals, which is -1 where it is zero."""
        return np.where(self.free, np.cumsum(self.free) - 1, -1)[self.space.orbits]

    @cached_property
    def basis(self) -> sparse.csr_array:
        """The matrix that takes the unknowns to the coefficients in the Lagrange space."""
        rows = np.flatnonzero(self.unknowns >= 0)
        entries = np.ones(len(rows)), (rows, self.unknowns[rows])
        return sparse.csr_array(entries, shape=(self.space.size, self.free.sum()))

    def restrict(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return the matrix of a bilinear form on the unknowns."""
        if not self.space.mesh.seams:
            return matrix[self.free][:, self.free]
        return sparse.csr_array(self.basis.T @ matrix @ self.basis)

    def gather(self, functional: Array) -> Array:
        """Return a functional on the unknowns, from its values on the Lagrange basis."""
        return np.asarray(self.basis.T @ functional)

    def expand(self, unknowns: Array) -> Array:
        """Return a member's coefficients in the Lagrange space."""
        return np.asarray(self.basis @ unknowns)


def nodal_data(
    space: LagrangeSpace, facets: Indices, data: Callable[[Array], Array]
) -> tuple[Mask, Array]:
    """Return which nodes are on some facets or their images, and the mean of the `data` there.

    Those are called on the nodes (facets, nodes, d) of all the facets.
    """
    if not len(facets):
        return np.zeros(space.size, dtype=bool), np.zeros(space.size)
    dofs = space.facet_dofs(facets)
    orbits, values = space.orbits[dofs].ravel(), data(space.points[dofs]).ravel()
    counts = np.bincount(orbits, minlength=space.size)[space.orbits]
    return counts > 0, np.bincount(orbits, values, space.size)[space.orbits] / counts.clip(1)
