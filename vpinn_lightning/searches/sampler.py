"""How a search draws its trials."""

import zlib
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
from vpinn_lightning.searches.parameters import KEYS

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
    is_joint: bool = True
    """Whether it has Optuna's present defaults. Before format 4 it drew each parameter by
    itself."""

    def infer_relative_search_space(self, study: Any, trial: Any) -> dict[str, BaseDistribution]:
        """Return the parameters that are drawn together."""
        return self._estimator(trial, "").infer_relative_search_space(study, trial)

    def sample_relative(self, study: Any, trial: Any, search_space: Any) -> dict[str, Any]:
        """Draw those parameters."""
        params = self._estimator(trial, "").sample_relative(study, trial, search_space)
        if "width" in params:
            params["width"] = _fresh_width(study, params, search_space["width"])
        return params

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> Any:
        """Draw one parameter. The width comes last, when the others are known."""
        estimator = self._estimator(trial, param_name)
        value = estimator.sample_independent(study, trial, param_name, param_distribution)
        if param_name != "width":
            return value
        return _fresh_width(study, trial.params | {"width": value}, param_distribution)

    def _estimator(self, trial: Any, name: str) -> optuna.samplers.TPESampler:
        place = list(KEYS).index(name) if name in KEYS else zlib.crc32(name.encode())
        seed = (self.seed * SEED_STRIDE + trial.number * len(KEYS) + place) % 2**32
        options: dict[str, Any] = {} if self.is_joint else {"multivariate": False}
        return optuna.samplers.TPESampler(
            seed=seed, n_startup_trials=ADAPTIVITY.random_trials, **options
        )


def _fresh_width(study: Any, params: dict[str, Any], widths: BaseDistribution) -> Any:
    """Return the nearest width that no trial has had with the same other parameters."""
    if not isinstance(widths, IntDistribution):  # A user's builder may draw a width in any way.
        return params["width"]
    tried = {
        other.params.get("width")
        for other in study.get_trials(deepcopy=False)
        if all(other.params.get(name) == params[name] for name in params.keys() - {"width"})
    }
    fresh = [
        width for width in range(widths.low, widths.high + 1, widths.step) if width not in tried
    ]
    return min(fresh, key=lambda width: abs(width - params["width"]), default=params["width"])


class FirstChoices(optuna.trial.FixedTrial):
    """A trial that gives every parameter the first or the least value that it may have."""

    def _suggest(self, name: str, distribution: Any) -> Any:
        is_choice = isinstance(distribution, CategoricalDistribution)
        self._params[name] = distribution.choices[0] if is_choice else distribution.low
        return super()._suggest(name, distribution)
