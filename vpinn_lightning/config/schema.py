"""The schema gives every key of the config its default and limits. docs/config.md explains them."""

from collections.abc import Mapping
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    StrictBool,
    StrictInt,
    Tag,
    model_validator,
)

from vpinn_lightning.config.fields import (
    Auto,
    Coordinate,
    Count,
    Formula,
    FormulaArray,
    Group,
    Number,
    Positive,
    Range,
    Section,
    Several,
    Span,
    Word,
)
from vpinn_lightning.config.meshes import MeshEntry
from vpinn_lightning.config.meshes import Shape as Shape
from vpinn_lightning.config.names import (
    FieldConfig,
    Fields,
    Learned,
    MeasurementsEntry,
    ParameterRange,
    Parameters,
)
from vpinn_lightning.config.unsupported import SECOND_RATE

HIGHEST_PRECISION = 20
"""A config may ask for a quadrature rule up to this precision."""

MOST_UNKNOWNS = 8
"""A system has at most this many equations. The cost of a step grows with their square."""

Width = Annotated[Number[int], Field(ge=1, le=4096)]
Depth = Annotated[Number[int], Field(ge=1, le=32)]
TestDegree = Annotated[Number[int], Field(ge=1, le=6)]
Precision = Annotated[Number[int], Field(ge=2, le=HIGHEST_PRECISION)]
ActivationName = Word[Literal["tanh", "sin", "sigmoid", "silu", "gelu", "softplus"]]


class Data(Section):
    """These keys give the data of the equation, and a region can override them.

    The equation is -div(mu grad u + F) + beta . grad u + sigma u = f. The keys are mu, beta, sigma,
    f, the exact solution u and F, in that order. Over time, it also has the term capacity u_t, and
    an initial value.
    """

    diffusion: FormulaArray | None = None
    advection: Several[Formula] | None = None
    reaction: Formula | None = None
    source: Formula | None = None
    exact: Formula | None = None
    flux: Several[Formula] | None = None
    capacity: Formula | None = None
    initial: Formula | None = None


class Selector(Section):
    """A selector picks cells or boundary facets by group, by a condition on position, or by both.

    With neither key, it picks all that earlier entries have left.
    """

    group: Several[Group] | None = None
    where: Formula | None = None


class ElasticData(Section):
    """These keys give an isotropic elastic material and its loads. A region can override them."""

    VECTORS = ("exact",)

    young: Formula | None = None
    poisson: Formula | None = None
    force: Several[Formula] | None = None
    thermal_strain: Formula | None = None
    exact: Several[Formula] | None = None


class ElasticityConfig(ElasticData):
    """The `elasticity` section makes the components of a displacement the unknowns."""

    plane: Word[Literal["stress", "strain"]] | None = None


class Region(Data, Selector):
    """A region overrides the problem's data on the cells that it selects."""

    elasticity: ElasticData | None = None


class Robin(Section):
    """A Robin condition is mu du/dn + `coefficient` u = `value`, with n the outward normal."""

    coefficient: Formula
    value: Formula = 0.0


class BoundaryEntry(Selector):
    """An entry of `boundary` sets one condition on the boundary facets that it selects."""

    dirichlet: Formula | None = None
    neumann: Formula | None = None
    robin: Robin | None = None
    periodic: Several[Group] | None = None
    contact: Formula | None = None
    displacement: Several[Formula | None] | None = None
    traction: Several[Formula] | None = None
    pressure: Formula | None = None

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
    strength: Formula = 1.0


Regions = Annotated[Several[Region], Field(max_length=256)]
Boundary = Annotated[Several[BoundaryEntry], Field(max_length=256)]


class EquationConfig(Data):
    """An entry of `equations` has the keys of a single equation, or else a `constraint`."""

    regions: Regions = ()
    boundary: Boundary | None = None
    constraint: Formula | None = None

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
    regions: Regions = ()
    boundary: Boundary | None = None
    equations: Equations | None = None
    elasticity: ElasticityConfig | None = None
    time: Span | None = None
    coordinates: Word[Literal["cartesian", "axisymmetric", "spherical"]] | None = None
    point_sources: Annotated[Several[PointSourceConfig], Field(max_length=256)] | None = None
    cut_mesh: Auto[bool | Literal["float32"]] = None
    closeness: Auto[Positive] = None
    curves: Auto[bool] = None
    smooth_boundary: bool | None = None
    parameters: Parameters | None = None
    fields: Fields | None = None
    measurements: MeasurementsEntry | None = None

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


