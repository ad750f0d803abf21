"""The mesh of a STEP file, in its own unit of length, with a group for each solid and face."""

import re
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from pathlib import Path

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.errors import InputError, describe_point, warn
from vpinn_lightning.io.files import read_text
from vpinn_lightning.mesh.blocks import MAX_BYTES
from vpinn_lightning.mesh.curves.surfaces import Plane, Surface, quadrics_near
from vpinn_lightning.mesh.solids.mesher import (
    CuspError,
    Draft,
    Scaling,
    curved_onto,
    meshed,
    mesher,
)
from vpinn_lightning.mesh.topology import GroupName, Mesh
from vpinn_lightning.policies.geometry import MESHER

MILLIMETRES = {
    "": 1e3,
    "MILLI": 1.0,
    "CENTI": 10.0,
    "DECI": 100.0,
    "KILO": 1e6,
    "MICRO": 1e-3,
    "NANO": 1e-6,
    "INCH": 25.4,
    "FOOT": 304.8,
}
"""This gives the length of a unit, by its prefix to the metre or by its name."""


def mesh_of_step(path: Path, size: float | None = None, closeness: float | None = None) -> Mesh:
    """Return that mesh, with cells of about this size, or refuse a file that has none."""
    text = read_text(path, max_bytes=MAX_BYTES)
    if "ISO-10303-21" not in text[:1000] or "END-ISO-10303-21" not in text[-1000:]:
        raise InputError(f"{path}: it is no STEP file, or is cut short. Export it again.")
    return _mesh_of_step(path, hash(text), _unit(path, text), size, closeness)


def _unit(path: Path, text: str) -> float:
    """Return the geometry's unit of length in millimetres, to which Open CASCADE converts it.

    A file may define other units, as for a density. Those that count are assigned to a context. If
    the parts of an assembly differ in theirs, the first is taken.
    """
    text = re.sub(r"\s+", "", text).upper()
    lengths = dict(re.findall(r"(#\d+)=(\([^;]*?LENGTH_UNIT\(\)[^;]*);", text))
    assigned = re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(\(([^)]*)\)", text)
    used = [lengths[each] for each in ",".join(assigned).split(",") if each in lengths]
    names = list(dict.fromkeys(map(_unit_name, used))) or ["MILLI"]
    if names[0] not in MILLIMETRES:
        raise InputError(
            f"{path}: its unit {names[0][:40]!r} is not known. Export it in millimetres."
        )
    unit = MILLIMETRES[names[0]]
    if any(MILLIMETRES.get(name) != unit for name in names):
        warn(
            f"{path}: its parts have different units of length, and all are read in units of "
            f"{unit:g} mm. Export it in one unit if you want another."
        )
    return unit


def _unit_name(definition: str) -> str:
    """Return the name of a unit of length, or its prefix to the metre."""
    named = re.search(r"CONVERSION_BASED_UNIT\('([^']*)'", definition)
    unit = named or re.search(r"SI_UNIT\((?:\$|\.(\w+)\.),\.METRE\.\)", definition)
    return re.sub("MET(RE|ER)$", "", unit[1] or "") if unit else definition


@lru_cache(maxsize=4)
def _mesh_of_step(
    path: Path, contents: int, unit: float, size: float | None, closeness: float | None
) -> Mesh:
    def curve(draft: Draft) -> Mesh:
        mesh = curved_onto(draft, _surfaces(draft), closeness, "the STEP file")
        bodies = {
            n: np.flatnonzero(draft.arrays["bodies"] == n) for n in range(len(found["bodies"]))
        }
        body, side = ("solid", "face") if mesh.dim == 3 else ("face", "edge")
        facets = _groups(draft.sides, found["sides"], side)
        return replace(
            mesh,
            cell_groups=_groups(bodies, found["bodies"], body),
            facet_groups={name: mesh.facets[members] for name, members in facets.items()},
        )

    with mesher(lambda _, fault: InputError(f"{path}: it {fault}.")) as ask:
        found = ask("read", str(path))
        scaling = Scaling(found["centre"][: found["dim"]] / unit, found["scale"] / unit)
        try:
            return meshed(ask, scaling, found, size, curve)
        except CuspError as error:
            raise InputError(
                f"{path}: it has a cusp or a gap near {describe_point(error.args[0])}, which is "
                "too thin to mesh. Remove that detail from the part."
            ) from None


def _surfaces(draft: Draft) -> dict[int, Surface | None]:
    """Return the plane or the quadric of each side that has one. Sides of one quadric share it."""
    mesh, found = draft.mesh, dict[int, Surface | None]()
    for side, facets in draft.sides.items():
        points = mesh.points[np.unique(mesh.facets[facets])]
        normals = mesh.normals[mesh.facet_sides][facets]
        candidates = chain(
            filter(None, found.values()), [Plane.fitted(points)], quadrics_near(points, normals)
        )
        found[side] = next(
            (each for each in candidates if draft.is_on(side, each, MESHER.wanted_distance)), None
        )
    return found


def _groups(
    members: dict[int, Indices], names: list[str | None], kind: str
) -> dict[GroupName, Indices]:
    """Return a group for each item by its number from 1, and one for each name that items have."""
    groups: dict[GroupName, Indices] = {
        f"{kind}{number + 1}": items for number, items in members.items()
    }
    for number, items in members.items():
        if (name := (names[number] or "").strip()) and name.upper() != "NONE":
            groups[name] = np.union1d(groups.get(name, items), items)
    return groups
