"""The boundary points of a plane domain at which the solution is singular.

In a sector of opening omega, the solution has terms r^l sin(l theta) or r^l cos(l theta), with
l = k pi / omega between conditions of one kind and l = (k - 1/2) pi / omega between a Dirichlet
and a Neumann or Robin condition (Grisvard). Below l = 1 the gradient is unbounded.
"""

from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.problem.model import Problem

MAX_STRONG = 64
MAX_WITH_WEAK = 32
"""Weak corners count only on a polygon with few corners. On one with many, each is very weak."""
RESONANCE = 1e-3
"""An exponent this close to an integer counts as one."""


@dataclass(frozen=True)
class Corner:
    vertex: int
    bisector: float
    """The direction into the domain, as an angle."""
    opening: float
    is_dirichlet: tuple[bool, bool]
    """On the side clockwise from the bisector, and on the other."""
    has_jump: bool

    def exponent(self, k: int) -> float:
        mixed = self.is_dirichlet[0] != self.is_dirichlet[1]
        return (k - mixed / 2) * np.pi / self.opening

    @property
    def is_strong(self) -> bool:
        return self.has_jump or self.exponent(1) < 1 - RESONANCE


def find_corners(problem: Problem) -> list[Corner]:
    """The most singular first."""
    mesh = problem.mesh
    if mesh.dim != 2:
        return []
    edges = mesh.facets[mesh.boundary]
    inward = -mesh.normals[mesh.facet_sides][mesh.boundary]
    along = mesh.points[edges[:, 1]] - mesh.points[edges[:, 0]]
    # Direct each edge so that the domain is on its left.
    edges = np.where((_cross(along, inward) > 0)[:, None], edges, edges[:, ::-1])
    vertices = np.flatnonzero(np.bincount(edges[:, 0]) == 1)
    leaving, arriving = (np.zeros(len(mesh.points), dtype=np.int64) for _ in range(2))
    leaving[edges[:, 0]] = arriving[edges[:, 1]] = np.arange(len(edges))
    leaving, arriving = leaving[vertices], arriving[vertices]

    first = mesh.points[edges[leaving, 1]] - mesh.points[vertices]
    second = mesh.points[edges[arriving, 0]] - mesh.points[vertices]
    openings = np.arctan2(_cross(first, second), (first * second).sum(axis=1)) % (2 * np.pi)
    bisectors = np.arctan2(first[:, 1], first[:, 0]) + openings / 2
    facets = mesh.boundary[np.stack([leaving, arriving], axis=1)]
    kinds = np.isin(facets, problem.dirichlet_facets)
    jumps = np.isin(vertices, problem.jump_vertices)
    turns = np.abs(np.pi / np.maximum(openings, 1e-9) - 1) > RESONANCE
    changes = np.ptp(problem.facet_conditions[facets], axis=1) != 0
    # At the tip of a slit the opening is 2 pi, and a point on the slit does not tell its side.
    usable = (np.abs(openings - np.pi) < np.pi - 1e-6) & _has_one_diffusion(problem)[vertices]
    corners = [
        Corner(int(vertices[i]), bisectors[i], openings[i], (kinds[i, 0], kinds[i, 1]), jumps[i])
        for i in np.flatnonzero(usable & (turns | changes | jumps))
    ]
    corners.sort(key=lambda corner: (not corner.has_jump, corner.exponent(1)))
    corners = [it for it in corners if it.has_jump or it.exponent(1) < 2 + RESONANCE]
    if len(corners) > MAX_WITH_WEAK:
        corners = [corner for corner in corners if corner.is_strong]
    return corners[:MAX_STRONG]


def cut_length(problem: Problem, corner: Corner) -> float:
    """How far a branch cut may run from the corner, along its outward bisector.

    Without end, if that ray never meets the domain again. If it does, as in a hole, the cut stops
    at the point that is furthest from the boundary.
    """
    mesh = problem.mesh
    edges: Indices = mesh.facets[mesh.boundary]
    starts = mesh.points[edges[:, 0]] - mesh.points[corner.vertex]
    spans = mesh.points[edges[:, 1]] - mesh.points[edges[:, 0]]
    ray = -np.array([np.cos(corner.bisector), np.sin(corner.bisector)])
    with np.errstate(divide="ignore", invalid="ignore"):
        distance, place = (
            _cross(starts, spans) / _cross(ray, spans),
            _cross(starts, ray) / _cross(ray, spans),
        )
    hits = (
        (distance > 0) & (np.abs(place - 0.5) <= 0.5 + 1e-9) & (edges != corner.vertex).all(axis=1)
    )
    if not hits.any():
        return np.inf
    lengths = distance[hits].min() * np.linspace(0.02, 0.98, 49)
    offsets = lengths[:, None, None] * ray - starts
    nearest = np.clip((offsets * spans).sum(axis=-1) / (spans * spans).sum(axis=-1), 0, 1)
    clearance = np.linalg.norm(offsets - nearest[..., None] * spans, axis=-1).min(axis=1)
    return float(lengths[clearance.argmax()])


def _has_one_diffusion(problem: Problem) -> Array:
    """By vertex. Where mu jumps at a corner, the exponents above are not the right ones."""
    mesh = problem.mesh
    mu = problem.diffusion(mesh.points[mesh.cells], np.arange(len(mesh)))
    high, low = np.zeros(len(mesh.points)), np.full(len(mesh.points), np.inf)
    np.maximum.at(high, mesh.cells, mu)
    np.minimum.at(low, mesh.cells, mu)
    return high <= 1.01 * low


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
