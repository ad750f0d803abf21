"""From a mesh and its selectors to a mesh on which every cell and facet has one entry.

A trial cut, which moves no vertex, finds the interfaces that the selectors really have, and how
thick the regions are. If the given mesh follows those already, it stays as it is. Otherwise it is
refined along the curved ones, and then cut along each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vpinn_lightning.arrays import Indices, Mask
from vpinn_lightning.errors import describe_point
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.mesh.refine import lattice
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CUTTING
from vpinn_lightning.policies.geometry import CURVES
from vpinn_lightning.problem.cutting.curves import dips_into, runs_along, too_curved
from vpinn_lightning.problem.cutting.deviations import lost_layer, measure_closeness
from vpinn_lightning.problem.cutting.level_set_cutter import LevelSetCutter
from vpinn_lightning.problem.cutting.level_sets import LevelSet, levels_of
from vpinn_lightning.problem.cutting.selectors import (
    Selectors,
    inset,
    simplex_measures,
    without_spills,
)
from vpinn_lightning.problem.geometry import has_single_precision

Cuts = list[dict[LevelSet, float]]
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
    lost_layers: Sequence[str] = ()
    """A clause for each section that has a layer which was too thin to be kept."""
    rounded_layers: Sequence[str] = ()
    """The same for the layers that only the single precision of the mesh has made."""

    @property
    def changes(self) -> list[str]:
        """A clause for each part of what the selectors say that the mesh leaves out."""
        spills = (clause for section in self.sections for clause in section.spills)
        return [*spills, *self.lost_layers, *self.rounded_layers]


def follow(
    sections: Sequence[Selectors],
    closeness: float | None,
    kept: Sequence[LevelSet] = (),
    *,
    as_float32: bool = False,
    bends: bool = True,
) -> Cut:
    """Cut the selectors' mesh to follow them. Curves are followed to `closeness`, if given.

    A vertex on one of the levels that are `kept` stays on it. With `as_float32`, the coordinates
    count as rounded to single precision though they do not show it. Unless it `bends` cells, a
    circle is followed by a polygon, as any other curve is.
    """
    mesh = sections[0].mesh
    precision, is_single = _precision(mesh, as_float32=as_float32)
    sections, plan, is_followed = _survey(sections, precision * is_single)
    if is_followed and all(level.normal is not None for section in plan for level in section):
        closeness_of = list(map(measure_closeness, sections))
        cut = Cut(sections, np.arange(len(mesh)), closeness_of, is_complete=True)
    else:
        cut = _closest_cut(sections, plan, closeness, kept, precision, bends=bends)
    lost = _lost_layers(cut, precision)
    if is_single and not as_float32:
        return replace(cut, rounded_layers=lost)
    if lost and not (is_followed or as_float32):  # the layer is kept if no vertex is excused
        cut = _closest_cut(sections, plan, closeness, kept, 0.0, bends=bends)
        lost = _lost_layers(cut, precision)
    return replace(cut, lost_layers=lost)


def _closest_cut(
    sections: Sequence[Selectors],
    plan: Cuts,
    closeness: float | None,
    kept: Sequence[LevelSet],
    precision: float,
    *,
    bends: bool,
) -> Cut:
    """Cut by a plan, and curve the cells to follow it exactly if that can be done.

    Quadrics need few cells then. While a cell would fold, the cut is tried again on smaller ones.
    """
    cut = partial(_cut, sections, plan, closeness, kept, precision)
    has_quadric = any(level.quadric for section in plan for level in section)
    if not (bends and (has_quadric or sections[0].mesh.curving is not None)):
        return cut(bends=False)[0]
    tried = []
    for halvings in range(CUTTING.bending_attempts[sections[0].mesh.dim]):
        latest, has_folded = cut(bends=True, halvings=halvings)
        tried.append(latest)
        if not has_folded:
            break
    if has_quadric and max(latest.closeness) > CURVES.fitted_precision * sections[0].mesh.extent:
        tried.append(cut(bends=True)[0])
    return min(tried, key=lambda each: (not each.is_complete, sum(each.closeness)))


def _cut(
    sections: Sequence[Selectors],
    plan: Cuts,
    closeness: float | None,
    kept: Sequence[LevelSet],
    precision: float,
    *,
    bends: bool,
    halvings: int | None = None,
) -> tuple[Cut, bool]:
    """Cut by a plan, and tell if a cell folded. Vertices within `precision` of a level are on it.

    With a number of `halvings`, quadrics are counted on to be followed exactly, and the cells that
    are to be cut are first halved so often.
    """
    levels, mesh = [level for section in plan for level in section], sections[0].mesh
    knife, unresolved = LevelSetCutter(sections, [*levels, *kept], bends=bends), []
    for number, thicknesses in enumerate(plan):
        on_boundary = sections[number].on_boundary
        share = CUTTING.closeness_on_faces if on_boundary else CUTTING.closeness[mesh.dim]
        given = closeness and closeness / CUTTING.closeness_margin
        aims = {level: given or share * thickness for level, thickness in thicknesses.items()}
        aims |= {level: mesh.extent for level in aims if level.quadric and halvings is not None}
        unresolved.append(_refine_along_curves(knife, number, aims, len(mesh)))
        for _ in range(halvings or 0 if thicknesses else 0):
            knife.bisect(
                number, knife.sections[number].in_doubt, len(mesh) + CUTTING.spare_cells[mesh.dim]
            )
    for number, thicknesses in enumerate(plan):
        _cut_section(knife, number, thicknesses, len(mesh), moves=True, precision=precision)
    measured = list(map(max, unresolved, map(measure_closeness, knife.sections)))
    cut = Cut(knife.sections, knife.origins[0], measured, is_complete=not any(unresolved))
    return cut, knife.has_folded


def _precision(mesh: Mesh, *, as_float32: bool) -> tuple[float, bool]:
    """Return how far a vertex may be from where it was meant, and whether float32 has rounded it.

    A file's few digits are taken to be those of the mesh's own size, wherever its origin is. Only a
    mesh that shows the marks of single precision has the rounding of its whole coordinates.
    """
    size = float(np.abs(mesh.bounds).max())
    if as_float32 or has_single_precision(mesh):
        return CUTTING.single_precision * size, True
    return CUTTING.single_precision * min(size, mesh.extent), False


def _lost_layers(cut: Cut, precision: float) -> list[str]:
    """Return a clause for each section of a cut that has lost a layer."""
    return [
        f"{section.keys[0].partition('[')[0]} has a layer {layer[0]:.2g} thick near "
        f"{describe_point(layer[1])}, which the rounding of the mesh's coordinates cannot tell "
        "from none, and that was left out"
        for section in cut.sections
        if (layer := lost_layer(section, CUTTING.measurement_margin * precision))
    ]


def is_followed(section: Selectors) -> bool:
    """Return whether no selector cuts through a cell or a facet of their mesh."""
    return _survey([section])[2]


def selects_anything(section: Selectors) -> bool:
    """Return whether the selectors take any of the items, or any part of one."""
    return bool((section.labels >= 0).any()) or not is_followed(section)


def _survey(sections: Sequence[Selectors], gap: float = 0.0) -> tuple[list[Selectors], Cuts, bool]:
    """Return the sections without spills, the levels that matter, and whether all are followed.

    What no entry takes is put down to rounding, if it is thinner than a `gap`.
    """
    surveyed, plan, is_followed = list(sections), [], True
    for number, section in enumerate(sections):
        tests = [test for condition in section.conditions for test in condition.tests()]
        if not section.can_cut:
            plan.append(dict[LevelSet, float]())
            continue
        levels = dict.fromkeys(levels_of(tests, section.mesh.bounds), np.inf)
        knife = LevelSetCutter([section], list(levels))
        _refine_along_curves(knife, 0, levels, len(section.mesh))
        _cut_section(knife, 0, levels, len(section.mesh), moves=False)
        cut, parents = knife.sections[0], knife.origins[0]
        if section.on_boundary and cut.mesh is not section.mesh:
            surveyed[number] = section = without_spills(section, cut, parents)
            cut = section.inherited(cut.mesh, parents)
        is_followed &= np.array_equal(cut.labels, section.labels[parents])
        plan.append(_thicknesses(knife, cut, gap))
    return surveyed, plan, is_followed


def _thicknesses(knife: LevelSetCutter, cut: Selectors, gap: float) -> dict[LevelSet, float]:
    """Return the levels on which an interface lies, with the volume over the surface beside it."""
    faces, pairs = cut.interfaces
    labels, count = cut.labels + 1, len(cut.conditions) + 1
    areas = simplex_measures(cut.mesh.points[faces])
    surfaces = np.bincount(labels[pairs].ravel(), areas.repeat(2), count)
    volumes = np.bincount(labels, cut.measures, count)
    if volumes[0] < gap * surfaces[0]:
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
    knife: LevelSetCutter, number: int, aims: dict[LevelSet, float], given_cells: int
) -> float:
    """Refine until a straight cut is within its aim of each curved level.

    Return 0. If the cells run out before that, return a positive distance: the size of the largest
    cell in which a curve's shape is still unknown. In a curved cell, a plane is such a level too.
    """
    dim, is_curved = knife.mesh.dim, knife.mesh.curving is not None
    curves = [
        level
        for level in aims
        if isinstance(level.source, Function) and (level.normal is None or is_curved)
    ]
    for _ in range(dim * CUTTING.most_rounds if curves else 0):
        section = knife.sections[number]
        if not len(shapes := section.shapes[section.in_doubt]):
            break
        marked = np.any([_too_curved(level, shapes, knife, aims[level]) for level in curves], 0)
        if not marked.any():
            break
        if not knife.bisect(
            number, section.in_doubt[marked], given_cells + CUTTING.spare_cells[dim]
        ):
            unseen = np.any([_too_curved(level, shapes, knife, np.inf) for level in curves], axis=0)
            sizes = np.linalg.norm(np.ptp(shapes.corners[unseen], axis=1), axis=1)
            return float(sizes.max(initial=np.finfo(float).tiny))
    return 0.0


def _too_curved(level: LevelSet, shapes: Simplices, knife: LevelSetCutter, aim: float) -> Mask:
    assert isinstance(level.source, Function)
    extent = knife.mesh.extent
    if level.normal is not None:
        return dips_into(level, shapes, extent)
    marked = too_curved(level.source, shapes, extent, aim)
    if level.quadric is not None and shapes.shape[1] == shapes.shape[2]:
        marked &= ~runs_along(level.quadric, shapes, extent)
    return marked


def _cut_section(
    knife: LevelSetCutter,
    number: int,
    levels: dict[LevelSet, float],
    given_cells: int,
    *,
    moves: bool,
    precision: float = 0.0,
) -> None:
    """Cut along each level. Planes are cut again, since a move may have put more cells in doubt."""
    snaps = {
        level: min(precision, CUTTING.snap_share * distance) for level, distance in levels.items()
    }
    for level, snap in snaps.items():
        knife.cut(number, level, moves=moves, snap=snap * moves)
        if not isinstance(level.source, Function):
            _cut_by_samples(knife, number, level, given_cells, moves=moves)
    for level, snap in snaps.items():
        if moves and level.normal is not None:
            knife.cut(number, level, moves=False, snap=snap)


def _cut_by_samples(
    knife: LevelSetCutter, number: int, level: LevelSet, given_cells: int, *, moves: bool
) -> None:
    """Refine and cut again wherever a callable still changes among the samples of an item."""
    dim = knife.mesh.dim
    for _ in range(dim * CUTTING.sampled_rounds[dim]):
        section = knife.sections[number]
        simplices = section.simplices[section.in_doubt]
        size = simplices.shape[1]
        near_faces = inset(lattice(size - 1, 2))
        samples = np.vstack([near_faces, scattered(size - 1, max(len(simplices), 1))])
        is_mixed = np.ptp(level(section.mesh.place(simplices, samples)), axis=1) > 0
        most_cells = given_cells + CUTTING.spare_cells[dim]
        if not is_mixed.any() or not knife.bisect(number, section.in_doubt[is_mixed], most_cells):
            return
        knife.cut(number, level, moves=moves)
