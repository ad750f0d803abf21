"""From the config's `outputs` to the cells, facets and points of a mesh that they are taken at."""

from collections.abc import Mapping, Sequence

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.outputs import OutputConfig
from vpinn_lightning.config.problem import Selector
from vpinn_lightning.errors import InputError, describe_point, unknown
from vpinn_lightning.expressions.functions import finite_values
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import OUTPUTS
from vpinn_lightning.problem.cutting.conforming_mesh import selects_anything
from vpinn_lightning.problem.cutting.selectors import Selectors, simplex_measures
from vpinn_lightning.problem.outputs import BoundaryFlux, Compliance, Integral, Output, PointValue
from vpinn_lightning.problem.selection import (
    describe_span,
    find_group,
    interior_facets,
    read_selectors,
)
from vpinn_lightning.problem.singularities.poles import refuse_strong_poles


class OutputPlaces:
    """The outputs of a config on the user's mesh, which has yet to be cut for their `sections`."""

    def __init__(self, outputs: Mapping[str, OutputConfig], mesh: Mesh, names: Names) -> None:
        self._outputs = outputs
        self._selectors = {
            name: section
            for name, output in outputs.items()
            if _has_place(output) and (section := _section(*_place(name, output), mesh, names))
        }

    @property
    def sections(self) -> list[Selectors]:
        """The selectors that the mesh has to follow, in a section for each output with any."""
        return list(self._selectors.values())

    def on_cut_mesh(
        self, mesh: Mesh, sections: Sequence[Selectors], closeness: Sequence[float], names: Names
    ) -> tuple[Output, ...]:
        """Return the outputs, given those sections on the cut mesh and how closely each is met."""
        cut = dict(zip(self._selectors, zip(sections, closeness, strict=True), strict=True))
        return tuple(
            _over_items(name, output, mesh, names, *cut.get(name, (None, 0.0)))
            if _has_place(output)
            else _without_place(name, output, mesh)
            for name, output in self._outputs.items()
        )


def _has_place(output: OutputConfig) -> bool:
    return output.point is None and output.compliance is None


def _without_place(name: str, output: OutputConfig, mesh: Mesh) -> Output:
    """Return a point value or the compliance."""
    if output.point is None:
        return Compliance(name=name, tolerance=output.tolerance, time=output.time)
    point = checked_point(f"outputs.{name}.point", output.point, mesh)
    return PointValue(
        name=name, tolerance=output.tolerance, of=output.of, time=output.time, point=point
    )


def _place(name: str, output: OutputConfig) -> tuple[str, Selector]:
    """Return the config key and the selector of an output that is no point value."""
    kind = next(kind for kind in ("flux", "mean", "integral") if getattr(output, kind) is not None)
    return f"outputs.{name}.{kind}", getattr(output, kind)


def _section(key: str, place: Selector, mesh: Mesh, names: Names) -> Selectors | None:
    """Return a place as selectors of cells or of boundary facets, or None for whole facet groups.

    Those need no cutting, and so may also lie inside the domain.
    """
    is_inside = not hasattr(place, "over") and len(interior_facets(place, mesh))
    over = (
        "facets"
        if is_inside
        else getattr(place, "over", "boundary") or _kind_of_groups(key, place, mesh)
    )
    if over == "facets" and place.group and place.where is None:
        return None
    for on_boundary in {"cells": [False], None: [False, True]}.get(over, [True]):
        if selects_anything(
            section := read_selectors({key: place}, mesh, names, on_boundary=on_boundary)
        ):
            return section
    raise InputError(f"{key} selects no part of the mesh. {describe_span(mesh)}")


