"""The config's `problem` section: the equations, their data and their conditions."""

from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from vpinn_lightning.config.fields import (
    Auto,
    Coordinate,
    Formula,
    FormulaArray,
    Group,
    Positive,
    Section,
    Several,
    Span,
    Word,
)
from vpinn_lightning.config.meshes import MeshEntry
from vpinn_lightning.config.names import (
    FieldConfig,
    Fields,
    Learned,
    MeasurementsEntry,
    Parameters,
)
from vpinn_lightning.config.unsupported import SECOND_RATE

MOST_UNKNOWNS = 8
"""A system has at most this many equations. The cost of a step grows with their square."""


class Data(Section):
    """These keys give the data of the equation, and a region can override them.

    The equation is -div(mu grad u + F) + beta . grad u + sigma u = f. Over time, it also has the
    term capacity u_t.
    """

    diffusion: FormulaArray | None = None
    """The coefficient mu, which is 1 by default. A list is a diagonal tensor, and a list of rows a
    symmetric one."""

    advection: Several[Formula] | None = None
    """The velocity beta, with an entry for each dimension. It is 0 by default."""

    reaction: Formula | None = None
    """The coefficient sigma, which is 0 by default."""

    source: Formula | None = None
    """The right side f. By default it is derived from `exact`, or else is 0."""

    exact: Formula | None = None
    """The solution, if it is known. It gives the true error, and any data that are left out."""

    flux: Several[Formula] | None = None
    """The vector F that is added to mu grad u, with an entry for each dimension. It is 0 by
    default."""

    capacity: Formula | None = None
    """The factor of u_t over time, which is 1 by default. With 0, the equation is steady at each
    instant."""

    initial: Formula | None = None
    """The value at the start, which by default is that of `exact`, or else 0. It need not agree
    with the boundary, and it may jump."""


class Selector(Section):
    """A selector picks cells or boundary facets by group, by a condition on position, or by both.

    With neither key, it picks all that earlier entries have left.
    """

    group: Several[Group] | None = None
    """The groups whose members are selected. `vpinn mesh` lists them."""

    where: Formula | None = None
    """A condition on the position, such as `x > 0.5`. The mesh is cut along its border."""


class ElasticData(Section):
    """These keys give an isotropic elastic material and its loads. A region can override them."""

    VECTORS = ("exact",)

    young: Formula | None = None
    """Young's modulus, which the body has to be given."""

    poisson: Formula | None = None
    """Poisson's ratio, between -1 and 0.5, which the body has to be given."""

    force: Several[Formula] | None = None
    """The force on a unit of volume, such as `[0, "-9.81 * 7850"]` for the weight. By default it is
    derived from `exact`, or else is 0."""

    thermal_strain: Formula | None = None
    """The free expansion in each direction, which is alpha times the rise in temperature."""

    exact: Several[Formula] | None = None
    """The displacement, if it is known. It gives the true error."""


class ElasticityConfig(ElasticData):
    """The `elasticity` section makes the components of a displacement the unknowns."""

    plane: Word[Literal["stress", "strain"]] | None = None
    """A plane body has to say whether it is a thin plate (`stress`) or a long body (`strain`). Its
    forces are for a unit of thickness."""


class Region(Data, Selector):
    """A region overrides the problem's data on the cells that it selects."""

    elasticity: ElasticData | None = None
    """The material of an elastic body on these cells."""


class Robin(Section):
    """A Robin condition is mu du/dn + `coefficient` u = `value`, with n the outward normal."""

    coefficient: Formula
    """The factor alpha. For cooling by a fluid, it is the coefficient h of heat transfer."""

    value: Formula = 0.0
    """The right side g. For a fluid at the temperature T, it is h T."""


