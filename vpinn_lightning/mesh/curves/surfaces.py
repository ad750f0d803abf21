"""Planes and quadrics as the surfaces of a mesh: finding them, and putting vertices on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.mesh.curves.quadrics import Quadric

NEWTON_STEPS = 4
"""This many steps take a vertex from a file's digits onto its surfaces."""

PARALLEL = 1e-9
"""Directions count as one if the square of their angle is below this, and so do digits of one."""


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane through a point, or in two dimensions a line. Its unit `normal` points outwards."""

    point: Array
    normal: Array

    @classmethod
    def fitted(cls, points: Array) -> "Plane":
        """Return the plane that is nearest to points (n, d)."""
        normal = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][-1]
        normal = _tidied(normal)
        return cls(points[np.argsort(points @ normal)[len(points) // 2]], normal)

    def distances(self, points: Array) -> Array:
        """Return how far points (..., d) are outside it."""
        return (points - self.point) @ self.normal

    def normals(self, points: Array) -> Array:
        """Return its normal at each of those."""
        return np.broadcast_to(self.normal, points.shape)


Surface = Plane | Quadric


def quadrics_near(points: Array, normals: Array) -> Iterator[Quadric]:
    """Yield those that may run through points (n, d), given some rough normals (m, d) of theirs.

    The simplest come first. Two rings of a cylinder lie on a sphere too, but its normals tell.
    """
    dim = points.shape[1]
    _, spreads, axes = np.linalg.svd(normals, full_matrices=False)
    if dim == len(axes) == 3 and spreads[2] < spreads[1] / 3:
        if rough := Quadric.fitted(points, axes[:2], is_round=True):
            yield _fitted_cylinder(points, axes, rough)
        return
    for is_round in (True, False) if dim == 2 else (True,):
        if quadric := Quadric.fitted(points, np.eye(dim), is_round=is_round):
            yield quadric


def _fitted_cylinder(points: Array, axes: Array, rough: Quadric) -> Quadric:
    """Return the cylinder that is nearest to points, from one along the last of some axes."""
    radius = 1 / np.linalg.norm(rough.matrix, 2)

    def cylinder(changes: Array) -> Quadric:
        centre = rough.centre + radius * changes[:2] @ axes[:2]
        return Quadric.cylinder(
            centre, axes[2] + changes[2:4] @ axes[:2], radius * (1 + changes[4])
        )

    def gaps(changes: Array) -> Array:
        return cylinder(changes).distances(points) / radius

    changes = least_squares(gaps, np.zeros(5), "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15).x
    axis = _tidied(axes[2] + changes[2:4] @ axes[:2])
    return Quadric.cylinder(cylinder(changes).centre, axis, radius * (1 + changes[4]))


def _tidied(direction: Array) -> Array:
    """Return a unit vector, with zero for what only rounding has given it."""
    direction = direction * (np.abs(direction) > PARALLEL)
    return direction / np.linalg.norm(direction)


def snapped(points: Array, holders: Sequence[tuple[Surface, Indices]]) -> Array:
    """Return the points with the given ones of each surface on that, by the shortest way.

    A plane across an axis gives its vertices its very coordinate.
    """
    points, count = points.copy(), len(points)
    vertices = np.concatenate([np.empty(0, dtype=np.int64), *(each for _, each in holders)])
    for _ in range(NEWTON_STEPS if len(vertices) else 0):
        normals = np.vstack([surface.normals(points[each]) for surface, each in holders])
        gaps = np.concatenate([surface.distances(points[each]) for surface, each in holders])
        squares = scatter_sum(vertices, normals[:, :, None] * normals[:, None], count)
        pulls = scatter_sum(vertices, gaps[:, None] * normals, count)
        moved = np.unique(vertices)
        points[moved] -= np.einsum(
            "nij,nj->ni", np.linalg.pinv(squares[moved], PARALLEL), pulls[moved]
        )
    for surface, each in holders:
        if isinstance(surface, Plane) and np.count_nonzero(surface.normal) == 1:
            axis = np.flatnonzero(surface.normal)[0]
            points[each, axis] = surface.point[axis]
    return points
