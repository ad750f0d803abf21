"""The part of an adjoint that has infinite energy, in closed form.

The adjoint of a point value has a pole there. That of a flux jumps where its facets meet other
Dirichlet facets. Each is carried by S = chi H, with H harmonic and chi a piecewise linear cut-off
that is 1 at the singular vertex. With m the value of mu that H was made for on a cell, the field
T = chi m grad H has the divergence m grad H . grad chi, and the divergence theorem says that

    I(v) = (T, grad v) + (div T, v) - sum over the cells' facets of (T . n, v)

is v at the pole, or zero for a jump. In  I(v) - a(v, S)  the unbounded terms cancel. So that is
a residual like any other, and the rest of the adjoint has finite energy.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vpinn_lightning.problem.law import Curvature
from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.policies import AUDIT, OUTPUTS
from vpinn_lightning.problem.conditions import point_rounding
from vpinn_lightning.problem.junctions import fan_around
from vpinn_lightning.problem.law import Jet, dot
from vpinn_lightning.problem.model import Problem


@dataclass(frozen=True, eq=False)
class Singularity:
    """The function S at one vertex, as a field."""

    problem: Problem
    vertex: int

    def harmonic(self, offsets: Array, cells: Indices) -> Jet:
        """Return H at these offsets (n, q, d) from the vertex, in cells (n,)."""
        raise NotImplementedError

    def barred_vertices(self) -> Indices:
        """Return the vertices at which the cut-off has to vanish."""
        raise NotImplementedError

    @cached_property
    def patch(self) -> Indices:
        """The cells at the vertex."""
        return np.flatnonzero((self.problem.mesh.cells == self.vertex).any(axis=1))

    @cached_property
    def mu(self) -> Array:
        """The number m on each cell: mu's limit at the vertex, or further off its central value."""
        mesh = self.problem.mesh
        points, center = mesh.centroids.copy(), mesh.points[self.vertex]
        points[self.patch] = center + AUDIT.derivative_inset * (points[self.patch] - center)
        return self.problem.diffusion(points[:, None], np.arange(len(mesh))).mean_eigenvalue[:, 0]

    @cached_property
    def cutoff(self) -> Polynomial:
        """The function chi. It is 1 wherever it may be, which leaves the rest smooth."""
        values = np.ones(len(self.problem.mesh.points))
        values[self.barred_vertices()], values[self.vertex] = 0, 1
        return Polynomial(LagrangeSpace(self.problem.mesh, 1), values)

    @property
    def is_cramped(self) -> bool:
        """Whether the cut-off begins to fall on the very cells at the vertex."""
        return not self.cutoff.coefficients[self.problem.mesh.cells[self.patch]].all()

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        chi, h = self._factors(points, cells)
        gradient = chi.value[..., None] * h.gradient + h.value[..., None] * chi.gradient
        return Sample(chi.value * h.value, gradient)

    def flux(self, points: Array, cells: Indices) -> tuple[Array, Array]:
        """Return the field T and its divergence."""
        chi, h = self._factors(points, cells)
        flux = self.mu[cells, None, None] * h.gradient
        return chi.value[..., None] * flux, dot(flux, chi.gradient)

    def _factors(self, points: Array, cells: Indices) -> tuple[Jet, Jet]:
        mesh = self.problem.mesh
        nodal = self.cutoff.coefficients[mesh.cells[cells]]
        rises = nodal[:, None] - nodal[:, None, :1]  # so that a constant has no gradient at all
        slope = rises @ mesh.barycentric_gradients[cells]
        chi = nodal[:, :1] + dot(points - mesh.points[mesh.cells[cells, :1]], slope)
        return Jet(chi, slope), self.harmonic(points - mesh.points[self.vertex], cells)


class Pole(Singularity):
    """Green's function of the cone of cells at a vertex: a multiple of -r, -log r or 1 / r.

    Being radial, it has no flux through any side or interface at the vertex.
    """

    def harmonic(self, offsets: Array, cells: Indices) -> Jet:
        mesh, r = self.problem.mesh, np.linalg.norm(offsets, axis=-1)
        distance = np.where(r > 0, r, mesh.extent)
        value = (-r, -np.log(distance / mesh.extent), 1 / distance)[mesh.dim - 1]
        gradient = -offsets / distance[..., None] ** mesh.dim
        return Jet(value / self._conductance, gradient / self._conductance)

    def barred_vertices(self) -> Indices:
        mesh = self.problem.mesh
        is_better = self.mu > OUTPUTS.greatest_contrast * self.mu[self.patch].max()
        return np.union1d(mesh.facets[self.problem.dirichlet_facets], mesh.cells[is_better])

    def flux(self, points: Array, cells: Indices) -> tuple[Array, Array]:
        """Return T and its divergence, with a further term if the pole is on a Robin facet.

        The form has alpha H there, which in 3D is not square integrable. Stokes's field
        b H - (b . x) grad H has no divergence, and the normal trace (b . n) H on the facets at the
        vertex. So with b . n = -alpha, and cut off within each cell, it takes that term inside.
        """
        flux, divergence = super().flux(points, cells)
        mesh = self.problem.mesh
        if len(rows := np.flatnonzero(self._robin_vectors[cells].any(axis=1))):
            own, offsets = cells[rows], points[rows] - mesh.points[self.vertex]
            b, h = self._robin_vectors[own, None], self.harmonic(offsets, own)
            stokes = b * h.value[..., None] - dot(b, offsets)[..., None] * h.gradient
            outward = -mesh.barycentric_gradients[own][mesh.cells[own] == self.vertex][:, None]
            reach = dot(offsets, outward)  # 0 at the vertex, and 1 on the opposite facet
            flux[rows] += (1 - reach**2)[..., None] * stokes
            divergence[rows] -= 2 * reach * dot(outward, stokes)
        return flux, divergence

    @cached_property
    def _conductance(self) -> float:
        """The sum of m times the angle of each cell at the vertex, which makes the flux 1."""
        mesh = self.problem.mesh
        corners = mesh.cells[self.patch]
        edges = mesh.points[corners[corners != self.vertex]] - mesh.points[self.vertex]
        return float(self.mu[self.patch] @ cone_angles(edges.reshape(-1, mesh.dim, mesh.dim)))

    @cached_property
    def _robin_vectors(self) -> Array:
        """On each cell, the vector b with b . n = -alpha on all of its facets at the vertex."""
        problem, mesh = self.problem, self.problem.mesh
        vectors, center = np.zeros((len(mesh), mesh.dim)), mesh.points[self.vertex]
        for side in range(mesh.dim + 1 if mesh.dim > 1 else 0):
            is_natural = np.isin(mesh.cell_facets[self.patch, side], problem.natural_facets)
            if len(cells := self.patch[is_natural & (mesh.cells[self.patch, side] != self.vertex)]):
                middles = mesh.points[mesh.facets[mesh.cell_facets[cells, side]]].mean(axis=1)
                near = center + AUDIT.derivative_inset * (middles - center)
                alpha = problem.facet_law(near[:, None], cells, side).reaction
                edges = mesh.points[mesh.cells[cells, side]] - center
                vectors[cells] += alpha * edges / mesh.heights[cells, side, None]
        return vectors


