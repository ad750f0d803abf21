"""The ways in which `problem.mesh` can be given: a file, a built-in shape, shapes, or arrays."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from vpinn_lightning.config.fields import (
    Auto,
    Coordinate,
    Count,
    Number,
    Positive,
    Section,
    Several,
    Word,
    normal_key,
)
from vpinn_lightning.config.packed_mesh import PackedMesh
from vpinn_lightning.config.unsupported import refuse_unbounded

DIMENSIONS = {"interval": 1, "square": 2, "cube": 3, "lshape": 2, "disc": 2, "ball": 3}
"""This gives the dimension of each built-in shape."""

MIN_RELATIVE_CELL_SIZE = 1e-10
"""A cell must exceed this fraction of its coordinates, so that rounding does not deform it."""

MIN_LENGTH = 1e-30
"""A side must be longer than this, so that powers of a cell's size do not underflow."""

MAX_LENGTH = 1e30
"""A side must be shorter than this, so that powers of a cell's size do not overflow."""


STEP_SUFFIXES = (".step", ".stp")
"""A file with one of these holds a geometry, which has yet to be meshed."""


class Shape(Section):
    """A built-in shape is meshed with `cells` divisions a side, or a unit length for `lshape`."""

    shape: Word[Literal["interval", "square", "cube", "lshape", "disc", "ball"]]
    """The first three are of unit size from the origin. `lshape` is (-1, 1)^2 without x > 0, y < 0.
    The last two have the radius 1 about the origin."""

    cells: Count = 8
    """The number of cells along a side. For `lshape` it is along a unit length, and for a round
    shape roughly along a diameter."""

    bounds: tuple[tuple[Number[float], Number[float]], ...] | None = None
    """The ends of an interval, a square or a cube along each axis."""

    @property
    def is_box(self) -> bool:
        """Whether it is an interval, a rectangle or a brick."""
        return self.shape in ("interval", "square", "cube")

    @property
    def name(self) -> str:
        """What it is, in a few words."""
        return f"{self.shape}, {self.cells} cells a side"

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        """Refuse bounds that do not fit the shape, or that float64 cannot resolve into cells."""
        if self.bounds is None:
            return self
        if not self.is_box:
            raise ValueError(f"the {self.shape} has a fixed size. Remove `bounds`.")
        if len(self.bounds) != DIMENSIONS[self.shape]:
            raise ValueError(f"`bounds` needs {DIMENSIONS[self.shape]} pairs [low, high] here")
        for low, high in self.bounds:
            shortest = max(MIN_RELATIVE_CELL_SIZE * self.cells * abs(low), MIN_LENGTH)
            if not shortest < high - low < MAX_LENGTH:
                raise ValueError(f"`bounds` needs low clearly below high, got [{low}, {high}]")
        return self


Point = Annotated[tuple[Coordinate, ...], Field(min_length=2, max_length=3)]
Bounds = tuple[tuple[Coordinate, Coordinate], ...]


