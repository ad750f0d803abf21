"""The config's `outputs` section, which names the numbers that are wanted of a solution."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from vpinn_lightning.config.fields import (
    Auto,
    Coordinate,
    Formula,
    Group,
    Number,
    Positive,
    Section,
    Several,
    Span,
    Word,
)
from vpinn_lightning.config.problem import ProblemConfig, Selector


class Place(Selector):
    """A place is where an output is taken. `over` says whether that is in cells or on facets.

    With `auto` it is on facets if the selector picks facets and no cell.
    """

    over: Auto[Word[Literal["cells", "facets"]]] = None
    """Whether cells or facets are meant, where the selector leaves that open."""


class WeightedPlace(Place):
    """The integral over this place is of `weight` times u."""

    weight: Formula = 1.0
    """The factor of u in the integral."""


def _as_selector(value: Any) -> Any:
    """Return a selector as it is, and a bare group as the selector of that group."""
    return {"group": value} if isinstance(value, str | int | list) else value


class ComplianceConfig(Section):
    """The compliance is the work of the loads on the whole body, and so has no keys."""


When = Annotated[
    Annotated[Number[float], Tag("<instant>")] | Annotated[Span, Tag("<span>")],
    Discriminator(lambda value: "<span>" if isinstance(value, list | tuple) else "<instant>"),
]


class OutputConfig(Section):
    """An entry of `outputs` names one number of the solution, and how well it is wanted."""

    flux: Annotated[Selector, BeforeValidator(_as_selector)] | None = None
    """The integral of mu du/dn over some boundary facets, or over an electrode or a sheet. It is
    positive for what flows in. A bare group stands for its selector, and `{}` for the whole
    boundary."""

    mean: Annotated[Place, BeforeValidator(_as_selector)] | None = None
    """The mean of u over some cells or facets. A bare group stands for its selector, and `{}` for
    the whole domain."""

    integral: WeightedPlace | None = None
    """The integral of a weight times u."""

    point: Several[Coordinate] | None = None
    """The value of u at this point, which may be on the boundary or at a corner, but not on a
    slit."""

    compliance: ComplianceConfig | None = None
    """The work of the loads on an elastic body."""

    of: Annotated[str, Field(min_length=1)] | None = None
    """The unknown of a system that is meant, or an expression in the unknowns."""

    time: When | None = None
    """The instant at which it is taken, which by default is the end. A span gives the integral over
    that span."""

    side: Group | None = None
    """The group of cells whose face of a contact or an electrode is meant."""

    tolerance: Positive | None = None
    """The half-width that its interval has to reach, in its own units."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        """Refuse an entry that asks for no number, or for several."""
        kinds = self.flux, self.mean, self.integral, self.point, self.compliance
        if sum(kind is not None for kind in kinds) != 1:
            raise ValueError(
                "give exactly one of `flux`, `mean`, `integral` and `point`, or `compliance: {}`. "
                "The mean over the whole domain is `mean: {}`"
            )
        if self.side is not None and (self.point is not None or self.compliance is not None):
            raise ValueError(
                "`side` is for a flux, a mean or an integral. Remove it, and move a point a little "
                "into the body that is meant"
            )
        if self.compliance is not None and self.of is not None:
            raise ValueError("the compliance is that of the whole displacement. Remove `of`")
        return self


def without_empty(entries: Any) -> Any:
    """Return a mapping without the entries that are `null`, by which an override removes one."""
    is_mapping = isinstance(entries, dict)
    return (
        {key: entry for key, entry in entries.items() if entry is not None}
        if is_mapping
        else entries
    )


OutputName = Annotated[
    str,
    BeforeValidator(lambda name: str(name) if isinstance(name, int | float) else name),
    Field(min_length=1, max_length=100),
]


def selectors_of(problem: ProblemConfig, outputs: Mapping[str, OutputConfig]) -> list[Selector]:
    """Return the entries of a problem, and the places of some outputs, that select anything."""
    places = (place for output in outputs.values() for _, place in output)
    return [*problem.selectors, *(place for place in places if isinstance(place, Selector))]
