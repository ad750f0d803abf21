"""How far a cut mesh is from what its selectors say, measured by asking the selectors."""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.predicates import EXTENT_TOLERANCE, point_rounding
from vpinn_lightning.mesh.refine import lattice
from vpinn_lightning.policies import CUTTING
from vpinn_lightning.policies.geometry import CURVES
from vpinn_lightning.problem.cutting.level_sets import FLOAT_BITS, levels_of
from vpinn_lightning.problem.cutting.selectors import Selectors, inset, simplex_measures
from vpinn_lightning.problem.geometry import vertex_rounding


def measure_closeness(section: Selectors) -> float:
    """Return the greatest distance from points of the mesh's interfaces to the true ones."""
    if not section.can_cut:
        return 0.0
    faces, pairs = section.interfaces
    size = faces.shape[1]
    spots = inset(lattice(size - 1, 4)) if size > 1 else np.ones((1, 1))
    depths = _depths(section, faces.repeat(2, axis=0), pairs.ravel(), spots)
    return CUTTING.measurement_margin * float(depths.max(initial=0))


def lost_layer(section: Selectors, greatest: float) -> tuple[float, Array] | None:
    """Return the thickness and a point of a layer that the selectors have and the mesh has not.

    Such a layer lay between a selector's border and the end of the domain or of a group, and was
    taken for rounding. So it is no thicker than the `greatest` distance that a vertex is excused.
    """
    if not section.can_cut:
        return None
    faces, pairs = section.joints
    mesh, size = section.mesh, section.simplices.shape[1]
    is_open = np.ptp(section.labels[pairs], axis=1) == 0
    if not section.on_boundary:  # on the boundary any joint may be a corner, and they are few
        is_open &= (section.eligible[:, pairs[:, 0]] != section.eligible[:, pairs[:, 1]]).any(
            axis=0
        )
    faces, items = faces[is_open].repeat(2, axis=0), pairs[is_open].ravel()
    if not section.on_boundary:
        faces = np.vstack([faces, mesh.facets[mesh.boundary]])
        items = np.append(items, mesh.facet_sides[0][mesh.boundary])
    depths = _depths(section, faces, items, np.full((1, size - 1), 1 / (size - 1)))
    depths[depths > greatest] = 0
    if not depths.any():
        return None
    return float(depths.max()), mesh.points[faces[depths.argmax()]].mean(axis=0)


def gaps_within_rounding(section: Selectors) -> list[tuple[int, float, Array]]:
    """Return where an entry's plane runs within rounding of another plane or of the mesh's end.

    Each item has the entry, the distance between the two, and a point of its plane.
    """
    mesh = section.mesh
    planes = [
        (entry, level)
        for entry, condition in enumerate(section.conditions)
        for test in condition.tests()
        for level in levels_of([test], mesh.bounds)
        if level.plane is not None
    ]
    rows = np.array([level.plane for _, level in planes]).reshape(-1, mesh.dim + 1)
    # Each of the two planes has the rounding.
    rounding = 2 * CUTTING.excused_roundings * point_rounding(mesh.bounds, mesh.extent).max(axis=0)
    found, centre = [], mesh.bounds.mean(axis=0)
    for place, (entry, level) in enumerate(planes):
        normal = rows[place, :-1]
        foot, distances = centre - level.distance(centre) * normal, level.distance(mesh.points)
        cosines, at_foot = rows[:, :-1] @ normal, rows[:, :-1] @ foot + rows[:, -1]
        is_parallel = (np.abs(cosines) > CUTTING.arc_cosines[1]) & (np.arange(len(rows)) != place)
        gaps = np.abs(at_foot * np.sign(cosines) - at_foot[place])[is_parallel]
        gaps = np.append(gaps, [-distances.min(), distances.max()])
        found += [
            (entry, float(gap), foot) for gap in gaps if 0 <= gap <= np.abs(normal) @ rounding
        ]
    return found


def _depths(section: Selectors, faces: Indices, items: Indices, spots: Array) -> Array:
    """Return how far into some items, from spots on a face of each, another entry is selected.

    The way from each spot to the item's centroid is bisected for where the selectors begin to agree
    with the item. What the rounding of the coordinates can explain counts as 0.
    """
    if not len(faces):
        return np.zeros(0)
    mesh, size = section.mesh, faces.shape[1]
    heights = size * section.measures[items] / simplex_measures(mesh.points[faces])
    shifts = vertex_rounding(mesh, is_cut=True)[section.simplices[items]].max(axis=1)
    excused = CUTTING.excused_roundings * (np.abs(_normals(section, faces, items)) * shifts).sum(1)
    # A boundary's `y == 1` needs its allowance for a side that a mesher has left a little off.
    extent = mesh.extent * section.on_boundary
    excused += 10 * EXTENT_TOLERANCE * extent
    if mesh.curving is not None:
        excused += CURVES.on_quadric * mesh.extent * (section.shapes[items].bulges > 0)
    reach, excused, items = (
        array.repeat(len(spots)) for array in (heights / (size + 1), excused, items)
    )
    starts = mesh.flat.place(faces, spots).reshape(-1, mesh.dim)
    shapes = section.shapes[items]
    ways = shapes.flat.mean(axis=1) - starts

    def agrees(rows: Indices, fractions: Array) -> Array:
        flat = starts[rows] + fractions[:, None] * ways[rows]
        points = replace(shapes[rows], flat=flat[:, None]).corners[:, 0]
        return section.first_matches(points, items[rows], extent) == section.labels[items[rows]]

    depths, low = np.zeros(len(items)), np.minimum(excused / reach, 1)
    rows = np.flatnonzero(~agrees(np.arange(len(items)), low))
    low, high = low[rows], np.ones(len(rows))
    for _ in range(FLOAT_BITS if len(rows) else 0):
        middle = (low + high) / 2
        is_past = agrees(rows, middle)
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    depths[rows] = high * reach[rows]
    return depths


def _normals(section: Selectors, faces: Indices, items: Indices) -> Array:
    """Return the unit vectors that lie in some items, and are normal to a face of each."""
    corners = section.mesh.points[faces]
    spans = (
        np.concatenate([corners[:, 1:], section.centroids[items, None]], axis=1) - corners[:, :1]
    )
    return np.linalg.qr(spans.mT).Q[..., -1]
