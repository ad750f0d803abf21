"""Harmonic functions that are singular at the corners and the junctions of a plane domain.

Let t be the complex position from a vertex, with the real axis along the bisector of a sector.
A *branch* is

    Re(exp(i phase) zeta^l (log zeta)^m S(zeta / rho)),    zeta = t / (1 + t / rho),    m = 0 or 1,

with S three terms of the series of (1 - zeta / rho)^-l, so that it is t^l to third order. Zeta's
negative axis, which is the branch cut, is the segment from the vertex to t = -rho. That is outside
the region where the branch is used, so it is single-valued around holes and inclusions. The
logarithm appears where l is an integer, and with l = 0 it gives a jump in the Dirichlet data.

At a corner of the boundary, a singular function is one branch for all heads. At a junction it has
one branch for each head that meets there. They agree on the interfaces to third order, and the
heads and the lift make up the rest. Where mu is a tensor, t is in the plane that makes it a scalar.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import torch

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.policies import MODEL, RESOURCES
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.corners import (
    Corner,
    cut_length,
    find_corners,
    has_room_for_cut,
    in_frame,
    is_mild,
    isotropic_frames,
)
from vpinn_lightning.problem.singularities.junctions import Junction, fan_around, find_junctions

EVERY_HEAD = -1
TABLES = ("corners", "terms", "uses", "frames")
ANGLE = (0, 0.0, 1, -np.pi / 2)
"""The branch Im(log zeta), which is the angle from the bisector."""


@dataclass(frozen=True, eq=False)
class SingularFunctions:
    """The singular functions of a problem, as tables of plain numbers that can be stored."""

    corners: Array
    """Each sector's x and y, its bisector's angle, 1 / rho, and the length that scales zeta."""
    terms: Array
    """Each branch's sector, l, m and phase."""
    uses: Array
    """Each branch's function, its weight in that, its head or EVERY_HEAD, and its vertex."""
    frames: Array | None = None
    """Where mu is a tensor, the matrix (sectors, 2, 2) that takes a position to t's plane."""

    def __len__(self) -> int:
        return int(self.uses[:, 0].max(initial=-1)) + 1

    @classmethod
    def none(cls) -> "SingularFunctions":
        """Return the empty set of functions."""
        return cls(np.empty((0, 5)), np.empty((0, 4)), np.empty((0, 4)))

    @classmethod
    def of(cls, problem: Problem, heads: Indices | None = None) -> "SingularFunctions":
        """Return the functions of the boundary's corners, and with `heads` those of junctions."""
        functions = cls.none()
        carried = [jump.vertex for jump in problem.carried_jumps]
        for corner in find_corners(problem):
            functions += _at_corner(problem, corner, fits_jump=corner.vertex not in carried)
        for junction in find_junctions(problem) if heads is not None else ():
            functions += _at_junction(problem, junction, np.asarray(heads))
        return functions

    @classmethod
    def of_jump(cls, problem: Problem, vertex: int) -> tuple["SingularFunctions", float]:
        """Return the angle at a jump in the Dirichlet data, and its rise from side to side."""
        _, angles, sides = fan_around(problem.mesh, vertex)
        (frame,) = isotropic_frames(
            problem, np.array([vertex]), problem.mesh.facet_sides[0][sides[:1]]
        )
        images = in_frame(frame, angles)
        opening = float(np.angle(images[1:] / images[:-1]).sum())
        bisector = float(np.angle(images[0])) + opening / 2
        corner = Corner(vertex, bisector, opening, (True, True), True, tuple(frame))
        return _in_sector(problem, corner, [ANGLE]), opening

    @classmethod
    def from_tables(cls, tables: Mapping[str, Array]) -> "SingularFunctions":
        """Return stored functions. Before format 3 each was one branch, and had no `uses`."""
        single = [(number, 1, EVERY_HEAD, -1) for number in range(len(tables["terms"]))]
        uses = np.reshape(tables.get("uses", single), (-1, 4)).astype(float)
        return cls(tables["corners"], tables["terms"], uses, tables.get("frames"))

    def tables(self) -> dict[str, Array]:
        """Return the tables by name, to be stored."""
        return {name: table for name in TABLES if (table := getattr(self, name)) is not None}

    def __add__(self, other: "SingularFunctions") -> "SingularFunctions":
        frames = [functions.frames for functions in (self, other) if functions.frames is not None]
        return SingularFunctions(
            np.vstack([self.corners, other.corners]),
            np.vstack([self.terms, other.terms + len(self.corners) * np.eye(4)[0]]),
            np.vstack([self.uses, other.uses + len(self) * np.eye(4)[0]]),
            np.concatenate(frames) if frames else None,
        )

    @cached_property
    def _first_branches(self) -> Indices:
        return np.unique(self.uses[:, 0], return_index=True)[1]

    @property
    def exponents(self) -> Array:
        """Each function's exponent l."""
        return self.terms[self._first_branches, 1]

    @property
    def vertices(self) -> Indices:
        """The mesh vertex at which each function is singular."""
        return self.uses[self._first_branches, 3].astype(np.int64)

    def local_jets(self, points: Array, heads: Indices) -> Array:
        """Return the same as `jets`, but with t for zeta and log r for log zeta.

        These are right only near their vertex. But there they are exactly continuous, and vanish
        exactly on its Dirichlet sides.
        """
        plain = replace(
            self, corners=self.corners * [1, 1, 1, 0, 1], terms=self.terms * [1, 1, 0, 1]
        )
        jets = plain.jets(points, heads)
        terms = self.terms[self._first_branches]
        logarithmic = terms[:, 2] > 0
        corners = self.corners[terms[logarithmic, 0].astype(int)]
        offsets = points[..., None] - corners[:, :2].T
        squares = (offsets**2).sum(axis=-2, keepdims=True).clip(np.finfo(float).tiny)
        power = jets[..., logarithmic]
        product = power * np.log(squares / corners[:, 4] ** 2) / 2
        product[..., 1:, :] += power[..., :1, :] * offsets / squares
        jets[..., logarithmic] = product
        return jets

    def sample(
        self, points: Array, heads: Indices | int, amplitudes: Array, hessian: bool
    ) -> Sample:
        """Return their sum with these amplitudes. Under a tensor it always has its `hessian`."""
        hessian |= self.frames is not None
        jets = self.jets(points, heads, amplitudes, hessian=hessian)
        second = jets[..., 3:].reshape(*points.shape, 2) if hessian else 0.0
        return Sample(jets[..., 0], jets[..., 1:3], jets[..., 1:3], singular_hessian=second)

    def jets(
        self,
        points: Array,
        heads: Indices | int = 0,
        amplitudes: Array | None = None,
        *,
        hessian: bool = False,
    ) -> Array:
        """Return every function's jet (..., 3, functions) at points (..., 2) of given heads (...).

        With `amplitudes`, return the jet (..., 3) of their sum. At its own vertex a jet is 0. With
        `hessian`, a jet has the four second derivatives too.
        """
        flat, heads = points.reshape(-1, 2), np.broadcast_to(heads, points.shape[:-1]).ravel()
        combination = np.eye(len(self)) if amplitudes is None else amplitudes[:, None]
        jets = np.zeros((len(flat), 7 if hessian else 3, combination.shape[1]))
        for head in np.unique(heads):
            of_head = np.isin(self.uses[:, 2], (head, EVERY_HEAD))
            if of_head.any():
                weights = (
                    combination[self.uses[of_head, 0].astype(int)] * self.uses[of_head, 1, None]
                )
                jets[heads == head] = self._combined(
                    flat[heads == head], self.terms[of_head], weights, hessian
                )
        jets = jets.reshape(*points.shape[:-1], *jets.shape[1:])
        return jets if amplitudes is None else jets[..., 0]

    def _combined(self, points: Array, terms: Array, weights: Array, hessian: bool) -> Array:
        """Return the jets (n, c, k) of k combinations of some branches."""
        used, sector = np.unique(terms[:, 0].astype(int), return_inverse=True)
        frames = np.tile([1, 1j], (len(used), 1))
        if self.frames is not None:
            frames = np.array([1, 1j]) @ self.frames[used]
        # A derivative of Re f along an axis is Re(f' times the image of that axis).
        images = frames[sector].T[..., None]
        factors = [weights[None], images * weights]
        factors += [(images[:, None] * images * weights).reshape(4, *weights.shape)] * hessian
        size = RESOURCES.block_points // len(terms) + 1
        jets = np.empty((len(points), 7 if hessian else 3, weights.shape[1]))
        for start in range(0, len(points), size):
            rows = slice(start, start + size)
            branches = _branches(
                points[rows], self.corners[used], frames, sector, terms[:, 1:], hessian
            )
            parts = [
                (branch.T @ factor).real for branch, factor in zip(branches, factors, strict=True)
            ]
            jets[rows] = np.concatenate(parts).swapaxes(0, 1)
        return jets


