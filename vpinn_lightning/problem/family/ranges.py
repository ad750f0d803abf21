"""The parameters that have ranges, the box that they span, and points in that box."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.config.names import ParameterRange
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.errors import InputError, printable, unknown
from vpinn_lightning.expressions.names import spelled
from vpinn_lightning.policies import FAMILY

GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class Ranges:
    """The parameters that vary, in the config's order and spelling.

    A member of the family is a row (k,) of their values. Its *unit coordinates* run from 0 to 1
    over each range, in that range's own scale.
    """

    names: tuple[str, ...]
    low: Array
    high: Array
    is_logarithmic: Mask

    @classmethod
    def of(cls, config: ProblemConfig) -> "Ranges":
        """Return a config's ranges, or refuse a config that has none."""
        parameters = (config.parameters or {}).items()
        ranges = {
            name: parameter
            for name, parameter in parameters
            if isinstance(parameter, ParameterRange)
        }
        if not ranges:
            raise InputError(
                "A family needs a parameter with a range, as in `parameters: {k: [10, 400]}`. "
                "Add one to the problem, or use `vpinn solve`."
            )
        low, high = np.array([interval.range for interval in ranges.values()]).T
        return cls(tuple(ranges), low, high, np.array([r.scale == "log" for r in ranges.values()]))

    def __len__(self) -> int:
        return len(self.names)

    def from_unit(self, unit: Array) -> Array:
        """Return the members (..., k) with these unit coordinates. 0 and 1 give the exact ends."""
        start, end = self._scaled(self.low), self._scaled(self.high)
        values = start + unit * (end - start)
        values = np.exp(values, out=values, where=self.is_logarithmic)
        return np.where(unit == 0, self.low, np.where(unit == 1, self.high, values))

    def to_unit(self, members: Array) -> Array:
        """Return the unit coordinates of members (..., k)."""
        start, end = self._scaled(self.low), self._scaled(self.high)
        return (self._scaled(members) - start) / (end - start)

    def slopes(self, member: Array) -> Array:
        """Return the derivative of each of a member's values by its unit coordinate."""
        widths = self._scaled(self.high) - self._scaled(self.low)
        return widths * np.where(self.is_logarithmic, member, 1)

    def _scaled(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.is_logarithmic, np.log(values), values)

    @property
    def typical(self) -> Array:
        """A member near the middle, at which no two parameters agree by chance."""
        offsets = np.arange(1, len(self) + 1) * GOLDEN_RATIO % 1 - 0.5
        return self.from_unit(0.5 + FAMILY.typical_spread * offsets)

    def corners(self, most: int, seed: int) -> Array:
        """Return the corners of the box, or `most` random ones if it has more."""
        if 2 ** len(self) <= most:
            return self.from_unit(np.array(list(product((0.0, 1.0), repeat=len(self)))))
        unit = np.random.default_rng(seed).integers(2, size=(most, len(self)))
        unit[:2] = [[0], [1]]
        return self.from_unit(unit.astype(float))

    def random(self, count: int, seed: int | list[int], overshoot: float = 0.0) -> Array:
        """Return independent members, uniform in unit coordinates.

        With an `overshoot`, they are drawn from a larger box and moved onto this one's faces.
        """
        unit = np.random.default_rng(seed).uniform(-overshoot, 1 + overshoot, (count, len(self)))
        return self.from_unit(unit.clip(0, 1))

    def is_outside(self, members: Array) -> Mask:
        """Return which values of members (..., k) lie outside their ranges."""
        return (members < self.low) | (members > self.high)

    def by_name(self, member: Array) -> dict[str, float]:
        """Return a member's values under the parameters' names."""
        return dict(zip(self.names, member.tolist(), strict=True))

    def describe(self, member: Array) -> str:
        """Return a member as a message shows it."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.by_name(member).items())

    def place_of(self, name: object) -> int:
        """Return the place of a parameter that is named in any letter case, or refuse the name."""
        if (place := self._places.get(name)) is None:
            place = self._places.get(spelled(str(name)))
        if place is None:
            raise InputError(printable(unknown("parameter with a range", str(name), self.names)))
        return place

    @cached_property
    def _places(self) -> dict[object, int]:
        return {key: n for n, name in enumerate(self.names) for key in (name, spelled(name))}

    def members(self, given: Mapping[Any, Any]) -> Array:
        """Return the members (n, k) that a number or a sequence under each name describes."""
        numbers = [given.get(name) for name in self.names] if len(given) == len(self) else [None]
        if all(isinstance(number, float | int) and abs(number) < 1e308 for number in numbers):
            return np.array([numbers], dtype=np.float64)  # the usual call, which has to be quick
        columns: dict[int, Array] = {}
        for name, values in given.items():
            if (place := self.place_of(name)) in columns:
                raise InputError(f"The parameter {self.names[place]} is given twice. Give it once.")
            columns[place] = _finite_numbers(self.names[place], values)
        if missing := [name for place, name in enumerate(self.names) if place not in columns]:
            raise InputError(f"A member needs a value for each parameter. Give {missing[0]} too.")
        lengths = {len(column) for column in columns.values() if column.ndim}
        if len(lengths) > 1:
            raise InputError(
                f"The parameters have {min(lengths)} and {max(lengths)} values. Give each as many, "
                "or a single number."
            )
        members = np.empty((max(lengths, default=1), len(self)))
        for place, column in columns.items():
            members[:, place] = column
        return members


def _finite_numbers(name: str, given: Any) -> Array:
    """Return a number or a sequence of numbers as an array, and refuse anything else."""
    try:
        values = None if np.iscomplexobj(given) else np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        values = None
    if values is None or values.ndim > 1 or not np.isfinite(values).all():
        raise InputError(
            f"The parameter {name} needs finite real numbers, one for each member, but got "
            f"{printable(' '.join(str(given).split())[:40])}."
        )
    return values
