"""What a hidden part of the Dirichlet data can add to an error, under the problem's whole law.

The theorem is for a function that has the data, so it is applied to v + zeta, where zeta lifts the
hidden part into a layer of depth d. That moves the function, and changes its residual. A test
function vanishes on the boundary, so in that layer both are at most d times their gradients. With
the flux A and the source n, the change of the residual is then at most L / mu times the energy norm
of zeta, where

    L = |dA/d grad u| + d (|dA/du| + |beta|) + d^2 (|dn/du| + |sigma|).

The depth is the cell's diameter h, or less if that keeps the last two terms below mu. The energy
norm of zeta then grows by the root of h / d. A linear diffusion is left out of A, since the
solution then takes the lift of least energy.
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
from vpinn_lightning.expressions.states import STATE, States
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
            own = self._gains(function, finer, cells, ancestors[cells])
            np.maximum.at(gains, ancestors[cells], np.where(own < np.inf, own, np.inf))
        of_jumps = hidden_lift(problem, 0 * self._slopes)
        if of_jumps.any():
            of_jumps *= norm_of(finer).scale(function)
        of_data = hidden_lift(replace(problem, carried_jumps=()), self._slopes)
        return of_jumps + gains * of_data

    @np.errstate(all="ignore")
    def _gains(self, function: Field, finer: Problem, cells: Indices, owners: Indices) -> Array:
        """Return margin / |||zeta||| on some cells of the finer mesh, which have these owners."""
        mesh, h, slopes = finer.mesh, self._problem.mesh.diameters[owners], self._slopes[owners]
        places = np.vstack([near_vertices(mesh.dim), scattered(mesh.dim)])
        points = mesh.place(mesh.cells[cells], places)
        u, mu = function(points, cells), finer.diffusion(points, cells).least_eigenvalue.min(axis=1)
        seen, depth = States.around(u.value, u.gradient), h
        # The slopes are root mean squares over the pieces of a facet, and one piece may have all.
        peak = ENCLOSURE.parts[mesh.dim] ** ((mesh.dim - 1) / 2)
        for is_first in (True, False):  # A thinner lift is steeper, and so meets more of the law.
            changes = np.column_stack([h * slopes, *[slopes * h / depth] * mesh.dim])
            states = States(seen.middle, seen.radius + peak * changes)
            terms = _law_slopes(finer, cells, points, states, changes) / mu
            if is_first:
                depth = np.minimum(h, 1 / np.maximum(terms[1], np.sqrt(terms[2])))
        ratios = terms[0] + depth * terms[1] + depth**2 * terms[2]
        return np.asarray(np.sqrt(h / depth) * (1 + 2 * ratios))


def _law_slopes(
    problem: Problem, cells: Indices, points: Array, states: States, changes: Array
) -> Array:
    """Return the three terms (3, n) of L on some cells, without their powers of the depth.

    Where a slope has no limit, as at a root, a term still changes by no more than its whole range.
    That counts as a slope over the `changes` that zeta makes to u and to its gradient.
    """
    mesh, slopes = problem.mesh, np.zeros((3, len(cells)))
    for number in np.unique(problem.cell_materials[cells]):
        material, rows = problem.materials[number], problem.cell_materials[cells] == number
        enclose = Encloser(mesh.simplices(mesh.cells[cells[rows]]), states[rows])
        term = material.nonlinearity
        for power, tree in (*((0, each) for each in _fluxes(term, mesh.dim)), (1, term.source)):
            for symbol, change in zip(STATE, changes[rows].T, strict=False):
                steepest = enclose(derivative(tree, symbol)).range.magnitude
                secant = enclose(tree).range.width / change
                slopes[power + (symbol == SOLUTION), rows] += np.fmin(steepest, secant)
        for power, datum in (*((1, each) for each in material.advection), (2, material.reaction)):
            slopes[power, rows] += np.abs(datum(points[rows])).max(axis=1)
    return slopes


def _fluxes(term: Nonlinearity, dim: int) -> list[Any]:
    """Return the terms of a material's flux that are not linear in u."""
    if term.flux is not None and not term.flux.is_affine:
        return list(term.flux.components)
    return [mu * each for mu in term.diffusion for each in GRADIENT[:dim]]
