"""The cone of cells at a vertex, and Green's function of that cone with its coefficients frozen.

In the coordinates y = A x that make mu a scalar, it is a multiple of -|y|, -log |y| or 1 / |y|.
Being radial, it has no flux through any side or interface at the vertex. So it serves inside the
domain, on its boundary, at its corners and where materials meet.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.curves.stretch import NoStretch
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.policies import AUDIT, CHECKS
from vpinn_lightning.policies.geometry import CURVES
from vpinn_lightning.problem.laws.linear import Jet, dot
from vpinn_lightning.problem.problem import Problem


class Green(NamedTuple):
    """A radial harmonic function, in plain numbers that can be stored."""

    center: Array
    frame: Array
    """The map A."""
    dimension: int
    """That of the space in which it is harmonic. On an axis, it is more than the mesh's."""
    amplitude: float
    length: float
    """The radius at which a logarithm vanishes."""

    def __call__(self, points: Array) -> Jet:
        """Return it at points (..., d). At its centre it has a finite value, and no gradient."""
        y, r = self._polar(points)
        if self.dimension == 1:
            value = -np.linalg.norm(y, axis=-1)
        else:
            value = -np.log(r / self.length) if self.dimension == 2 else 1 / r
        gradient = -(y / r[..., None] ** self.dimension) @ self.frame
        return Jet(self.amplitude * value, self.amplitude * gradient)

    def hessian(self, points: Array) -> Array:
        """Return its second derivatives (..., d, d)."""
        y, r = self._polar(points)
        unit = (y / r[..., None]) @ self.frame
        outer = self.dimension * unit[..., None] * unit[..., None, :] - self.frame.T @ self.frame
        return self.amplitude * outer / r[..., None, None] ** self.dimension

    def _polar(self, points: Array) -> tuple[Array, Array]:
        y = (points - self.center) @ self.frame.T
        r = np.linalg.norm(y, axis=-1)
        return y, np.where(r > 0, r, CHECKS.jump_ball * self.length)


