"""This module defines the kinds of value in a config, and the base class of its sections."""

import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    model_validator,
)

from vpinn_lightning.config.unsupported import refuse_complex, refuse_list, refuse_unknown_key
from vpinn_lightning.errors import unknown

T = TypeVar("T")

CALLABLE = "<Python callable>"
"""This text stands for a callable in a stored config."""


MAX_MAGNITUDE = 1e300
"""A number given as a formula must be smaller than this, so that it converts to a finite float."""


class Section(BaseModel):
    """A section of the config is immutable, and refuses unknown keys.

    Keys match in any letter case, and a key left empty takes its default.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    VECTORS: ClassVar[tuple[str, ...]] = ()
    """These of its keys take a list, though elsewhere they stand for one equation's datum."""

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: Any) -> Any:
        """Return the mapping with normalised keys and no empty values, or refuse a bad key."""
        if isinstance(given, cls):
            return given
        if not isinstance(given, Mapping):
            first = next(iter(cls.model_fields), None)
            raise ValueError(f"expected keys such as {first!r} here" if first else "write {} here")
        matched = {}
        aliases = {field.alias: name for name, field in cls.model_fields.items() if field.alias}
        for key, value in given.items():
            name = aliases.get(normal_key(key), normal_key(key))
            if name not in cls.model_fields:
                if cls.model_fields.keys() & {"problem", "diffusion"}:
                    refuse_unknown_key(name, value)
                if value is None and not name.isidentifier():
                    raise ValueError(
                        f"{str(key)[:80]!r} is not a key. Put a space after each colon and quotes "
                        "around each expression, and write decimals with a point."
                    )
                raise ValueError(
                    unknown(
                        "key",
                        key,
                        [field.alias or name for name, field in cls.model_fields.items()],
                    )
                )
            if name in matched:
                raise ValueError(f"the key {name!r} is given twice. Keep one.")
            if name not in cls.VECTORS:
                refuse_list(name, value)
            matched[name] = value
        return {name: value for name, value in matched.items() if value is not None}


def normal_key(key: object) -> str:
    """Return a key as the schema spells it: stripped, in lower case, with _ in place of -."""
    return str(key).strip().lower().replace("-", "_")


def _lower(value: Any) -> Any:
    """Return a string stripped and in lower case, and any other value as it is."""
    return value.strip().lower() if isinstance(value, str) else value


def _auto(value: Any) -> Any:
    """Return None for the word `auto`, and any other value as it is."""
    return None if _lower(value) == "auto" else value


def _listed(value: Any) -> Any:
    """Return a list or tuple as it is, a 1D array as a list, and anything else as a list of one."""
    if isinstance(value, list | tuple):
        return value
    return value.tolist() if getattr(value, "ndim", 0) == 1 else [value]


def _formula(value: Any) -> Any:
    """Return a callable or a string as it is, a finite number as a float, or else refuse."""
    if callable(value) or isinstance(value, str):
        return value
    refuse_complex(value)
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and abs(value) < MAX_MAGNITUDE:
        return float(value)
    raise ValueError(f"expected a finite number or an expression, got {str(value)[:60]}")


def _formulas(value: Any, depth: int = 2) -> Any:
    """Return a formula, or nested tuples of formulas for a list, a list of lists or an array."""
    if getattr(value, "ndim", 0) > 0 and not callable(value):
        value = value.tolist()
    if depth and isinstance(value, list | tuple):
        return tuple(_formulas(item, depth - 1) for item in value)
    return _formula(value)


def _stored_formulas(value: Any) -> Any:
    """Return formulas as JSON holds them, with a fixed text in place of each callable."""
    if isinstance(value, tuple):
        return [_stored_formulas(item) for item in value]
    return CALLABLE if callable(value) else value


def _group(value: Any) -> Any:
    """Return a group's name or integer tag, and refuse anything else."""
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise ValueError(f"expected a group's name or integer tag, got {str(value)[:60]}")
    return value if isinstance(value, str) else int(value)


def _ordered(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    """Return the pair (low, high), and refuse it if low is above high."""
    if pair[0] > pair[1]:
        raise ValueError(f"a range is [low, high], got {list(pair)}")
    return pair


def _pair(value: Any) -> Any:
    """Return the value as a list, in which a single item is doubled to make a range."""
    values = list(_listed(value))
    return 2 * values if len(values) == 1 else values


def _not_bool(value: Any) -> Any:
    """Return the value, and refuse a boolean, which would otherwise pass for 0 or 1."""
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {value}")
    return value


def _not_a_name(value: Any) -> Any:
    if isinstance(value, str) and re.search(r"(?<![\d.])[^\W\d]", value):
        raise ValueError(
            "a point is fixed, and cannot hold a parameter or an expression. Write its number."
        )
    return value


Word = Annotated[T, BeforeValidator(_lower)]
"""A word is a fixed choice that matches in any letter case."""

Number = Annotated[T, BeforeValidator(_not_bool)]
"""A number may not be given as a boolean."""

Coordinate = Annotated[Number[float], BeforeValidator(_not_a_name)]
"""A coordinate of a point is a plain number, where many other values may be expressions."""

Auto = Annotated[T | None, BeforeValidator(_auto)]
"""This value may also be the word `auto`, which is held as None."""

Several = Annotated[tuple[T, ...], BeforeValidator(_listed)]
"""This is a tuple, for which a single item can stand."""

Range = Annotated[tuple[T, T], BeforeValidator(_pair), AfterValidator(_ordered)]
"""A range is [low, high], or a single value that stands for both ends."""

Group = Annotated[str | int, BeforeValidator(_group)]
"""A group is given by its name or its integer tag."""

Formula = Annotated[
    Any,
    BeforeValidator(_formula),
    PlainSerializer(_stored_formulas, when_used="json"),
]
"""A formula is a number, an expression, or a torch callable."""

FormulaArray = Annotated[
    Any, BeforeValidator(_formulas), PlainSerializer(_stored_formulas, when_used="json")
]
"""This is a formula, a list of formulas, or a list of such lists."""


Count = Annotated[Number[int], Field(ge=1, le=10**9)]
"""A count is a whole number from 1."""

Positive = Annotated[Number[float], Field(gt=0)]
"""This is a number above 0."""


def _from_zero(value: Any) -> Any:
    """Return a span, for which its end alone can stand."""
    return value if isinstance(value, list | tuple) else (0.0, value)


def _increasing(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(
            f"a time is its end or [start, end], with the start first, got {list(pair)}"
        )
    return pair


Span = Annotated[
    tuple[Number[float], Number[float]], BeforeValidator(_from_zero), AfterValidator(_increasing)
]
"""A span of time is [start, end], or its end if it starts at 0."""
