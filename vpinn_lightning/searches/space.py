"""What a search varies, what it holds fixed, and the discretisation that scores every trial."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from vpinn_lightning.config import Config, load_config
from vpinn_lightning.config.loader import without_junctions, without_waves
from vpinn_lightning.config.schema import HIGHEST_PRECISION
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.eta.estimator import Estimator
from vpinn_lightning.fem.auto_discretization import discretize, most_waves
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.io.files import FORMAT
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.training.datamodule import Batch
from vpinn_lightning.training.formulation import Formulation
from vpinn_lightning.training.memory import check_memory

KEYS = {
    "depth": "model.depth",
    "activation": "model.activation",
    "learning_rate": "training.learning_rate",
    "test_degree": "discretization.test_degree",
    "quadrature": "discretization.quadrature",
    "width": "model.width",
}
"""The config key of each parameter, in the order in which they are drawn."""


class Space:
    """The trials of a search, which differ only in the parameters that it names.

    Whatever `auto` would choose by a network's size is chosen once, for the largest network in the
    range: the mesh, the test functions and the waves. Where the config fixes or searches the test
    functions, trials train on those. They are still scored on those of `auto`, since a coarse test
    space cannot see what it has let a network get wrong.

    `version` is the format with which the study began, and it goes on by that format's rules. In
    format 1 there were no waves, and in format 2 `auto` gave each trial its own number of them.
    Neither had singular functions at junctions.
    """

    def __init__(self, config: Config, version: int = FORMAT) -> None:
        config = without_waves(config) if version == 1 else config
        self.config = config = without_junctions(config) if version < 3 else config
        search, is_interpolated = config.search, config.model.trial == "interpolated"
        if search.learning_rate and "adam" not in config.training.optimizer:
            raise InputError("search.learning_rate has no effect: set training.optimizer to adam.")
        if is_interpolated and (search.test_degree or search.quadrature):
            raise InputError(
                "search: the interpolated space cannot compare test degrees or quadratures. "
                "Give one of each."
            )
        self.problem = build_problem(config.problem, config.outputs)
        self.shared_problem = None if is_interpolated else self.problem
        """What each trial discretises. The interpolated space may choose a coarser mesh itself."""
        if search.objective == "bound" and (failures := self.problem.failed_assumptions):
            raise InputError(f"search.objective: there is no bound, as {failures[0]}. Use eta.")

        self._largest = {"width": search.width[1], "depth": search.depth[1]}
        self._fixed: dict[str, Any] = {}
        largest = self.trial_config(self._largest)
        tests = self._discretize(largest)
        if not is_interpolated:
            self._fixed["discretization.refine"] = tests.refinements
            if not (search.test_degree or search.quadrature):
                self._fixed["discretization.test_degree"] = tests.degree
        if version > 2:
            self._fixed |= self._unnamed_settings()
        for batch in self._largest_batches():
            check_memory(batch.config, batch.discretization)
        auto = {
            "discretization": {"refine": 0},
            "model.trial": "blended",
            "model.lift": None,
            "model.distance": None,
        }
        self.scoring = discretize(load_config(largest, auto), tests.problem)
        """The discretisation on which every trial's eta is taken."""

    @cached_property
    def estimator(self) -> Estimator:
        """The estimator on the scoring discretisation."""
        return Estimator(self.scoring)

    @cached_property
    def distributions(self) -> dict[str, BaseDistribution]:
        """The range or the choices of each parameter that is searched over."""
        search = self.config.search
        options: dict[str, BaseDistribution] = {
            "depth": IntDistribution(*search.depth),
            "width": IntDistribution(*search.width, log=True),
        }
        if search.learning_rate:
            options["learning_rate"] = FloatDistribution(*search.learning_rate, log=True)
        for name in ("activation", "test_degree", "quadrature"):
            if choices := getattr(search, name):
                options[name] = CategoricalDistribution(list(dict.fromkeys(choices)))
        return {name: options[name] for name in KEYS if name in options}

    def trial_config(self, params: Mapping[str, Any]) -> Config:
        """Return the config of the trial that has these parameters."""
        chosen = {KEYS[name]: value for name, value in params.items() if value is not None}
        return load_config(self.config, self._fixed | chosen)

    def _discretize(self, config: Config) -> Discretization:
        return discretize(config, self.shared_problem)

    def _largest_batches(self) -> list[Batch]:
        """Return the largest network's batch for each choice of test degree and quadrature."""
        search = self.config.search
        configs = (
            self.trial_config(self._largest | {"test_degree": degree, "quadrature": precision})
            for degree, precision in product(
                search.test_degree or [None], search.quadrature or [None]
            )
        )
        return [Batch(config, self._discretize(config)) for config in configs]

    def _unnamed_settings(self) -> dict[str, int]:
        """Return values that suit every trial, for what `auto` would let follow a searched key."""
        search, batches = self.config.search, self._largest_batches()
        poorest = min(batches, key=lambda batch: batch.discretization.degree)
        settings = {"model.waves": min(map(_wave_limit, batches))}
        if (
            search.test_degree
        ):  # a low degree resolves fewer waves, and a high one needs more points
            waves = Formulation.start(poorest, network=None, warm=None)[1].waves
            settings["model.waves"] = min(settings["model.waves"], len(waves or ()))
            finest = max(batch.discretization.precision for batch in batches)
            settings[KEYS["quadrature"]] = min(finest, HIGHEST_PRECISION)
        elif search.quadrature:
            settings[KEYS["test_degree"]] = poorest.discretization.degree
        return settings


def _wave_limit(batch: Batch) -> int:
    return most_waves(batch.config, batch.discretization)
