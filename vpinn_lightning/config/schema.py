"""The schema gives every key of the config its default, its limits and its meaning.

The manual's reference of the keys is generated from it.
"""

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
    Count,
    Formula,
    Number,
    Positive,
    Range,
    Section,
    Several,
    Word,
)
from vpinn_lightning.config.meshes import Shape as Shape
from vpinn_lightning.config.names import (
    ParameterRange,
)
from vpinn_lightning.config.outputs import OutputConfig, OutputName, selectors_of, without_empty
from vpinn_lightning.config.problem import ProblemConfig, Selector

HIGHEST_PRECISION = 20
"""A config may ask for a quadrature rule up to this precision."""

Width = Annotated[Number[int], Field(ge=1, le=4096)]
Depth = Annotated[Number[int], Field(ge=1, le=32)]
TestDegree = Annotated[Number[int], Field(ge=1, le=6)]
Precision = Annotated[Number[int], Field(ge=2, le=HIGHEST_PRECISION)]
ActivationName = Word[Literal["tanh", "sin", "sigmoid", "silu", "gelu", "softplus"]]


class ModelConfig(Section):
    """The `model` section describes the network, and how it is made into a trial function."""

    width: Width = 18
    """The number of neurons in each hidden layer."""

    depth: Depth = 3
    """The number of hidden layers."""

    activation: ActivationName = "tanh"
    """The activation of those layers."""

    waves: Auto[Annotated[Number[int], Field(ge=0, le=20_000)]] = None
    """The most Fourier features beside the network. You get fewer if the test functions cannot
    resolve so many. `auto` gives some hundreds with the default trial space and optimiser, and none
    with any other."""

    trial: Word[Literal["blended", "distance", "interpolated"]] = "blended"
    """How the network w meets the Dirichlet data. `blended` adds a function that cancels its
    mismatch. `distance` is the paper's Phi w + lift, and `interpolated` replaces that by a
    polynomial on each cell."""

    distance: Formula | None = None
    """The function Phi, which is zero on the Dirichlet boundary, in place of the computed one. It
    is not for `blended`."""

    lift: Formula | None = None
    """A function that meets the Dirichlet data, in place of the computed one. It is not for
    `blended`."""

    singular_functions: Word[Literal["boundary"]] | bool = True
    """Whether the model has the singular functions of a plane domain's corners, slit tips and
    junctions of materials. `boundary` gives it those of the boundary's corners only."""

    derived_inputs: Auto[bool] = None
    """Whether the network gets the known shapes of layers, peaks, corners and edges as inputs.
    `auto` gives them to a network that has no waves, and drops the waves where that suits. `true`
    drops them always."""

    local_neurons: Auto[Annotated[Number[int], Field(ge=0, le=20_000)]] = None
    """The most Gaussians that a solve may add where the error is. `auto` allows about a thousand
    with the default trial space and optimiser. It allows none with any other, or with `waves:
    0`."""

    correction: Auto[bool] = None
    """Whether finite elements correct the neural model. `auto` lets them only if a tolerance is
    given and the model cannot reach it. `true` adds them after the first level, in any case."""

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
    """The polynomial degree of the test functions. `auto` takes a high one on a coarse mesh, and a
    lower one on a fine mesh. The paper has 1."""

    quadrature: Auto[Precision] = None
    """The degree of the polynomials that the quadrature integrates exactly, which is at least 2
    `test_degree` - 1. The paper has 3."""

    refine: Auto[Annotated[Number[int], Field(ge=0, le=12)]] = None
    """How often every cell is refined for the test functions, after which a solve never changes the
    mesh. `auto` refines until there are enough of them for the model, or with a given `test_degree`
    until there are any. With both on `auto`, a solve also refines locally."""


