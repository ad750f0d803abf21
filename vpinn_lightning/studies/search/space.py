"""What is searched over, and the one discretisation that every trial is scored on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from vpinn_lightning.config import Config, load_config
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.eta import Estimator
from vpinn_lightning.fem.discretization import Discretization, discretize
from vpinn_lightning.problem.building import build_problem
from vpinn_lightning.training.memory import check_memory

KEYS = {
    "depth": "model.depth",
    "activation": "model.activation",
    "learning_rate": "training.learning_rate",
    "test_degree": "discretization.test_degree",
    "quadrature": "discretization.quadrature",
    "width": "model.width",
}
"""Each parameter's config key, in the order of sampling."""
STARTUP_TRIALS = 6


class Space:
    """All trials share one mesh. Left to `auto`, it and the tests are those of the largest network.

    Where the config fixes or searches the tests, trials train on those. They are still scored on
    the `auto` tests, since a coarse test space cannot see what it has let a network get wrong.
    """

    def __init__(self, config: Config) -> None:
        self.config, search = config, config.search
        if search.learning_rate and "adam" not in config.training.optimizer:
            raise InputError("search.learning_rate has no effect: set training.optimizer to adam.")
        if config.model.trial == "interpolated" and (search.test_degree or search.quadrature):
            raise InputError(
                "search: the interpolated space has no one mesh for several tests. Fix them."
            )
        self.problem = build_problem(config.problem)
        if search.objective == "bound" and self.problem.defects:
            raise InputError(
                f"search.objective: there is no bound, as {self.problem.defects[0]}. Use eta."
            )
        largest = {"model.width": search.width[1], "model.depth": search.depth[1]}
        self._fixed: dict[str, Any] = {}
        training = self.discretize(load_config(config, largest))
        if config.model.trial != "interpolated":
            self._fixed["discretization.refine"] = training.refinements
            if not (search.test_degree or search.quadrature):
                self._fixed["discretization.test_degree"] = training.degree
        for degree, precision in product(search.test_degree or [None], search.quadrature or [None]):
            chosen = {KEYS["test_degree"]: degree, KEYS["quadrature"]: precision}
            worst = load_config(
                config, largest | self._fixed | {key: it for key, it in chosen.items() if it}
            )
            check_memory(worst, self.discretize(worst))
        auto = {
            "discretization": {"refine": 0},
            "model.trial": "blended",
            "model.lift": None,
            "model.distance": None,
        }
        self.scoring = discretize(load_config(config, largest | auto), training.problem)

    def discretize(self, config: Config) -> Discretization:
        return discretize(config, None if config.model.trial == "interpolated" else self.problem)

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.scoring)

    @cached_property
    def distributions(self) -> dict[str, BaseDistribution]:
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
        return load_config(
            self.config, self._fixed | {KEYS[name]: value for name, value in params.items()}
        )


def suggest(trial: optuna.Trial, name: str, distribution: BaseDistribution) -> Any:
    if isinstance(distribution, IntDistribution):
        return trial.suggest_int(name, distribution.low, distribution.high, log=distribution.log)
    if isinstance(distribution, FloatDistribution):
        return trial.suggest_float(name, distribution.low, distribution.high, log=distribution.log)
    assert isinstance(distribution, CategoricalDistribution)
    return trial.suggest_categorical(name, distribution.choices)


@dataclass
class FreshSampler(optuna.samplers.BaseSampler):
    """TPE, seeded anew for each trial, so that neither a resume nor a second worker repeats one.

    Training is deterministic, so a width that was tried with the same other values is passed over
    for the nearest one that was not.
    """

    seed: int

    def infer_relative_search_space(self, study: Any, trial: Any) -> dict[str, BaseDistribution]:
        return {}

    def sample_relative(self, study: Any, trial: Any, search_space: Any) -> dict[str, Any]:
        return {}

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> Any:
        seed = (
            self.seed * 1_000_003 + trial.number * len(KEYS) + list(KEYS).index(param_name)
        ) % 2**32
        sampler = optuna.samplers.TPESampler(
            seed=seed, n_startup_trials=STARTUP_TRIALS, multivariate=False
        )
        value = sampler.sample_independent(study, trial, param_name, param_distribution)
        if param_name != "width":
            return value
        tried = [other.params for other in study.get_trials(deepcopy=False)]
        widths = range(param_distribution.low, param_distribution.high + 1)
        fresh = [width for width in widths if trial.params | {"width": width} not in tried]
        return min(fresh, key=lambda width: abs(width - value), default=value)