class Place(Selector):
    """A place is where an output is taken. `over` says whether that is in cells or on facets.

    With `auto` it is on facets if the selector picks facets and no cell.
    """

    over: Auto[Word[Literal["cells", "facets"]]] = None


class WeightedPlace(Place):
    """The integral over this place is of `weight` times u."""

    weight: Formula = 1.0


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
    mean: Annotated[Place, BeforeValidator(_as_selector)] | None = None
    integral: WeightedPlace | None = None
    point: Several[Coordinate] | None = None
    compliance: ComplianceConfig | None = None
    of: Annotated[str, Field(min_length=1)] | None = None
    time: When | None = None
    side: Group | None = None
    tolerance: Positive | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        """Refuse an entry that asks for no number, or for several."""
        kinds = self.flux, self.mean, self.integral, self.point, self.compliance
        if sum(kind is not None for kind in kinds) != 1:
            raise ValueError(
                "give exactly one of `flux`, `mean`, `integral` and `point`, or `compliance: {}`. "
                "The mean over the whole domain is `mean: {}`"
            )
        if self.compliance is not None and self.of is not None:
            raise ValueError("the compliance is that of the whole displacement. Remove `of`")
        return self


def _without_empty(entries: Any) -> Any:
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


class ModelConfig(Section):
    """The `model` section describes the network, and how it is made into a trial function."""

    width: Width = 18
    depth: Depth = 3
    activation: ActivationName = "tanh"
    waves: Auto[Annotated[Number[int], Field(ge=0, le=20_000)]] = None
    trial: Word[Literal["blended", "distance", "interpolated"]] = "blended"
    distance: Formula | None = None
    lift: Formula | None = None
    singular_functions: Word[Literal["boundary"]] | bool = True
    derived_inputs: Auto[bool] = None
    local_neurons: Auto[Annotated[Number[int], Field(ge=0, le=20_000)]] = None
    correction: Auto[bool] = None

    @model_validator(mode="after")
    def _check_envelope(self) -> Self:
        """Refuse a `distance` or a `lift` that would be unused, or could not be stored."""
        if self.trial == "blended" and (self.distance is not None or self.lift is not None):
            raise ValueError("`distance` and `lift` need `trial: distance` or `interpolated`")
        if callable(self.distance) or callable(self.lift):
            raise ValueError("`distance` and `lift` are stored with the solution: give expressions")
        return self


class DiscretizationConfig(Section):
    """The `discretization` section sets the test functions, their mesh and the quadrature."""

    test_degree: Auto[TestDegree] = None
    quadrature: Auto[Precision] = None
    refine: Auto[Annotated[Number[int], Field(ge=0, le=12)]] = None


class TrainingConfig(Section):
    """The `training` section chooses the optimiser, the loss, the device and when to stop."""

    optimizer: Word[Literal["gauss-newton", "adam", "lbfgs", "adam+lbfgs"]] = "gauss-newton"
    loss: Word[Literal["dual", "euclidean"]] = "dual"
    max_epochs: Annotated[Number[int], Field(ge=0, le=10**9)] = 60
    max_seconds: Positive | None = None
    tolerance: Positive | None = None
    seed: Annotated[Number[int], Field(ge=0, lt=2**32)] = 0
    steps_per_epoch: Auto[Count] = None
    coarse_start: bool = True
    patience: Count = 3
    learning_rate: Positive = 1e-2
    adam_epochs: Auto[Count] = None
    accelerator: Word[Literal["cpu", "cuda"]] = "cpu"
    threads: Auto[Annotated[Number[int], Field(ge=1, le=1024)]] = None
    devices: Auto[Annotated[Number[int], Field(ge=1, le=1024)]] = None
    nodes: Auto[Annotated[Number[int], Field(ge=1, le=1024)]] = None

    @property
    def ranks(self) -> int:
        """Return the number of processes that share a training, on all machines together."""
        return (self.devices or 1) * (self.nodes or 1)


class SearchRange(ParameterRange):
    """A range of numbers to search. They are whole if both ends are written so."""

    range: tuple[StrictInt | Number[float], StrictInt | Number[float]]


