"""The names that a config declares for its expressions: its parameters and its fields."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from vpinn_lightning.arrays import Indices, Mask
from vpinn_lightning.config.names import Learned, ParameterRange
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.errors import InputError, unknown
from vpinn_lightning.expressions.functions import PRIMITIVES
from vpinn_lightning.expressions.learned_fields import LearnedField
from vpinn_lightning.expressions.tables.fields import TableField
from vpinn_lightning.expressions.tabulated import Tabulated
from vpinn_lightning.mesh.topology import Mesh

ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
"""These are further names of functions."""

DISPLACEMENTS = ("ux", "uy", "uz")
"""These are the unknowns of an elastic body."""

_RESERVED = (
    dict.fromkeys("xyz", "a coordinate")
    | {"u": "the solution", "e": "Euler's number", "pi": "a constant"}
    | dict.fromkeys([*PRIMITIVES, *ALIASES], "a function")
    | dict.fromkeys(("and", "or", "not", "exact"), "a word of the config")
)
_SPELLINGS = str.maketrans({"^": "**", "\u2212": "-", "\u03c0": "pi", "\xd7": "*", "\xb7": "*"})
_SUPERSCRIPT = re.compile("[\xb2\xb3\xb9\u2070\u2074-\u2079\u207b]+")

TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|(?P<word>[^\W\d]\w*)")
"""This matches a number or a word of a spelled expression, so that 1e3 has no word e3."""

CALL = re.compile(r"\b(?P<word>[^\W\d]\w*) ?\(")
"""This matches a word that is called."""

_NO_EXPRESSIONS = ("mesh", "fields", "parameters", "measurements", "group", "over", "plane")
"""The text under these keys is no expression."""


def spelled(text: str) -> str:
    """Return an expression or a name as it is parsed: in lower case, with Python's operators."""
    text = _SUPERSCRIPT.sub(r"**(\g<0>)", text)
    return " ".join(unicodedata.normalize("NFKC", text).lower().translate(_SPELLINGS).split())


def words_in(value: Any, pattern: re.Pattern[str] = TOKEN) -> set[str]:
    """Return the spelled words of an expression, or of all those in a part of the config."""
    if isinstance(value, str):
        return {match["word"] for match in pattern.finditer(spelled(value)) if match["word"]}
    if isinstance(value, BaseModel):
        value = [item for key, item in value if key not in _NO_EXPRESSIONS]
    if isinstance(value, Mapping):
        value = list(value.values())
    items = value if isinstance(value, list | tuple) else ()
    return set().union(*(words_in(item, pattern) for item in items))