def _branches(
    points: Array, corners: Array, frames: Array, sector: Indices, terms: Array, second: bool
) -> list[Array]:
    """Evaluate the module's formula: each branch's f, f' and perhaps f'', as (branches, n)."""
    x, y, bisector, inverse_rho, length = corners.T[..., None]
    exponent, is_logarithmic, phase = terms[:, :1], terms[:, 1] > 0, terms[:, 2:]
    turn = np.exp(-1j * bisector)
    t = (frames[:, :1] * (points[:, 0] - x) + frames[:, 1:] * (points[:, 1] - y)) * turn
    is_at_vertex = t == 0
    t[is_at_vertex] = 1
    flattening = 1 / (1 + t * inverse_rho) if inverse_rho.any() else np.ones(1)
    zeta = t * flattening * (1 / length)
    radial = _by_torch(torch.log, zeta.real**2 + zeta.imag**2)[sector] / 2
    angular = _by_torch(torch.atan2, zeta.imag.copy(), zeta.real.copy())[sector]

    size, angle = _by_torch(torch.exp, exponent * radial), exponent * angular + phase
    size[is_at_vertex[sector]] = 0
    value = np.empty(size.shape, dtype=complex)
    value.real, value.imag = size * _by_torch(torch.cos, angle), size * _by_torch(torch.sin, angle)
    slope = exponent * value  # with respect to log(zeta), as is the next
    bend = exponent * slope if second else slope[:, :0]
    if len(rows := np.flatnonzero(is_logarithmic)):
        logarithm = radial[rows] + 1j * angular[rows]
        if second:
            bend[rows] = bend[rows] * logarithm + 2 * slope[rows]
        value[rows], slope[rows] = value[rows] * logarithm, slope[rows] * logarithm + value[rows]
    if len(rows := np.flatnonzero(inverse_rho[sector, 0])):
        xi = 1 - flattening[sector[rows]]
        linear = exponent[rows] * xi
        quadratic = linear * ((exponent[rows] + 1) / 2 * xi)
        series, series_slope = 1 + linear + quadratic, linear + 2 * quadratic
        if second:
            bend[rows] = bend[rows] * series + 2 * slope[rows] * series_slope
            bend[rows] += value[rows] * (linear + 4 * quadratic)
        slope[rows] = slope[rows] * series + value[rows] * series_slope
        value[rows] *= series
    rate = (turn * flattening / t)[sector]
    if not second:
        return [value, slope * rate]
    braking = (turn * (1 / t + flattening * inverse_rho))[sector]
    return [value, slope * rate, (bend * rate - slope * braking) * rate]


