"""Singular functions of infinite energy, and the residuals of finite energy that they leave.

A point source, and the adjoint of a point value, have a pole. Dirichlet data that jump, and the
adjoint of a flux that ends among Dirichlet facets, have a multiple of the angle. Each is S = chi H,
with H harmonic for the diffusion m at its vertex, and chi a piecewise linear cut-off that is 1
there. The field T = chi m grad H has the divergence m grad H . grad chi, and by the divergence
theorem

    I(v) = (T, grad v) + (div T, v) - sum over the cells' facets of (T . n, v)

is a multiple of v at the pole, or zero for an angle. So I stands for the point load, and in
I(v) - a(S, v)  the unbounded terms cancel. What is left is a residual like any other.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.policies import AUDIT, CHECKS
from vpinn_lightning.problem.laws.linear import Curvature, Jet, dot
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.cones import Cone, Green
from vpinn_lightning.problem.singularities.junctions import fan_around


@dataclass(frozen=True, eq=False)
class Singularity:
    """The function S at the vertex of a cone, as a field."""

    cone: Cone
    cutoff: Array
    """The values of chi at the vertices."""
    is_adjoint: bool
    """Whether it solves the adjoint equation, in which the advection does not meet its gradient."""

    def harmonic(self, points: Array, cells: Indices) -> Jet:
        """Return H at points (n, q, d) in cells (n,)."""
        raise NotImplementedError

    @property
    def is_cramped(self) -> bool:
        """Whether the cut-off begins to fall on the very cells at the vertex."""
        return not self.cutoff[self.cone.problem.mesh.cells[self.cone.patch]].all()

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        chi, h = self._cutoff_at(points, cells), self.harmonic(points, cells)
        gradient = chi.value[..., None] * h.gradient + h.value[..., None] * chi.gradient
        return Sample(chi.value * h.value, gradient)

    def densities(self, block: Block) -> tuple[Array, Array]:
        """Return what multiplies v in I(v) on a block, and on cells what multiplies grad v."""
        mesh, cone = self.cone.problem.mesh, self.cone
        points, cells = block.points, block.cells
        chi, h = self._cutoff_at(points, cells), self.harmonic(points, cells)
        flux = cone.mu[cells, None, None] * (h.gradient @ self._shape)
        field, divergence = chi.value[..., None] * flux, dot(flux, chi.gradient)
        if mesh.dim > 1 and len(rows := np.flatnonzero(np.isin(cells, cone.patch))):
            more, more_divergence = self._near_field(points[rows], cells[rows])
            field[rows] += more
            divergence[rows] += more_divergence
        if mesh.is_revolved and not cone.is_on_axis:
            field, divergence = _around_axis(
                field, divergence, points[..., 0], cone.center[0], mesh.radial_power
            )
        if block.is_on_facets:
            return -dot(field, np.asarray(block.normals)), 0 * field
        return divergence, field

    def _near_field(self, points: Array, cells: Indices) -> tuple[Array, Array]:
        """Return a further field on the cells at the vertex, and its divergence.

        The term beta . grad H is not square integrable, and the field beta H takes it out. In 3D,
        nor is alpha H on a Robin facet. Stokes's field  b H - (b . x) grad H  has no divergence,
        and the normal trace (b . n) H on the facets at the vertex, so with b . n = -alpha it takes
        that term inside. Both are cut off within each cell.
        """
        mesh, cone = self.cone.problem.mesh, self.cone
        rows, offsets = np.searchsorted(cone.patch, cells), points - cone.center
        h = self.harmonic(points, cells)
        b = self._robin_vectors[rows, None]
        beta = self._advection[rows, None]
        radial = dot(b @ np.linalg.inv(self._shape), offsets)[..., None] * (
            h.gradient @ self._shape
        )
        field = (b + beta) * h.value[..., None] - radial
        outward = -mesh.barycentric_gradients[cells][mesh.cells[cells] == cone.vertex][:, None]
        outward = cone.stretch[rows].true_gradient(outward)
        reach = dot(offsets, outward)  # 0 at the vertex, and 1 on the opposite facet
        divergence = (1 - reach**2) * dot(beta, h.gradient) - 2 * reach * dot(outward, field)
        return (1 - reach**2)[..., None] * field, divergence

    @cached_property
    def _shape(self) -> Array:
        """The tensor m over its scalar."""
        return np.linalg.inv(self.cone.frame.T @ self.cone.frame)

    @cached_property
    def _advection(self) -> Array:
        """The limit of beta at the vertex in each cell there, or zero for an adjoint."""
        cone = self.cone
        if self.is_adjoint:
            return np.zeros((len(cone.patch), cone.problem.mesh.dim))
        beta = cone.problem.law(cone.near_points, cone.patch).advection[:, 0]
        return beta * [0, 1] if cone.is_on_axis else beta

    @cached_property
    def _robin_vectors(self) -> Array:
        """On each cell at the vertex, the vector b with b . n = -alpha - beta . n on its facets.

        H has a flux through a curved facet, which is a multiple of H too, and so joins alpha.
        """
        cone, problem, mesh = self.cone, self.cone.problem, self.cone.problem.mesh
        vectors = np.zeros((len(cone.patch), mesh.dim))
        for side, rows, bendings in cone.sides():
            cells = cone.patch[rows]
            facets = mesh.cell_facets[cells, side]
            corners = mesh.facets[facets]
            inset = AUDIT.derivative_inset
            near = mesh.place(
                corners, ((corners == cone.vertex) * (1 - inset) + inset / mesh.dim)[:, None]
            )
            normals = cone.stretch[rows].facet_frame(mesh.normals[cells, side, None])[0][:, 0]
            is_outer = mesh.neighbours[cells, side] == cells
            alpha, is_plain = np.zeros(len(cells)), mesh.across_joints[facets] < 0
            if is_plain.any():
                alpha[is_plain] = problem.facet_law(near[is_plain], cells[is_plain], side).reaction[
                    :, 0
                ]
            alpha = alpha + cone.mu[cells] * bendings.mean(axis=1)
            alpha = alpha + is_outer * dot(self._advection[rows], normals)
            if cone.is_on_axis:  # there b has to be along the axis, and so the same on all cells
                if is_outer.all():
                    vectors[:, 1] -= (alpha / normals[:, 1]).sum()
            else:
                edges = mesh.tangents(cone.vertex, mesh.cells[cells, side])
                vectors[rows] -= (alpha / dot(edges, normals))[:, None] * edges
        return vectors

    def _cutoff_at(self, points: Array, cells: Indices) -> Jet:
        mesh = self.cone.problem.mesh
        nodal = self.cutoff[mesh.cells[cells]]
        rises = nodal[:, None] - nodal[:, None, :1]  # so that a constant has no gradient at all
        barycentric, stretch = mesh.pull_back(points, cells)
        slope = stretch.true_gradient(rises @ mesh.barycentric_gradients[cells])
        return Jet(nodal[:, :1] + dot(barycentric, rises), slope)


@dataclass(frozen=True, eq=False)
class Pole(Singularity):
    """Green's function of the cone."""

    green: Green

    def harmonic(self, points: Array, cells: Indices) -> Jet:
        return self.green(points)


