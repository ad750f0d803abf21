"""These functions match each cell to an entry of `regions`, and each facet to one of `boundary`."""

import re
from collections.abc import Mapping, Sequence
from decimal import Context, Decimal

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.problem import BoundaryEntry, ProblemConfig, Selector
from vpinn_lightning.errors import InputError, unknown, warn
from vpinn_lightning.expressions.names import NO_NAMES, Names
from vpinn_lightning.expressions.parser import parse_condition
from vpinn_lightning.expressions.predicates import AllOf
from vpinn_lightning.mesh.curves.bending import curved_facets
from vpinn_lightning.mesh.topology import GroupName, Mesh
from vpinn_lightning.policies import CUTTING
from vpinn_lightning.problem.cutting.conforming_mesh import Cut, follow, is_followed
from vpinn_lightning.problem.cutting.deviations import gaps_within_rounding
from vpinn_lightning.problem.cutting.level_sets import LevelSet
from vpinn_lightning.problem.cutting.selectors import Selectors
from vpinn_lightning.problem.geometry import has_single_precision, too_thin

Groups = Mapping[GroupName, Indices]
_NAMES = {False: ("regions", "cell"), True: ("boundary", "boundary facet")}
"""The config's key and the word for an item in messages, by whether they are on the boundary."""

_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def follow_selectors(
    config: ProblemConfig, mesh: Mesh, more: Sequence[Selectors] = (), kept: Sequence[LevelSet] = ()
) -> Cut:
    """Return a config's selectors on a mesh that follows them, unless it asks for the given one.

    The sections of the result are the regions and the boundary of each equation in turn, and then
    any `more`. Vertices on the levels that are `kept` stay on them.
    """
    of_equations = [
        read_selectors(
            {f"{key}.{name}[{index}]": entry for index, entry in enumerate(entries)},
            mesh,
            Names.of(config),
            on_boundary=name == "boundary",
        )
        for key, equation in config.equation_sections.items()
        for name, entries in (
            ("regions", equation.regions),
            ("boundary", list(map(selector_of, equation.boundary or ()))),
        )
    ]
    sections = [*of_equations, *more]
    if config.cut_mesh is False:
        closeness = [
            0.0 if is_followed(section) else float(mesh.diameters.max()) for section in sections
        ]
        if any(closeness):
            warn(
                "A `where` cuts through cells, and each goes by its centroid, as this work began "
                "on the uncut mesh. The result and its bound are for that changed problem. To "
                "solve the one that is written, start afresh with no problem.cut_mesh."
            )
        return Cut(sections, np.arange(len(mesh)), closeness, is_complete=not any(closeness))
    for boundary in of_equations[1::2]:
        _check_chords(boundary)
    as_float32, bends = config.cut_mesh == "float32", config.curves is not False
    cut = follow(sections, config.closeness, kept, as_float32=as_float32, bends=bends)
    for clause in cut.lost_layers:
        warn(f"{clause}.")
    if not cut.is_complete:
        warn(
            f"A curved `where` is followed only to within {max(cut.closeness):.2g}, as it would "
            "take too many cells. Raise problem.closeness, or mesh the region and select its "
            "`group`."
        )
    return cut


class Nowhere(Selector):
    """The selector on the boundary of an entry that lies wholly inside the domain."""


def selector_of(entry: BoundaryEntry) -> Selector:
    """Return what an entry selects of the boundary. A periodic one takes both of its groups."""
    if entry.contact is not None:
        return Nowhere()
    return entry if entry.periodic is None else Selector(group=entry.periodic)


def interior_facets(entry: Selector, mesh: Mesh) -> Indices:
    """Return the facets of those of an entry's groups that lie wholly inside the domain."""
    names = (find_group(mesh.facet_groups, name) for name in entry.group or ())
    groups = [mesh.find_facets(mesh.facet_groups[name]) for name in names if name is not None]
    inside = [facets for facets in groups if not np.isin(facets, mesh.boundary).any()]
    return np.setdiff1d(np.concatenate([[-1], *inside]), [-1])


