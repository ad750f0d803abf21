"""The map F from a flat mesh to the true domain, which no refinement changes.

F is the identity but on some cells of the first mesh, the *roots*. On each of those it is smooth.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.mesh.curves.bends import Bend, PolynomialBend, QuadricBend, lattice_nodes
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.curves.stretch import Stretch, inverted
from vpinn_lightning.policies.geometry import CURVES


class StretchBounds(NamedTuple):
    """Bounds on each of some cells, of the singular values of F' and of its determinant."""

    least: Array
    greatest: Array
    least_volume: Array
    greatest_volume: Array


@dataclass(frozen=True, eq=False)
class DomainMap:
    """The sum of some bends on flat simplices with `corners` (r, d + 1, d)."""

    corners: Array
    bends: Sequence[Bend]
    quadrics: Sequence[Quadric] = ()
    """The quadrics that its bends follow."""
    distance: float = 0.0
    """How far its surfaces may be from the shape that was meant, if they only approximate it."""
    origin: str = ""
    """What it was made from, for a summary."""

    @cached_property
    def gradients(self) -> Array:
        """The gradients (r, d + 1, d) of the roots' barycentric coordinates."""
        inverse = np.linalg.inv((self.corners[:, 1:] - self.corners[:, :1]).mT)
        return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)

    def coordinates(self, roots: Indices, flat_points: Array) -> Array:
        """Return the barycentric coordinates (n, q, d + 1) of flat points in some roots (n,)."""
        coordinates = (flat_points - self.corners[roots, :1]) @ self.gradients[roots].mT
        coordinates[..., 0] += 1
        return coordinates

    def of_vertices(self, roots: Indices, flat_points: Array) -> Array:
        """Return the same for vertices. One on a face of its root is on it exactly."""
        coordinates = self.coordinates(roots, flat_points)
        return np.where(np.abs(coordinates) <= self._roundings[roots, None], 0.0, coordinates)

    @cached_property
    def _roundings(self) -> Array:
        """How far the rounding of a point can change each of those coordinates, (r, d + 1)."""
        sizes = CURVES.roundings * np.spacing(np.abs(self.corners).max(axis=1))
        return np.einsum("rid,rd->ri", np.abs(self.gradients), sizes)

    def jet(self, roots: Indices, coordinates: Array) -> tuple[Array, Array]:
        """Return the displacement (n, q, d) and F' (n, q, d, d) at barycentric points of roots."""
        displacement = np.zeros((*coordinates.shape[:2], self.dim))
        derivative = np.tile(np.eye(self.dim), (*coordinates.shape[:2], 1, 1))
        for bend, moves in zip(self.bends, self._moved_roots, strict=True):
            rows = slice(None) if (is_moved := moves[roots]).all() else np.flatnonzero(is_moved)
            tables = [table[roots[rows]] for table in bend.tables]
            more, more_derivative = bend.jet(tables, coordinates[rows], self.gradients[roots[rows]])
            displacement[rows] += more
            derivative[rows] += more_derivative
        return displacement, derivative

    @cached_property
    def _moved_roots(self) -> list[Mask]:
        """Which roots each bend moves."""
        tables = (bend.tables[-1].reshape(len(self.corners), -1) for bend in self.bends)
        return [np.count_nonzero(table, axis=1) > 0 for table in tables]

    def preimages(self, roots: Indices, points: Array) -> tuple[Array, Array]:
        """Return the flat points that F takes to points (n, q, d) of some roots, and F' there.

        This is Newton's method, with each iterate first drawn into its root. So a point outside
        gets a flat point outside, by the tangent of F at the root's boundary.
        """
        flat, derivatives = points.copy(), np.empty((*points.shape, self.dim))
        rows = np.arange(len(roots))
        for _ in range(CURVES.most_newton_steps):
            corners, before = self.corners[roots[rows]], flat[rows]
            inside = self.coordinates(roots[rows], before).clip(0)
            inside /= inside.sum(axis=-1, keepdims=True)
            displacement, derivatives[rows] = self.jet(roots[rows], inside)
            start = corners[:, :1] + inside[..., 1:] @ (corners[:, 1:] - corners[:, :1])
            gaps = points[rows] - start - displacement
            flat[rows] = start + np.einsum("nqij,nqj->nqi", inverted(derivatives[rows])[0], gaps)
            steps = np.abs(flat[rows] - before).max(axis=(1, 2))
            rows = rows[steps > self._last_steps[roots[rows]]]
            if not len(rows):
                break
        return flat, derivatives

    @cached_property
    def _last_steps(self) -> Array:
        sizes = np.abs(self.corners).max(axis=(1, 2))
        return CURVES.last_step * self.diameters + CURVES.roundings * np.spacing(sizes)

    @property
    def dim(self) -> int:
        """The dimension d."""
        return self.corners.shape[2]

    @cached_property
    def diameters(self) -> Array:
        """The longest edge of each root."""
        return diameters(self.corners)

    def _curvatures(self, steps: Array | None = None) -> Array:
        """Bound F'' on each root, for a step of one edge's length and another of these `steps`.

        An edge's length is measured as if the root were regular, so a thin root loses nothing.
        """
        size = self.dim + 1
        along_edges = np.tile(2**0.5 * (np.eye(size) - 1 / size), (len(self.corners), 1, 1))
        steps = along_edges if steps is None else steps
        return np.sum([bend.curvatures(along_edges, steps) for bend in self.bends], axis=0)

    @cached_property
    def _edge_curvatures(self) -> Array:
        return self._curvatures()

    def bulges(self, roots: Indices, flat_corners: Array) -> Array:
        """Bound how far the images of simplices (n, k, d) in some roots are from being straight.

        Linear interpolation errs by half the curvature times the squared radius of a ball that
        holds the simplex (Waldron, 1998), and Jung's theorem gives that radius.
        """
        size = flat_corners.shape[1]
        squares = diameters(self.coordinates(roots, flat_corners)) ** 2 / 2
        return self._edge_curvatures[roots] * squares * (size - 1) / (4 * size)

    @cached_property
    def stretch_bounds(self) -> StretchBounds:
        """The bounds of F' on each root. The least are not positive if it may fold there.

        F' is taken on a lattice, and the curvature bounds how far it gets from those values. A root
        for which that is too far is given a finer lattice.
        """
        singular = np.zeros((2, len(self.corners), self.dim))
        curvatures = self._curvatures(self.gradients)
        rows = np.flatnonzero(np.isfinite(curvatures))
        for parts in CURVES.lattice_parts[self.dim]:
            nodes = lattice_nodes(self.dim, parts)
            slack = curvatures[rows] * CURVES.lattice_reach[self.dim] / parts
            for some in np.array_split(rows, 1 + len(rows) * len(nodes) // CURVES.chunk):
                matrices = self.jet(some, np.broadcast_to(nodes, (len(some), *nodes.shape)))[1]
                values = np.sqrt(np.linalg.eigvalsh(matrices.mT @ matrices).clip(0))
                values[..., 0] *= Stretch(matrices).volume_ratios > 0
                singular[:, some] = values.min(axis=1), values.max(axis=1)
            seen = singular[0, rows, 0]
            singular[:, rows] += np.array([-slack, slack])[..., None]
            if not len(rows := rows[(seen > 0) & (slack > CURVES.lattice_slack * seen)]):
                break
        low, high = singular.clip(0)
        return StretchBounds(low[:, 0], high[:, -1], low.prod(axis=1), high.prod(axis=1))

    @cached_property
    def bounds(self) -> Array:
        """The corners (2, d) of the box that holds the roots' images.

        For each of its sides, a lattice closes in on the extreme point of the roots that reach
        furthest.
        """
        nodes = lattice_nodes(self.dim, CURVES.box_parts)

        def images(roots: Indices, coordinates: Array) -> Array:
            return coordinates @ self.corners[roots] + self.jet(roots, coordinates)[0]

        everywhere = images(np.arange(len(self.corners)), np.tile(nodes, (len(self.corners), 1, 1)))
        directions = np.vstack([-np.eye(self.dim), np.eye(self.dim)])
        roots = np.argsort(-(everywhere @ directions.T).max(axis=1), axis=0)[: CURVES.box_roots]
        directions, roots = np.tile(directions, (len(roots), 1)), roots.ravel()
        coordinates = np.tile(nodes, (len(roots), 1, 1))
        for halvings in range(1, CURVES.box_halvings):
            points = images(roots, coordinates)
            best = np.einsum("nqd,nd->nq", points, directions).argmax(axis=1)
            steps = (nodes - nodes.mean(axis=0)) / 2**halvings
            coordinates = (
                coordinates[np.arange(len(roots)), best, None] + np.vstack([0 * steps[:1], steps])
            ).clip(0)
            coordinates /= coordinates.sum(axis=2, keepdims=True)
        points = np.vstack([points.reshape(-1, self.dim), everywhere.reshape(-1, self.dim)])
        return np.stack([points.min(axis=0), points.max(axis=0)])

    def arrays(self) -> dict[str, Any]:
        """Return it as plain arrays by name, to be stored."""
        arrays = {"corners": self.corners, "distance": self.distance, "origin": self.origin}
        arrays["centres"] = np.array([quadric.centre for quadric in self.quadrics])
        arrays["matrices"] = np.array([quadric.matrix for quadric in self.quadrics])
        for kind, names in _STORED_BENDS.items():
            bends = [bend for bend in self.bends if isinstance(bend, kind)]
            arrays |= {name: np.array([getattr(bend, name) for bend in bends]) for name in names}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "DomainMap":
        """Return the map that gave these arrays."""
        bends = [
            kind(*fields)
            for kind, names in _STORED_BENDS.items()
            for fields in zip(*(arrays[name] for name in names), strict=True)
        ]
        quadrics = list(map(Quadric, arrays["centres"], arrays["matrices"]))
        return cls(
            arrays["corners"], bends, quadrics, float(arrays["distance"]), str(arrays["origin"])
        )


_STORED_BENDS: dict[Any, tuple[str, ...]] = {
    QuadricBend: ("arms", "chords"),
    PolynomialBend: ("coefficients",),
}


def diameters(corners: Array) -> Array:
    """Return the longest edge of each of some simplices (n, k, d), which for a point is 0."""
    pairs = combinations(range(corners.shape[1]), 2)
    lengths = [np.linalg.norm(corners[:, i] - corners[:, j], axis=1) for i, j in pairs]
    return np.max([np.zeros(len(corners)), *lengths], axis=0)