Choices = Annotated[tuple[StrictBool | StrictInt | float | str | None, ...], Field(min_length=1)]
SearchedValues = Annotated[
    Annotated[Choices, Tag("<choices>")] | Annotated[SearchRange, Tag("<range>")],
    Discriminator(lambda value: "<choices>" if isinstance(value, list | tuple) else "<range>"),
]


class SearchConfig(Section):
    """The `search` section gives the objectives and the ranges of a hyperparameter search."""

    objective: Word[Literal["eta", "bound"]] = "eta"
    width: Range[Width] = (6, 24)
    depth: Range[Depth] = (1, 3)
    activation: Several[ActivationName] | None = None
    learning_rate: Range[Positive] | None = None
    test_degree: Several[TestDegree] | None = None
    quadrature: Several[Precision] | None = None
    cost: Word[Literal["seconds", "parameters"]] | None = None
    prune: bool = True
    space: Annotated[dict[str, SearchedValues], Field(max_length=64)] | None = None
    target: Positive | None = None


class AdaptConfig(Section):
    """The `adapt` section gives the marking fraction and the limits of adaptive refinement."""

    bulk: Annotated[Number[float], Field(gt=0, le=1)] = 0.7
    max_levels: Count = 20
    max_cells: Count = 50_000
    max_seconds: Positive = 270.0
    max_parameters: Count = 4000


class TrackingConfig(Section):
    """The `tracking` section names the MLflow experiment and the run."""

    model_config = Section.model_config | {"coerce_numbers_to_str": True}

    experiment: Annotated[str, Field(min_length=1, max_length=200)] = "vpinn"
    name: Annotated[str, Field(min_length=1, max_length=200)] = "problem"

    @property
    def named_experiment(self) -> str | None:
        """The experiment if the config names one, or None if that is left to MLflow's settings."""
        return self.experiment if "experiment" in self.model_fields_set else None


class Config(Section):
    """A problem and how to solve it. `load_config` gives one, and docs/config.md has its keys.

    Attributes:
        problem: The mesh, the equation and its conditions.
        outputs: The numbers that are wanted of the solution, by name.
        model: The network, and what stands beside it.
        discretization: The test functions and the quadrature.
        training: The optimiser, the tolerance and the budgets.
        adapt: The budgets of the way to a tolerance.
        search: What a search varies, and by what it ranks.
        tracking: The names in MLflow.

    Example:
        >>> import vpinn_lightning as vp
        >>> vp.load_config("rod").training.optimizer
        'gauss-newton'
    """

    problem: ProblemConfig
    outputs: Annotated[
        dict[OutputName, OutputConfig], BeforeValidator(_without_empty), Field(max_length=256)
    ] = Field(default_factory=dict)
    model: ModelConfig = ModelConfig()
    discretization: DiscretizationConfig = DiscretizationConfig()
    training: TrainingConfig = TrainingConfig()
    search: SearchConfig = SearchConfig()
    adapt: AdaptConfig = AdaptConfig()
    tracking: TrackingConfig = TrackingConfig()

    @property
    def fixes_its_mesh(self) -> bool:
        """Whether a solve has to keep the test mesh: by `refine`, or as the paper's spaces do."""
        given, trial = self.discretization, self.model.trial
        is_the_papers = trial == "interpolated" or (trial == "distance" and given.test_degree)
        return given.refine is not None or bool(is_the_papers)

    @property
    def has_tolerance(self) -> bool:
        """Whether an accuracy is asked of the energy error, or of any output."""
        tolerances = (output.tolerance for output in self.outputs.values())
        return self.training.tolerance is not None or any(tolerances)

    @property
    def selectors(self) -> list[Selector]:
        """Everything in it that selects cells or facets."""
        return selectors_of(self.problem, self.outputs)

    def plain(self) -> dict[str, Any]:
        """Return every key with its value, in the types of JSON."""
        return self.model_dump(mode="json")


def selectors_of(problem: ProblemConfig, outputs: Mapping[str, OutputConfig]) -> list[Selector]:
    """Return the entries of a problem, and the places of some outputs, that select anything."""
    places = (place for output in outputs.values() for _, place in output)
    return [*problem.selectors, *(place for place in places if isinstance(place, Selector))]
