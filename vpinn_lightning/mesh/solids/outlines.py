"""The entries of `shapes` as geometry: what the mesher builds, and the pieces of their outlines."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Mask, cross
from vpinn_lightning.config.meshes import Solid
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.curves.surfaces import Plane, Surface
from vpinn_lightning.mesh.shapes import SIDES


class Side(NamedTuple):
    """A piece of an outline. It is the part of a surface that is inside some `limits`."""

    surface: Surface
    limits: tuple[Surface, ...] = ()
    name: str | None = None

    def reaches(self, points: Array, margin: float) -> Mask:
        """Return which points of its surface belong to it."""
        distances = [limit.distances(points) for limit in self.limits]
        return np.max([np.zeros(points.shape[:-1]), *distances], axis=0) <= margin


@dataclass(frozen=True, eq=False)
class Outline:
    """The entry at one `place` of `shapes`, by its kind of primitive with its points and radii."""

    solid: Solid
    place: int
    kind: str
    points: Array
    radii: Array

    @classmethod
    def of(cls, solid: Solid, place: int) -> "Outline":
        """Return an entry's outline, or refuse a polygon that crosses itself."""
        radii: list[float] = []
        if solid.polygon is not None:
            kind, points = "polygon", _anticlockwise(np.array(solid.polygon))
        elif solid.rectangle is not None:
            (left, right), (bottom, top) = solid.rectangle
            kind = "polygon"
            points = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
        elif solid.box is not None:
            kind, points = "box", np.array(solid.box).T
        elif (cylinder := solid.cylinder) is not None:
            kind = "cylinder"
            points = np.array([cylinder.start, cylinder.to])
            radii = [cylinder.radius]
        else:
            given = getattr(solid, solid.kind)
            kind = "ball" if solid.ball else "ellipse"
            points = np.array([given.centre or [0.0] * solid.dim])
            radii = list(given.radii) if solid.ellipse else [given.radius] * solid.dim
        outline = cls(solid, place, kind, points, np.array(radii))
        if solid.polygon is not None and (crossing := _crossing(points)) is not None:
            raise outline.refusal(
                f"crosses or touches itself near {describe_point(crossing)}. List its corners in "
                "their order round it"
            )
        return outline

    @property
    def name(self) -> str:
        """Its name, which by default is its kind and its place, from 1."""
        return self.solid.name or f"{self.solid.kind}{self.place + 1}"

    @property
    def has_cells(self) -> bool:
        """Whether it adds to the domain."""
        return not (self.solid.cut or self.solid.keep)

    def describe(self, fault: str) -> str:
        """Return a sentence about it, with its key and its name."""
        return f"problem.mesh.shapes[{self.place}]: the {self.solid.kind} {self.name!r} {fault}."

    def refusal(self, fault: str) -> InputError:
        """Return that sentence as an error."""
        return InputError(self.describe(fault))

    @property
    def bounds(self) -> Array:
        """The corners (2, d) of a box around it."""
        reach = self.radii if len(self.radii) else 0.0
        return np.stack([self.points.min(axis=0) - reach, self.points.max(axis=0) + reach])

    @property
    def smallest_length(self) -> float:
        """The least of its radii and its edges."""
        spans = self.points - np.roll(self.points, 1, axis=0)
        lengths = np.abs(spans[0]) if self.kind == "box" else np.linalg.norm(spans, axis=1)
        return float(np.min([*self.radii, *(lengths if len(self.points) > 1 else ())]))

    @cached_property
    def sides(self) -> list[Side]:
        """The pieces of its outline."""
        if self.solid.polygon is not None:
            return [
                _segment(*ends)
                for ends in zip(self.points, np.roll(self.points, -1, 0), strict=True)
            ]
        if self.kind in ("ellipse", "ball"):
            return [Side(Quadric.round(self.points[0], self.radii))]
        if self.kind == "cylinder":
            axis = np.diff(self.points, axis=0)[0]
            mantle = Quadric.cylinder(self.points[0], axis, self.radii[0])
            start, end = (
                Plane(point, sign * axis / np.linalg.norm(axis))
                for point, sign in zip(self.points, (-1, 1), strict=True)
            )
            return [
                Side(mantle, (start, end), "side"),
                Side(start, (mantle,), "from"),
                Side(end, (mantle,), "to"),
            ]
        planes = {
            name: Plane(self.bounds[end], (2 * end - 1) * unit)
            for unit, names in zip(np.eye(self.solid.dim), SIDES, strict=False)
            for end, name in enumerate(names)
        }
        return [Side(plane, tuple(planes.values()), name) for name, plane in planes.items()]


def _anticlockwise(corners: Array) -> Array:
    """Return a polygon's corners anticlockwise, without any that repeats the one before it."""
    is_new = (corners != np.roll(corners, 1, axis=0)).any(axis=1)
    corners = corners[is_new] if is_new.any() else corners[:1]
    spokes = corners - corners[0]
    return corners if cross(spokes, np.roll(spokes, -1, axis=0)).sum() > 0 else corners[::-1]


def _segment(start: Array, end: Array) -> Side:
    along = (end - start) / np.linalg.norm(end - start)
    return Side(
        Plane(start, np.array([along[1], -along[0]])), (Plane(start, -along), Plane(end, along))
    )


def _crossing(corners: Array) -> Array | None:
    """Return a point near which two sides of a polygon meet, other than at a common corner."""
    starts, ends = corners, np.roll(corners, -1, axis=0)
    spans = ends - starts
    to_start, to_end = (
        cross(spans[:, None], points - starts[:, None]) for points in (starts, ends)
    )
    straddles = np.sign(to_start) * np.sign(to_end) <= 0
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    overlaps = (low[:, None] <= high).all(axis=2)
    meets = straddles & straddles.T & overlaps & overlaps.T
    apart = np.abs(np.subtract.outer(*[np.arange(len(corners))] * 2))
    turns_back = (to_end == 0) & (to_start == 0) & (spans @ spans.T < 0)
    meets &= np.where(np.isin(apart, (0, 1, len(corners) - 1)), turns_back, True)
    if not meets.any():
        return None if len(corners) > 2 else corners[0]
    first, second = np.argwhere(meets)[0]
    before, after = to_start[first, second], to_end[first, second]
    return starts[second] + spans[second] * (before / (before - after) if before != after else 0)