def _by_torch(function: Callable[..., torch.Tensor], *arguments: Array) -> Array:
    """Apply one of torch's elementary functions, which are several times as fast as NumPy's."""
    return function(*map(torch.from_numpy, arguments)).numpy()


def _at_corner(problem: Problem, corner: Corner, *, fits_jump: bool) -> SingularFunctions:
    """Return a corner's functions. For an integer l, r^l is a polynomial, and gets a logarithm.

    With `fits_jump`, they include the angle if the Dirichlet data jump there.
    """

    def phase(exponent: float) -> float:
        """Make it a sine from the first side if that is a Dirichlet side, and else a cosine."""
        return exponent * corner.opening / 2 - corner.is_dirichlet[0] * np.pi / 2

    terms = [ANGLE] if corner.has_jump and fits_jump else []
    for k in count(1) if is_mild(np.array(corner.frame)) else ():
        exponent = corner.exponent(k)
        if exponent > MODEL.highest_singular_exponent - MODEL.resonance:
            break
        if abs(exponent - round(exponent)) > MODEL.resonance:
            terms.append((0, exponent, 0, phase(exponent)))
        elif k == 1 or corner.is_strong:
            terms.append((0, exponent, 1, phase(exponent)))
    return _in_sector(problem, corner, terms)


def _in_sector(
    problem: Problem, corner: Corner, terms: list[tuple[int, float, int, float]]
) -> SingularFunctions:
    """Return a function for each of some branches in a corner's sector."""
    mesh = problem.mesh
    rho = cut_length(mesh, mesh.boundary, corner.vertex, corner.bisector, corner.frame)
    sector = [*mesh.points[corner.vertex], corner.bisector, 1 / rho, min(rho, mesh.extent / 2)]
    uses = [(number, 1, EVERY_HEAD, corner.vertex) for number in range(len(terms))]
    return SingularFunctions(
        np.array([sector]),
        np.reshape(terms, (-1, 4)),
        np.reshape(uses, (-1, 4)),
        _matrices(problem, [corner.frame]),
    )


