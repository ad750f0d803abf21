"""The boundary points of a plane domain at which the solution is singular.

In a sector of opening omega, the solution has terms r^l sin(l theta) or r^l cos(l theta), with
l = k pi / omega between conditions of one kind and l = (k - 1/2) pi / omega between a Dirichlet
and a Neumann or Robin condition (Grisvard, Elliptic Problems in Nonsmooth Domains, 1985). Below
l = 1 the gradient is unbounded, and such a corner is called strong.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask, cross
from vpinn_lightning.mesh.curves.bends import lattice_nodes
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import MODEL
from vpinn_lightning.policies.geometry import CURVES
from vpinn_lightning.problem.problem import Problem

ANGLE_ROUNDING = 1e-6
"""An opening this close to 0 or 2 pi is a cusp or the tip of a slit."""


@dataclass(frozen=True)
class Corner:
    """A vertex at which the boundary turns, or its condition changes."""

    vertex: int
    bisector: float
    """The direction into the domain, as an angle."""
    opening: float
    is_dirichlet: tuple[bool, bool]
    """Whether the side clockwise from the bisector has Dirichlet data, and then the other."""
    has_jump: bool
    frame: tuple[complex, complex] = (1, 1j)
    """The images of the two unit vectors in the plane where mu is a scalar, and the angles are."""

    def exponent(self, k: int) -> float:
        """Return the k-th exponent l, for k from 1."""
        mixed = self.is_dirichlet[0] != self.is_dirichlet[1]
        return (k - mixed / 2) * np.pi / self.opening

    @property
    def is_strong(self) -> bool:
        """Whether the solution's gradient is unbounded here."""
        return self.has_jump or self.exponent(1) < 1 - MODEL.resonance


def find_corners(problem: Problem) -> list[Corner]:
    """Return the corners that deserve singular functions, the most singular first."""
    mesh = problem.mesh
    if mesh.dim != 2:
        return []
    vertices, facets, openings, bisectors = boundary_sectors(mesh)
    kinds = np.isin(facets, problem.dirichlet_facets)
    # The tip of a slit is left to `junctions.py`, since a point on the slit does not tell its side.
    is_sector = np.abs(openings - np.pi) < np.pi - ANGLE_ROUNDING
    frames = isotropic_frames(problem, vertices, mesh.facet_sides[0][facets[:, 0]])
    if problem.has_tensor:
        first, last = (in_frame(frames, bisectors + sign * openings / 2) for sign in (-1, 1))
        openings = np.angle(last / first) % (2 * np.pi)
        bisectors = np.angle(first) + openings / 2
    jumps = np.isin(vertices, problem.jump_vertices)
    turns = np.abs(np.pi / np.maximum(openings, ANGLE_ROUNDING) - 1) > MODEL.resonance
    changes = np.ptp(problem.facet_conditions[facets], axis=1) != 0
    usable = (
        is_sector & (has_one_diffusion(problem) & ~mesh.is_on_axis & ~mesh.is_on_seam)[vertices]
    )
    usable &= jumps | is_mild(frames)
    corners = [
        Corner(
            int(vertices[i]),
            bisectors[i],
            openings[i],
            (kinds[i, 0], kinds[i, 1]),
            jumps[i],
            tuple(frames[i]),
        )
        for i in np.flatnonzero(usable & (turns | changes | jumps))
    ]
    corners.sort(key=lambda corner: (not corner.has_jump, corner.exponent(1)))
    highest = MODEL.highest_weak_corner_exponent + MODEL.resonance
    corners = [corner for corner in corners if corner.has_jump or corner.exponent(1) < highest]
    if len(corners) > MODEL.most_corners_with_weak:
        corners = [corner for corner in corners if corner.is_strong]
    return [
        corner
        for corner in corners[: MODEL.most_strong_corners]
        if has_room_for_cut(mesh, mesh.boundary, corner.vertex, corner.bisector, corner.frame)
    ]


def isotropic_frames(problem: Problem, vertices: Indices, cells: Indices) -> Array:
    """Return the complex images (n, 2) of the unit vectors, under the maps that make mu a scalar.

    mu is taken at each of the vertices, from its cell.
    """
    diffusion = problem.diffusion(problem.mesh.points[vertices, None], cells)[:, 0]
    return np.array([1, 1j]) @ diffusion.isotropic_form(2)[0]


def in_frame(frames: Array, angles: Array | float) -> Array:
    """Return the images of the unit vectors that have these angles."""
    return frames[..., 0] * np.cos(angles) + frames[..., 1] * np.sin(angles)


def is_mild(frames: Array) -> Mask:
    """Return which frames are so near isotropy that quadrature can follow a function in them."""
    return (np.abs(frames) ** 2).sum(axis=-1) <= MODEL.greatest_singular_stretch