class TrainingConfig(Section):
    """The `training` section chooses the optimiser, the loss, the device and when to stop."""

    optimizer: Word[Literal["gauss-newton", "adam", "lbfgs", "adam+lbfgs"]] = "gauss-newton"
    """The method of training."""

    loss: Word[Literal["dual", "euclidean"]] = "dual"
    """`dual` weights the residuals so that the root of the loss is the error that the test
    functions see. `euclidean` is the paper's plain sum of their squares."""

    max_epochs: Annotated[Number[int], Field(ge=0, le=10**9)] = 60
    """A number that you give is the total over all levels of a solve, and the default is for the
    first. In `vpinn adapt` it is for each level, and over time for each window. Training also stops
    by itself."""

    max_seconds: Positive | None = None
    """The time for the whole command, with any before a resume. It returns within 1.2 times this
    plus 10 s. In a search it is for each trial, and in `vpinn convergence` for each mesh. In your
    own Trainer, training stops after the epoch in which it has passed."""

    tolerance: Positive | None = None
    """The relative bound of the energy error to which a solve goes on."""

    seed: Annotated[Number[int], Field(ge=0, lt=2**32)] = 0
    """The seed of the initial weights."""

    steps_per_epoch: Auto[Count] = None
    """The optimiser's steps in an epoch. `auto` is 5 for Gauss-Newton, or 2 if the model has local
    neurons, and 100 for the other optimisers."""

    coarse_start: bool = True
    """Whether Gauss-Newton begins cheaply. With waves, the first epoch is then one linear solve.
    Without them, the `dual` loss takes its first steps on test functions of a lower degree."""

    patience: Count = 3
    """The number of epochs over which progress is judged. If you leave it out, a model with local
    neurons is judged after each epoch."""

    learning_rate: Positive = 1e-2
    """Adam's first learning rate, which its schedule then lowers."""

    adam_epochs: Auto[Count] = None
    """The number of Adam's epochs in `adam+lbfgs`. `auto` is a fifth of `max_epochs`."""

    accelerator: Word[Literal["cpu", "cuda"]] = "cpu"
    """The kind of device that trains."""

    threads: Auto[Annotated[Number[int], Field(ge=1, le=1024)]] = None
    """The number of threads in each process. `auto` takes as many as torch has, and shares them
    among the `devices`."""

    devices: Auto[Annotated[Number[int], Field(ge=1, le=1024)]] = None
    """The number of devices on each machine that share the training. `auto` is one."""

    nodes: Auto[Annotated[Number[int], Field(ge=1, le=1024)]] = None
    """The number of machines that do so. `auto` is one."""

    @property
    def ranks(self) -> int:
        """Return the number of processes that share a training, on all machines together."""
        return (self.devices or 1) * (self.nodes or 1)


class SearchRange(ParameterRange):
    """A range of numbers to search. They are whole if both ends are written so."""

    range: tuple[StrictInt | Number[float], StrictInt | Number[float]]
    """Its two ends."""


Choices = Annotated[tuple[StrictBool | StrictInt | float | str | None, ...], Field(min_length=1)]
SearchedValues = Annotated[
    Annotated[Choices, Tag("<choices>")] | Annotated[SearchRange, Tag("<range>")],
    Discriminator(lambda value: "<choices>" if isinstance(value, list | tuple) else "<range>"),
]


class SearchConfig(Section):
    """The `search` section gives the objectives and the ranges of a hyperparameter search."""

    objective: Word[Literal["eta", "bound"]] = "eta"
    """What the trials are scored by: the estimator, or the guaranteed upper bound."""

    width: Range[Width] = (6, 24)
    """The widths, which are sampled logarithmically. They are not searched if the network is your
    own."""

    depth: Range[Depth] = (1, 3)
    """The depths, which are not searched either if it is."""

    activation: Several[ActivationName] | None = None
    """The activations to choose from."""

    learning_rate: Range[Positive] | None = None
    """The learning rates, which are sampled logarithmically. They need an optimiser with Adam."""

    test_degree: Several[TestDegree] | None = None
    """The test degrees to choose from. All trials are still scored with the same test functions."""

    quadrature: Several[Precision] | None = None
    """The rules to choose from."""

    cost: Word[Literal["seconds", "parameters"]] | None = None
    """A second objective. With no `target`, the result is then a Pareto front."""

    prune: bool = True
    """Whether trials that are worse than the median are stopped early. None is with a `cost` or a
    `target`."""

    space: Annotated[dict[str, SearchedValues], Field(max_length=64)] | None = None
    """Any other keys outside `problem`, each with its choices or its range, as in
    `{training.optimizer: [gauss-newton, lbfgs], model.waves: {range: [0, 800]}}`."""

    target: Positive | None = None
    """A relative bound at which each trial stops. The best trial is the cheapest that certifies it,
    by `cost` or else by its weights."""


class AdaptConfig(Section):
    """The `adapt` section gives the marking fraction and the limits of adaptive refinement."""

    bulk: Annotated[Number[float], Field(gt=0, le=1)] = 0.7
    """The worst cells are refined, as many as together hold this share of the squared error."""

    max_levels: Count = 20
    """The most levels, each of which ends in a certificate."""

    max_cells: Count = 50_000
    """The most cells."""

    max_seconds: Positive = 270.0
    """The time for all levels, unless `training.max_seconds` is given. Work that has begun is
    finished."""

    max_parameters: Count = 4000
    """The size to which the network may grow."""


class TrackingConfig(Section):
    """The `tracking` section names the MLflow experiment and the run."""

    model_config = Section.model_config | {"coerce_numbers_to_str": True}

    experiment: Annotated[str, Field(min_length=1, max_length=200)] = "vpinn"
    """The MLflow experiment. If it is left out, MLflow's own settings come before the default."""

    name: Annotated[str, Field(min_length=1, max_length=200)] = "problem"
    """The run's name. A config file's own name comes before the default."""

    @property
    def named_experiment(self) -> str | None:
        """The experiment if the config names one, or None if that is left to MLflow's settings."""
        return self.experiment if "experiment" in self.model_fields_set else None


class Config(Section):
    """A problem and how to solve it. `load_config` gives one, and the manual lists its keys.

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
        dict[OutputName, OutputConfig], BeforeValidator(without_empty), Field(max_length=256)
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