@dataclass(frozen=True, eq=False)
class Jump(Singularity):
    """A function of the angle alone, that joins two Dirichlet values at a vertex of a plane domain.

    It is linear in each material, with slopes that keep the flux continuous.
    """

    values: tuple[float, float]
    """Its values on the first side of the fan, and on the last."""

    def harmonic(self, points: Array, cells: Indices) -> Jet:
        angles, values = self.profile
        sector, z = self._sectors[cells, None], self._complex(points)
        slopes = (np.diff(values) / np.diff(angles))[sector]
        turned = np.stack([-z.imag, z.real], axis=-1) @ self.cone.frame
        gradient = turned * (slopes / np.where(z == 0, 1, np.abs(z) ** 2))[..., None]
        return Jet(
            values[sector] + slopes * (self.angles(points, cells) - angles[sector]), gradient
        )

    def angles(self, points: Array, cells: Indices) -> Array:
        """Return the angles of points, on the branch that is smooth in each one's cell."""
        central = self._central_angles[cells, None]
        return central + np.angle(self._complex(points) * np.exp(-1j * central))

    @cached_property
    def profile(self) -> tuple[Array, Array]:
        """The angles at which the boundary or an interface leaves the vertex, and H there."""
        cells, angles, _ = fan_around(self.cone.problem.mesh, self.cone.vertex)
        sides = np.column_stack([np.cos(angles), np.sin(angles)]) @ self.cone.frame.T @ [1, 1j]
        angles = np.angle(sides[0]) + np.cumsum(np.append(0, np.angle(sides[1:] / sides[:-1])))
        mu, (first, last) = self.cone.mu[cells], self.values
        resistances = np.append(0, np.cumsum(np.diff(angles) / mu))
        is_alike = np.isclose(mu[1:], mu[:-1], rtol=CHECKS.same_shape, atol=0)
        bends = np.flatnonzero(~np.r_[False, is_alike, False])
        return angles[bends], (first + (last - first) * resistances / resistances[-1])[bends]

    @cached_property
    def _central_angles(self) -> Array:
        """The angle of each cell's centroid, within half a turn of the middle of the fan."""
        middle = self.profile[0][[0, -1]].mean()
        return middle + np.angle(
            self._complex(self.cone.problem.mesh.centroids) * np.exp(-1j * middle)
        )

    @cached_property
    def _sectors(self) -> Indices:
        return np.searchsorted(self.profile[0][1:-1], self._central_angles)

    def _complex(self, points: Array) -> Array:
        return (points - self.cone.center) @ self.cone.frame.T @ [1, 1j]


def _around_axis(
    field: Array, divergence: Array, x: Array, radius: float, power: int
) -> tuple[Array, Array]:
    """Return a plane field times a weight, and the divergence of that in a body of revolution.

    With s = x / radius, the weight is 4 s / (1 + s^2)^2. Its product with s is 1 at the vertex, and
    is level both there and on the axis, so that the divergence is bounded at both. In a ball, where
    the measure has this `power` of x, the weight has it too.
    """
    s = x / radius
    weight, slope = 4 * s / (1 + s**2) ** 2, 8 * (1 - s**2) / (radius * (1 + s**2) ** 3)
    weight, slope = weight**power, power * weight ** (power - 1) * slope
    return weight[..., None] * field, weight * divergence + slope * field[..., 0]


def singular_loads(problem: Problem) -> list[Singularity]:
    """Return the singularities whose I(v) stand for a problem's point sources and its jumps."""
    loads: list[Singularity] = []
    everywhere = np.ones(len(problem.mesh.points))
    for vertex, strength in problem.point_sources:
        cone = Cone(problem, vertex)
        loads.append(Pole(cone, everywhere, False, cone.green(strength)))
    for vertex, rise in problem.carried_jumps:
        cone = Cone(problem, vertex)
        loads.append(Jump(cone, everywhere, False, (-rise / 2, rise / 2)))
    return loads