def _check_chords(boundary: Selectors) -> None:
    """Refuse, or warn of, an entry that describes a curve for which the facets are only chords.

    It holds at their vertices and not between, so to the letter it takes specks at the vertices.
    """
    mesh = boundary.mesh
    for index, condition in enumerate(boundary.conditions):
        if not condition.tests():
            continue
        chosen = boundary.chosen_by(index)
        if not len(missed := np.flatnonzero(boundary.eligible[index] & ~chosen)):
            continue
        corners = mesh.points[boundary.simplices[missed]].reshape(-1, mesh.dim)
        try:
            holds = condition.holds(corners, mesh.extent)
        except InputError:  # it need not be finite at a vertex
            continue
        chords = missed[holds.reshape(len(missed), -1).all(axis=1)]
        chords = chords[~np.isin(mesh.boundary[chords], curved_facets(mesh, mesh.boundary[chords]))]
        normals = mesh.normals[mesh.facet_sides][mesh.boundary[chords]]
        cosines = normals[: CUTTING.arc_samples] @ normals.T
        if ((cosines > CUTTING.arc_cosines[0]) & (cosines < CUTTING.arc_cosines[1])).any():
            message = (
                f"{boundary.keys[index]}.where holds at the vertices of {len(chords)} facets of "
                "a curved boundary, but not between them. Widen it, select a `group`, or set "
                "problem.smooth_boundary."
            )
            if not chosen.any():
                raise InputError(message)
            warn(message)


def read_selectors(
    entries: Mapping[str, Selector], mesh: Mesh, names: Names = NO_NAMES, *, on_boundary: bool
) -> Selectors:
    """Read entries, given by their keys in the config, and refuse a group that is not there."""
    kind = _NAMES[on_boundary][1]
    groups = _boundary_groups(mesh) if on_boundary else mesh.cell_groups
    eligible = np.ones((len(entries), len(mesh.boundary if on_boundary else mesh)), dtype=bool)
    conditions = []
    for index, (key, entry) in enumerate(entries.items()):
        if entry.group == ():
            raise InputError(f"{key}.group is an empty list. Name a group, or remove the key.")
        eligible[index] = entry.group is None and not isinstance(entry, Nowhere)
        for name in entry.group or ():
            eligible[index, _members(groups, name, kind, f"{key}.group")] = True
        where = entry.where
        conditions.append(
            AllOf(()) if where is None else parse_condition(where, mesh.dim, f"{key}.where", names)
        )
    return Selectors(mesh, on_boundary, tuple(conditions), eligible, keys=tuple(entries))


def boundary_parts(entries: Sequence[Selector], matches: Indices, mesh: Mesh) -> dict[str, Indices]:
    """Return the facet indices of each named part of the boundary.

    There is a part for each group, under its name or else its tag, and for each entry without a
    group. `matches` is as `first_matches` returns it. Empty parts are left out, and if none
    remains, the whole boundary is one part. An interior group is a part if it has a condition.
    """
    groups = {
        name: np.unique(members[members >= 0]) for name, members in _boundary_groups(mesh).items()
    }
    named = {members.tobytes() for name, members in groups.items() if isinstance(name, str)}
    parts = {
        str(name): members
        for name, members in groups.items()
        if isinstance(name, str) or members.tobytes() not in named
    }
    for index, entry in enumerate(entries):
        if entry.group is None:
            parts[f"boundary[{index}]"] = np.flatnonzero(matches == index)
    facets = {name: mesh.boundary[members] for name, members in parts.items() if len(members)}
    facets = facets or {"boundary": mesh.boundary}
    for name in (name for entry in entries for name in entry.group or ()):
        if len(inside := interior_facets(Selector(group=(name,)), mesh)):
            facets[str(find_group(mesh.facet_groups, name))] = inside
    return facets


def _boundary_groups(mesh: Mesh) -> Groups:
    """Return each group's facets as positions in `mesh.boundary`, with -1 for an interior facet."""
    positions = np.full(len(mesh.facets) + 1, -1)
    positions[mesh.boundary] = np.arange(len(mesh.boundary))
    return {name: positions[mesh.find_facets(rows)] for name, rows in mesh.facet_groups.items()}


