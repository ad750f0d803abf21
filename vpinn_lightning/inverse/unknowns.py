"""All the unknowns of a problem as one vector."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.names import Learned
from vpinn_lightning.expressions.learned_fields import LearnedField
from vpinn_lightning.expressions.names import Names, spelled
from vpinn_lightning.policies.inverse import INVERSE
from vpinn_lightning.problem.problem import Problem


class Unknown(Protocol):
    """A parameter or a field, with the coordinates in which it is learned."""

    name: str
    """Its name as the config has it."""
    size: int

    def typical_change(self, names: Names) -> float:
        """Return the change of a coordinate that makes it quite another."""
        return 1.0

    def coordinates(self, names: Names) -> Array:
        """Return its coordinates among some values of all the unknowns."""

    def with_coordinates(self, names: Names, coordinates: Array) -> Names:
        """Return those values with its own replaced."""

    def shifted(self, names: Names) -> tuple[Names, float]:
        """Return those values with its own raised a little everywhere, and by how much."""

    def shapes(self, names: Names, points: Array) -> Array:
        """Return by how much each coordinate raises it at points (..., d), as (..., size)."""

    def log_change(self, before: Names, after: Names, points: Array) -> float:
        """Return the greatest change of its logarithm at some points, if it is kept positive."""


@dataclass(frozen=True)
class UnknownParameter(Unknown):
    """A number, whose coordinate is its logarithm if it is kept positive."""

    name: str
    entry: Learned
    size = 1

    def value(self, names: Names) -> float:
        """Return the number."""
        return names.constants[spelled(self.name)]

    def slope(self, names: Names) -> float:
        """Return the derivative of the number in its coordinate."""
        return self.value(names) if self.entry.positive else 1.0

    def typical_change(self, names: Names) -> float:
        size = max(abs(self.value(names)), abs(self.entry.learn))
        return 1.0 if self.entry.positive else size or 1.0

    def coordinates(self, names: Names) -> Array:
        return np.array([np.log(self.value(names)) if self.entry.positive else self.value(names)])

    def with_coordinates(self, names: Names, coordinates: Array) -> Names:
        value = float(np.exp(coordinates[0]) if self.entry.positive else coordinates[0])
        return replace(names, constants={**names.constants, spelled(self.name): value})

    def shifted(self, names: Names) -> tuple[Names, float]:
        step = INVERSE.difference_step * self.typical_change(names)
        return self.with_coordinates(names, self.coordinates(names) + step), step

    def shapes(self, names: Names, points: Array) -> Array:
        return np.ones((*points.shape[:-1], 1))

    def log_change(self, before: Names, after: Names, points: Array) -> float:
        change = abs(self.coordinates(after) - self.coordinates(before))[0]
        return float(change) if self.entry.positive else 0.0


@dataclass(frozen=True)
class UnknownField(Unknown):
    """A function of the point, whose coordinates are the weights of its network."""

    name: str
    size: int

    def value(self, names: Names) -> LearnedField:
        """Return the function."""
        return names.learned[spelled(self.name)]

    def with_changes(self, names: Names, **changes: Any) -> Names:
        """Return some values of all the unknowns, with some attributes of this field replaced."""
        field = replace(self.value(names), **changes)
        return replace(names, learned={**names.learned, spelled(self.name): field})

    def coordinates(self, names: Names) -> Array:
        return self.value(names).weights

    def with_coordinates(self, names: Names, coordinates: Array) -> Names:
        return self.with_changes(names, weights=coordinates)

    def shifted(self, names: Names) -> tuple[Names, float]:
        step = INVERSE.difference_step
        return self.with_coordinates(names, self.value(names).shifted(step).weights), step

    def shapes(self, names: Names, points: Array) -> Array:
        flat = points.reshape(-1, points.shape[-1])
        return self.value(names).jacobian(flat).reshape(*points.shape[:-1], -1)

    def log_change(self, before: Names, after: Names, points: Array) -> float:
        old, new = self.value(before), self.value(after)
        return float(np.abs(new.output(points) - old.output(points)).max()) if old.positive else 0.0


class Unknowns:
    """A problem's unknown `parameters`, and after them its unknown `fields`."""

    def __init__(self, problem: Problem) -> None:
        entries = problem.builder.unknowns if problem.builder else {}
        learned = problem.names.learned
        self.parameters = [
            UnknownParameter(name, entry)
            for name, entry in entries.items()
            if spelled(name) not in learned
        ]
        self.fields = [
            UnknownField(name, len(learned[spelled(name)].weights))
            for name in entries
            if spelled(name) in learned
        ]
        self.all: list[Unknown] = [*self.parameters, *self.fields]
        ends = np.cumsum([0, *(unknown.size for unknown in self.all)]).tolist()
        self.places = {
            each.name: slice(*pair) for each, pair in zip(self.all, pairwise(ends), strict=True)
        }
        """Each one's run in the vector of all coordinates."""
        self.size: int = ends[-1]

    def moved(self, names: Names, step: Array) -> Names:
        """Return their values after a step in all the coordinates."""
        for unknown in self.all:
            coordinates = unknown.coordinates(names) + step[self.places[unknown.name]]
            names = unknown.with_coordinates(names, coordinates)
        return names