class BoundaryEntry(Selector):
    """An entry of `boundary` sets one condition on the boundary facets that it selects."""

    dirichlet: Formula | None = None
    """The value of u."""

    neumann: Formula | None = None
    """The value of mu du/dn, which is what flows in. So 0 is insulation."""

    robin: Robin | None = None
    """A relation between the flux and the value, as cooling gives."""

    periodic: Several[Group] | None = None
    """Two groups, from the first of which the solution repeats to the second. Such an entry has no
    selector."""

    contact: Formula | None = None
    """The conductance of a joint between two bodies. The flux across it is this times the jump of
    u."""

    displacement: Several[Formula | None] | None = None
    """The support of an elastic body, which holds the components that are not `null`."""

    traction: Several[Formula] | None = None
    """The force on a unit of an elastic body's area. Beside a `displacement`, it acts on the free
    components."""

    pressure: Formula | None = None
    """A pressure p on an elastic body, which is the traction -p n."""

    @property
    def is_elastic(self) -> bool:
        """Whether it supports or loads an elastic body."""
        return any(given is not None for given in (self.displacement, self.traction, self.pressure))

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        """Refuse an entry that has no condition, or several."""
        conditions = self.dirichlet, self.neumann, self.robin, self.periodic, self.contact
        if sum(given is not None for given in conditions) + self.is_elastic != 1:
            raise ValueError(
                "give exactly one of `dirichlet`, `neumann`, `robin`, `periodic` and `contact`, or "
                "on an elastic body any of `displacement`, `traction` and `pressure`"
            )
        has_selector = self.group is not None or self.where is not None
        if self.periodic is not None and (len(self.periodic) != 2 or has_selector):
            raise ValueError(
                "`periodic` names two groups, as in [left, right], and has no selector"
            )
        return self


class PointSourceConfig(Section):
    """A point source puts in `strength` at `point`."""

    point: Several[Coordinate]
    """Its coordinates."""

    strength: Formula = 1.0
    """The factor of its Dirac delta, which is negative for a sink."""


Regions = Annotated[Several[Region], Field(max_length=256)]
Boundary = Annotated[Several[BoundaryEntry], Field(max_length=256)]


class EquationConfig(Data):
    """An entry of `equations` has the keys of a single equation, or else a `constraint`."""

    regions: Regions = ()
    """The materials of this equation."""

    boundary: Boundary | None = None
    """Its conditions, with the same default as a single equation has."""

    constraint: Formula | None = None
    """An expression that is to be zero, in place of a differential equation. Only `exact` may stand
    beside it."""

    @model_validator(mode="after")
    def _constraint_stands_alone(self) -> Self:
        """Refuse the keys of a differential equation beside a constraint."""
        others = (key for key, value in self if key not in ("constraint", "exact") and value != ())
        given = [key for key in others if getattr(self, key) is not None]
        if self.constraint is not None and given:
            raise ValueError(f"a `constraint` is a whole equation, and has no `{given[0]}`")
        return self


def _with_empty_entries(entries: Any) -> Any:
    """Return a mapping in which a name with no keys under it has the default equation."""
    if not isinstance(entries, dict):
        return entries
    return {str(name).strip(): {} if entry is None else entry for name, entry in entries.items()}


Equations = Annotated[
    dict[str, EquationConfig],
    BeforeValidator(_with_empty_entries),
    Field(min_length=1, max_length=MOST_UNKNOWNS),
]


