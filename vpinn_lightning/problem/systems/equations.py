"""From an entry of `equations` to the trees of its source, its flux and its boundary conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import sympy

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.problem import BoundaryEntry, EquationConfig, ProblemConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.functions import Function, state_symbols
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.problem.conditions.boundary import is_exact
from vpinn_lightning.problem.laws.tensors import read_diffusion
from vpinn_lightning.problem.vectors import read_vector


class Equation(NamedTuple):
    """One equation on one material, as trees."""

    key: str
    source: Any
    flux: Sequence[Any]
    exact: Function | None
    derives_source: bool
    """Whether it gets the further source for which the exact solution solves it."""

    initial: Function | None = None


class UnknownCondition(NamedTuple):
    """One unknown's condition on some facets: its value, or else the source there."""

    key: str
    dirichlet: Function | None = None
    source: Any = sympy.S.Zero
    derives_source: bool = False


class EquationGroup(Protocol):
    """Some equations that share their regions and their boundary entries."""

    key: str
    unknowns: tuple[str, ...]
    is_constraint: bool

    def equations(self, region: int, names: Names) -> list[Equation]:
        """Return them on an entry of their regions. Region -1 is the rest."""

    def sides(
        self, entry: BoundaryEntry, key: str, equations: Sequence[Equation], names: Names
    ) -> list[UnknownCondition]:
        """Return their conditions for an entry, beside a material that has these equations."""

    def default_entry(self, *, has_exact: bool) -> BoundaryEntry | None:
        """Return the entry of the whole boundary, for a config that has no such key."""

    def material_keys(self, region: int, names: Names) -> dict[str, Any]:
        """Return the further fields that they give a `SystemMaterial`."""
        return {}


def looked_up(layers: Sequence[tuple[str, Any]], name: str, default: Any) -> tuple[Any, str]:
    """Return a datum and its key from the first of some sections that has it, each with its key."""
    given = ((getattr(data, name, None), f"{key}.{name}") for key, data in layers)
    last = f"{layers[-1][0]}.{name}"
    return next((pair for pair in given if pair[0] is not None), (default, last))


def held_at(
    given: Any, exact: Function | None, key: str, names: Names, dim: int
) -> UnknownCondition:
    """Return the Dirichlet condition of a formula, which may be the word `exact`."""
    if not is_exact(given):
        return UnknownCondition(key, parse_function(given, dim, key, names))
    if exact is None:
        raise InputError(f"{key} is `exact`, but no exact solution is given. Give it, or a value.")
    return UnknownCondition(key, exact)


@dataclass(frozen=True)
class ScalarEquation(EquationGroup):
    """The equation of one unknown, which has this `number` among all of them."""

    key: str
    unknowns: tuple[str, ...]
    config: EquationConfig | ProblemConfig
    number: int
    dim: int

    @property
    def is_constraint(self) -> bool:  # type: ignore[override]
        return getattr(self.config, "constraint", None) is not None

    def equations(self, region: int, names: Names) -> list[Equation]:
        dim, free = self.dim, names.with_gradient()
        layers: list[tuple[str, Any]] = [(self.key, self.config)]
        if region >= 0:
            layers.insert(0, (f"{self.key}.regions[{region}]", self.config.regions[region]))

        def scalar(name: str, allowed: Names = free) -> Function | None:
            value, key = looked_up(layers, name, None)
            return None if value is None else parse_function(value, dim, key, allowed)

        def vector(name: str) -> Array:
            parts = read_vector(*looked_up(layers, name, (0,)), dim, free)
            return np.array([part.tree for part in parts], dtype=object)

        exact = scalar("exact", names.without_fields())
        if (constraint := scalar("constraint")) is not None:
            return [Equation(self.key, -constraint.tree, [sympy.S.Zero] * dim, exact, False)]
        u, *gradient = state_symbols(self.number)[: 1 + dim]
        mu, tensor = read_diffusion(*looked_up(layers, "diffusion", 1), dim, free)
        entries = np.array([entry.tree for entry in tensor], dtype=object).reshape(-1, dim)
        flux = entries @ gradient if tensor else mu.tree * np.array(gradient, dtype=object)
        sigma, f = scalar("reaction"), scalar("source")
        source = (f.tree if f else 0) - vector("advection") @ gradient
        source -= sigma.tree * u if sigma else 0
        derives, initial = exact is not None and f is None, None
        if names.has_time:
            capacity = scalar("capacity")
            source -= (capacity.tree if capacity else 1) * state_symbols(self.number)[1 + dim]
            # A callable initial value takes the points of the mesh alone.
            is_callable = callable(looked_up(layers, "initial", None)[0])
            initial = scalar("initial", replace(names, has_time=not is_callable)) or exact
        flux = list(flux + vector("flux"))
        return [Equation(self.key, sympy.S(source), flux, exact, derives, initial)]

    def sides(
        self, entry: BoundaryEntry, key: str, equations: Sequence[Equation], names: Names
    ) -> list[UnknownCondition]:
        if entry.dirichlet is not None:
            exact = equations[0].exact
            return [held_at(entry.dirichlet, exact, f"{key}.dirichlet", names, self.dim)]

        def tree(given: Any, name: str) -> Any:
            return parse_function(given, self.dim, f"{key}.{name}", names.with_solution()).tree

        given, name, source = entry.neumann, "neumann", sympy.S.Zero
        if entry.robin is not None:
            given, name = entry.robin.value, "robin.value"
            source = -tree(entry.robin.coefficient, "robin.coefficient") * self._value
        source += 0 if is_exact(given) else tree(given, name)
        return [UnknownCondition(f"{key}.{name}", None, source, is_exact(given))]

    def default_entry(self, *, has_exact: bool) -> BoundaryEntry | None:
        return None if self.is_constraint else BoundaryEntry(dirichlet="exact" if has_exact else 0)

    @property
    def _value(self) -> Any:
        return state_symbols(self.number)[0]