def boundary_sectors(mesh: Mesh) -> tuple[Indices, Indices, Array, Array]:
    """Return the vertices with two boundary facets, those facets, and the sector between them.

    The sector is given by its opening and the angle of its bisector.
    """
    edges = mesh.facets[mesh.boundary]
    inward = -mesh.normals[mesh.facet_sides][mesh.boundary]
    along = mesh.flat_points[edges[:, 1]] - mesh.flat_points[edges[:, 0]]
    # Direct each edge so that the domain is on its left.
    edges = np.where((cross(along, inward) > 0)[:, None], edges, edges[:, ::-1])
    vertices = np.flatnonzero(np.bincount(edges[:, 0]) == 1)
    leaving, arriving = (np.zeros(len(mesh.points), dtype=np.int64) for _ in range(2))
    leaving[edges[:, 0]] = arriving[edges[:, 1]] = np.arange(len(edges))
    leaving, arriving = leaving[vertices], arriving[vertices]

    first = mesh.tangents(vertices, edges[leaving, 1])
    second = mesh.tangents(vertices, edges[arriving, 0])
    openings = np.arctan2(cross(first, second), (first * second).sum(axis=1)) % (2 * np.pi)
    bisectors = np.arctan2(first[:, 1], first[:, 0]) + openings / 2
    return vertices, mesh.boundary[np.stack([leaving, arriving], axis=1)], openings, bisectors


def has_room_for_cut(
    mesh: Mesh, outline: Indices, vertex: int, bisector: float, frame: Sequence[complex]
) -> bool:
    """Return whether the ray of `cut_length` begins outside the region.

    At the bend of a slit it does not, as the region goes on behind the other face. It then crosses
    the outline an odd number of times.
    """
    offsets = _segments(mesh, outline, vertex)[0] - mesh.points[vertex]
    start, end = (offsets @ np.array(frame) * -np.exp(-1j * bisector)).T
    crosses = ((start.imag > 0) != (end.imag > 0)) & (start != 0) & (end != 0)
    is_ahead = ((start.conj() * end).imag > 0) == (end.imag > 0)
    return bool((crosses & is_ahead).sum() % 2 == 0)


def cut_length(
    mesh: Mesh, outline: Indices, vertex: int, bisector: float, frame: Sequence[complex] = (1, 1j)
) -> float:
    """Return how far a branch cut may run from a vertex of a region, away from its bisector there.

    `outline` are the region's bounding facets. The cut has no end if its ray never meets the region
    again. If the ray does, as in a hole, it stops at the point that is furthest from the outline.
    The angle and the length are those in the `frame`.
    """
    segments, is_at_vertex = _segments(mesh, outline, vertex)
    to_frame = np.column_stack([np.real(frame), np.imag(frame)])
    points = segments @ to_frame
    starts, spans = points[:, 0] - mesh.points[vertex] @ to_frame, points[:, 1] - points[:, 0]
    ray = -np.array([np.cos(bisector), np.sin(bisector)])
    with np.errstate(divide="ignore", invalid="ignore"):
        along_ray = cross(starts, spans) / cross(ray, spans)
        along_edge = cross(starts, ray) / cross(ray, spans)
    is_on_edge = np.abs(along_edge - 0.5) <= 0.5 + 1e-9
    hits = (along_ray > 0) & is_on_edge & ~is_at_vertex
    if not hits.any():
        return np.inf
    step = 1 / (MODEL.branch_cut_candidates + 1)
    lengths = along_ray[hits].min() * np.linspace(step, 1 - step, MODEL.branch_cut_candidates)
    offsets = lengths[:, None, None] * ray - starts
    nearest = np.clip((offsets * spans).sum(axis=-1) / (spans * spans).sum(axis=-1), 0, 1)
    clearance = np.linalg.norm(offsets - nearest[..., None] * spans, axis=-1).min(axis=1)
    return float(lengths[clearance.argmax()])


def _segments(mesh: Mesh, outline: Indices, vertex: int) -> tuple[Array, Mask]:
    """Return the ends (m, 2, 2) of straight pieces of some facets, and which end at a vertex."""
    edges = mesh.facets[outline]
    parts = 1 if mesh.curving is None else CURVES.outline_parts
    points = mesh.place(edges, lattice_nodes(1, parts))
    points[:, [0, -1]] = mesh.points[edges]
    is_at = np.zeros((len(edges), parts + 1), dtype=bool)
    is_at[:, [0, -1]] = edges == vertex
    segments = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)
    return segments, (is_at[:, :-1] | is_at[:, 1:]).ravel()


def has_one_diffusion(problem: Problem) -> Mask:
    """Return at which vertices mu is continuous. Elsewhere the exponents above are wrong."""
    mesh = problem.mesh
    diffusion = problem.diffusion(mesh.points[mesh.cells], np.arange(len(mesh)))
    is_one = np.ones(len(mesh.points), dtype=bool)
    # A plane tensor is known by its conductivities along three directions.
    for direction in [[1, 0], [0, 1], [1, 1]] if problem.has_tensor else [np.eye(mesh.dim)[0]]:
        mu = diffusion.energy_density(np.resize(direction, mesh.dim))
        high, low = np.zeros(len(mesh.points)), np.full(len(mesh.points), np.inf)
        np.maximum.at(high, mesh.cells, mu)
        np.minimum.at(low, mesh.cells, mu)
        is_one &= high <= MODEL.corner_contrast * low
    return is_one