@dataclass(frozen=True, eq=False)
class Names:
    """What the declared names stand for. Each mapping is keyed by the `spelled` name."""

    constants: Mapping[str, float] = field(default_factory=dict)
    fields: Mapping[str, TableField | None] = field(default_factory=dict)
    """A field is None where expressions may not use it."""
    symbols: Mapping[str, Any] = field(default_factory=dict)
    """The parameters that a family keeps as symbols, in place of their `constants`."""
    in_operator: frozenset[str] = frozenset()
    """The fields that enter the diffusion, the advection or the data of an elastic body."""
    files: Mapping[str, str] = field(default_factory=dict)
    """The text of each field's CSV file, as it was read."""
    digests: Mapping[str, str] = field(default_factory=dict)
    """A hash of each field's contents."""
    has_solution: bool = False
    """Whether the expression may use u."""
    learned: Mapping[str, LearnedField] = field(default_factory=dict)
    """The fields that are learned, as they are now. Such parameters are among the `constants`."""
    has_gradient: bool = False
    """Whether the expression may use the derivatives of u."""
    functions: Mapping[str, Tabulated] = field(default_factory=dict)
    """The tables that are called. Their names are among the `fields` too, with None."""

    has_time: bool = False
    """Whether the expression may use t, which its function then takes as one more coordinate."""

    unknowns: tuple[str, ...] = ("u",)
    """The names of the solution's components, as the config writes them."""

    @classmethod
    def of(cls, config: ProblemConfig) -> "Names":
        """Return a config's constants and its fields' names, or refuse a bad name or a range."""
        _check_names(config)
        constants = {}
        for name, value in (config.parameters or {}).items():
            if isinstance(value, ParameterRange):
                low, high = value.range
                middle = (low * high) ** 0.5 if value.scale == "log" else (low + high) / 2
                raise InputError(
                    f"problem.parameters.{name} is a range, but one problem needs one value. Give "
                    f"it a value, as in --problem.parameters.{name} {middle:.3g}, or use "
                    "`vpinn family`."
                )
            constants[spelled(name)] = value.learn if isinstance(value, Learned) else value
        unknowns = tuple(config.equations or ()) or cls.unknowns
        return cls(constants, dict.fromkeys(map(spelled, config.tables)), unknowns=unknowns)

    def contents(self) -> dict[str, Any]:
        """Return the keys `parameters` and `fields` by their contents, or as None if empty."""
        fields = {**self.digests, **{name: each.digest() for name, each in self.learned.items()}}
        return {"parameters": dict(self.constants) or None, "fields": fields or None}

    def learned_field(self, name: str) -> LearnedField:
        """Return a learned field by its name in any letter case, or say which there are."""
        if not self.learned:
            raise InputError("No field was learned. A learned parameter is in result['learned'].")
        if spelled(name) not in self.learned:
            raise InputError(unknown("learned field", name, self.learned))
        return self.learned[spelled(name)]

    def with_values_of(self, other: "Names", unknowns: Set[str]) -> "Names":
        """Return the names with the values that others have for some unknowns."""
        constants = {name: other.constants[name] for name in unknowns & other.constants.keys()}
        learned = {name: other.learned[name] for name in unknowns & other.learned.keys()}
        return replace(
            self, constants={**self.constants, **constants}, learned={**self.learned, **learned}
        )

    def without_fields(self) -> "Names":
        """Return the names for an expression that has to be smooth, or that shapes the mesh."""
        kept: dict[str, Any] = {"learned": self.learned, "unknowns": self.unknowns}
        kept["has_time"] = self.has_time
        return Names(self.constants, dict.fromkeys(self.fields), self.symbols, **kept)

    def with_solution(self) -> "Names":
        """Return the names for an expression that may depend on u."""
        return replace(self, has_solution=True)

    def with_gradient(self) -> "Names":
        """Return the names for an expression that may depend on u and on its derivatives."""
        return replace(self, has_solution=True, has_gradient=True)

    def on_cells(self, cells: Indices, given: Any) -> "Names":
        """Return the names with the fields of the expression `given` confined to some cells."""
        used = {name: self.fields.get(name) for name in words_in(given)}
        restricted = {name: whole.on_cells(cells) for name, whole in used.items() if whole}
        return replace(self, fields={**self.fields, **restricted})

    @property
    def has_jumps(self) -> bool:
        """Whether a field that is not continuous enters the operator."""
        fields = (self.fields[name] for name in self.in_operator)
        return any(table and not table.table.is_continuous for table in fields)

    def jumps(self, mesh: Mesh) -> Mask:
        """Return across which facets (n, d + 1) of each cell a field makes the operator jump."""
        fields = (self.fields[name] for name in self.in_operator)
        none = np.zeros(mesh.cells.shape, dtype=bool)
        return np.any([none, *(table.jumps(mesh) for table in fields if table)], axis=0)


NO_NAMES = Names()


def _declared(config: ProblemConfig) -> Iterator[tuple[str, str]]:
    """Yield each declared name with its key in the config."""
    for section in ("equations", "parameters", "fields"):
        for name in getattr(config, section) or ():
            yield name, f"problem.{section}.{name}"


def _check_names(config: ProblemConfig) -> None:
    """Refuse a name that expressions could not hold, or in which it has a meaning already."""
    taken = dict(_RESERVED)
    if config.equations:
        del taken["u"]
    if config.elasticity:
        taken |= dict.fromkeys(DISPLACEMENTS, "a displacement")
    for name, key in _declared(config):
        word = spelled(name)
        if not word.isidentifier() or words_in(name) != {word}:
            raise InputError(
                f"{key}: a name has letters, digits and _ only, and no digit first. Rename it."
            )
        if config.time and name.strip() == "t":
            raise InputError(f"{key}: t is the time. Rename it. T would be another name.")
        if word in taken:
            raise InputError(
                f"{key}: the name {name!r} is taken by {taken[word]}, as names match in any "
                "letter case. Rename it."
            )
        taken[word] = key
        if key.startswith("problem.equations."):
            taken |= {f"{word}_{axis}": f"a derivative of {name}" for axis in "xyz"}
