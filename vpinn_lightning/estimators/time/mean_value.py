"""The value at a point as a mean over space and time, with the heat kernel as its weight.

Let the data be constant in a ball about the point, so that  c u_t - mu lap u + sigma u = f  there.
Let K be that equation's kernel backwards from the time s, and chi a cutoff that is 1 near the point
and 0 outside the ball. Green's formula gives

    u(point, s) = (u(start), chi K) + the integral over time of (f / c, chi K) + (u, omega),

with  omega = mu / c (2 grad chi . grad K + K lap chi).  That weight is smooth, so the last term is
bounded by the L2 norm. A flat and insulated boundary through the point is a mirror. In a body of
revolution the ball is one of three dimensions.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
import sympy
from scipy.special import gamma

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.functions import COORDINATES, evaluate
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.time.forms import time_rule
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.policies.outputs import OUTPUTS
from vpinn_lightning.policies.time import TIME_BOUND
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.measurements import sensor_cells
from vpinn_lightning.problem.systems.law import Balance
from vpinn_lightning.problem.time.dissipation import advection_of
from vpinn_lightning.problem.time.events import distinct_times
from vpinn_lightning.problem.time.evolution import Evolution, with_time
from vpinn_lightning.problem.time.hidden_data import hidden_values

CUTOFF = np.polynomial.Polynomial([1, 0, 0, 0, -35, 84, -70, 20])
"""It falls from 1 to 0 on [0, 1], with three derivatives that vanish at each end."""

INNER = 1 / 4
"""The cutoff is 1 up to this fraction of the radius."""


@dataclass(frozen=True, eq=False)
class MeanValue:
    """That formula for one point, at the last of some knots."""

    system: Evolution
    point: Array
    knots: Array
    material: int
    radius: float
    mirrors: Array
    """The outward normals (k, d) of the boundaries through the point."""

    @classmethod
    def about(cls, system: Evolution, point: Array, knots: Array) -> "MeanValue | None":
        """Return the formula, or None if no ball about the point suits it."""
        mesh = system.mesh
        cells = holding_cells(mesh, point, OUTPUTS.same_point)
        number = int(system.cell_materials[cells[0]])
        radius, mirrors = _free_ball(system, point)
        is_convex = ((mesh.centroids[cells] - point) @ mirrors.T < 0).all()
        is_square = np.allclose(mirrors @ mirrors.T, np.eye(len(mirrors)), atol=OUTPUTS.on_facet)
        if not (is_convex and is_square and _is_heat_equation(system.materials[number])):
            return None
        while radius > TIME_BOUND.smallest_ball * mesh.extent:
            if (formula := cls(system, point, knots, number, radius, mirrors))._sees_its_data():
                return formula
            radius /= 2
        return None

    @cached_property
    def weights(self) -> Array:
        """What takes a bound of |z| on each step to one of the error of the formula."""
        count = TIME_BOUND.kernel_points[-1]
        (times, spans), (radii, volumes) = self._instants(count), self._shells(INNER, 1, count)
        norms = np.sqrt(self._omega(radii, self.knots[-1] - times[:, None]) ** 2 @ volumes)
        by_step = np.bincount(np.searchsorted(self.knots, times) - 1, spans * norms)
        return np.asarray(
            TIME_BOUND.between_samples * by_step * (2 ** len(self.mirrors) / self._data[0]) ** 0.5
        )

    def value(self, function: Field, count: int) -> float:
        """Return its value for a function, by a rule with so many points on each piece."""
        system, (capacity, _, absorption) = self.system, self._data
        material, (times, spans), end = (
            system.materials[self.material],
            self._instants(count),
            self.knots[-1],
        )
        radii, volumes = self._shells(INNER, 1, count)
        points, shares = self._on_spheres(radii, count)
        points, places = np.unique(
            points.reshape(-1, 1, system.mesh.dim), axis=0, return_inverse=True
        )
        cells = sensor_cells(system.mesh, points[:, 0])
        means = np.array(
            [
                function(with_time(points, time), cells)
                .value[places.ravel()]
                .reshape(len(radii), -1)
                @ shares
                for time in times
            ]
        )
        level = means[-1].mean()  # which is taken out, to keep the digits
        total = spans @ (self._omega(radii, end - times[:, None]) * (means - level) @ volumes)
        total += self._smoothed(material.initial[0].tree - level, self.knots[0], count)
        if (load := material.loads[0] - absorption * level) != 0:
            total += spans @ [self._smoothed(load, time, count) for time in times] / capacity
        return float(level + total)

    @cached_property
    def _data(self) -> tuple[float, float, float]:
        """The capacity, the diffusion and the absorption."""
        tangent, rate = self.system.materials[self.material].tangent, 1 + self.system.mesh.dim
        capacity, mu, sigma = (
            float(tangent.get((0, 0, *key), 0)) for key in ((0, rate), (1, 1), (0, 0))
        )
        return capacity, mu, sigma

    def _sees_its_data(self) -> bool:
        """Return whether the source and the initial value have no narrow feature in the ball."""
        system, dim = self.system, self.system.mesh.dim
        # These simplices, one for each orthant, cover the ball.
        tips = (
            np.array(list(product((-1, 1), repeat=dim)))[:, None] * np.eye(dim + 1, dim) * dim**0.5
        )
        corners, material = self.point + self.radius * tips, system.materials[self.material]
        trees = material.loads[0], system.at_time(material.initial[0], self.knots[0]).tree
        return not any(
            hidden_values(system, tree, Simplices.of(corners), self.knots).any() for tree in trees
        )

    def _instants(self, count: int) -> tuple[Array, Array]:
        """Return a rule in time, which is graded towards the end."""
        capacity, mu, _ = self._data
        longest = max(np.log2(np.ptp(self.knots) * mu / capacity / self.radius**2), 0)
        ages = (
            self.radius**2
            * capacity
            / mu
            * 2.0 ** np.arange(-TIME_BOUND.kernel_levels, longest + 1)
        )
        return time_rule(
            distinct_times([*self.knots, *(self.knots[-1] - ages)], self.knots[[0, -1]]), count
        )

    def _shells(self, first: float, last: float, count: int) -> tuple[Array, Array]:
        """Return the radii and the volumes of a rule between two fractions of the radius."""
        radii, widths = time_rule(self.radius * np.linspace(first, last, 4), count)
        dim = self.system.mesh.body_dim
        return radii, 2 * np.pi ** (dim / 2) / gamma(dim / 2) * radii ** (dim - 1) * widths

    def _on_spheres(self, radii: Array, count: int) -> tuple[Array, Array]:
        """Return points (radii, k, d) of the mesh that stand for some spheres, and their shares."""
        mesh = self.system.mesh
        directions, shares = _sphere_rule(mesh.body_dim, count)
        points = (
            np.pad(self.point, (0, mesh.body_dim - mesh.dim)) + radii[:, None, None] * directions
        )
        if mesh.radial_power:
            distances = np.linalg.norm(points[..., [0, *range(mesh.dim, 3)]], axis=-1)
            points = np.dstack([distances, points[..., 1 : mesh.dim]])
        for normal in self.mirrors:
            points = points - 2 * ((points - self.point) @ normal).clip(0)[..., None] * normal
        return points, shares

    def _kernel(self, radii: Array, ages: Any) -> Array:
        capacity, mu, sigma = self._data
        spreads = 4 * mu / capacity * ages
        exponents = -(radii**2) / spreads - sigma / capacity * ages
        return np.asarray(np.exp(exponents) / (np.pi * spreads) ** (self.system.mesh.body_dim / 2))

    def _cutoff(self, radii: Array, order: int = 0) -> Array:
        width = (1 - INNER) * self.radius
        return np.asarray(
            CUTOFF.deriv(order)(((radii - INNER * self.radius) / width).clip(0)) / width**order
        )

    def _omega(self, radii: Array, ages: Array) -> Array:
        capacity, mu, _ = self._data
        slope = self._cutoff(radii, 1)
        laplacian = self._cutoff(radii, 2) + (self.system.mesh.body_dim - 1) * slope / radii
        return np.asarray(
            self._kernel(radii, ages) * (mu / capacity * laplacian - slope * radii / ages)
        )

    def _smoothed(self, tree: Any, time: float, count: int) -> float:
        """Return the integral of a datum at one time against chi K."""
        capacity, mu, _ = self._data
        age = self.knots[-1] - time
        reach = np.sqrt(-4 * mu / capacity * age * np.log(np.finfo(float).eps)) / self.radius
        ends = np.minimum([0, min(reach / 2, INNER), INNER, (1 + INNER) / 2, 1], reach)
        radii, volumes = map(
            np.concatenate,
            zip(*(self._shells(*pair, count) for pair in pairwise(np.unique(ends))), strict=True),
        )
        points, shares = self._on_spheres(
            radii, count if tree.has(*COORDINATES[: len(self.point)]) else 1
        )
        means = evaluate([sympy.S(tree)], with_time(points, time))[..., 0] @ shares
        return float((means * self._cutoff(radii) * self._kernel(radii, age)) @ volumes)


def _sphere_rule(dim: int, count: int) -> tuple[Array, Array]:
    """Return directions (k, dim), with weights that add up to 1."""
    if dim == 1:
        return np.array([[-1.0], [1.0]]), np.full(2, 1 / 2)
    turns = 4 * count if dim == 2 else 2 * count
    angles = 2 * np.pi * (np.arange(turns) + 1 / 2) / turns
    heights, weights = np.polynomial.legendre.leggauss(count if dim == 3 else 1)
    rings = np.sqrt(1 - heights**2)[:, None]
    directions = np.dstack(
        [rings * np.cos(angles), rings * np.sin(angles), heights[:, None] + 0 * angles]
    )
    return directions.reshape(-1, 3)[:, :dim], weights.repeat(turns) / (2 * turns)


def _is_heat_equation(material: Balance) -> bool:
    """Return whether a material has a constant capacity, diffusion and absorption, and no more."""
    tangent = material.tangent
    mu, slopes = tangent.get((0, 0, 1, 1), 0), material.symbols[0][1:]
    return (
        all(tree.is_number for tree in tangent.values())
        and not any(advection_of(material))
        and all(
            sympy.expand(each.tree - mu * slope) == 0
            for each, slope in zip(material.fluxes[0], slopes, strict=False)
        )
    )


def _free_ball(system: Evolution, point: Array) -> tuple[float, Array]:
    """Return the radius of a ball that has one material and no boundary but some mirrors."""
    mesh = system.mesh
    materials, slack = system.cell_materials, OUTPUTS.same_point * mesh.extent
    cells, sides = np.nonzero(
        (mesh.neighbours == np.arange(len(mesh))[:, None])
        | (materials[mesh.neighbours] != materials[:, None])
    )
    is_off_axis = ~mesh.is_on_axis[mesh.facets[mesh.cell_facets[cells, sides]]].all(axis=1)
    cells, sides = cells[is_off_axis], sides[is_off_axis]
    facets, normals = mesh.cell_facets[cells, sides], mesh.normals[cells, sides]
    offsets = mesh.simplices(mesh.facets[facets]).hulls - point
    heights = np.abs(dot(offsets, normals[:, None]))
    is_flat = np.ptp(heights, axis=1) <= slack
    from_boxes = np.linalg.norm(
        np.maximum(offsets.min(axis=1), -offsets.max(axis=1)).clip(0), axis=1
    )
    distances = np.maximum(from_boxes, heights.min(axis=1) * is_flat)

    is_insulated = [
        each.dirichlet[0] is None and each.sources[0].tree == 0 for each in system.conditions
    ]
    may_mirror = np.isin(system.facet_conditions[facets], np.flatnonzero(is_insulated))
    may_mirror &= np.isin(facets, np.setdiff1d(mesh.boundary, mesh.twin_facets)) & (
        heights.max(axis=1) <= slack
    )
    may_mirror &= (np.abs(normals[:, 0]) <= OUTPUTS.on_facet) | (not mesh.radial_power)
    touching = normals[may_mirror & (distances <= slack)]
    is_alike = touching @ touching.T > 1 - OUTPUTS.on_facet
    mirrors = touching[~np.tril(is_alike, -1).any(axis=1)]
    is_mirror = may_mirror & (normals @ mirrors.T > 1 - OUTPUTS.on_facet).any(axis=1)
    return float(distances[~is_mirror].min(initial=mesh.extent)), mirrors
