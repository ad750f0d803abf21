"""Whether an answer is good enough to pass without comment, and if not, what would mend it."""

import math

from vpinn_lightning.adaptivity.helmholtz import judge_helmholtz, warn_of_resonance
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.errors import PoorAnswerWarning, warn
from vpinn_lightning.estimators.bounds.certification import OUT_OF_TIME
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies import ADAPTIVITY
from vpinn_lightning.reporting.intervals import missed_outputs
from vpinn_lightning.training.callbacks.early_stopping import REMEDIES


def judge(report: Report, reason: str, advice: str) -> tuple[str, str]:
    """Return the stop reason and the advice to publish, given those with which the work ended.

    An answer that may be poor is `unresolved` and not `converged`. If no budget and no tolerance
    ended its training, the advice is the one change that would mend it.
    """
    if verdict := judge_helmholtz(report, reason, advice):
        return verdict
    if reason == "tolerance" and (estimate := report.steering_estimate):
        return "estimate", (
            f"The estimated relative error, {estimate.relative:.1e}, is below training.tolerance. "
            "Nothing is certified, since this problem has no guaranteed bound, so the tolerance "
            "does not count as met."
        )
    if reason == "tolerance" and not report.tolerance_met:
        return "unresolved", _why_unreachable(report)
    if not report.relative_error > ADAPTIVITY.poor_error or reason not in ("converged", "stalled"):
        return reason, advice
    reason = "unresolved" if reason == "converged" else reason
    if report.certificate.reason == OUT_OF_TIME:
        return reason, REMEDIES["max_seconds"]
    has_measure = report.steering_estimate or not report.problem.failed_assumptions
    return reason, advice if report.module.config.has_tolerance and has_measure else _remedy(report)


def _why_unreachable(report: Report) -> str:
    """Return why an output misses its tolerance whatever is spent, and what would mend that."""
    name, interval = next(pair for pair in report.outputs.items() if pair[1].excess > 1)
    if interval.reason is not None:
        return f"More work would not help, since outputs.{name} has no interval."
    geometry = report.problem.geometry
    is_curved = geometry.closeness or any(own.misplaced for own in report.problem.outputs)
    return (
        f"More work would not help, since outputs.{name} has a margin of {interval.floor:.1e} for "
        f"rounding{' and for a curved `where`' if is_curved else ''}. Raise its tolerance above "
        f"{interval.half_width:.1e}{', or lower problem.closeness' if is_curved else ''}."
    )


def _remedy(report: Report) -> str:
    """Return the one change to a run with no tolerance that gets it a better answer."""
    config = report.module.config
    if config.model.trial == "interpolated":
        return "The mesh is too coarse for the interpolated space. Give problem.mesh more cells."
    if report.problem.failed_assumptions and not report.steering_estimate:
        return "The model does not resolve this problem. Run `vpinn adapt`, which refines for it."
    if config.fixes_its_mesh:
        return "The mesh that the config fixes is too coarse. Run `vpinn adapt`, which refines it."
    return "The model does not resolve this problem. Give training.tolerance, such as 1e-3."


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
        elif estimate and (is_poor or "helmholtz" in result):
            state += f" The relative error is estimated at {relative:.1e}. {advice}"

    warn_of_resonance(result)
    if result["stop_reason"] == "diverged":
        warn(f"Training diverged, and the best state before that was kept. {REMEDIES['diverged']}")
    elif misses := missed_outputs(result["outputs"]):
        warn(f"{'; '.join(misses)}. {advice}")
    elif result["stop_reason"] == "estimate":
        warn(advice)
    elif result["tolerance_met"] is False:
        warn(f"training.tolerance was not reached: {state}")
    elif is_poor and result["tolerance_met"] is None and not is_coarse_on_purpose:
        warn(f"The answer may be poor: {state}", PoorAnswerWarning)
