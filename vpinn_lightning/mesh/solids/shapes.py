"""The mesh of a config's `shapes`, with a group for each shape and each of its sides."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.meshes import (
    MAX_LENGTH,
    MIN_LENGTH,
    MIN_RELATIVE_CELL_SIZE,
    Needs,
    Pairs,
    Solids,
)
from vpinn_lightning.errors import InputError, describe_point, warn
from vpinn_lightning.mesh.curves.surfaces import Plane, Surface
from vpinn_lightning.mesh.solids.mesher import (
    CuspError,
    Draft,
    Scaling,
    curved_onto,
    meshed,
    mesher,
)
from vpinn_lightning.mesh.solids.outlines import Outline
from vpinn_lightning.mesh.topology import GroupName, Mesh
from vpinn_lightning.policies.geometry import MESHER


def mesh_of_shapes(config: Solids, needs: Needs) -> Mesh:
    """Return that mesh, or refuse shapes that have none. One with no effect gives a warning.

    Where one outline is tangent to another, as at the round end of a plate, the cells between them
    would have no angle. The shapes whose cells no key selects are then fused, and have no groups.
    """
    mesh, fused = _mesh_of_shapes(config, needs)
    for outline in map(Outline.of, config.shapes, range(len(config.shapes))):
        is_found = outline.name in (mesh.cell_groups if outline.has_cells else mesh.facet_groups)
        if not (is_found or outline.name in fused):
            fault = (
                "is covered or cut away by later shapes"
                if outline.has_cells
                else "has no border in the domain"
            )
            warn(outline.describe(f"{fault}, and so has no group. Check its size and its place"))
    return mesh


@lru_cache(maxsize=4)
def _mesh_of_shapes(config: Solids, needs: Needs) -> tuple[Mesh, set[str]]:
    """Return the mesh, and the names of the shapes that had to be fused."""
    outlines = [Outline.of(solid, place) for place, solid in enumerate(config.shapes)]
    scaling = _scaling(outlines)
    shifts = [shift / scaling.scale for shift in _shifts(outlines, needs.periodic)]

    def refusal(place: int | None, fault: str) -> InputError:
        if place is None:
            return InputError(f"problem.mesh: the geometry of {config.name} {fault}.")
        return outlines[place].refusal(fault)

    def attempt(fused: set[str], rounds: int) -> Mesh:
        names = [None if each.name in fused else each.name for each in outlines]
        solids = [
            _for_mesher(each, scaling, names.index(name))
            for each, name in zip(outlines, names, strict=True)
        ]
        found = ask("build", solids, config.shapes[0].dim, MESHER.smallest_detail, shifts)

        def curve(draft: Draft) -> Mesh:
            mesh = curved_onto(draft, _surfaces(draft, outlines), needs.closeness, "the shapes")
            cells = {
                name: np.flatnonzero(draft.arrays["bodies"] == names.index(name))
                for name in names
                if name
            }
            cell_groups: dict[GroupName, Indices] = {
                name: rows for name, rows in cells.items() if len(rows)
            }
            return replace(
                mesh, cell_groups=cell_groups, facet_groups=_borders(mesh, draft, outlines)
            )

        return meshed(ask, scaling, found, config.size, curve, rounds)

    unused = {
        each.name
        for each in outlines
        if each.has_cells and needs.groups is not None and each.name.lower() not in needs.groups
    }
    with mesher(refusal) as ask:
        if len(unused) > 1:
            with suppress(CuspError):
                return attempt(set(), MESHER.rounds_before_fusing), set()
        fused = unused if len(unused) > 1 else set()
        try:
            return attempt(fused, MESHER.most_rounds), fused
        except CuspError as error:
            raise _cusp(outlines, error.args[0]) from None


def _for_mesher(outline: Outline, scaling: Scaling, body: int) -> dict[str, Any]:
    """Return a shape as the mesher takes it. The shapes that have one `body` are fused."""
    points, radii = (outline.points - scaling.centre) / scaling.scale, outline.radii / scaling.scale
    primitive = {"kind": outline.kind, "points": points, "radii": radii}
    return {
        "primitive": primitive,
        "body": body,
        "cut": outline.solid.cut,
        "keep": outline.solid.keep,
    }


def _surfaces(draft: Draft, outlines: Sequence[Outline]) -> dict[int, Surface | None]:
    """Return the first of the outlines' surfaces that each side lies on."""
    surfaces = [side.surface for outline in outlines for side in outline.sides]
    return {
        side: next((each for each in surfaces if draft.is_on(side, each)), None)
        for side in draft.sides
    }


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


def _borders(mesh: Mesh, draft: Draft, outlines: Sequence[Outline]) -> dict[GroupName, Indices]:
    """Return the groups of the facets on each outline, and on each of its named sides."""
    groups: dict[GroupName, list[Indices]] = defaultdict(list)
    margin = MESHER.on_surface * draft.scaling.scale
    for outline in outlines:
        for side in outline.sides:
            names = [f"{outline.name}.{part}" for part in (side.name, "border") if part]
            for number in (number for number in draft.sides if draft.is_on(number, side.surface)):
                facets = draft.sides[number]
                facets = facets[side.reaches(mesh.points[mesh.facets[facets]], margin).all(axis=1)]
                for name in names + [outline.name] * (not outline.has_cells) if len(facets) else ():
                    groups[name].append(facets)
    return {name: mesh.facets[np.unique(np.concatenate(parts))] for name, parts in groups.items()}
