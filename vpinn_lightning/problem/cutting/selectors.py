"""The entries of `regions` or of `boundary`, as they apply to a mesh that is being cut."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.errors import describe_point
from vpinn_lightning.expressions.predicates import Condition
from vpinn_lightning.mesh.chords import linked_components
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.mesh.topology import Mesh, shared_faces, spanned_measures
from vpinn_lightning.policies import CUTTING


@dataclass(frozen=True, eq=False)
class Selectors:
    """One section's entries. Its *items* are the cells, or else the facets of the boundary."""

    mesh: Mesh
    on_boundary: bool
    conditions: tuple[Condition, ...]
    eligible: Mask
    """Which items each entry may take at all, as its groups say, (entries, items)."""
    settled: Indices | None = None
    """For each item, the entry that takes all of it whatever the conditions say, or else -1."""
    keys: tuple[str, ...] = ()
    """Each entry's place in the config, for messages."""
    spills: tuple[str, ...] = ()
    """A clause for each entry that is barred from facets onto which it only spills."""
    passed: Indices | None = None
    """For each item, how many of the first entries are known to leave no doubt about it."""

    @property
    def can_cut(self) -> bool:
        """Whether any condition could run through an item."""
        return self.simplices.shape[1] > 1 and any(
            condition.tests() for condition in self.conditions
        )

    @cached_property
    def simplices(self) -> Indices:
        """The vertices of each item."""
        return self.mesh.facets[self.mesh.boundary] if self.on_boundary else self.mesh.cells

    @cached_property
    def shapes(self) -> Simplices:
        """The items apart from the mesh."""
        return (
            self.mesh.simplices(self.simplices) if self.on_boundary else self.mesh.cell_simplices()
        )

    @cached_property
    def centroids(self) -> Array:
        """The centroid of each item."""
        size = self.simplices.shape[1]
        return self.shapes.place(np.full((1, size), 1 / size))[:, 0]

    @cached_property
    def measures(self) -> Array:
        """The length, area or volume of each item."""
        return simplex_measures(self.mesh.points[self.simplices])

    def parents(self, refinement: Refinement) -> Indices:
        """Return the item of this mesh that holds each item of a finer one."""
        if not self.on_boundary:
            return refinement.parent_cells
        facets = refinement.parent_facets[refinement.mesh.boundary]
        return np.searchsorted(self.mesh.boundary, facets)

    def refined(self, refinement: Refinement) -> "Selectors":
        """Return the same entries on a finer mesh. What is decided for an item is for its parts."""
        parents = self.parents(refinement)
        passed = vars(self).get("_first_doubts", self.passed)
        finer = self.inherited(refinement.mesh, parents)
        return replace(finer, passed=None if passed is None else passed[parents])

    def moved(self, mesh: Mesh, is_moved: Mask) -> "Selectors":
        """Return the same entries on a mesh in which some vertices have moved."""
        passed = vars(self).get("_first_doubts", self.passed)
        if passed is not None:
            passed = np.where(is_moved[self.simplices].any(axis=1), 0, passed)
        return replace(self, mesh=mesh, passed=passed)

    def inherited(self, mesh: Mesh, parents: Indices) -> "Selectors":
        """Return the same entries on a mesh whose items have these parents."""
        settled = None if self.settled is None else self.settled[parents]
        eligible = self.eligible[:, parents]
        return replace(self, mesh=mesh, eligible=eligible, settled=settled, passed=None)

    def chosen_by(self, entry: int) -> Mask:
        """Return the items whose centroid an entry selects, whatever earlier ones do."""
        chosen = self.eligible[entry].copy()
        chosen[chosen] = self.conditions[entry].holds(self.centroids[chosen], self.mesh.extent)
        return chosen

    def first_matches(self, points: Array, items: Indices, extent: float) -> Indices:
        """Return the first entry that selects each of the points (n, d) in items (n,), or -1.

        The points are allowed the rounding of a mesh of this `extent`.
        """
        matches = np.full(len(items), -1) if self.settled is None else self.settled[items]
        for entry, condition in enumerate(self.conditions):
            if len(rows := np.flatnonzero(self.eligible[entry, items] & (matches < 0))):
                matches[rows[condition.holds(points[rows], extent)]] = entry
        return matches

    @cached_property
    def labels(self) -> Indices:
        """The first entry that selects each item's centroid, or -1."""
        return self.first_matches(self.centroids, np.arange(len(self.simplices)), self.mesh.extent)

    @cached_property
    def in_doubt(self) -> Indices:
        """The items that may be shared between entries."""
        return np.flatnonzero(self._first_doubts < len(self.conditions))

    @cached_property
    def _first_doubts(self) -> Indices:
        """For each item, the entry that may take only a part of it, or else the number of them."""
        shapes, count = self.shapes, len(self.conditions)
        passed = np.zeros(len(shapes), dtype=np.int64) if self.passed is None else self.passed
        doubts, is_open = np.full(len(shapes), count), passed < count
        if self.settled is not None:
            is_open &= self.settled < 0
        for entry in range(passed.min(initial=count), count):
            if len(rows := np.flatnonzero(self.eligible[entry] & is_open & (passed <= entry))):
                always, never = self.conditions[entry].verdict(shapes[rows], self.mesh.extent)
                is_open[rows], doubts[rows[~(always | never)]] = never, entry
        return doubts

    @cached_property
    def joints(self) -> tuple[Indices, Indices]:
        """The vertices (m, k - 1) of the faces that two items share, and those items (m, 2)."""
        return shared_faces(self.simplices)

    @cached_property
    def interfaces(self) -> tuple[Indices, Indices]:
        """The `joints` between items that different entries take."""
        faces, pairs = self.joints
        differs = np.ptp(self.labels[pairs], axis=1) > 0
        return faces[differs], pairs[differs]

    def components(self, is_joined: Mask) -> Indices:
        """Return the connected component of each item, if only these of the `joints` connect."""
        return linked_components(len(self.simplices), self.joints[1][is_joined])


