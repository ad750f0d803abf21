"""The entries of `problem.parameters` and `problem.fields`, which give names to expressions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from vpinn_lightning.config.fields import Number, Section, Word, normal_key
from vpinn_lightning.config.unsupported import refuse_complex


class ParameterRange(Section):
    """A parameter with a range stands for a family of problems. `[low, high]` is its short form."""

    range: tuple[Number[float], Number[float]]
    """Its two ends."""

    scale: Word[Literal["linear", "log"]] = "linear"
    """`log` gives each decade the same attention."""

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        """Refuse a range that is empty, or that has no logarithm where one is asked for."""
        low, high = self.range
        if not low < high:
            raise ValueError(f"a range is [low, high] with low below high, got [{low}, {high}]")
        if self.scale == "log" and low <= 0:
            raise ValueError(f"`scale: log` needs a positive range, got [{low}, {high}]")
        return self


class Learned(Section):
    """An unknown that is learned from the measurements. `learn` is the first guess."""

    learn: Number[float]
    """The first guess. A field starts as this constant."""

    positive: bool = False
    """Whether it is kept above zero, by learning its logarithm."""

    @model_validator(mode="after")
    def _check_guess(self) -> Self:
        """Refuse a first guess that breaks its own constraint."""
        if self.positive and self.learn <= 0:
            raise ValueError(f"`positive` needs a first guess above 0, got {self.learn}")
        return self


def _is_learned(value: Any) -> bool:
    keys = set(map(normal_key, value)) if isinstance(value, Mapping) else set()
    return isinstance(value, Learned) or bool(keys & {"learn", "positive"})


def _parameter(value: Any) -> Any:
    """Return a list as the range that it stands for, and refuse a complex number."""
    refuse_complex(value)
    if isinstance(value, list | tuple) and len(value) != 2:
        raise ValueError(f"expected a number or a range [low, high], got {str(value)[:60]}")
    return {"range": value} if isinstance(value, list | tuple) else value


def _parameter_kind(value: Any) -> str:
    """Return the tag that tells pydantic whether a parameter is a number, a range or unknown."""
    if _is_learned(value):
        return "<learned>"
    return "<range>" if isinstance(value, Mapping | ParameterRange) else "<number>"


Parameter = Annotated[
    Annotated[Number[float], Tag("<number>")]
    | Annotated[ParameterRange, Tag("<range>")]
    | Annotated[Learned, Tag("<learned>")],
    Discriminator(_parameter_kind),
    BeforeValidator(_parameter),
]


class FieldConfig(Section):
    """A field is a table of values, from a CSV `file` or from an `array` of the mesh file."""

    model_config = Section.model_config | {"coerce_numbers_to_str": True}

    file: Path | None = None
    """A CSV file of up to 500 MB. A relative path is read as that of `mesh` is."""

    column: str | None = None
    """The heading of the column that holds the values. By default it is the only column of numbers
    beside the coordinates, or else the one that has the field's name or is called `value`."""

    interpolation: Word[Literal["linear", "nearest"]] | None = None
    """How the values between the file's points are found, which by default is `linear`."""

    array: str | None = None
    """A cell or point array of the mesh file, in place of a `file`."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        """Refuse an entry with no source or two, or with a key that its source would ignore."""
        if (self.file is None) == (self.array is None):
            raise ValueError("give exactly one of `file` and `array`")
        if self.array is not None and self.column is not None:
            raise ValueError("`column` is for a `file`. Remove it")
        return self


def _as_file(value: Any) -> Any:
    """Return a bare path as the entry of that file."""
    return {"file": value} if isinstance(value, str | Path) else value


Name = Annotated[str, Field(min_length=1, max_length=100)]
Parameters = Annotated[dict[Name, Parameter], Field(max_length=256)]
FieldEntry = Annotated[
    Annotated[FieldConfig, Tag("<table>")] | Annotated[Learned, Tag("<learned>")],
    Discriminator(lambda value: "<learned>" if _is_learned(value) else "<table>"),
    BeforeValidator(_as_file),
]
Fields = Annotated[dict[Name, FieldEntry], Field(max_length=256)]


class MeasurementsConfig(Section):
    """The measurements are in a CSV `file`, and `std` is the standard deviation of their noise."""

    file: Path
    """A CSV file with the coordinates, the measured unknowns, and perhaps a column `std`."""

    std: Annotated[Number[float], Field(gt=0)] | None = None
    """The standard deviation of the noise, in place of that column."""


MeasurementsEntry = Annotated[MeasurementsConfig, BeforeValidator(_as_file)]
