"""The paper's trial functions Phi w + lift: Phi vanishes on the Dirichlet facets, where lift = g.

Both are built from the data's values on the boundary alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from typing import Self

import numpy as np
import sympy
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.expressions.functions import BRACKET, COORDINATES, Function, finite_values
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.mesh.curves.bending import curved_facets
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.distance import approximate_distance
from vpinn_lightning.policies import MODEL

DISTANCE_ROUNDING, LIFT_ROUNDING = 1e-13, 1e-14
"""Phi and the lift meet the data if they miss them by no more than these relative roundings."""

Sides = list[dict[float, Function]]
"""For each axis of a box, the data of its Dirichlet sides by their coordinate."""


@dataclass(frozen=True)
class Envelope:
    """The distance function Phi, scaled to a peak of about 1, and the lift."""

    distance: Function
    lift: Function

    @classmethod
    def of(cls, constraints: Constraints, given: ModelConfig) -> Self:
        """Return the config's own functions, or else exact ones on a box, or else fitted ones."""
        mesh = constraints.mesh
        sides = _box_sides(constraints)
        if given.distance is not None:
            distance = parse_function(given.distance, mesh.dim, "model.distance", constraints.names)
        elif sides is not None:
            factors = [x - end for x, ends in zip(COORDINATES, sides, strict=False) for end in ends]
            distance = Function(
                sympy.Mul(*(BRACKET(factor) / mesh.extent for factor in factors)), mesh.dim
            )
        else:
            function = approximate_distance(mesh, constraints.dirichlet_facets)
            distance = parse_function(function, mesh.dim, "the distance function")
        if given.lift is not None:
            lift = parse_function(given.lift, mesh.dim, "model.lift", constraints.names)
        else:
            lift = _fitted_lift(constraints) if sides is None else _boolean_sum(sides)
        values = finite_values([distance, lift], mesh.centroids)[:, 0]
        peak = float(values[np.abs(values).argmax()]) or 1.0
        return cls(Function(distance.tree / peak, mesh.dim), lift)

    def apply(self, w: Sample, points: Array) -> Sample:
        """Return Phi w + lift, from the sample of w at these points."""
        phi = self.distance(points)
        gradient = phi[..., None] * w.gradient + w.value[..., None] * self.distance.gradient(points)
        return Sample(phi * w.value + self.lift(points), gradient + self.lift.gradient(points))

    def meets(self, constraints: Constraints) -> bool:
        """Return whether every Phi w + lift has the Dirichlet data to rounding."""
        space = LagrangeSpace(constraints.mesh, 3)
        is_dirichlet, data = constraints.dirichlet_nodes(space)
        points, data = space.points[is_dirichlet], data[is_dirichlet]
        vanishes = np.abs(self.distance(points)) < DISTANCE_ROUNDING
        matches = np.abs(self.lift(points) - data) <= LIFT_ROUNDING * np.abs(data).max(initial=0)
        return bool(vanishes.all() and matches.all())


def _box_sides(constraints: Constraints) -> Sides | None:
    """Return the Dirichlet sides if they are whole sides of a box, each with one data function."""
    mesh = constraints.mesh
    if len(curved_facets(mesh, mesh.boundary)):
        return None
    corners = mesh.points[mesh.facets[mesh.boundary]]
    data = constraints.facet_data[mesh.boundary]
    sides: Sides = [{} for _ in range(mesh.dim)]
    covered = np.zeros(len(data), dtype=bool)
    for axis, end in product(range(mesh.dim), range(2)):
        on_side = (corners[..., axis] == mesh.bounds[end, axis]).all(axis=1)
        numbers = np.unique(data[on_side])
        if len(numbers) != 1:
            return None
        covered |= on_side
        if numbers[0] >= 0:
            sides[axis][float(mesh.bounds[end, axis])] = constraints.data[numbers[0]]
    return sides if covered.all() else None


def _boolean_sum(sides: Sides) -> Function:
    """Return Coons' patch (1967) of the sides' data.

    It is 1 - (1 - P_x)(1 - P_y)(1 - P_z), with P the linear interpolation between two sides.
    """
    axes = [axis for axis, ends in enumerate(sides) if ends]
    terms = []
    for count in range(1, len(axes) + 1):
        for chosen in combinations(axes, count):
            for ends in product(*(sides[axis] for axis in chosen)):
                place = {
                    COORDINATES[axis]: sympy.Float(end)
                    for axis, end in zip(chosen, ends, strict=True)
                }
                weights = [
                    BRACKET(COORDINATES[axis] - other) / (end - other)
                    for axis, end in zip(chosen, ends, strict=True)
                    for other in sides[axis].keys() - {end}
                ]
                data = sides[chosen[0]][ends[0]].tree.xreplace(place)
                terms.append(sympy.Mul(-((-1) ** count), data, *weights))
    return Function(sympy.Add(*terms), len(sides), "the lift of the Dirichlet data")


def _fitted_lift(constraints: Constraints) -> Function:
    """Return a polynomial fitted to the data, with a penalty that keeps it tame inside."""
    mesh = constraints.mesh
    degrees = range(MODEL.fitted_lift_degree[mesh.dim] + 1)
    powers = torch.tensor([k for k in product(degrees, repeat=mesh.dim) if sum(k) in degrees])
    chebyshev = partial(_chebyshev, torch.tensor(mesh.bounds), powers)
    is_coarse = len(constraints.dirichlet_facets) < MODEL.fitted_lift_facets
    space = LagrangeSpace(mesh, MODEL.fitted_lift_node_degree if is_coarse else 2)
    is_dirichlet, data = constraints.dirichlet_nodes(space)
    weights = torch.zeros(len(powers), dtype=torch.float64)
    if is_dirichlet.any():
        design = chebyshev(torch.tensor(space.points[is_dirichlet])).numpy()
        roughness = np.diag(2.0 ** powers.sum(dim=1).numpy() - 1) * np.sqrt(len(design))
        goal = np.concatenate([data[is_dirichlet], np.zeros(len(powers))])
        # Data that no polynomial follows get a penalty in step with the misfit.
        penalty = least = MODEL.fitted_lift_least_penalty
        for _ in range(MODEL.fitted_lift_rounds):
            fit = np.linalg.lstsq(np.vstack([design, penalty * roughness]), goal)[0]
            misfit = np.std(design @ fit - goal[: len(design)]) / (np.ptp(goal[: len(design)]) or 1)
            penalty = max(least, MODEL.fitted_lift_penalty_per_misfit * misfit)
        weights = torch.tensor(fit)
    lift = partial(_combination, chebyshev, weights)
    return parse_function(lift, mesh.dim, "the lift of the Dirichlet data")


def _chebyshev(bounds: Tensor, powers: Tensor, points: Tensor) -> Tensor:
    """Return the products (n, k) of Chebyshev polynomials on a box, of the degrees (k, d)."""
    low, high = bounds
    t = (2 * points - low - high) / (high - low)
    table = [torch.ones_like(t), t]
    for _ in range(int(powers.max()) - 1):
        table.append(2 * t * table[-1] - table[-2])
    return torch.stack(table, dim=-1)[:, range(len(low)), powers].prod(dim=-1)


def _combination(basis: Callable[[Tensor], Tensor], weights: Tensor, points: Tensor) -> Tensor:
    """Return a combination of functions. Unlike a closure, it can be sent to another process."""
    return basis(points) @ weights
