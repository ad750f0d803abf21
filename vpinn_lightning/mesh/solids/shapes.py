"""The mesh of a config's `shapes`, with a group for each shape and for each piece of its
outline."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.meshes import MAX_LENGTH, MIN_LENGTH, MIN_RELATIVE_CELL_SIZE, Solids
from vpinn_lightning.errors import InputError, describe_point, warn
from vpinn_lightning.mesh.curves.surfaces import Plane, Surface
from vpinn_lightning.mesh.solids.mesher import Draft, Scaling, curved_onto, meshed, mesher
from vpinn_lightning.mesh.solids.outlines import Outline
from vpinn_lightning.mesh.topology import GroupName, Mesh
from vpinn_lightning.policies.geometry import MESHER

Pairs = tuple[tuple[GroupName, ...], ...]
"""These are the names of groups that have to be meshed alike, as periodic sides do."""


def mesh_of_shapes(config: Solids, periodic: Pairs = (), closeness: float | None = None) -> Mesh:
    """Return that mesh, or refuse shapes that have none. A shape that has no effect gives a
    warning."""
    mesh, idle = _mesh_of_shapes(config, periodic, closeness)
    for outline in idle:
        fault = (
            "is wholly covered or cut away by later shapes"
            if outline.has_cells
            else "has no border in the domain"
        )
        warn(outline.describe(f"{fault}, and so has no group. Check its size and its place"))
    return mesh


@lru_cache(maxsize=4)
def _mesh_of_shapes(
    config: Solids, periodic: Pairs, closeness: float | None
) -> tuple[Mesh, list[Outline]]:
    outlines = [Outline.of(solid, place) for place, solid in enumerate(config.shapes)]
    scaling = _scaling(outlines)

    def refusal(place: int | None, fault: str) -> InputError:
        if place is None:
            return InputError(f"problem.mesh: the geometry of {config.name} {fault}.")
        return outlines[place].refusal(fault)

    def curve(draft: Draft) -> Mesh:
        surfaces = [side.surface for outline in outlines for side in outline.sides]
        of_sides: dict[int, Surface | None] = {
            side: next((each for each in surfaces if draft.is_on(side, each)), None)
            for side in draft.sides
        }
        return curved_onto(draft, of_sides, closeness, "the shapes")

    solids = [
        {
            "primitive": {
                "kind": each.kind,
                "points": (each.points - scaling.centre) / scaling.scale,
                "radii": each.radii / scaling.scale,
            },
            "cut": each.solid.cut,
            "keep": each.solid.keep,
        }
        for each in outlines
    ]
    shifts = [shift / scaling.scale for shift in _shifts(outlines, periodic)]
    with mesher(refusal) as ask:
        found = ask("build", solids, config.shapes[0].dim, MESHER.smallest_detail, shifts)
        draft, mesh = meshed(ask, scaling, found, config.size, curve, partial(_cusp, outlines))
        return _with_groups(mesh, draft, outlines)


def _scaling(outlines: Sequence[Outline]) -> Scaling:
    """Return the mesher's scaling, or refuse a shape that is lost in it."""
    low, high = outlines[0].bounds
    for outline in outlines:
        if outline.has_cells:
            low, high = np.minimum(low, outline.bounds[0]), np.maximum(high, outline.bounds[1])
    size = (high - low).max()
    for outline in outlines:
        least = max(
            MESHER.smallest_detail * size,
            MIN_RELATIVE_CELL_SIZE * np.abs([low, high]).max(),
            MIN_LENGTH,
        )
        if not size < MAX_LENGTH:
            raise InputError(f"problem.mesh: the shapes span {size:.2g}. Use larger units.")
        if (length := outline.smallest_length) < least:
            raise outline.refusal(
                f"has a length of {length:.2g}, which is too small to mesh in a whole of "
                f"{size:.2g}. Check its units, or enlarge it"
            )
    return Scaling((low + high) / 2, 2.0 ** np.round(np.log2(size)))


def _shifts(outlines: Sequence[Outline], periodic: Pairs) -> list[Array]:
    """Return the translations between the periodic pairs of flat sides."""
    planes = {
        f"{outline.name}.{side.name}".lower(): side.surface
        for outline in outlines
        for side in outline.sides
        if isinstance(side.surface, Plane)
    }
    pairs = ([planes.get(str(name).strip().lower()) for name in pair] for pair in periodic)
    return [
        first.distances(second.point) * first.normal for first, second in pairs if first and second
    ]


def _cusp(outlines: Sequence[Outline], point: Array) -> InputError:
    """Return the refusal of a place where cells fold however small they are."""

    def distance(outline: Outline) -> float:
        gaps = [float(abs(side.surface.distances(point))) for side in outline.sides]
        return min(
            [gap for gap, side in zip(gaps, outline.sides, strict=True) if side.reaches(point, gap)]
            or [np.inf]
        )

    nearest = sorted(sorted(outlines, key=distance)[:2], key=lambda outline: outline.place)
    return nearest[-1].refusal(
        f"leaves a cusp or a gap beside {nearest[0].name!r} near {describe_point(point)}, which is "
        "too thin to mesh. Move the two apart, or let them overlap"
    )


def _with_groups(
    mesh: Mesh, draft: Draft, outlines: Sequence[Outline]
) -> tuple[Mesh, list[Outline]]:
    """Return the mesh with its groups, and the shapes that have none."""
    cells: dict[GroupName, list[Indices]] = defaultdict(list)
    facets: dict[GroupName, list[Indices]] = defaultdict(list)
    margin, idle = MESHER.on_surface * draft.scaling.scale, []
    for outline in outlines:
        own, border = np.flatnonzero(draft.arrays["bodies"] == outline.place), []
        for side in outline.sides:
            for number in (number for number in draft.sides if draft.is_on(number, side.surface)):
                corners = mesh.points[mesh.facets[draft.sides[number]]]
                border.append(draft.sides[number][side.reaches(corners, margin).all(axis=1)])
                if side.name:
                    facets[f"{outline.name}.{side.name}"].append(border[-1])
        facets[f"{outline.name}.border"] += border
        cells[outline.name].append(own)
        facets[outline.name] += [] if outline.has_cells else border
        if not (len(own) if outline.has_cells else sum(map(len, border))):
            idle.append(outline)

    def joined(groups: dict[GroupName, list[Indices]]) -> dict[GroupName, Indices]:
        return {
            name: np.unique(np.concatenate(parts))
            for name, parts in groups.items()
            if sum(map(len, parts))
        }

    facet_groups = {name: mesh.facets[members] for name, members in joined(facets).items()}
    return replace(mesh, cell_groups=joined(cells), facet_groups=facet_groups), idle
