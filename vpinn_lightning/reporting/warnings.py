"""The warnings that a published result calls for."""

import math
from collections.abc import Mapping
from typing import Any

from vpinn_lightning.errors import PoorAnswerWarning, warn
from vpinn_lightning.estimators.systems.outputs import INFINITE_GRADIENT
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies.adaptivity import ADAPTIVITY
from vpinn_lightning.policies.helmholtz import HELMHOLTZ
from vpinn_lightning.reporting.intervals import missed_outputs
from vpinn_lightning.training.stop_reasons import REMEDIES, StopReason


def warn_of_shortfall(solution: Solution, *, is_coarse_on_purpose: bool = False) -> None:
    """Warn if a published solution diverged, missed its tolerance, or may be poor without one."""
    result = solution.result or {}
    bound, estimate, advice = result["bound"], result["estimate"], result["advice"]
    relative = (bound or estimate or {"relative": None})["relative"]
    relative = math.inf if relative is None else relative  # as JSON holds infinity
    is_poor = relative > ADAPTIVITY.poor_error
    state = f"the relative bound is {relative:.2e}. {advice}"
    if bound is None:
        state = f"there is no bound, as {result['no_bound_reason']}."
        if result.get("helmholtz", {}).get("reason"):
            state += f" {advice}"
        elif estimate:
            state += f" The relative error is estimated at {relative:.1e}. {advice}"

    _warn_of_resonance(result)
    for name, output in result["outputs"].items():
        if output["reason"] == INFINITE_GRADIENT:
            warn(f"outputs.{name}: {INFINITE_GRADIENT}. Ask for a mean, or round the corner.")
    for doubt in result.get("measurements", {}).get("warnings", ()):
        warn(doubt)
    if result["stop_reason"] == "diverged":
        remedy = REMEDIES[StopReason.DIVERGED]
        warn(f"Training diverged, and the best state before that was kept. {remedy}")
    elif misses := missed_outputs(result["outputs"]):
        warn(f"{'; '.join(misses)}. {advice}")
    elif result["stop_reason"] == "estimate":
        warn(advice)
    elif result["tolerance_met"] is False:
        warn(f"training.tolerance was not reached: {state}")
    elif is_poor and result["tolerance_met"] is None and not is_coarse_on_purpose:
        warn(f"The answer may be poor: {state}", PoorAnswerWarning)


def _warn_of_resonance(result: Mapping[str, Any]) -> None:
    """Warn if result.json is of a problem so near a resonance that its data decide the answer."""
    found = result.get("helmholtz")
    if not found or found["reason"] or found["detuning"] is None:
        return
    if found["detuning"] < HELMHOLTZ.near_resonance:
        warn(
            f"The problem is near a resonance: a relative change of {found['detuning']:.1e} in the "
            "negative reaction would make it singular. The solution can be that sensitive to the "
            "data and the geometry, whose own errors the estimate does not count."
        )
