"""A typical value u0 of the solution, at which every law is defined. No solve is needed for it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.functions import GRADIENT, LARGEST_VALUE, SOLUTION, STATE, evaluate
from vpinn_lightning.expressions.one_sided_points import seen_from
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.materials import Material, RobinCondition
from vpinn_lightning.problem.problem import Problem

MAGNITUDES = 10.0 ** np.arange(-9, 13)
"""The sizes that u0, or its distance from the Dirichlet data, is tried at."""

SLIGHT_GRADIENT = np.full(3, MAGNITUDES[0])
"""A law is tried at this gradient and not at zero, where it may degenerate."""


@dataclass(frozen=True)
class Piece:
    """A material with its cells, or a Neumann or Robin condition with its facets."""

    data: Material | RobinCondition
    simplices: Simplices
    points: Array
    """Sample points (n, q, d) on each of them."""
    measures: Array

    @property
    def source(self) -> Any:
        """The function f, or g."""
        return self.data.source if isinstance(self.data, Material) else self.data.value

    @property
    def reaction(self) -> Any:
        """The function sigma, or alpha."""
        return self.data.reaction if isinstance(self.data, Material) else self.data.coefficient

    def sample(self, tree: Any, u: float) -> Array:
        """Return a tree's values at the points, for one value of u and a very slight gradient."""
        trees = [sympy.sympify(tree)]
        return evaluate(trees, self.points, np.float64(u), gradient=SLIGHT_GRADIENT)[..., 0]

    def flaw(self, u: float) -> str | None:
        """Return the key of a datum that depends on u and is not defined at this value, if any."""
        for function in (self.source, self.reaction):
            is_own = function.tree.has(*STATE)
            if is_own and not (np.abs(self.sample(function.tree, u)) < LARGEST_VALUE).all():
                return str(function.key)
        if isinstance(self.data, Material) and (mu := self.data.diffusion).tree.has(SOLUTION):
            values = self.sample(mu.tree, u)
            is_positive = values >= 0 if mu.tree.has(*GRADIENT) else values > 0
            return None if (is_positive & (values < LARGEST_VALUE)).all() else mu.key
        return None

    @property
    def _few_rows(self) -> slice:
        return slice(None, None, 1 + len(self.points) // NONLINEAR.sampled_cells)

    def few_points(self, states: int) -> Array:
        """Return a point on each of a few simplices, repeated for so many `states` of u."""
        points = np.asarray(self.points)[self._few_rows, 0]
        return np.broadcast_to(points, (states, *points.shape))

    def inflow(self, u: Array) -> Array:
        """Return roughly what it puts into a body that has each of these values throughout."""
        tree = self.source.tree - self.reaction.tree * SOLUTION
        density = evaluate([tree], self.few_points(len(u)), u[:, None], gradient=SLIGHT_GRADIENT)
        weights = self.measures[self._few_rows]
        return density[..., 0] @ weights * (self.measures.sum() / (weights.sum() or 1))


def pieces_of(problem: Problem) -> Iterator[Piece | None]:
    """Yield a piece for each material, then for each condition, with None unless it is Robin."""
    mesh = problem.mesh

    def piece(
        data: Material | RobinCondition, vertices: Indices, cells: Indices, measures: Array
    ) -> Piece:
        points = mesh.place(vertices, scattered(vertices.shape[1] - 1, len(mesh)))
        return Piece(
            data, mesh.simplices(vertices), seen_from(points, mesh.centroids[cells]), measures
        )

    for number, material in enumerate(problem.materials):
        cells = np.flatnonzero(problem.cell_materials == number)
        yield piece(material, mesh.cells[cells], cells, mesh.measures[cells])
    for number, condition in enumerate(problem.conditions):
        facets = np.flatnonzero(problem.facet_conditions == number)
        cells, sides = (array[facets] for array in mesh.facet_sides)
        areas = mesh.facet_areas[cells, sides] * mesh.measures[cells] / mesh.volumes[cells]
        is_held = not (isinstance(condition, RobinCondition) and len(facets))
        yield None if is_held else piece(condition, mesh.facets[facets], cells, areas)  # type: ignore[arg-type]


def dirichlet_samples(problem: Problem) -> tuple[Array, Array]:
    """Return points (n, q, d) on the Dirichlet facets, and the data there."""
    mesh, facets = problem.mesh, problem.dirichlet_facets
    points = mesh.place(mesh.facets[facets], scattered(mesh.dim - 1, len(mesh)))
    return points, problem.dirichlet_values(facets, points)


def reference_value(problem: Problem, pieces: Sequence[Piece]) -> float:
    """Return the middle of the Dirichlet data, or else the uniform u at which the inflows balance.

    If a law is not defined there, return the nearest value that is tried at which all are.
    """
    if len(problem.dirichlet_facets):
        _, data = dirichlet_samples(problem)
        middle = float(data.min() + data.max()) / 2
    else:
        middle = _balance(pieces)
    steps = np.concatenate([MAGNITUDES[MAGNITUDES >= 1], MAGNITUDES[MAGNITUDES < 1][::-1]])
    for u in [middle, *(middle + np.outer(steps, [1, -1]).ravel())]:
        if not any(piece.flaw(u) for piece in pieces):
            return float(u)
    key = next(filter(None, (piece.flaw(middle) for piece in pieces)))
    raise InputError(
        f"{key} is not finite, or as a diffusion not positive, at u = {middle:.6g} or at any other "
        "value that was tried. Look for a wrong sign, or a division by 0."
    )


def _balance(pieces: Sequence[Piece]) -> float:
    """Return the value nearest to 0 at which the whole inflow falls through zero, or else 0."""

    sizes = np.geomspace(MAGNITUDES[0], MAGNITUDES[-1], NONLINEAR.balance_samples)
    values = np.concatenate([-sizes[::-1], sizes])
    with np.errstate(all="ignore"):
        inflow = np.sum([piece.inflow(values) for piece in pieces], axis=0)
    falls = (inflow[:-1] > 0) & (inflow[1:] <= 0)
    return float(min((values[:-1] + values[1:])[falls] / 2, key=abs, default=0.0))
