"""Whether an answer is good enough to pass without comment, and if not, what would mend it."""

from vpinn_lightning.adaptivity.regimes import Ending, regime_of
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.estimators.bounds.certification import OUT_OF_TIME
from vpinn_lightning.policies import ADAPTIVITY
from vpinn_lightning.training.stop_reasons import REMEDIES, StopReason


def judge(report: Report, reason: StopReason, advice: str) -> Ending:
    """Return the stop reason and the advice to publish, given those with which the work ended.

    An answer that may be poor is `unresolved` and not `converged`. If no budget and no tolerance
    ended its training, the advice is the one change that would mend it.
    """
    if verdict := regime_of(report.problem).verdict(report, reason, advice):
        return verdict
    assessment = report.assessment
    if reason == StopReason.TOLERANCE and not report.measure.is_guaranteed:
        met = "Each output's estimated error is below its tolerance"
        if report.measure.tolerance is not None:
            error = assessment.relative_error
            met = f"The estimated relative error, {error:.1e}, is below training.tolerance"
        return StopReason.ESTIMATE, (
            f"{met}. Nothing is certified, since this problem has no guaranteed bound, so the "
            "tolerance does not count as met."
        )
    if reason == StopReason.TOLERANCE and not report.tolerance_met:
        return StopReason.UNRESOLVED, _why_unreachable(report)
    if not (assessment.relative_error > ADAPTIVITY.poor_error and reason.is_natural):
        return reason, advice
    reason = StopReason.UNRESOLVED if reason == StopReason.CONVERGED else reason
    if assessment.certificate.reason == OUT_OF_TIME:
        return reason, REMEDIES[StopReason.MAX_SECONDS]
    return reason, advice if report.config.has_tolerance and _is_measured(report) else _remedy(
        report
    )


def _is_measured(report: Report) -> bool:
    """Return whether a tolerance could steer the solve of this problem."""
    return report.reading is not None or not report.problem.failed_assumptions


def _why_unreachable(report: Report) -> str:
    """Return why an output misses its tolerance whatever is spent, and what would mend that."""
    name, interval = next(pair for pair in report.assessment.outputs.items() if pair[1].excess > 1)
    if interval.reason is not None:
        return f"More work would not help, since outputs.{name} has no interval."
    geometry = report.problem.geometry
    is_curved = geometry.closeness or any(output.misplaced for output in report.problem.outputs)
    return (
        f"More work would not help, since outputs.{name} has a margin of {interval.floor:.1e} for "
        f"rounding{' and for a curved `where`' if is_curved else ''}. Raise its tolerance above "
        f"{interval.half_width:.1e}{', or lower problem.closeness' if is_curved else ''}."
    )


def _remedy(report: Report) -> str:
    """Return the one change to a run with no tolerance that gets it a better answer."""
    config = report.config
    if config.model.trial == "interpolated":
        return "The mesh is too coarse for the interpolated space. Give problem.mesh more cells."
    if not _is_measured(report):
        return "The model does not resolve this problem. Run `vpinn adapt`, which refines for it."
    if config.fixes_its_mesh:
        return "The mesh that the config fixes is too coarse. Run `vpinn adapt`, which refines it."
    return "The model does not resolve this problem. Give training.tolerance, such as 1e-3."
