"""The parameters of a search: their distributions, and the config's keys that they set."""

from collections.abc import Iterable, Mapping
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from vpinn_lightning.config.fields import normal_key
from vpinn_lightning.config.loader import load_config
from vpinn_lightning.config.schema import Config, SearchConfig, SearchRange
from vpinn_lightning.errors import InputError, printable
from vpinn_lightning.runs.shared_model import describe_settings

KEYS = {
    "depth": "model.depth",
    "activation": "model.activation",
    "learning_rate": "training.learning_rate",
    "test_degree": "discretization.test_degree",
    "quadrature": "discretization.quadrature",
    "width": "model.width",
}
"""The config key of each parameter that has a short name, in the order in which they are drawn."""

OF_PERCEPTRON = ("model.width", "model.depth", "model.activation")
"""These keys mean nothing to a network of the user's."""
OF_PROCESS = ("training.threads", "training.devices", "training.nodes")
"""These keys are set once for a process."""


def distributions(config: Config, *, has_own_network: bool) -> dict[str, BaseDistribution]:
    """Return the range or the choices of each parameter. Those of `search.space` come first."""
    search = config.search
    named: dict[str, BaseDistribution] = {}
    if not has_own_network:
        named = {
            "depth": IntDistribution(*search.depth),
            "width": IntDistribution(*search.width, log=True),
        }
    if search.learning_rate:
        named["learning_rate"] = FloatDistribution(*search.learning_rate, log=True)
    for name in ("activation", "test_degree", "quadrature"):
        if choices := getattr(search, name):
            named[name] = CategoricalDistribution(list(dict.fromkeys(choices)))
    space = {
        normal_key(key): _checked(config, key, values)
        for key, values in (search.space or {}).items()
    }
    if "model.correction" in space:
        raise InputError("search.space: a trial is never corrected. Leave model.correction out.")
    defaults = SearchConfig()
    for name in named:
        if KEYS[name] in space and getattr(search, name) != getattr(defaults, name):
            raise InputError(f"search.{name} is in search.space too. Give it in one place.")
    found = space | {
        name: named[name] for name in KEYS if name in named and KEYS[name] not in space
    }
    if has_own_network and (
        idle := [name for name in found if KEYS.get(name, name) in OF_PERCEPTRON]
    ):
        raise InputError(
            f"search: {idle[0]} has no effect on a network of your own. Call trial.suggest_int or "
            "its like in the function that builds it."
        )
    return found


def refuse_idle_key(option: str, key: str, optimizers: Iterable[Any]) -> None:
    """Refuse a key that the runs of one study could not differ by, with any of these optimisers."""
    name = normal_key(key)
    if name == "training.learning_rate" and "adam" not in str(list(optimizers)):
        raise InputError(f"{option}: {name} has no effect. Set training.optimizer to adam.")
    if name in OF_PROCESS:
        raise InputError(f"{option}: {name} holds for the whole study. Run one for each value.")


def _checked(config: Config, key: str, values: tuple[Any, ...] | SearchRange) -> BaseDistribution:
    """Return an entry of `search.space` as a distribution, or refuse what no config could have."""
    if normal_key(key).partition(".")[0] in ("problem", "search", "tracking") or "." not in key:
        raise InputError(
            f"search.space: {printable(key)[:80]} cannot be searched. Name a key of `model`, "
            "`discretization` or `training`, such as training.optimizer."
        )
    for value in values.range if isinstance(values, SearchRange) else values:
        load_config(config, {key: value})
    if not isinstance(values, SearchRange):
        return CategoricalDistribution(list(dict.fromkeys(values)))
    kind: Any = (
        IntDistribution if all(isinstance(end, int) for end in values.range) else FloatDistribution
    )
    return kind(*values.range, log=values.scale == "log")


def default_params(
    config: Config, options: Mapping[str, BaseDistribution]
) -> dict[str, Any] | None:
    """Return the config's own value of each parameter, or None unless the ranges hold them all."""
    params = {}
    for name, option in options.items():
        value: Any = config.plain()
        for part in KEYS.get(name, name).split("."):
            value = value.get(part) if isinstance(value, dict) else None
        if isinstance(option, CategoricalDistribution):
            if value not in option.choices:
                return None
        elif value is None or not option.low <= value <= option.high:  # type: ignore[attr-defined]
            return None
        params[name] = value
    return params


def describe_params(params: Mapping[str, Any]) -> str:
    """Return a trial's parameters as its name has them, such as `3x18 tanh optimizer=lbfgs`."""
    rest = dict(params)
    words = (
        [f"{rest.pop('depth')}x{rest.pop('width')}"] if {"depth", "width"} <= rest.keys() else []
    )
    words += [str(rest.pop("activation"))] if "activation" in rest else []
    return " ".join([*words, describe_settings(rest)]).strip()