@dataclass(frozen=True, eq=False)
class Cone:
    """The cells at a vertex, with the limit of the diffusion in each."""

    problem: Problem
    vertex: int

    @property
    def center(self) -> Array:
        """The vertex as a point."""
        return np.asarray(self.problem.mesh.points[self.vertex])

    @cached_property
    def patch(self) -> Indices:
        """The cells at the vertex."""
        return np.flatnonzero((self.problem.mesh.cells == self.vertex).any(axis=1))

    @property
    def is_on_axis(self) -> bool:
        """Whether the vertex is on the axis of a body of revolution."""
        return bool(self.problem.mesh.is_on_axis[self.vertex])

    @property
    def is_on_slit(self) -> bool:
        """Whether other cells touch its centre, and would share its singularity wrongly."""
        return not np.isin(holding_cells(self.problem.mesh, self.center, np.inf), self.patch).all()

    @cached_property
    def near_points(self) -> Array:
        """A point (n, 1, d) a hair from the vertex in each cell there, for taking limits."""
        offsets = self.problem.mesh.centroids[self.patch, None] - self.center
        return self.center + AUDIT.derivative_inset * offsets

    @cached_property
    def stretch(self) -> NoStretch:
        """The derivative (n, 1) of the mesh's map at the vertex, in each cell there."""
        mesh = self.problem.mesh
        corners = 1.0 * (mesh.cells[self.patch, None] == self.vertex)
        return mesh.cell_simplices(self.patch).chart(corners)[1]

    def sides(self) -> Iterator[tuple[int, Indices, Array]]:
        """Yield the facets at the vertex that bound a material, unless u is given on them.

        They come by their side of some rows of the `patch`, and with the limit of
        -(x . n) / |x|^2 along each of their edges from the vertex. That is 0 on a flat facet, and
        in a plane domain it is not needed.
        """
        problem, mesh = self.problem, self.problem.mesh
        chosen = np.union1d(
            np.setdiff1d(problem.natural_facets, mesh.axis_facets), problem.interfaces
        )
        for side in range(mesh.dim + 1):
            facets = mesh.cell_facets[self.patch, side]
            is_at_vertex = mesh.cells[self.patch, side] != self.vertex
            if not len(rows := np.flatnonzero(np.isin(facets, chosen) & is_at_vertex)):
                continue
            bendings = np.zeros((len(rows), 1))
            if self.stretch and mesh.dim + self.is_on_axis == 3:
                bendings = self._bendings(self.patch[rows], side)
            yield side, rows, bendings

    def _bendings(self, cells: Indices, side: int) -> Array:
        mesh = self.problem.mesh
        corners = mesh.facets[mesh.cell_facets[cells, side]]
        corners = np.take_along_axis(
            corners, np.argsort(corners != self.vertex, axis=1, kind="stable"), 1
        )
        first = np.eye(mesh.dim)[0]
        targets = np.vstack([np.eye(mesh.dim), np.full(mesh.dim, 1 / mesh.dim)])
        spots = first + CURVES.bending_step * (targets - first)
        points, stretch = mesh.parts_of_cells(corners, cells).chart(spots)
        normals = np.broadcast_to(
            stretch.facet_frame(mesh.normals[cells, side, None])[0], points.shape
        )
        steps, turns = points[:, 1:] - points[:, :1], normals[:, 1:] - normals[:, :1]
        return -dot(turns, steps) / (2 * dot(steps, steps))

    @property
    def has_known_flux(self) -> bool:
        """Whether the flux of Green's function through the curved facets is a multiple of itself.

        It is where a solid's surface is curved alike in all directions, as a sphere's is.
        """
        mesh = self.problem.mesh
        is_scalar = np.allclose(self.frame, np.eye(mesh.dim))
        for side, rows, bendings in self.sides():
            cells = self.patch[rows]
            is_outer = (mesh.neighbours[cells, side] == cells).all()
            is_usable = is_scalar and (is_outer or not self.is_on_axis)
            gaps = np.ptp(bendings, axis=1) if is_usable else np.abs(bendings).max(axis=1)
            if (gaps * mesh.diameters[cells] > CURVES.umbilic_gap).any():
                return False
        return True

    @cached_property
    def _isotropic_form(self) -> tuple[Array, Array]:
        mesh = self.problem.mesh
        points = mesh.centroids[:, None].copy()
        points[self.patch] = self.near_points
        return self.problem.diffusion(points, np.arange(len(mesh)))[:, 0].isotropic_form(mesh.dim)

    @property
    def mu(self) -> Array:
        """The scalar of mu on every cell: its limit at the vertex, or else its central value."""
        return self._isotropic_form[1]

    @property
    def frame(self) -> Array:
        """The map A that makes mu a scalar at the vertex, if the cone `has_one_shape`."""
        return np.array(self._isotropic_form[0][self.patch[0]])

    @property
    def has_one_shape(self) -> bool:
        """Whether one map serves all its cells, and on an axis keeps that axis as it is."""
        gaps = np.abs(self._isotropic_form[0][self.patch] - self.frame).max()
        shear = np.abs(self.frame - np.diag(self.frame.diagonal())).max() * self.is_on_axis
        return bool(max(gaps, shear) <= CHECKS.same_shape * np.abs(self.frame).max())

    @cached_property
    def conductance(self) -> float:
        """The flux that leaves the vertex through its cells, if Green's amplitude is 1."""
        mesh = self.problem.mesh
        corners = mesh.cells[self.patch]
        edges = mesh.tangents(self.vertex, corners[corners != self.vertex]) @ self.frame.T
        edges = edges.reshape(-1, mesh.dim, mesh.dim)
        if not self.is_on_axis:
            angles = cone_angles(edges) * mesh.density(self.center)
        elif mesh.dim == 1:
            angles = np.full(1, 2 * mesh.radial_power * np.pi)
        else:  # the zones of a sphere, in a space that A stretches along both of its radial axes
            heights = edges[..., 1] / np.linalg.norm(edges, axis=-1)
            angles = 2 * np.pi * np.ptp(heights, axis=1) / self.frame[0, 0]
        return float(self.mu[self.patch] @ angles)

    def green(self, strength: float) -> Green:
        """Return the singular part of the solution for a source of this strength at the vertex."""
        mesh = self.problem.mesh
        dimension = mesh.dim + mesh.radial_power * self.is_on_axis
        return Green(self.center, self.frame, dimension, strength / self.conductance, mesh.extent)


def cone_angles(edges: Array) -> Array:
    """Return the measure that each cone with d edges (n, d, d) cuts from the unit sphere.

    The solid angle is by the formula of Van Oosterom and Strackee (1983).
    """
    units = edges / np.linalg.norm(edges, axis=-1, keepdims=True)
    cosines, volumes = dot(units, np.roll(units, 1, axis=1)), np.abs(np.linalg.det(units))
    if edges.shape[1] == 3:
        return 2 * np.arctan2(volumes, 1 + cosines.sum(axis=1))
    return np.arctan2(volumes, cosines[:, 0]) if edges.shape[1] == 2 else np.ones(len(edges))