class Centred(Section):
    """A round shape has a `centre`, which may also be spelt `center`."""

    centre: Point | None = None
    """It is the origin by default."""

    @model_validator(mode="before")
    @classmethod
    def _either_spelling(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or "centre" in map(normal_key, given):
            return given
        return {"centre" if normal_key(key) == "center" else key: given[key] for key in given}


class Ball(Centred):
    """A disc or a ball."""

    radius: Positive
    """Its radius."""


class Ellipse(Centred):
    """An ellipse, with a radius along each axis."""

    radii: tuple[Positive, Positive]
    """Its radius along x, and along y."""


class Cylinder(Section):
    """A cylinder between the centres of its two ends."""

    model_config = Section.model_config | {"serialize_by_alias": True, "validate_by_name": True}

    start: tuple[Coordinate, Coordinate, Coordinate] = Field(alias="from")
    """The centre of one end."""

    to: tuple[Coordinate, Coordinate, Coordinate]
    """The centre of the other."""

    radius: Positive
    """Its radius."""


SOLID_DIMENSIONS = {
    "rectangle": 2,
    "disc": 2,
    "ellipse": 2,
    "polygon": 2,
    "box": 3,
    "ball": 3,
    "cylinder": 3,
}
"""This gives the dimension of each kind of entry of `shapes`."""


class Solid(Section):
    """An entry of `shapes`. It lies on top of the earlier ones, or is `cut` from them.

    With `keep`, only what they have inside it stays.
    """

    model_config = Section.model_config | {"coerce_numbers_to_str": True}

    name: Annotated[str, Field(min_length=1, max_length=100)] | None = None
    """The name of its groups. By default it is called after its kind, as `disc1` is."""

    rectangle: Bounds | None = None
    """The ends of a rectangle along x and along y."""

    disc: Ball | None = None
    """A disc in the plane."""

    ellipse: Ellipse | None = None
    """An ellipse in the plane."""

    polygon: (
        Annotated[tuple[tuple[Coordinate, Coordinate], ...], Field(min_length=3, max_length=2000)]
        | None
    ) = None
    """The vertices of a polygon."""

    box: Bounds | None = None
    """The ends of a box along each of the three axes."""

    ball: Ball | None = None
    """A ball in space."""

    cylinder: Cylinder | None = None
    """A cylinder in space."""

    cut: bool = False
    """Whether it is taken out of the earlier shapes."""

    keep: bool = False
    """Whether only what the earlier shapes have inside it stays."""

    @property
    def kind(self) -> str:
        """The key that describes it."""
        return next(kind for kind in SOLID_DIMENSIONS if getattr(self, kind) is not None)

    @property
    def dim(self) -> int:
        """Its dimension."""
        return SOLID_DIMENSIONS[self.kind]

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse an entry that is not one shape, with as many coordinates as that has."""
        if sum(getattr(self, kind) is not None for kind in SOLID_DIMENSIONS) != 1:
            raise ValueError(f"give exactly one of {', '.join(SOLID_DIMENSIONS)}")
        if self.cut and self.keep:
            raise ValueError("give `cut` or `keep`, and not both")
        given, bounds = getattr(self, self.kind), self.rectangle or self.box
        if bounds is not None and (len(bounds) != self.dim or any(a >= b for a, b in bounds)):
            raise ValueError(f"a {self.kind} needs {self.dim} pairs [low, high], one for each axis")
        if isinstance(given, Centred) and given.centre and len(given.centre) != self.dim:
            raise ValueError(f"the centre of a {self.kind} has {self.dim} coordinates")
        return self


class Solids(Section):
    """Some `shapes`, which are meshed with cells of about this `size`."""

    shapes: Annotated[Several[Solid], Field(min_length=1, max_length=1000)]
    """Each lies on top of the earlier ones."""

    size: Auto[Positive] = None
    """The length of the cells. It is best left out, since a solve refines them as it needs."""

    @property
    def name(self) -> str:
        """What it is, in a few words."""
        return ", ".join(dict.fromkeys(shape.name or shape.kind for shape in self.shapes))[:100]

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse shapes that do not go together."""
        first = self.shapes[0]
        if first.cut or first.keep:
            raise ValueError(
                "the first shape has nothing before it to `cut` or `keep`. Put it later"
            )
        if other := next((shape for shape in self.shapes if shape.dim != first.dim), None):
            raise ValueError(
                f"a {first.kind} is {first.dim}D and a {other.kind} is {other.dim}D. Use one kind"
            )
        return self


class StepFile(Section):
    """A STEP `file`, which is meshed with cells of about this `size`."""

    file: Path
    """Its lengths are in its own unit, which is often the millimetre."""

    size: Auto[Positive] = None
    """The length of the cells."""

    @property
    def name(self) -> str:
        """The file's name."""
        return self.file.name

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse a file that is a mesh already."""
        if self.file.suffix.lower() not in STEP_SUFFIXES:
            raise ValueError("`file` is for a STEP file. Name a mesh file as in `mesh: part.msh`")
        return self


def _kind(value: Any) -> str:
    """Return the tag that tells pydantic which of those `mesh` is."""
    if isinstance(value, str | Path):
        return "<file>"
    keys = set(map(normal_key, dict(value))) if isinstance(value, Mapping | Section) else set()
    if keys & {"points", "packed"} or hasattr(value, "cells_dict"):
        return "<arrays>"
    return "<shapes>" if "shapes" in keys else "<step>" if "file" in keys else "<shape>"


MeshSource = Path | Shape | Solids | StepFile | PackedMesh

MeshEntry = Annotated[
    Annotated[Path, Tag("<file>")]
    | Annotated[Shape, Tag("<shape>")]
    | Annotated[Solids, Tag("<shapes>")]
    | Annotated[StepFile, Tag("<step>")]
    | Annotated[PackedMesh, BeforeValidator(PackedMesh.keys_of), Tag("<arrays>")],
    Discriminator(_kind),
    BeforeValidator(refuse_unbounded),
]
"""This is the value of `problem.mesh`."""


def file_of(source: MeshSource) -> Path | None:
    """Return the file that a mesh comes from, if it comes from one."""
    return (
        source.file
        if isinstance(source, StepFile)
        else source
        if isinstance(source, Path)
        else None
    )


Pairs = tuple[tuple[str | int, ...], ...]
"""These are the names of groups that have to be meshed alike, as periodic sides do."""


class Needs(NamedTuple):
    """What the rest of a config needs of its mesh."""

    periodic: Pairs = ()
    groups: frozenset[str] | None = None
    """The names, in lower case, of the groups that it selects. None stands for all."""
    closeness: float | None = None
