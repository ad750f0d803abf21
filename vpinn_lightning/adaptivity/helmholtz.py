"""What the user is told of a Helmholtz problem, whose answer has an estimate and no bound."""

from collections.abc import Mapping
from typing import Any

from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.errors import warn
from vpinn_lightning.estimators.heuristic.helmholtz import AT_RESONANCE
from vpinn_lightning.policies import ADAPTIVITY, HELMHOLTZ

OWN_ENDINGS = ("converged", "stalled")
"""Training ends for these reasons by itself, and not because a budget or the user ended it."""


def judge_helmholtz(report: Report, reason: str, advice: str) -> tuple[str, str] | None:
    """Return the stop reason and the advice to publish, or None for any other kind of problem."""
    estimate, config = report.helmholtz_estimate, report.module.config
    if estimate is None or reason in ("diverged", "pruned"):
        return None
    if estimate.unresolved:
        remedy = "Use a smaller domain, or a lower wavenumber."
        if estimate.unresolved == AT_RESONANCE:
            remedy = "It may have no unique solution. Check problem.reaction."
        return "unresolved", f"The error is unknown, as {estimate.unresolved}. {remedy}"
    if reason == "tolerance":
        return None
    if estimate.relative <= ADAPTIVITY.poor_error:
        return reason, advice
    if reason in OWN_ENDINGS and config.fixes_its_mesh:
        advice = (
            "The discretisation that the config fixes does not resolve the waves. Leave it to "
            "`auto`, with the blended space."
        )
    elif reason in OWN_ENDINGS and config.training.tolerance is None:
        advice = (
            "The model does not resolve the waves. Give training.tolerance, such as 1e-3, and "
            "finite elements will finish the job if they can."
        )
    return "unresolved" if reason in (*OWN_ENDINGS, "max_cells") else reason, advice


def warn_of_resonance(result: Mapping[str, Any]) -> None:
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
