"""Circles, ellipses, spheres and cylinders, and finding one through given points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vpinn_lightning.arrays import Array


@dataclass(frozen=True, eq=False)
class Quadric:
    """The points with |matrix (x - centre)| = 1. A cylinder's matrix (d, d) annuls its axis."""

    centre: Array
    matrix: Array

    @classmethod
    def round(cls, centre: Array, radii: Array | float) -> "Quadric":
        """Return a circle or a sphere, or with a radius for each axis an ellipse."""
        return cls(np.asarray(centre, dtype=float), np.eye(len(centre)) / radii)

    @classmethod
    def cylinder(cls, point: Array, axis: Array, radius: float) -> "Quadric":
        """Return the cylinder about the line through a point along an axis."""
        return cls(point, (np.eye(3) - np.outer(axis, axis) / (axis @ axis)) / radius)

    @classmethod
    def of_polynomial(
        cls, hessian: Array, gradient: Array, value: float, at: Array
    ) -> "Quadric | None":
        """Return the zero set of a quadratic with this Taylor series at a point, if it is one."""
        if np.trace(hessian) < 0:
            hessian, gradient, value = -hessian, -gradient, -value
        curvatures, axes = np.linalg.eigh(hessian)
        is_curved = np.abs(curvatures) > FLAT_DIRECTION * np.abs(curvatures).max()
        slopes = gradient @ axes
        if is_curved.sum() < 2 or (curvatures[is_curved] < 0).any():
            return None
        if (np.abs(slopes[~is_curved]) > FLAT_DIRECTION * np.abs(slopes).max()).any():
            return None
        curvatures, axes, slopes = curvatures[is_curved], axes[:, is_curved], slopes[is_curved]
        if not (depth := (slopes**2 / curvatures).sum() - 2 * value) > 0:
            return None
        return cls(at - axes @ (slopes / curvatures), axes * np.sqrt(curvatures / depth) @ axes.T)

    @classmethod
    def fitted(cls, points: Array, axes: Array, *, is_round: bool) -> "Quadric | None":
        """Return the quadric nearest to points (n, d), which is curved along the rows of `axes`."""
        middle, size, count = points.mean(axis=0), np.ptp(points, axis=0).max(), len(axes)
        local = (points - middle) @ axes.T / size
        units = np.eye(count)
        forms = [np.outer(a, b) + np.outer(b, a) for n, a in enumerate(units) for b in units[n:]]
        forms = [units] if is_round else forms
        squares = np.einsum("ni,fij,nj->nf", local, forms, local) / 2
        design = np.column_stack([squares, local, np.ones(len(points))])
        if len(points) < design.shape[1]:  # so few points lie on a quadric whatever they are
            return None
        *weights, value = np.linalg.svd(design, full_matrices=False)[2][-1]
        hessian = axes.T @ np.tensordot(weights[:-count], forms, 1) @ axes / size**2
        return cls.of_polynomial(hessian, np.array(weights[-count:]) @ axes / size, value, middle)

    @cached_property
    def projection(self) -> Array:
        """The matrix that takes away what a vector has along a cylinder's axis."""
        projection = np.linalg.pinv(self.matrix, FLAT_DIRECTION) @ self.matrix
        return np.where(np.abs(projection) < FLAT_DIRECTION**2, 0.0, projection)

    @property
    def semi_axes(self) -> Array:
        """The vectors (2 or 3, d) from its centre along its principal axes. A cylinder has two."""
        _, inverse_radii, directions = np.linalg.svd(self.matrix)
        is_curved = inverse_radii > FLAT_DIRECTION * inverse_radii[0]
        return directions[is_curved] / inverse_radii[is_curved, None]

    def distances(self, points: Array) -> Array:
        """Return how far points (..., d) are outside it, to first order."""
        scaled = (points - self.centre) @ self.matrix.T
        radii = np.linalg.norm(scaled, axis=-1)
        slopes = np.linalg.norm(scaled @ self.matrix, axis=-1)
        at_centre = np.full(radii.shape, -1 / np.linalg.norm(self.matrix, 2))
        return np.divide((radii - 1) * radii, slopes, out=at_centre, where=slopes > 0)

    def normals(self, points: Array) -> Array:
        """Return its outward unit normals at points (..., d)."""
        gradients = (points - self.centre) @ self.matrix.T @ self.matrix
        return gradients / np.linalg.norm(gradients, axis=-1, keepdims=True)


FLAT_DIRECTION = 1e-7
"""A quadric is straight along an axis on which it has less than this share of its curvature."""
