"""The points of a plane domain where materials meet, or a slit ends, and their singular modes.

Near such a point the solution has terms r^l g(theta), where g solves the Sturm-Liouville problem

    -(mu g')' = l^2 mu g

on the fan of cells around it (Kellogg, 1975). Inside the domain g is periodic. On the boundary it
vanishes at a Dirichlet side, and has no flux through any other. As mu is constant on a cell, g is
a cosine there. The eigenvalues are found with one spectral element for each cell, which treats
double ones like any others, and leaves an error near rounding.

A tensor is a scalar in a plane of its own. The cells' planes are joined along their sides, and
r and theta are taken there.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh
from scipy.optimize import brentq

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CHECKS, MODEL
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.corners import (
    ANGLE_ROUNDING,
    boundary_sectors,
    has_one_diffusion,
    in_frame,
    is_mild,
    isotropic_frames,
)


@dataclass(frozen=True)
class Mode:
    """The function r^l g(theta), where g = Re(c exp(i l theta)) with one c for each cell."""

    exponent: float
    coefficients: Array
    """They are scaled so that the largest has modulus 1."""


@dataclass(frozen=True)
class Junction:
    """A vertex with its fan of cells, and the modes there that are no polynomials."""

    vertex: int
    cells: Indices
    """The cells of the fan, anticlockwise."""
    angles: Array
    """The increasing angles theta of their sides, of which there is one more."""
    modes: tuple[Mode, ...]
    """In the order of their exponents."""
    frames: Array
    """Each cell's images of the unit vectors, in the plane where r and theta are taken."""

    @property
    def is_strong(self) -> bool:
        """Whether the solution's gradient is unbounded here."""
        return self.modes[0].exponent < 1


def find_junctions(problem: Problem) -> list[Junction]:
    """Return the junctions that deserve singular functions, the most singular first.

    They are limited as the corners of the boundary are. Where there are many, as along a polygon
    that stands for a curved interface, each keeps only its modes with an unbounded gradient.
    """
    mesh = problem.mesh
    if mesh.dim != 2:
        return []
    candidates = np.union1d(np.flatnonzero(~has_one_diffusion(problem)), slit_tips(mesh)[0])
    excluded = [_on_straight_interfaces(problem), problem.jump_vertices, mesh.pinched_vertices]
    excluded.append(np.flatnonzero(mesh.is_on_axis | mesh.is_on_seam))
    excluded.append(_at_jumps_of_tables(problem))
    vertices = np.setdiff1d(candidates, np.concatenate(excluded))
    if len(vertices) > MODEL.most_junction_candidates:
        return []
    found = (_junction(problem, int(vertex)) for vertex in vertices)
    junctions = sorted(
        (junction for junction in found if junction.modes),
        key=lambda junction: junction.modes[0].exponent,
    )
    highest = MODEL.highest_weak_corner_exponent
    junctions = [junction for junction in junctions if junction.modes[0].exponent < highest]
    if len(junctions) > MODEL.most_corners_with_weak:
        junctions = [_unbounded_part(junction) for junction in junctions if junction.is_strong]
    if len(junctions) > MODEL.most_strong_corners:  # a fine polygon, whose corners are all slight
        junctions = [
            junction for junction in junctions if junction.modes[0].exponent < MODEL.slight_exponent
        ]
    return junctions[: MODEL.most_strong_corners]


def slit_tips(mesh: Mesh) -> tuple[Indices, Array]:
    """Return the vertices at which a slit ends, and the angle at which it leaves each."""
    if mesh.dim != 2:
        return np.empty(0, dtype=np.int64), np.empty(0)
    vertices, _, openings, bisectors = boundary_sectors(mesh)
    is_tip = np.abs(openings - np.pi) >= np.pi - ANGLE_ROUNDING
    return vertices[is_tip], (bisectors - openings / 2)[is_tip]


def _on_straight_interfaces(problem: Problem) -> Indices:
    """Return the inner vertices through which one interface runs on without a kink."""
    mesh = problem.mesh
    ends = mesh.facets[problem.interfaces]
    along = mesh.tangents(ends, ends[:, ::-1])
    along /= np.linalg.norm(along, axis=2, keepdims=True)
    bends = np.zeros(mesh.points.shape)
    np.add.at(bends, ends, along)
    is_straight = np.linalg.norm(bends, axis=1) < MODEL.resonance
    is_straight &= np.bincount(ends.ravel(), minlength=len(bends)) == 2
    return np.setdiff1d(np.flatnonzero(is_straight), mesh.facets[mesh.boundary])


