"""The kinds of value that a config holds, and the base of its sections."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    model_validator,
)

T = TypeVar("T")

CALLABLE = "<Python callable>"
"""What stands for a callable in a stored config."""


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """The message for a name that is not among the known ones."""
    names = [str(option) for option in known]
    nearest = get_close_matches(str(name)[:80], names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(names[:60]) + (", ..." if len(names) > 60 else "")
    return f"unknown {kind} {str(name)[:80]!r}.{hint} Known {kind}s: {listed or 'none'}."


class Section(BaseModel):
    """Keys match in any letter case, and a key left empty takes its default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: Any) -> Any:
        if isinstance(given, cls):
            return given
        if not isinstance(given, Mapping):
            raise ValueError(f"expected keys such as {next(iter(cls.model_fields))!r} here")
        matched = {}
        for key, value in given.items():
            name = normal_key(key)
            if name not in cls.model_fields:
                if value is None and not name.isidentifier():
                    raise ValueError(
                        f"{str(key)[:80]!r} is not a key. Put a space after each colon and quotes "
                        "around each expression, and write decimals with a point."
                    )
                raise ValueError(unknown("key", key, cls.model_fields))
            if name in matched:
                raise ValueError(f"the key {name!r} is given twice. Keep one.")
            matched[name] = value
        return {name: value for name, value in matched.items() if value is not None}


def normal_key(key: object) -> str:
    return str(key).strip().lower().replace("-", "_")


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return value
    return value.tolist() if getattr(value, "ndim", 0) == 1 else [value]


def _formula(value: Any) -> Any:
    if callable(value) or isinstance(value, str):
        return value
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and abs(value) < 1e300:
        return float(value)
    raise ValueError(f"expected a finite number or an expression, got {str(value)[:60]}")


def _group(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise ValueError(f"expected a group's name or integer tag, got {str(value)[:60]}")
    return value if isinstance(value, str) else int(value)


def _ordered(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    if pair[0] > pair[1]:
        raise ValueError(f"a range is [low, high], got {list(pair)}")
    return pair


def _pair(value: Any) -> Any:
    values = list(_listed(value))
    return 2 * values if len(values) == 1 else values


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {value}")
    return value


Word = Annotated[T, BeforeValidator(_lower)]
Number = Annotated[T, BeforeValidator(_not_bool)]
Auto = Annotated[
    T | None, BeforeValidator(lambda value: None if _lower(value) == "auto" else value)
]
"""None stands for `auto`."""
Several = Annotated[tuple[T, ...], BeforeValidator(_listed)]
Range = Annotated[tuple[T, T], BeforeValidator(_pair), AfterValidator(_ordered)]
Group = Annotated[str | int, BeforeValidator(_group)]
Formula = Annotated[
    Any,
    BeforeValidator(_formula),
    PlainSerializer(lambda value: CALLABLE if callable(value) else value, when_used="json"),
]
"""A number, an expression, or a torch callable."""
