"""Cutting a mesh along one level set at a time.

The edges on which the level changes sign are split at its zero, so that no cell has vertices on
both sides. A zero close to a vertex would leave a sliver. So that vertex is moved to the zero
instead, if this changes no boundary, no group and no other interface (after Labelle and Shewchuk,
2007). The cut mesh is therefore not always a refinement of the given one.

After a cut the cells are curved anew, so that a cut along a plane is straight in a curved mesh too,
and one along a circle or a sphere is round.
"""

from collections.abc import Sequence

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.predicates import point_rounding
from vpinn_lightning.mesh.curves.bending import (
    curved_facets,
    edges_of_facets,
    folded_cells,
    surface_facets,
)
from vpinn_lightning.mesh.curves.fitting import OnSurface, straightened_inside
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.curves.surfaces import Plane
from vpinn_lightning.mesh.edges import split_edges
from vpinn_lightning.mesh.refine import Refinement, bisect
from vpinn_lightning.mesh.topology import Mesh, local_entities, unique_rows
from vpinn_lightning.policies import CUTTING
from vpinn_lightning.problem.cutting.level_sets import LevelSet, crossings
from vpinn_lightning.problem.cutting.selectors import Selectors


class LevelSetCutter:
    """A mesh in the course of being cut, with the `sections` of selectors that it has to follow."""

    def __init__(
        self, sections: Sequence[Selectors], levels: Sequence[LevelSet], *, bends: bool = False
    ) -> None:
        self.sections, self.levels, self.bends = list(sections), levels, bends
        self.has_folded = False
        """Whether a cut was left crooked, since curving the cells to it would have folded one."""
        self.origins = [np.arange(len(section.simplices)) for section in sections]
        """For each section, the item of the given mesh that each item came from."""
        self._is_on_curve = np.zeros(len(self.mesh.points), dtype=bool)
        self._done: list[LevelSet] = []

    @property
    def mesh(self) -> Mesh:
        """The mesh as it is now."""
        return self.sections[0].mesh

    def bisect(self, section: int, items: Indices, most_cells: int) -> bool:
        """Refine at some items of a section, and return False if that would pass `most_cells`."""
        mesh, marked = self.mesh, np.zeros(len(self.mesh), dtype=bool)
        on_boundary = self.sections[section].on_boundary
        marked[mesh.facet_sides[0][mesh.boundary[items]] if on_boundary else items] = True
        refinement = bisect(mesh, marked)
        if len(refinement.mesh) <= most_cells:
            self._take(refinement, np.zeros(len(refinement.mesh.points) - len(mesh.points), bool))
            if mesh.is_curved[
                marked
            ].any():  # Fewer cells are curved then, so more vertices may move.
                self._curve_anew([])
        return len(refinement.mesh) <= most_cells

    def cut(self, section: int, level: LevelSet, *, moves: bool, snap: float = 0.0) -> None:
        """Cut the items of a section that are in doubt, along a level's zero set.

        With `moves`, vertices may move. One that misses the level by less than the distance `snap`
        counts as on it.
        """
        selectors = self.sections[section]
        simplices = selectors.simplices[selectors.in_doubt]
        if not len(simplices):
            return
        edges = unique_rows(simplices[:, local_entities(simplices.shape[1] - 1, 2)].reshape(-1, 2))[
            0
        ]
        vertices, signs = np.unique(edges), np.zeros(len(self.mesh.points))
        signs[vertices] = self.signs(level, vertices)
        edges, fractions = self._crossed(level, edges, signs)
        if (moves or snap) and len(edges):
            signs[self._near(edges, fractions, snap, level)] = 0
            if moves:
                signs[self._move(edges, fractions)] = 0
            edges, fractions = self._crossed(level, edges, signs)
        if level.normal is None:
            self._is_on_curve[vertices[signs[vertices] == 0]] = True
        if len(edges):
            starts, ends = self.mesh.flat_points[edges].swapaxes(0, 1)
            order = np.argsort(-np.linalg.norm(ends - starts, axis=1), kind="stable")
            points = starts + fractions[:, None] * (ends - starts)
            is_on_curve = self._is_on_curve[edges].min(axis=1) | (level.normal is None)
            self._take(split_edges(self.mesh, edges[order], points[order]), is_on_curve[order])
        if self.bends:
            self._bend(section, level, is_split=bool(len(edges)))
        self._done.append(level)

    def _bend(self, section: int, level: LevelSet, *, is_split: bool) -> None:
        """Curve the cells so that they follow a level that was cut, if that folds none."""
        mesh, surfaces = self.mesh, []
        if level.quadric is not None and len(
            (on := self._along(section, level, level.quadric)).edges
        ):
            surfaces.append(on)
        if not (surfaces or (is_split and mesh.curving is not None)):
            return
        self.has_folded |= not self._curve_anew(surfaces + self._in_plane(level))

    def _curve_anew(self, surfaces: list[OnSurface]) -> bool:
        """Curve only the cells beside the surfaces, and return whether that folded none."""
        mesh = self.mesh
        surfaces = surfaces + [each for plane in self._done for each in self._in_plane(plane)]
        curved = straightened_inside(mesh, surfaces, origin="a round `where`")
        if folded_cells(curved).any():
            return False
        is_moved = np.isin(
            np.arange(len(mesh.points)), mesh.cells[mesh.is_curved | curved.is_curved]
        )
        self.sections = [each.moved(curved, is_moved) for each in self.sections]
        return True

    def _along(self, section: int, level: LevelSet, quadric: Quadric) -> OnSurface:
        """Return the faces on a level that part the items of a section by its sign, and may
        bend."""
        selectors, mesh = self.sections[section], self.mesh
        faces, pairs = selectors.joints
        signs = self.signs(level, np.arange(len(mesh.points)))
        sides = np.sign(signs[selectors.simplices].sum(axis=1))
        sides = np.where(sides == 0, np.sign(level(selectors.centroids)), sides)
        faces = faces[~signs[faces].any(axis=1) & (sides[pairs].prod(axis=1) < 0)]
        if not selectors.on_boundary:
            return OnSurface.of(
                mesh, quadric, np.setdiff1d(mesh.find_facets(faces), surface_facets(mesh))
            )
        keys = np.array([len(mesh.points), 1])
        is_on = np.isin(mesh.entities(2)[0] @ keys, faces @ keys if mesh.dim == 3 else [])
        return OnSurface(quadric, np.flatnonzero(is_on), mesh.boundary[:0])

    def _in_plane(self, level: LevelSet) -> list[OnSurface]:
        """Return the facets and the boundary's edges on a level, if it is a plane in space."""
        if level.plane is None or self.mesh.dim < 3:
            return []
        mesh, normal = self.mesh, level.plane[:-1]
        is_on, edges = self.signs(level, np.arange(len(mesh.points))) == 0, mesh.entities(2)[0]
        facets = np.flatnonzero(is_on[mesh.facets].all(axis=1))
        facets = np.setdiff1d(
            facets, curved_facets(mesh, np.intersect1d(facets, surface_facets(mesh)))
        )
        sides = np.sign(level(mesh.simplices(mesh.facets[mesh.boundary]).centres))
        outer = edges_of_facets(mesh, mesh.boundary)
        parting = np.intersect1d(outer[sides < 0], outer[sides > 0])
        chosen = np.union1d(
            edges_of_facets(mesh, facets), parting[is_on[edges[parting]].all(axis=1)]
        )
        return [OnSurface(Plane(-level.plane[-1] * normal, normal), chosen, facets)]

    def signs(self, level: LevelSet, vertices: Indices) -> Array:
        """Return a level's sign at vertices. It is 0 if their rounding could change it."""
        points = self.mesh.points[vertices]
        steps = np.vstack([np.zeros(self.mesh.dim), np.eye(self.mesh.dim), -np.eye(self.mesh.dim)])
        around = np.sign(level(points[:, None] + steps * self._rounding))
        lowest, highest = np.fmin.reduce(around, axis=1), np.fmax.reduce(around, axis=1)
        return np.where(lowest == highest, lowest, 0.0)

    @property
    def _rounding(self) -> Array:
        """How far a vertex may be off along each axis."""
        return point_rounding(self.mesh.bounds, self.mesh.extent).max(axis=0)

    def _crossed(self, level: LevelSet, edges: Indices, signs: Array) -> tuple[Indices, Array]:
        """Return the edges on which the sign changes, and at what fraction of each it does.

        A vertex that turns out to be at such a zero, as at a corner, gets the sign 0 in `signs`.
        """
        edges = edges[signs[edges].prod(axis=1) < 0]
        fractions = crossings(level, self.mesh.simplices(edges))
        spans = np.diff(self.mesh.points[edges], axis=1) / self._rounding
        shares = np.column_stack([fractions, 1 - fractions])
        signs[edges[shares * np.linalg.norm(spans, axis=2) <= 1]] = 0
        is_crossed = signs[edges].prod(axis=1) < 0
        return edges[is_crossed], fractions[is_crossed]

    def _distances(self, edges: Indices, fractions: Array) -> Array:
        """Return how far the zero on each edge is from both ends, (m, 2)."""
        lengths = np.linalg.norm(np.diff(self.mesh.points[edges], axis=1), axis=2)
        return lengths * np.column_stack([fractions, 1 - fractions])

    def _near(self, edges: Indices, fractions: Array, snap: float, candidate: LevelSet) -> Indices:
        """Return the vertices that miss a level by less than `snap`.

        One on another level that may run beside it is left out, or the layer between would vanish.
        """
        distances = self._distances(edges, fractions)
        limits = np.minimum(snap, CUTTING.snap_share * distances.sum(axis=1, keepdims=True))
        vertices = np.unique(edges[distances <= limits])
        for level in self._done:
            first, second = level.normal, candidate.normal
            cosine = 1.0 if first is None or second is None else float(first @ second)
            if len(vertices) and level != candidate and abs(cosine) > CUTTING.arc_cosines[1]:
                vertices = vertices[self.signs(level, vertices) != 0]
        return vertices

    def _move(self, edges: Indices, fractions: Array) -> Indices:
        """Move the vertices that may go to a zero near them, and return those vertices."""
        mesh = self.mesh
        movers, others = np.vstack([edges, edges[:, ::-1]]).T
        shares = np.concatenate([fractions, 1 - fractions])
        along = mesh.points[others] - mesh.points[movers]
        lengths = np.linalg.norm(along, axis=1)
        directions = along / lengths[:, None]
        resistance = np.einsum("ni,nij,nj->n", directions, self._constraints(movers), directions)
        rows = np.flatnonzero(
            (shares < CUTTING.greatest_move) & (resistance < CUTTING.tangent_tolerance)
        )
        rows = rows[np.argsort((shares * lengths)[rows], kind="stable")]
        rows = rows[np.unique(movers[rows], return_index=True)[1]]

        shifts, urgency = np.zeros(mesh.points.shape), np.zeros(len(mesh.points))
        shifts[movers[rows]], urgency[movers[rows]] = shares[rows, None] * along[rows], shares[rows]
        cells = mesh.cells[urgency[mesh.cells].any(axis=1)]
        before = _signed_volumes(mesh.points[cells])
        while True:  # in a cell that would collapse, the vertex with the longest move stays
            is_crushed = (
                _signed_volumes((mesh.points + shifts)[cells]) / before < CUTTING.least_volume
            )
            if not is_crushed.any():
                break
            crushed = cells[is_crushed]
            stays = crushed[np.arange(len(crushed)), urgency[crushed].argmax(axis=1)]
            shifts[stays], urgency[stays] = 0, 0
        if urgency.any():
            moved = mesh.with_points(mesh.points + shifts)
            self.sections = [section.moved(moved, urgency > 0) for section in self.sections]
        return np.flatnonzero(urgency)

    def _constraints(self, vertices: Indices) -> Array:
        """Return matrices C (n, d, d) such that a vertex may move along t only if t . C t = 0."""
        mesh = self.mesh
        matrices = np.zeros((len(mesh.points), mesh.dim, mesh.dim))
        matrices[self._is_on_curve] = matrices[mesh.cells[mesh.is_curved]] = np.eye(mesh.dim)
        facets, kinds = self._fixed_facets()
        normals = mesh.normals[mesh.facet_sides][facets]
        np.add.at(matrices, mesh.facets[facets], _outer(normals)[:, None])
        if mesh.dim > 1:
            ridges = _borders(mesh.facets[facets], kinds)
            along = mesh.points[ridges[:, -1]] - mesh.points[ridges[:, 0]]
            along /= np.linalg.norm(along, axis=1, keepdims=True) if mesh.dim == 3 else 1
            np.add.at(matrices, ridges, (np.eye(mesh.dim) - _outer(along))[:, None])
        matrices = matrices[vertices]
        for level in self._levels_near(vertices):
            normal = level.normal
            across = np.eye(mesh.dim) if normal is None else np.outer(normal, normal)
            matrices[self.signs(level, vertices) == 0] += across
        return matrices

    def _levels_near(self, vertices: Indices) -> list[LevelSet]:
        """Return the levels, but for the planes that are far from all of these vertices."""
        planes = np.zeros((len(self.levels), self.mesh.dim + 1))  # a curve is near everything
        for row, level in zip(planes, self.levels, strict=True):
            row[:] = 0 if level.plane is None else level.plane
        distances = np.abs(self.mesh.points[vertices] @ planes[:, :-1].T + planes[:, -1])
        is_far = (distances > CUTTING.single_precision * np.abs(self.mesh.bounds).max()).all(axis=0)
        return [level for level, far in zip(self.levels, is_far, strict=True) if not far]

    def _fixed_facets(self) -> tuple[Indices, Indices]:
        """Return the facets that must stay in their planes, and a number for each kind of them.

        They are those of the boundary, of the facet groups, and between the cells of two groups.
        """
        mesh = self.mesh
        memberships = [np.isin(np.arange(len(mesh)), group) for group in mesh.cell_groups.values()]
        cell_kinds = unique_rows(np.column_stack([np.zeros(len(mesh)), *memberships]))[1]
        cells = np.sort([mesh.facet_sides[0], mesh.neighbours[mesh.facet_sides]], axis=0)
        beside = np.sort(cell_kinds[cells], axis=0)
        marks = np.zeros((len(mesh.facets), 1 + len(mesh.facet_groups)), dtype=np.int64)
        for place, rows in enumerate(mesh.facet_groups.values(), 1):
            found = mesh.find_facets(rows)
            marks[found[found >= 0], place] = 1
        marks[mesh.boundary, 0] = 1
        for section in self.sections:
            if section.on_boundary and len(section.eligible):
                marks[mesh.boundary, 0] += unique_rows(section.eligible.T)[1]
        facets = np.flatnonzero(marks.any(axis=1) | (beside[0] != beside[1]))
        return facets, unique_rows(np.column_stack([marks, *beside])[facets])[1]

    def _take(self, refinement: Refinement, is_on_curve: Mask) -> None:
        """Go on with a finer mesh, whose new vertices lie on a curved interface or do not."""
        for number, section in enumerate(self.sections):
            self.origins[number] = self.origins[number][section.parents(refinement)]
            self.sections[number] = section.refined(refinement)
        self._is_on_curve = np.concatenate([self._is_on_curve, is_on_curve])


def _borders(facets: Indices, kinds: Indices) -> Indices:
    """Return the vertices of the ridges where a surface of facets ends, forks or changes kind."""
    size = facets.shape[1]
    ridges, numbers = unique_rows(
        facets[:, local_entities(size - 1, size - 1)].reshape(-1, size - 1)
    )
    repeated_kinds = kinds.repeat(size)
    counts, sums = np.bincount(numbers), np.bincount(numbers, repeated_kinds)
    is_mixed = np.bincount(numbers, repeated_kinds * counts[numbers] != sums[numbers]) > 0
    return ridges[(counts != 2) | is_mixed]


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]


def _signed_volumes(corners: Array) -> Array:
    return np.linalg.det(corners[:, 1:] - corners[:, :1])
