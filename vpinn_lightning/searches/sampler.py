"""How a search draws its trials."""

from dataclasses import dataclass
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from vpinn_lightning.policies import ADAPTIVITY
from vpinn_lightning.searches.space import KEYS

SEED_STRIDE = 1_000_003
"""The samplers' seeds for two values of `training.seed` lie this far apart, and so never meet."""


def suggest(trial: optuna.Trial, name: str, distribution: BaseDistribution) -> Any:
    """Return a trial's value for one parameter, drawn from its distribution."""
    if isinstance(distribution, IntDistribution):
        return trial.suggest_int(name, distribution.low, distribution.high, log=distribution.log)
    if isinstance(distribution, FloatDistribution):
        return trial.suggest_float(name, distribution.low, distribution.high, log=distribution.log)
    assert isinstance(distribution, CategoricalDistribution)
    return trial.suggest_categorical(name, distribution.choices)


@dataclass
class FreshSampler(optuna.samplers.BaseSampler):
    """The tree-structured Parzen estimator (Bergstra and others, 2011), which repeats no trial.

    It is seeded anew for each trial, so that neither a resume nor a second worker draws the same
    values again. Training is deterministic, so a width that was tried with the same other values is
    passed over for the nearest one that was not.
    """

    seed: int

    def infer_relative_search_space(self, study: Any, trial: Any) -> dict[str, BaseDistribution]:
        """Return no joint space, since every parameter is drawn by itself."""
        return {}

    def sample_relative(self, study: Any, trial: Any, search_space: Any) -> dict[str, Any]:
        """Return no joint sample, for the same reason."""
        return {}

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> Any:
        """Draw one parameter. The width comes last, when the others are known."""
        draw = trial.number * len(KEYS) + list(KEYS).index(param_name)
        sampler = optuna.samplers.TPESampler(
            seed=(self.seed * SEED_STRIDE + draw) % 2**32,
            n_startup_trials=ADAPTIVITY.random_trials,
            multivariate=False,
        )
        value = sampler.sample_independent(study, trial, param_name, param_distribution)
        if param_name != "width":
            return value
        tried = [other.params for other in study.get_trials(deepcopy=False)]
        widths = range(param_distribution.low, param_distribution.high + 1)
        fresh = [width for width in widths if trial.params | {"width": width} not in tried]
        return min(fresh, key=lambda width: abs(width - value), default=value)
