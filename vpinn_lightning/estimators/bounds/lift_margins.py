"""What a hidden part of the Dirichlet data can add to an error, under the problem's whole law.

The theorem is for a function that has the data, so it is applied to v + zeta, where zeta lifts the
hidden part. That moves the function, and changes its residual. A test function vanishes on a facet
of each cell that zeta lives on, so there both are at most the cell's diameter h times their
gradients. With the flux A and the source n, the change of the residual is then at most L / mu times
the energy norm of zeta, where

    L = |dA/d grad u| + h (|dA/du| + |beta|) + h^2 (|dn/du| + |sigma|).

A linear diffusion is left out of A, since the solution then takes the lift of least energy.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.estimators.bounds.norms import norm_of
from vpinn_lightning.estimators.bounds.subgrid_features import hidden_lift, hidden_lift_slopes
from vpinn_lightning.expressions.enclosures import Encloser
from vpinn_lightning.expressions.functions import GRADIENT, SOLUTION, derivative
from vpinn_lightning.expressions.sample_points import near_vertices, scattered
from vpinn_lightning.expressions.states import States
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.policies import ENCLOSURE
from vpinn_lightning.problem.laws.nonlinear.terms import Nonlinearity
from vpinn_lightning.problem.problem import Problem

UNBOUNDED_LIFT = (
    "the Dirichlet data have a feature too narrow for this mesh, and the law's slope has no limit "
    "there. Refine the mesh at that feature"
)
"""This is why there is no bound if a margin is not finite."""


class LiftMargins:
    """The margin on each cell of the mesh that a function's lift is on."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._slopes = problem, hidden_lift_slopes(problem)

    def about(self, function: Field, finer: Problem, ancestors: Indices) -> Array:
        """Return them for a function that is near the solution, and is given on a finer mesh."""
        problem, gains = self._problem, np.ones(len(self._slopes))
        if len(cells := np.flatnonzero(self._slopes[ancestors])):
            ratios = self._slope_ratios(function, finer, cells, ancestors[cells])
            np.maximum.at(
                gains, ancestors[cells], 1 + 2 * np.nan_to_num(ratios, nan=np.inf, posinf=np.inf)
            )
        of_jumps = hidden_lift(problem, 0 * self._slopes)
        if of_jumps.any():
            of_jumps *= norm_of(finer).scale(function)
        of_data = hidden_lift(replace(problem, carried_jumps=()), self._slopes)
        return of_jumps + gains * of_data

    def _slope_ratios(
        self, function: Field, finer: Problem, cells: Indices, owners: Indices
    ) -> Array:
        """Return L / mu on some cells of the finer mesh, which lie in these cells of the first."""
        mesh, h = finer.mesh, self._problem.mesh.diameters[owners]
        places = np.vstack([near_vertices(mesh.dim), scattered(mesh.dim)])
        points = mesh.place(mesh.cells[cells], places)
        u = function(points, cells)
        seen = States.around(u.value, u.gradient)
        # The slopes are root mean squares over the pieces of a facet, and one piece may have all.
        steepest = self._slopes[owners] * ENCLOSURE.parts[mesh.dim] ** ((mesh.dim - 1) / 2)
        reach = np.column_stack([h * steepest, *[steepest] * mesh.dim])
        states, slopes = States(seen.middle, seen.radius + reach), np.zeros(len(cells))
        for number in np.unique(finer.cell_materials[cells]):
            material, rows = finer.materials[number], finer.cell_materials[cells] == number
            enclose = Encloser(mesh.simplices(mesh.cells[cells[rows]]), states[rows])
            for power, tree in _derivatives(material.nonlinearity, mesh.dim):
                slopes[rows] += h[rows] ** power * enclose(tree).range.magnitude
            for power, datum in (
                *((1, each) for each in material.advection),
                (2, material.reaction),
            ):
                slopes[rows] += h[rows] ** power * np.abs(datum(points[rows])).max(axis=1)
        return np.asarray(slopes / finer.diffusion(points, cells).least_eigenvalue.min(axis=1))


def _derivatives(term: Nonlinearity, dim: int) -> list[tuple[int, Any]]:
    """Return the derivatives of a material's nonlinear terms that L has, with their powers of h."""
    gradient = GRADIENT[:dim]
    fluxes = [mu * each for mu in term.diffusion for each in gradient]
    if term.flux is not None and not term.flux.is_affine:
        fluxes = list(term.flux.components)
    pairs = [(0, derivative(flux, each)) for flux in fluxes for each in gradient]
    pairs += [(1, derivative(flux, SOLUTION)) for flux in fluxes]
    pairs += [(1, derivative(term.source, each)) for each in gradient]
    return [*pairs, (2, derivative(term.source, SOLUTION))]
