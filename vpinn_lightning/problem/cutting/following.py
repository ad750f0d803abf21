"""From a mesh and its selectors to a mesh on which every cell and facet has one entry.

A trial cut, which moves no vertex, finds the interfaces that the selectors really have, and how
thick the regions are. If the given mesh follows those already, it stays as it is. Otherwise it is
refined along the curved ones, and then cut along each.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.refine import lattice
from vpinn_lightning.policies import CUTTING
from vpinn_lightning.problem.conditions import point_rounding
from vpinn_lightning.problem.cutting.curves import too_curved
from vpinn_lightning.problem.cutting.knife import Knife
from vpinn_lightning.problem.cutting.levels import FLOAT_BITS, Level, levels_of
from vpinn_lightning.problem.cutting.selectors import Selectors, simplex_measures, without_spills
from vpinn_lightning.problem.functions import Function
from vpinn_lightning.problem.sampling import scattered

Plan = list[dict[Level, float]]
"""For each section, its levels, each with the least thickness of a region that it bounds."""


@dataclass(frozen=True)
class Cut:
    """Sections of selectors on a mesh that follows them all. The first section is over cells."""

    sections: Sequence[Selectors]
    given_cells: Indices
    """The cell of the given mesh that each cell came from."""
    closeness: Sequence[float]
    """For each section, the greatest distance that was measured from the mesh to an interface."""
    is_complete: bool
    """Whether the curves could be followed as closely as was wanted."""


def follow(
    sections: Sequence[Selectors], closeness: float | None, kept: Sequence[Level] = ()
) -> Cut:
    """Cut the selectors' mesh to follow them. Curves are followed to `closeness`, if given.

    A vertex on one of the levels that are `kept` stays on it.
    """
    sections, plan, is_followed = _survey(sections)
    levels, mesh = [level for section in plan for level in section], sections[0].mesh
    if is_followed and all(level.normal is not None for level in levels):
        return Cut(sections, np.arange(len(mesh)), [0.0] * len(sections), is_complete=True)
    knife, unresolved = Knife(sections, [*levels, *kept]), []
    for number, thicknesses in enumerate(plan):
        on_boundary = sections[number].on_boundary
        share = CUTTING.closeness_on_faces if on_boundary else CUTTING.closeness[mesh.dim]
        given = closeness and closeness / CUTTING.closeness_margin
        aims = {level: given or share * thickness for level, thickness in thicknesses.items()}
        unresolved.append(_refine_along_curves(knife, number, aims, len(mesh)))
    for number, thicknesses in enumerate(plan):
        _cut_section(knife, number, thicknesses, len(mesh), moves=True)
    measured = list(map(max, unresolved, map(_measure_closeness, knife.sections)))
    return Cut(knife.sections, knife.origins[0], measured, is_complete=not any(unresolved))


def is_followed(section: Selectors) -> bool:
    """Return whether no selector cuts through a cell or a facet of their mesh."""
    return _survey([section])[2]


def selects_anything(section: Selectors) -> bool:
    """Return whether the selectors take any of the items, or any part of one."""
    return bool((section.labels >= 0).any()) or not is_followed(section)


def _survey(sections: Sequence[Selectors]) -> tuple[list[Selectors], Plan, bool]:
    """Return the sections without spills, the levels that matter, and whether all are followed."""
    surveyed, plan, is_followed = list(sections), [], True
    for number, section in enumerate(sections):
        tests = [test for condition in section.conditions for test in condition.tests()]
        if not tests or section.simplices.shape[1] == 1:
            plan.append(dict[Level, float]())
            continue
        levels = dict.fromkeys(levels_of(tests, section.mesh.bounds), np.inf)
        knife = Knife([section], list(levels))
        _refine_along_curves(knife, 0, levels, len(section.mesh))
        _cut_section(knife, 0, levels, len(section.mesh), moves=False)
        cut, parents = knife.sections[0], knife.origins[0]
        if section.on_boundary and cut.mesh is not section.mesh:
            surveyed[number] = section = without_spills(section, cut, parents)
            cut = section.inherited(cut.mesh, parents)
        is_followed &= np.array_equal(cut.labels, section.labels[parents])
        plan.append(_thicknesses(knife, cut))
    return surveyed, plan, is_followed


def _thicknesses(knife: Knife, cut: Selectors) -> dict[Level, float]:
    """Return the levels on which an interface lies, with the volume over the surface beside it."""
    faces, pairs = cut.interfaces
    labels, count = cut.labels + 1, len(cut.conditions) + 1
    areas = simplex_measures(cut.mesh.points[faces])
    surfaces = np.bincount(labels[pairs].ravel(), areas.repeat(2), count)
    volumes = np.bincount(labels, cut.measures, count)
    if volumes[0] < CUTTING.single_precision * np.abs(cut.mesh.bounds).max() * surfaces[0]:
        volumes[0] = np.inf  # what no entry takes is only a gap that rounding has left
    thickness = (volumes[labels[pairs]] / surfaces[labels[pairs]]).min(axis=1, initial=np.inf)
    found = {}
    for level in knife.levels if len(faces) else ():
        is_on = knife.signs(level, faces.ravel()).reshape(faces.shape) == 0
        # A later cut puts vertices on the chords of a curve, and not on the curve.
        lies_on = is_on.any(axis=1) if level.normal is None else is_on.all(axis=1)
        if lies_on.any():
            found[level] = float(thickness[lies_on].min())
    return found


def _refine_along_curves(
    knife: Knife, number: int, aims: dict[Level, float], given_cells: int
) -> float:
    """Refine until a straight cut is within its aim of each curved level.

    Return 0. If the cells run out before that, return a positive distance: the size of the largest
    cell in which a curve's shape is still unknown.
    """
    curves = {
        level.source: aim
        for level, aim in aims.items()
        if level.normal is None and isinstance(level.source, Function)
    }
    dim = knife.mesh.dim
    for _ in range(dim * CUTTING.most_rounds if curves else 0):
        section = knife.sections[number]
        corners, extent = (
            section.mesh.points[section.simplices[section.in_doubt]],
            knife.mesh.extent,
        )
        if not len(corners):
            break
        marked = np.any([too_curved(own, corners, extent, aim) for own, aim in curves.items()], 0)
        if not marked.any():
            break
        if not knife.bisect(
            number, section.in_doubt[marked], given_cells + CUTTING.spare_cells[dim]
        ):
            unseen = np.any([too_curved(own, corners, extent, np.inf) for own in curves], axis=0)
            sizes = np.linalg.norm(np.ptp(corners[unseen], axis=1), axis=1)
            return float(sizes.max(initial=np.finfo(float).tiny))
    return 0.0


def _cut_section(
    knife: Knife, number: int, levels: dict[Level, float], given_cells: int, *, moves: bool
) -> None:
    """Cut along each level. Planes are cut again, since a move may have put more cells in doubt."""
    precision = CUTTING.single_precision * np.abs(knife.mesh.bounds).max()
    snaps = {level: min(precision, CUTTING.snap_share * own) for level, own in levels.items()}
    for level, snap in snaps.items():
        knife.cut(number, level, moves=moves, snap=snap * moves)
        if not isinstance(level.source, Function):
            _cut_by_samples(knife, number, level, given_cells, moves=moves)
    for level, snap in snaps.items():
        if moves and level.normal is not None:
            knife.cut(number, level, moves=False, snap=snap)


def _cut_by_samples(
    knife: Knife, number: int, level: Level, given_cells: int, *, moves: bool
) -> None:
    """Refine and cut again wherever a callable still changes among the samples of an item."""
    dim = knife.mesh.dim
    for _ in range(dim * CUTTING.sampled_rounds[dim]):
        section = knife.sections[number]
        simplices = section.simplices[section.in_doubt]
        size = simplices.shape[1]
        near_faces = _inset(lattice(size - 1, 2))
        samples = np.vstack([near_faces, scattered(size - 1, max(len(simplices), 1))])
        is_mixed = np.ptp(level(section.mesh.place(simplices, samples)), axis=1) > 0
        most_cells = given_cells + CUTTING.spare_cells[dim]
        if not is_mixed.any() or not knife.bisect(number, section.in_doubt[is_mixed], most_cells):
            return
        knife.cut(number, level, moves=moves)


def _inset(barycentric: Array) -> Array:
    """Return barycentric points that are drawn in a little from the faces."""
    return barycentric * (1 - barycentric.shape[1] * CUTTING.sample_inset) + CUTTING.sample_inset


def _measure_closeness(section: Selectors) -> float:
    """Return the greatest distance from points of the mesh's interfaces to the true ones.

    From each point, the way to the centroid on either side is bisected for where the selectors
    begin to agree with that side. This asks the selectors themselves, and none of their levels.
    """
    if section.simplices.shape[1] == 1 or not any(own.tests() for own in section.conditions):
        return 0.0
    mesh, (faces, pairs) = section.mesh, section.interfaces
    if not len(faces):
        return 0.0
    size = faces.shape[1]
    spots = np.ones((1, 1))
    if size > 1:
        spots = _inset(lattice(size - 1, 4))
    items = pairs.repeat(len(spots), axis=0).ravel()
    starts = mesh.place(faces, spots).reshape(-1, mesh.dim).repeat(2, axis=0)
    areas = simplex_measures(mesh.points[faces]).repeat(2 * len(spots))
    reach = size * section.measures[items] / areas / (size + 1)  # from the face to the centroid
    ways = section.centroids[items] - starts

    def agrees(rows: Sequence[int] | Indices, fractions: Array) -> Array:
        points = starts[rows] + fractions[:, None] * ways[rows]
        return section.first_matches(points, items[rows]) == section.labels[items[rows]]

    rounding = 10 * point_rounding(mesh.bounds, mesh.extent).max()
    rows = np.flatnonzero(~agrees(np.arange(len(items)), np.minimum(rounding / reach, 1)))
    low, high = np.zeros(len(rows)), np.ones(len(rows))
    for _ in range(FLOAT_BITS // 2 if len(rows) else 0):
        middle = (low + high) / 2
        is_past = agrees(rows, middle)
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    return CUTTING.measurement_margin * float((high * reach[rows]).max(initial=0))