def _at_jumps_of_tables(problem: Problem) -> Indices:
    """Return the vertices where a table may make mu jump. No head ends there, as a mode needs."""
    mesh, names = problem.mesh, problem.names
    fields = (names.fields[name] for name in names.in_operator)
    if any(table and not (table.is_followed or table.table.is_continuous) for table in fields):
        return np.arange(len(mesh.points))
    return np.unique(mesh.facets[mesh.cell_facets[names.jumps(mesh)]])


def _unbounded_part(junction: Junction) -> Junction:
    modes = tuple(mode for mode in junction.modes if mode.exponent < 1)
    return replace(junction, modes=modes)


def fan_around(mesh: Mesh, vertex: int) -> tuple[Indices, Array, Indices]:
    """Return the cells at a vertex, anticlockwise, and the increasing angles of their sides.

    The third array has the fan's first and last facet, and is empty if it closes on itself.
    """
    cells = np.flatnonzero((mesh.cells == vertex).any(axis=1))
    rim = mesh.cells[cells][mesh.cells[cells] != vertex].reshape(-1, 2)
    spokes = mesh.tangents(vertex, rim) @ [1, 1j]
    openings = np.angle(spokes[:, 1] / spokes[:, 0])
    rim = np.where(openings[:, None] > 0, rim, rim[:, ::-1])

    # Walk anticlockwise from the boundary, or inside the domain from any cell.
    following = dict(zip(rim[:, 0].tolist(), range(len(cells)), strict=True))
    first = np.flatnonzero(~np.isin(rim[:, 0], rim[:, 1]))
    order = [int(first[0]) if len(first) else 0]
    while len(order) < len(cells):
        order.append(following[rim[order[-1], 1]])
    cells, rim = cells[order], rim[order]
    start = np.angle(mesh.tangents(vertex, rim[0, 0]) @ [1, 1j])
    angles = start + np.cumsum([0, *np.abs(openings[order])])
    if not len(first):
        return cells, angles, first
    return cells, angles, mesh.find_facets(np.array([[vertex, rim[0, 0]], [vertex, rim[-1, 1]]]))


def _junction(problem: Problem, vertex: int) -> Junction:
    """Solve the eigenproblem on the fan of cells around a vertex."""
    cells, angles, sides = fan_around(problem.mesh, vertex)
    is_dirichlet = np.isin(sides, problem.dirichlet_facets) if len(sides) else None
    at_vertex = np.broadcast_to(problem.mesh.points[vertex], (len(cells), 1, 2))
    mu = problem.diffusion(at_vertex, cells).isotropic_form(2)[1][:, 0]
    frames = isotropic_frames(problem, np.full(len(cells), vertex), cells)
    if not is_mild(frames).all():
        return Junction(vertex, cells, angles, (), frames)
    mismatch = 1.0
    if problem.has_tensor:
        frames, angles, mismatch = _joined_frames(frames, angles)
    if is_dirichlet is None and abs(np.log(mismatch)) > CHECKS.same_shape:
        return Junction(vertex, cells, angles, _spiral_modes(angles, mu, mismatch), frames)
    return Junction(vertex, cells, angles, angular_modes(angles, mu, is_dirichlet), frames)


def _joined_frames(frames: Array, angles: Array) -> tuple[Array, Array, float]:
    """Turn and scale each cell's frame so that it agrees with the last on their common side.

    Return those frames, the angles of the sides in them, and the length of the last side's image.
    That of the first is 1.
    """
    first, last = in_frame(frames, angles[:-1]), in_frame(frames, angles[1:])
    images = np.exp(1j * angles[0]) * np.cumprod(np.append(1, last / first))
    turned = angles[0] + np.cumsum(np.append(0, np.angle(last / first)))
    return frames * (images[:-1] / first)[:, None], turned, float(np.abs(images[-1]))


def _spiral_modes(angles: Array, mu: Array, mismatch: float) -> tuple[Mode, ...]:
    """Return the real modes of a closed fan whose frames scale r by `mismatch` in one turn.

    Each cell turns (g, mu g' / l) by a transfer matrix. Their product must have the eigenvalue
    mismatch^-l, and as its determinant is 1, that fixes its trace.
    """

    def transfers(exponent: float) -> list[Array]:
        cos, sin = np.cos(exponent * np.diff(angles)), np.sin(exponent * np.diff(angles))
        steps = np.moveaxis(np.array([[cos, sin / mu], [-mu * sin, cos]]), -1, 0)
        return list(accumulate(steps, lambda total, step: step @ total, initial=np.eye(2)))

    def gap(exponent: float) -> float:
        return float(np.trace(transfers(exponent)[-1]) - 2 * np.cosh(exponent * np.log(mismatch)))

    grid = np.linspace(0, MODEL.highest_singular_exponent, MODEL.exponent_samples)[1:-1]
    modes = []
    for place in np.flatnonzero(np.diff(np.sign([gap(exponent) for exponent in grid]))):
        exponent = brentq(gap, grid[place], grid[place + 1], xtol=1e-14)
        if abs(exponent - round(exponent)) > MODEL.resonance:
            *partial, whole = transfers(exponent)
            scale = np.array([1, mu.mean()])
            system = (whole - mismatch**-exponent * np.eye(2)) * scale / scale[:, None]
            g, flux = (np.array(partial) @ (scale * np.linalg.svd(system)[2][-1])).T
            coefficients = (g - 1j * flux / mu) * np.exp(-1j * exponent * angles[:-1])
            modes.append(Mode(exponent, coefficients / _leading(coefficients)))
    return tuple(modes)


