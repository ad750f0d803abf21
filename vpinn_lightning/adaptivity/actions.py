"""What follows a level. Nothing here changes anything.

The dual loss measures the part of the error that the test functions see, and the solve's measure
all of it. If most of the error is unseen, the mesh is the limit. If it is seen and training no
longer lowers it, the network is.
"""

from enum import StrEnum

import torch

from vpinn_lightning.adaptivity.history import History
from vpinn_lightning.adaptivity.level import wider
from vpinn_lightning.adaptivity.plans import Plan
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.config.loader import load_config
from vpinn_lightning.fem.auto_discretization import count_parameters
from vpinn_lightning.loss.loss import loss_of
from vpinn_lightning.mesh.refiner import has_stalled
from vpinn_lightning.policies.adaptivity import ADAPTIVITY
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.stop_reasons import StopReason


class Action(StrEnum):
    """What a solve can do next, by its name in adapt.json."""

    TRAIN = "train"
    REFINE = "refine"
    SHORTEN = "shorten"
    GROW = "grow"
    CORRECT = "correct"


Decision = Action | StopReason


def next_action(plan: Plan, history: History, report: Report, level_seconds: float) -> Decision:
    """Return what follows a trained level, which took so long and is not yet in the history."""
    reason = report.fit.reason
    has_epochs = plan.epochs_left(history.own_epochs + len(report.fit.history)) > 0
    if plan.must_correct and reason != StopReason.DIVERGED:
        return Action.CORRECT
    if (
        reason == StopReason.STALLED
        and has_epochs
        and plan.chooses_model
        and plan.regime.was_cheated(report)
    ):
        return Action.SHORTEN
    if not plan.has_levels or reason in (StopReason.DIVERGED, StopReason.REQUESTED):
        return reason
    if report.is_finished:
        return StopReason.TOLERANCE
    if reason == StopReason.TOLERANCE:  # The energy error's is met, but an output's is not.
        reason = StopReason.CONVERGED
    if not (plan.measure.is_attainable or plan.may_refine) or (
        report.reading and report.reading.is_lost
    ):
        return reason
    if len(history.own_levels) + 1 >= plan.config.adapt.max_levels:
        return StopReason.MAX_LEVELS

    decision = _for_network(plan, report, history.seen_before) if plan.may_add_levels else reason
    if not has_epochs:
        decision = StopReason.MAX_EPOCHS
    elif (
        reason == StopReason.MAX_SECONDS
        or plan.clock.seconds + level_seconds > plan.training_seconds
    ):
        decision = StopReason.MAX_SECONDS
    goes_on = isinstance(decision, Action) and _is_another_level_worthwhile(plan, history, report)
    return decision if goes_on else or_correction(plan, decision)


def or_correction(plan: Plan, decision: Decision) -> Decision:
    """Return the correction in place of a decision, if it may act and could ever be judged."""
    return Action.CORRECT if plan.may_correct and plan.measure.is_attainable else decision


def _for_network(plan: Plan, report: Report, seen_before: float) -> Decision:
    """Return what the neural model needs, given the root of the dual loss that it began with."""
    config, seen = report.config, seen_error(report.module)
    if plan.regime.is_blind_in_time(report, seen):
        return Action.SHORTEN
    if not plan.regime.is_error_seen(report, seen):
        return Action.REFINE
    if seen < ADAPTIVITY.stalled_fraction * seen_before and report.fit.reason != StopReason.STALLED:
        return Action.TRAIN
    if not report.module.model.has_perceptron:  # Only its author can widen a network.
        return StopReason.STALLED
    grown = load_config(config, {"model.width": wider(config.model.width)})
    fits = count_parameters(grown, report.problem.mesh.dim) <= config.adapt.max_parameters
    return Action.GROW if fits else StopReason.MAX_PARAMETERS


def _is_another_level_worthwhile(plan: Plan, history: History, report: Report) -> bool:
    """Return whether training again promises more than the correction would."""
    entries = [*history.own_levels, plan.measure.entry(report.assessment)]
    return (
        plan.regime.is_cheap(report.module)
        and not plan.is_left_to_correction
        and len(entries) + 1 < plan.config.adapt.max_levels
        and not has_stalled(list(map(plan.measure.progress, entries)), ADAPTIVITY.network_patience)
        and not report.shortfall.excess > plan.regime.reachable_excess
    )


@torch.no_grad()
def seen_error(module: VPINN) -> float:
    """Return the root of the dual loss, whichever loss the module is trained on."""
    is_dual = module.config.training.loss == "dual"
    residual = (
        module.residual
        if is_dual
        else loss_of(module.trial, module.model, "dual", module.loss_terms())
    )
    return float(residual().norm())