def _kind_of_groups(key: str, place: Selector, mesh: Mesh) -> str | None:
    """Return whether a place's groups are of `cells` or of `facets`, or None if it names none."""
    if not place.group:
        return None
    groups = {"cells": mesh.cell_groups, "facets": mesh.facet_groups}
    kinds = set(groups)
    for name in place.group:
        of_name = {kind for kind in groups if find_group(groups[kind], name) is not None}
        if not of_name:
            known = dict.fromkeys([*mesh.cell_groups, *mesh.facet_groups])
            raise InputError(f"{key}.group: " + unknown("group", name, known))
        kinds &= of_name
    if not kinds:
        raise InputError(f"{key}.group mixes cells and facets. Give each kind its own output.")
    if len(kinds) > 1:
        raise InputError(
            f"{key}.group names both cells and facets of this mesh. Add `over: cells` or "
            "`over: facets`."
        )
    return kinds.pop()


def _over_items(
    name: str,
    output: OutputConfig,
    mesh: Mesh,
    names: Names,
    section: Selectors | None,
    closeness: float,
) -> Output:
    """Return a flux, a mean or an integral, over what its section has selected."""
    (key, place), misplaced = _place(name, output), 0.0
    cells = facets = np.empty(0, dtype=np.int64)
    if section is None:
        facets = _group_facets(key, place, mesh)
    elif section.on_boundary:
        facets = mesh.boundary[section.labels >= 0]
    else:
        cells = np.flatnonzero(section.labels >= 0)
    simplices = mesh.cells[cells] if len(cells) else mesh.facets[facets]
    if not len(simplices):
        raise InputError(f"{key} selects no part of the mesh. {describe_span(mesh)}")
    if section is not None and closeness:
        misplaced = closeness * simplex_measures(mesh.points[section.interfaces[0]]).sum()
        misplaced *= mesh.greatest_density.max()
    side = None if output.side is None else find_group(mesh.cell_groups, output.side)
    if side is None and output.side is not None:
        raise InputError(
            f"outputs.{name}.side: " + unknown("cell group", output.side, mesh.cell_groups)
        )
    common = Output(
        name=name,
        tolerance=output.tolerance,
        cells=cells,
        facets=facets,
        misplaced=misplaced,
        side=side,
        of=output.of,
        time=output.time,
    )
    if output.flux is not None:
        return BoundaryFlux(**vars(common))
    measure = float(mesh.true_measures(simplices).sum())
    if not measure:
        raise InputError(f"{key} lies on the axis, which has no area. Ask for a `point` there.")
    weight = parse_function(getattr(place, "weight", 1 / measure), mesh.dim, f"{key}.weight", names)
    if not names.symbols:  # a family checks its members
        finite_values([weight], mesh.place(simplices, scattered(simplices.shape[1] - 1)))
        refuse_strong_poles(weight, mesh.points[simplices])
    return Integral(**vars(common), weight=weight, is_mean=output.mean is not None)


def _group_facets(key: str, place: Selector, mesh: Mesh) -> Indices:
    facets = []
    for name in place.group or ():
        if (found := find_group(mesh.facet_groups, name)) is None:
            raise InputError(f"{key}.group: " + unknown("facet group", name, mesh.facet_groups))
        facets.append(mesh.find_facets(mesh.facet_groups[found]))
    return np.setdiff1d(np.concatenate(facets), [-1])


def checked_point(key: str, given: Sequence[float], mesh: Mesh) -> Array:
    """Return the point under a config key, or refuse one where u would have no single value."""
    point = np.array(given, dtype=float)
    if len(point) != mesh.dim:
        raise InputError(
            f"{key} has {len(point)} coordinate(s), but the mesh is {mesh.dim}D. Give {mesh.dim}."
        )
    holders = holding_cells(mesh, point, OUTPUTS.same_point)
    if not len(holders):
        raise InputError(
            f"{key}: {describe_point(point)} is outside the mesh. {describe_span(mesh)}"
        )
    # Rounding reaches across a slender cell and far beyond its tip, which is no sign of a slit.
    shares = mesh.barycentric(np.tile(point, (len(holders), 1, 1)), holders)[:, 0].min(axis=1)
    around = holders[shares >= shares.max() - OUTPUTS.outside_share]
    if Mesh(mesh.points, mesh.cells[around]).components.any():
        raise InputError(
            f"{key}: {describe_point(point)} is on a slit or where two parts touch, so the "
            "solution has two values there. Move it a little to one side."
        )
    return point
