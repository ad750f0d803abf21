"""Every key of the config, with its default and its limits. docs/config.md explains them."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from vpinn_lightning.config.fields import (
    Auto,
    Formula,
    Group,
    Number,
    Range,
    Section,
    Several,
    Word,
)

Count = Annotated[Number[int], Field(ge=1, le=10**9)]
Positive = Annotated[Number[float], Field(gt=0)]
Width = Annotated[Number[int], Field(ge=1, le=4096)]
Depth = Annotated[Number[int], Field(ge=1, le=32)]
TestDegree = Annotated[Number[int], Field(ge=1, le=6)]
Precision = Annotated[Number[int], Field(ge=2, le=20)]
ActivationName = Word[Literal["tanh", "sin", "sigmoid", "silu", "gelu", "softplus"]]

DIMENSIONS = {"interval": 1, "square": 2, "cube": 3, "lshape": 2}


class Shape(Section):
    shape: Word[Literal["interval", "square", "cube", "lshape"]]
    cells: Count = 8
    bounds: tuple[tuple[Number[float], Number[float]], ...] | None = None

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.bounds is None:
            return self
        if self.shape == "lshape":
            raise ValueError("the lshape has a fixed size. Remove `bounds`.")
        if len(self.bounds) != DIMENSIONS[self.shape]:
            raise ValueError(f"`bounds` needs {DIMENSIONS[self.shape]} pairs [low, high] here")
        for low, high in self.bounds:
            if not max(1e-10 * self.cells * abs(low), 1e-30) < high - low < 1e30:
                raise ValueError(f"`bounds` needs low clearly below high, got [{low}, {high}]")
        return self


class Data(Section):
    """The keys that a region can override."""

    diffusion: Formula | None = None
    advection: Several[Formula] | None = None
    reaction: Formula | None = None
    source: Formula | None = None
    exact: Formula | None = None


class Selector(Section):
    group: Several[Group] | None = None
    where: Formula | None = None


class Region(Data, Selector):
    pass


class Robin(Section):
    coefficient: Formula
    value: Formula = 0.0


class BoundaryEntry(Selector):
    dirichlet: Formula | None = None
    neumann: Formula | None = None
    robin: Robin | None = None

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if sum(given is not None for given in (self.dirichlet, self.neumann, self.robin)) != 1:
            raise ValueError("give exactly one of `dirichlet`, `neumann` and `robin`")
        return self


def _mesh_kind(value: Any) -> str:
    return "<file>" if isinstance(value, str | Path) else "<shape>"


class ProblemConfig(Data):
    mesh: Annotated[
        Annotated[Path, Tag("<file>")] | Annotated[Shape, Tag("<shape>")],
        Discriminator(_mesh_kind),
    ]
    regions: Annotated[Several[Region], Field(max_length=256)] = ()
    boundary: Annotated[Several[BoundaryEntry], Field(max_length=256)] | None = None


class ModelConfig(Section):
    width: Width = 18
    depth: Depth = 3
    activation: ActivationName = "tanh"
    waves: Auto[Annotated[Number[int], Field(ge=0, le=20_000)]] = None
    trial: Word[Literal["blended", "distance", "interpolated"]] = "blended"
    distance: Formula | None = None
    lift: Formula | None = None
    singular_functions: bool = True
    correction: bool = False

    @model_validator(mode="after")
    def _check_envelope(self) -> Self:
        if self.trial == "blended" and (self.distance is not None or self.lift is not None):
            raise ValueError("`distance` and `lift` need `trial: distance` or `interpolated`")
        if callable(self.distance) or callable(self.lift):
            raise ValueError("`distance` and `lift` are stored with the solution: give expressions")
        return self


class DiscretizationConfig(Section):
    test_degree: Auto[TestDegree] = None
    quadrature: Auto[Precision] = None
    refine: Auto[Annotated[Number[int], Field(ge=0, le=12)]] = None


class TrainingConfig(Section):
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


class SearchConfig(Section):
    objective: Word[Literal["eta", "bound"]] = "eta"
    width: Range[Width] = (6, 24)
    depth: Range[Depth] = (1, 3)
    activation: Several[ActivationName] | None = None
    learning_rate: Range[Positive] | None = None
    test_degree: Several[TestDegree] | None = None
    quadrature: Several[Precision] | None = None
    cost: Word[Literal["seconds", "parameters"]] | None = None
    prune: bool = True


class AdaptConfig(Section):
    bulk: Annotated[Number[float], Field(gt=0, le=1)] = 0.7
    max_levels: Count = 20
    max_cells: Count = 50_000
    max_seconds: Positive = 270.0
    max_parameters: Count = 4000


class TrackingConfig(Section):
    model_config = Section.model_config | {"coerce_numbers_to_str": True}

    experiment: Annotated[str, Field(min_length=1, max_length=200)] = "vpinn"
    name: Annotated[str, Field(min_length=1, max_length=200)] = "problem"


class Config(Section):
    """A problem and how to solve it."""

    problem: ProblemConfig
    model: ModelConfig = ModelConfig()
    discretization: DiscretizationConfig = DiscretizationConfig()
    training: TrainingConfig = TrainingConfig()
    search: SearchConfig = SearchConfig()
    adapt: AdaptConfig = AdaptConfig()
    tracking: TrackingConfig = TrackingConfig()

    def plain(self) -> dict[str, Any]:
        """Every key with its value, in the types of JSON."""
        return self.model_dump(mode="json")