class ProblemConfig(Data):
    """The `problem` section gives the mesh, the data, the regions and the boundary conditions."""

    mesh: MeshEntry
    """The domain. A path is relative to the config file, or to the working directory if it is given
    on the command line."""

    regions: Regions = ()
    """The materials. The first entry that selects a cell gives it its data."""

    boundary: Boundary | None = None
    """The conditions. The first entry that selects a facet counts, and a facet that none selects
    has zero flux. By default u is `exact`, or else 0, on the whole boundary."""

    equations: Equations | None = None
    """Several unknowns, each with an equation of its own in place of the problem's."""

    elasticity: ElasticityConfig | None = None
    """The material and the loads of an elastic body."""

    time: Span | None = None
    """The span of a problem over time. `t` may then stand in the data."""

    coordinates: Word[Literal["cartesian", "axisymmetric", "spherical"]] | None = None
    """By default they are `cartesian`. The mesh may also be the section of a body of revolution, or
    the radius of a ball."""

    point_sources: Annotated[Several[PointSourceConfig], Field(max_length=256)] | None = None
    """The sources that are concentrated in a point."""

    cut_mesh: Auto[bool | Literal["float32"]] = None
    """`false` keeps the mesh as it is, and gives each cell and facet to the entry that takes its
    centroid. It is not cut along tables either. `float32` cuts it as if its coordinates had been
    rounded to single precision."""

    closeness: Auto[Positive] = None
    """The distance to which a curved `where` or a surface is followed, if that cannot be done
    exactly."""

    curves: Auto[bool] = None
    """`false` keeps every cell straight, so that a curve is followed by a polygon."""

    smooth_boundary: bool | None = None
    """`true` bends the sides of a straight mesh into curves through its vertices."""

    parameters: Parameters | None = None
    """Numbers that expressions can name. One with a range makes the problem a family."""

    fields: Fields | None = None
    """Functions that expressions can name. A bare path stands for the table in that file."""

    measurements: MeasurementsEntry | None = None
    """Measured values of the solution, from which unknown parameters and fields are learned."""

    @model_validator(mode="after")
    def _keys_suit_their_equations(self) -> Self:
        """Refuse a key that no equation would read."""
        for key, equation in self.equation_sections.items():
            is_elastic = equation is self and self.elasticity is not None
            _check_entries(key.partition(".")[2], equation, is_elastic=is_elastic)
            for data, name in product((equation, *equation.regions), ("capacity", "initial")):
                if self.time is None and getattr(data, name) is not None:
                    raise ValueError(f"`{name}` needs `time`, which is the end or [start, end]")
        if self.time and self.elasticity and not self.equations:
            raise ValueError(f"an elastic body has inertia over time, but {SECOND_RATE}")
        keys = [*Data.model_fields, *(() if self.elasticity else ("regions", "boundary"))]
        given = [key for key in keys if getattr(self, key) not in (None, ())]
        if given and (self.equations or self.elasticity):
            owner = "an entry of `equations`" if self.equations else "a scalar equation"
            raise ValueError(
                f"`{given[0]}` belongs to {owner}. Move it under its unknown in `equations`, or "
                "remove it."
            )
        return self

    @property
    def equation_sections(self) -> dict[str, "ProblemConfig | EquationConfig"]:
        """The sections that have `regions` and a `boundary`, by their keys."""
        equations = (self.equations or {}).items()
        named = {f"problem.equations.{name}": equation for name, equation in equations}
        return ({"problem": self} if self.elasticity or not named else {}) | named

    @property
    def selectors(self) -> list[Selector]:
        """The entries of all those regions and boundaries."""
        sections = self.equation_sections.values()
        return [entry for each in sections for entry in (*each.regions, *(each.boundary or ()))]

    @property
    def is_system(self) -> bool:
        """Whether it needs the general law, and not that of one steady scalar equation."""
        equations = list((self.equations or {}).values())
        has_constraint = any(equation.constraint is not None for equation in equations)
        return bool(self.elasticity or self.time) or len(equations) > 1 or has_constraint

    def as_scalar(self) -> "ProblemConfig":
        """Return it with the keys of its only entry of `equations`, if it has one, as its own."""
        keys = (pair for equation in (self.equations or {}).values() for pair in equation)
        return self.model_copy(update={key: value for key, value in keys if key != "constraint"})

    @property
    def tables(self) -> dict[str, FieldConfig]:
        """The fields that are given."""
        entries = (self.fields or {}).items()
        return {name: entry for name, entry in entries if isinstance(entry, FieldConfig)}

    @property
    def unknowns(self) -> dict[str, Learned]:
        """The parameters and then the fields that are to be learned."""
        entries = ((self.parameters or {}) | (self.fields or {})).items()
        return {name: entry for name, entry in entries if isinstance(entry, Learned)}


def _check_entries(key: str, section: ProblemConfig | EquationConfig, *, is_elastic: bool) -> None:
    """Refuse an entry for an elastic body in a scalar equation, and the other way round."""
    prefix = f"{key}." if key else ""
    for index, region in enumerate(section.regions):
        if is_elastic and (
            keys := [k for k in Data.model_fields if getattr(region, k) is not None]
        ):
            raise ValueError(
                f"regions[{index}] has `{keys[0]}`, which an elastic body has not. Write its "
                "material as in `elasticity: {young: 70e9}`."
            )
        if region.elasticity is not None and not is_elastic:
            raise ValueError(
                f"{prefix}regions[{index}] has `elasticity`. That is for problem.regions, beside "
                "problem.elasticity."
            )
    for index, entry in enumerate(section.boundary or ()):
        if entry.is_elastic != is_elastic and entry.periodic is None:
            raise ValueError(
                f"{prefix}boundary[{index}]: an elastic body takes `displacement`, `traction` and "
                "`pressure`, and a scalar equation `dirichlet`, `neumann` and `robin`. The first "
                "are for problem.boundary, beside problem.elasticity."
            )