def cone_angles(edges: Array) -> Array:
    """Return the measure that each cone with d edges (n, d, d) cuts from the unit sphere.

    The solid angle is by the formula of Van Oosterom and Strackee (1983).
    """
    units = edges / np.linalg.norm(edges, axis=-1, keepdims=True)
    cosines, volumes = dot(units, np.roll(units, 1, axis=1)), np.abs(np.linalg.det(units))
    if edges.shape[1] == 3:
        return 2 * np.arctan2(volumes, 1 + cosines.sum(axis=1))
    return np.arctan2(volumes, cosines[:, 0]) if edges.shape[1] == 2 else np.ones(len(edges))


@dataclass(frozen=True, eq=False)
class Jump(Singularity):
    """A function of the angle alone, that joins two Dirichlet values at a vertex of a plane domain.

    It is linear in each material, with slopes that keep the flux continuous.
    """

    data: Array
    """The value that the adjoint has on each Dirichlet facet, by facet."""

    def harmonic(self, offsets: Array, cells: Indices) -> Jet:
        angles, values = self._profile
        sector, z = self._sectors[cells, None], offsets @ [1, 1j]
        slopes = (np.diff(values) / np.diff(angles))[sector]
        turned = np.stack([-offsets[..., 1], offsets[..., 0]], axis=-1)
        gradient = turned * (slopes / np.where(z == 0, 1, np.abs(z) ** 2))[..., None]
        return Jet(values[sector] + slopes * (self._angles(z, cells) - angles[sector]), gradient)

    def barred_vertices(self) -> Indices:
        """Return the vertices around which H is not continuous, or misses the Dirichlet data."""
        mesh, facets = self.problem.mesh, self.problem.dirichlet_facets
        offsets = mesh.points - mesh.points[self.vertex]
        cells = np.arange(len(mesh))
        by_cell = self.harmonic(offsets[mesh.cells], cells).value
        slack = point_rounding(mesh.bounds, mesh.extent).max()
        distances = np.linalg.norm(offsets, axis=1)

        def differs(first: Array, second: Array, vertices: Indices) -> Mask:
            return np.max(np.abs(first - second) * distances[vertices], axis=1) > slack

        angles, values = self._profile
        in_sector = np.interp(self._angles(offsets[mesh.cells] @ [1, 1j], cells), angles, values)
        any_cell = np.zeros(len(mesh.points))
        any_cell[mesh.cells] = by_cell
        is_torn = differs(by_cell, in_sector, mesh.cells)
        is_torn |= differs(by_cell, any_cell[mesh.cells], mesh.cells)
        is_torn |= self.mu > OUTPUTS.greatest_contrast * self.mu[self.patch].max()
        ends = mesh.facets[facets]
        is_missed = differs(any_cell[ends], self.data[facets, None], ends)
        return np.union1d(mesh.cells[is_torn], ends[is_missed])

    @cached_property
    def _profile(self) -> tuple[Array, Array]:
        """The angles at which the boundary or an interface leaves the vertex, and H there."""
        cells, angles, sides = fan_around(self.problem.mesh, self.vertex)
        resistances = np.append(0, np.cumsum(np.diff(angles) / self.mu[cells]))
        first, last = self.data[sides]
        is_alike = np.isclose(self.mu[cells][1:], self.mu[cells][:-1], rtol=1e-9, atol=0)
        bends = np.flatnonzero(~np.r_[False, is_alike, False])
        return angles[bends], (first + (last - first) * resistances / resistances[-1])[bends]

    @cached_property
    def _central_angles(self) -> Array:
        """The angle of each cell's centroid, within half a turn of the middle of the fan."""
        mesh, middle = self.problem.mesh, self._profile[0][[0, -1]].mean()
        z = (mesh.centroids - mesh.points[self.vertex]) @ [1, 1j]
        return middle + np.angle(z * np.exp(-1j * middle))

    @cached_property
    def _sectors(self) -> Indices:
        return np.searchsorted(self._profile[0][1:-1], self._central_angles)

    def _angles(self, z: Array, cells: Indices) -> Array:
        """Return the angles of complex offsets, on the branch that is smooth in each cell."""
        central = self._central_angles[cells, None]
        return central + np.angle(z * np.exp(-1j * central))