def simplex_measures(corners: Array) -> Array:
    """Return the measures of simplices with corners (n, k, d), in which a point counts as 1."""
    return spanned_measures(corners[:, 1:] - corners[:, :1])


def inset(barycentric: Array) -> Array:
    """Return barycentric points that are drawn in a little from the faces."""
    return barycentric * (1 - barycentric.shape[1] * CUTTING.sample_inset) + CUTTING.sample_inset


def without_spills(given: Selectors, cut: Selectors, parents: Indices) -> Selectors:
    """Return a boundary's entries, barred from the facets onto which they only spill.

    `cut` has them on a mesh that follows them to the letter, with these `parents`. A *patch* is a
    connected piece of what an entry selects there, on one side of the domain. It is a spill if it
    holds no given centroid, and lies round a corner from a whole side or from a far larger patch.
    The spilt piece goes to the entry that has the rest of its facet, even if that is `y < 0.999`.
    """
    pairs = cut.joints[1]
    cells, sides = (array[cut.mesh.boundary[pairs.ravel()]] for array in cut.mesh.facet_sides)
    middles = cut.mesh.simplices(cut.joints[0]).centres.repeat(2, axis=0)[:, None]
    normals = cut.mesh.normals_at(middles, cells, sides).reshape(len(pairs), 2, -1)
    is_smooth = (normals[:, 0] * normals[:, 1]).sum(axis=1) > np.cos(CUTTING.corner_angle)
    sides, eligible = cut.components(is_smooth), given.eligible.copy()
    is_any_spill, barred_pieces = np.zeros(len(parents), dtype=bool), []
    for entry in range(len(given.conditions)):
        chosen = cut.chosen_by(entry)
        are_chosen = chosen[pairs].all(axis=1)
        patches = cut.components(is_smooth & are_chosen)
        sizes = np.bincount(patches, cut.measures)
        has_centroid = np.bincount(patches, given.chosen_by(entry)[parents]) > 0
        is_whole = np.bincount(sides, ~chosen) == 0

        across = pairs[are_chosen & ~is_smooth]
        here, there = np.vstack([across, across[:, ::-1]]).T
        is_minor = sizes[patches[here]] < CUTTING.spill_share * sizes[patches[there]]
        spills = ~has_centroid[patches[here]] & (is_whole[sides[there]] | is_minor)
        is_spilt = np.isin(patches, patches[here[spills]])
        eligible[entry, np.setdiff1d(parents[is_spilt], parents[chosen & ~is_spilt])] = False
        barred_pieces.append(is_spilt & ~eligible[entry, parents])
        is_any_spill |= barred_pieces[-1]
    barred = replace(given, eligible=eligible)
    differs = barred.inherited(cut.mesh, parents).labels != barred.labels[parents]
    whole = np.setdiff1d(parents[is_any_spill], parents[differs & ~is_any_spill])
    settled = np.full(len(barred.labels), -1)
    settled[whole] = barred.labels[whole]
    barred = replace(barred, settled=settled)
    is_changed = barred.inherited(cut.mesh, parents).labels != cut.labels
    clauses = [
        f"{key}.where also holds round a corner near {describe_point(cut.centroids[lost][0])}, on "
        f"{'a length' if cut.mesh.dim == 2 else 'an area'} of {cut.measures[lost].sum():.3g} in "
        "all, and that was left out. To keep it, select it apart from the side that it adjoins"
        for entry, (key, pieces) in enumerate(zip(given.keys, barred_pieces, strict=True))
        if (lost := pieces & is_changed & (cut.labels == entry)).any()
    ]
    return replace(barred, spills=tuple(clauses))