def angular_modes(angles: Array, mu: Array, is_dirichlet: Array | None) -> tuple[Mode, ...]:
    """Return the modes of a fan whose exponents are low, and are no integers.

    `is_dirichlet` is given for its first and its last side, and is None for a closed fan.
    """
    degree = MODEL.angular_degree
    points, weights, values, slopes = _spectral_element(degree)
    openings, size = np.diff(angles), len(mu) * degree + (is_dirichlet is not None)
    dofs = (degree * np.arange(len(mu))[:, None] + np.arange(degree + 1)) % size
    stiffness, mass = np.zeros((2, size, size))
    pairs = dofs[:, :, None], dofs[:, None, :]
    np.add.at(stiffness, pairs, (mu / openings)[:, None, None] * (slopes.T * weights @ slopes))
    np.add.at(mass, pairs, (mu * openings)[:, None, None] * (values.T * weights @ values))
    free = np.ones(size, dtype=bool)
    if is_dirichlet is not None:
        free[[0, -1]] = ~is_dirichlet
    highest = (MODEL.highest_singular_exponent - MODEL.resonance) ** 2
    inner = np.ix_(free, free)
    try:
        _, vectors = eigh(stiffness[inner], mass[inner], subset_by_value=(-np.inf, highest))
    except np.linalg.LinAlgError:  # a sliver or a contrast has cost the matrices all their digits
        return ()

    modes, g = [], np.zeros(size)
    theta = angles[:-1, None] + openings[:, None] * points
    for vector in vectors.T:
        g[free] = vector
        # Rayleigh's quotient is a sum of squares, and keeps the digits of a small eigenvalue.
        exponent = float((mu / openings) @ (g[dofs] @ slopes.T) ** 2 @ weights) ** 0.5
        if abs(exponent - round(exponent)) > MODEL.resonance:
            waves = np.stack([np.cos(exponent * theta), -np.sin(exponent * theta)], axis=-1)
            real, imaginary = (np.linalg.pinv(waves) @ (g[dofs] @ values.T)[..., None])[..., 0].T
            coefficients = real + 1j * imaginary
            modes.append(Mode(exponent, coefficients / _leading(coefficients)))
    return tuple(mode for mode in modes if _is_sound(mode, angles, mu, is_dirichlet))


def _is_sound(mode: Mode, angles: Array, mu: Array, is_dirichlet: Array | None) -> bool:
    """Return whether a mode is continuous and has its Dirichlet values, as the lift relies on.

    Rounding can spoil that on a fan with a sliver. Within one material it has no kink either.
    """
    starts, ends = (
        mode.coefficients * np.exp(1j * mode.exponent * sides)
        for sides in (angles[:-1], angles[1:])
    )
    gaps = np.roll(starts, -1) - ends
    gaps = np.where(np.roll(mu, -1) == mu, gaps, gaps.real)
    if is_dirichlet is not None:
        gaps = np.append(gaps[:-1], np.array([starts[0], ends[-1]]).real[is_dirichlet])
    return bool(np.abs(gaps).max(initial=0) <= MODEL.greatest_mode_gap)


def _leading(coefficients: Array) -> float:
    """Return the largest modulus, with a sign that does not depend on the eigensolver's."""
    return float(np.abs(coefficients).max() * np.copysign(1, (coefficients[0] * (1 + 0.3j)).real))


@cache
def _spectral_element(degree: int) -> tuple[Array, Array, Array, Array]:
    """Return Gauss points and weights on [0, 1], and a basis and its slopes at those points.

    The first and the last function are the hats. The others are integrated Legendre polynomials.
    """
    x, weights = legendre.leggauss(degree + 1)
    bubbles = [
        legendre.Legendre.basis(k).integ(lbnd=-1) * (2 * k + 1) ** 0.5 for k in range(1, degree)
    ]
    basis = [legendre.Legendre([0.5, -0.5]), *bubbles, legendre.Legendre([0.5, 0.5])]
    values = np.column_stack([function(x) for function in basis])
    slopes = np.column_stack([2 * function.deriv()(x) for function in basis])
    return (x + 1) / 2, weights / 2, values, slopes
