"""A trained solution as a polynomial on the family's mesh, which is how a basis holds it."""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import VpinnError
from vpinn_lightning.estimators.energy import squared_distances
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.fem.quadrature import chunks
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.models.known_singularities import NO_SINGULARITIES
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.reduced_basis.equations import Equations
from vpinn_lightning.reduced_basis.finite_elements import SolvedMember

_INSET = 1e-4
"""A node is located from this far towards its cell's centroid, to be on its own side of a slit."""


def interpolated(solution: Solution, equations: Equations) -> Array:
    """Return the coefficients of a member's trained solution, less its known part.

    They are its values at the nodes, so no equation is solved, and its error stays in them.
    """
    space, mesh = equations.space, equations.space.mesh
    if solution.core is not None:  # the known part has the same poles
        solution = replace(solution, core=replace(solution.core, known=NO_SINGULARITIES))
    cells = np.unique(space.dofs, return_index=True)[1] // space.dofs.shape[1]
    holders = Locator(solution.mesh)(space.points + _INSET * (mesh.centroids[cells] - space.points))
    if (holders < 0).any():
        raise VpinnError("A trained solution does not cover the family's mesh. Build it afresh.")
    values = np.empty(space.size)
    for nodes in chunks(np.arange(space.size), 1):
        values[nodes] = solution.field(space.points[nodes, None], holders[nodes]).value[:, 0]
    return equations.setting.admissible(values - equations.known.polynomial.coefficients)


def relative_distance(function: Array, solved: SolvedMember) -> float:
    """Return how far such a function is from the finite-element solution, relative to that."""
    equations, primal = solved.equations, solved.functions[0]
    densities = (
        density.after_adding(Polynomial(equations.space, primal))
        for density in equations.residual(0)
    )
    change = Polynomial(equations.space, function - primal)
    distance = np.sqrt(squared_distances(equations.problem, densities, change).sum())
    return float(distance / equations.norm_of(primal)) if distance else 0.0