def _matrices(problem: Problem, frames: Any) -> Array | None:
    """Return frames as real matrices, or None if the problem has no tensor."""
    return np.stack([np.real(frames), np.imag(frames)], axis=1) if problem.has_tensor else None


def _at_junction(problem: Problem, junction: Junction, heads: Indices) -> SingularFunctions:
    """Return a junction's functions, or none unless each head fills a single sector there."""
    mesh, vertex, fan = problem.mesh, junction.vertex, heads[junction.cells]
    is_closed = vertex not in mesh.facets[mesh.boundary]
    begins = fan != np.roll(fan, 1)
    begins[0] |= not is_closed
    firsts = np.flatnonzero(begins)
    if len(firsts) < 2 or len(firsts) != len(set(fan)):
        return SingularFunctions.none()

    sectors = []
    for first in firsts:
        bisector = junction.angles[first] + np.diff(junction.angles)[fan == fan[first]].sum() / 2
        outline = np.flatnonzero(np.bincount(mesh.cell_facets[heads == fan[first]].ravel()) == 1)
        ray = mesh, outline, vertex, bisector, junction.frames[first]
        if not has_room_for_cut(*ray):
            return SingularFunctions.none()
        sectors.append((bisector, cut_length(*ray)))
    length = min(mesh.extent / 2, *(rho for _, rho in sectors))
    corners = [(*mesh.points[vertex], bisector, 1 / rho, length) for bisector, rho in sectors]
    terms, uses = [], []
    for number, mode in enumerate(junction.modes):
        for sector, (first, (bisector, _)) in enumerate(zip(firsts, sectors, strict=True)):
            coefficient = mode.coefficients[first] * np.exp(1j * mode.exponent * bisector)
            terms.append((sector, mode.exponent, 0, np.angle(coefficient)))
            uses.append((number, abs(coefficient), fan[first], vertex))
    return SingularFunctions(
        np.array(corners),
        np.array(terms),
        np.array(uses),
        _matrices(problem, junction.frames[firsts]),
    )