def first_matches(entries: Sequence[Selector], selectors: Selectors) -> Indices:
    """Return for each cell or boundary facet the index of the first entry that selects it, or -1.

    An entry that matches nothing raises `InputError`, and one that earlier entries shadow wholly
    gives a warning.
    """
    kind = _NAMES[selectors.on_boundary][1]
    matches = selectors.labels
    for index, entry in enumerate(entries):
        key = selectors.keys[index]
        if (matches == index).any() or (entry.group is None and entry.where is None):
            continue
        if selectors.on_boundary and len(interior_facets(entry, selectors.mesh)):
            continue
        gaps = [gap for gap in gaps_within_rounding(selectors) if gap[0] == index]
        _refuse_lost_layer(entries, selectors, gaps)
        if not selectors.chosen_by(index).any():
            raise InputError(
                f"{key} matches no {kind}, nor any part of one. {describe_span(selectors.mesh)}"
                + " If it is meant as a layer, float64 cannot represent one so thin there."
                * bool(gaps)
            )
        warn(
            f"{key} has no effect, since earlier entries take every {kind} of it and the "
            "first match wins. Move it up, or remove it."
        )
    return matches


def check_rest(config: ProblemConfig, regions: Selectors) -> None:
    """Refuse data that only the rest of the regions could have, if that is lost in rounding."""
    is_meant = any(
        key in config.model_fields_set
        and all(getattr(region, key) is not None for region in config.regions)
        for key in ("diffusion", "reaction", "source")
    )
    is_lost = is_meant and regions.can_cut and (regions.labels >= 0).all()
    if is_lost and config.cut_mesh is None and not has_single_precision(regions.mesh):
        _refuse_lost_layer(config.regions, regions, gaps_within_rounding(regions))


def _refuse_lost_layer(
    entries: Sequence[Selector], selectors: Selectors, gaps: Sequence[tuple[int, float, Array]]
) -> None:
    """Refuse a layer that rounding has closed, if any of some `gaps_within_rounding` held one.

    Two planes that are the very same floats did so only if a number has lost digits.
    """
    has_lost_digits = any(_has_lost_digits(entry.where) for entry in entries)
    for entry, gap, point in gaps:
        if gap > 0 or has_lost_digits:
            raise too_thin(point, gap, f"{selectors.keys[entry]}.where")


def _has_lost_digits(where: object) -> bool:
    """Return whether a condition has a number with digits that its float has not."""
    numbers = (
        Decimal(number[0]) for number in _NUMBER.finditer(where if isinstance(where, str) else "")
    )
    return any(
        Context(len(number.as_tuple().digits)).create_decimal(float(number)) != number
        and Decimal(repr(float(number))) != number
        for number in numbers
    )


def describe_span(mesh: Mesh) -> str:
    """Return a sentence that gives the mesh's bounding box, for a message."""
    spans = zip("xyz", *mesh.bounds, strict=False)
    ranges = (f"{axis} from {low:.9g} to {high:.9g}" for axis, low, high in spans)
    return f"The mesh spans {', '.join(ranges)}."


def find_group(groups: Groups, name: GroupName) -> GroupName | None:
    """Return a group's own name, which may differ in letter case if that is unambiguous."""
    if name in groups:
        return name
    alike = [known for known in groups if str(known).lower() == str(name).strip().lower()]
    return alike[0] if len(alike) == 1 else None


def _members(groups: Groups, name: GroupName, kind: str, key: str) -> Indices:
    """Return the members of a group.

    Interior facets are left out, with a warning if the group is partly on the boundary. An unknown
    or an empty group raises `InputError`.
    """
    if (found := find_group(groups, name)) is None:
        raise InputError(f"{key}: " + unknown(f"{kind} group", name, groups))
    name = found
    members = groups[name][groups[name] >= 0]
    inside = len(groups[name]) - len(members)
    if not len(groups[name]):
        raise InputError(f"{key}: the group {name!r} holds no {kind}. See `vpinn mesh FILE`.")
    if inside and len(members):
        warn(
            f"{key}: {inside} of the {len(groups[name])} facets of {name!r} lie inside the domain "
            "and get no condition. It holds on the boundary only."
        )
    return members
