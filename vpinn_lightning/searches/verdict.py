"""Which trial of a study has won, and what the study has shown, in words."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from vpinn_lightning.config.schema import SearchConfig
from vpinn_lightning.policies.adaptivity import ADAPTIVITY
from vpinn_lightning.searches.parameters import describe_params
from vpinn_lightning.searches.space import Space

Trial = Mapping[str, Any]


def winner(space: Space, complete: Sequence[Trial]) -> Trial | None:
    """Return the best of the complete trials.

    Eta guides the search, and the certificates decide it. So the winner is never worse than the
    default network. A study from before format 4 goes by its objective alone.
    """
    search = space.config.search
    if met := meeting_target(search, complete):
        return min(met, key=lambda trial: (trial[cost_key(search)], trial["bound_relative"]))
    if space.version < 4:
        return min(complete, key=lambda trial: trial["value"], default=None)
    return min(complete, key=lambda trial: (_bound(trial), trial["value"]), default=None)


def meeting_target(search: SearchConfig, trials: Sequence[Trial]) -> list[Trial]:
    """Return the trials that certify a search's target, if it has one."""
    return [trial for trial in trials if search.target and _bound(trial) <= search.target]


def cost_key(search: SearchConfig) -> str:
    """Return the entry of a trial that is its cost."""
    return "train_seconds" if search.cost == "seconds" else "parameters"


def sentences(space: Space, study: Mapping[str, Any]) -> list[str]:
    """Return the verdict on a study, from the rest of its search.json."""
    if (best := study["best"]) is None:
        return []
    complete = [trial for trial in study["trials"] if trial["state"] == "COMPLETE"]
    default = next((trial for trial in complete if trial["number"] == study["default"]), None)
    found = [_of_best(space.config.search, best, complete), _of_default(best, default, space)]
    found.append(_of_parameters(complete, study["importances"]))
    if best["solved_by"] == "linear solve":
        found.append(
            "One linear solve did the work, and training added little. To compare the networks "
            "alone, search again with model.waves: 0."
        )
    return [sentence for sentence in found if sentence]


def _of_best(search: SearchConfig, best: Trial, complete: Sequence[Trial]) -> str:
    name = f"Trial {best['number']} ({describe_params(best['params'])})"
    if best["bound_relative"] is None:
        return f"{name} has the least {search.objective}. No certificate confirms that."
    bound = f"a relative bound of {best['bound_relative']:.2e}"
    if search.target is None:
        return f"{name} is the best, with {bound}."
    if met := meeting_target(search, complete):
        cost = (
            f"{best['train_seconds']:.1f} s"
            if search.cost == "seconds"
            else f"{best['parameters']:,} weights"
        )
        rivals = f"the {len(met)} that certify {search.target:g}"
        return f"{name} is the cheapest of {rivals}, with {cost} and {bound}."
    return (
        f"No trial certifies {search.target:g}. {name} is the nearest, with {bound}. Widen the "
        "ranges, or raise training.max_epochs."
    )


def _of_default(best: Trial, default: Trial | None, space: Space) -> str:
    if default is None or not 0 < _bound(best) < math.inf or _bound(default) == math.inf:
        return ""
    if best["number"] == default["number"]:
        return "That is the config's own network, which nothing beat."
    if space.config.search.target is not None:
        key = cost_key(space.config.search)
        return f"Its cost is {best[key] / default[key]:.2g} times that of the config's own network."
    return (
        f"That is {_bound(default) / _bound(best):.2f} times better than the config's own network."
    )


def _of_parameters(complete: Sequence[Trial], importances: Mapping[str, float]) -> str:
    scores = [trial["bound_relative"] for trial in complete]
    scores = scores if all(scores) else [trial["value"] for trial in complete]
    if not importances or not min(scores):
        return ""
    spread = max(scores) / min(scores)
    if spread < ADAPTIVITY.telling_spread:
        return f"The parameters hardly matter: the trials are within a factor of {spread:.2f}."
    shares = sorted(importances.items(), key=lambda pair: -pair[1])
    above_mean = [f"{name} ({share:.0%})" for name, share in shares if share * len(shares) >= 1]
    mattered = ", ".join(above_mean)
    return f"The trials differ by a factor of {spread:.3g}. What mattered most is {mattered}."


def _bound(trial: Trial) -> float:
    return math.inf if trial["bound_relative"] is None else trial["bound_relative"]
