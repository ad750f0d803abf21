"""What follows a level that has missed the tolerance.

The dual loss measures the part of the error that the test functions see, and the certificate all of
it. If most of the error is unseen, the mesh is the limit. If it is seen and training no longer
lowers it, the network is.
"""

import torch

from vpinn_lightning.adaptivity.level import wider
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.arrays import Array
from vpinn_lightning.config import load_config
from vpinn_lightning.fem.auto_discretization import count_parameters
from vpinn_lightning.loss.loss import loss_of
from vpinn_lightning.policies import ADAPTIVITY, NONLINEAR
from vpinn_lightning.problem.laws.wavenumbers import is_steered_by_estimate
from vpinn_lightning.training.module import VPINN

NETWORK_ACTIONS = ("train", "refine", "grow")


def network_action(report: Report, seen_before: float) -> str:
    """Return one of NETWORK_ACTIONS, or `max_parameters` if the network would have to be too large.

    `seen_before` is the root of the dual loss with which the level began.
    """
    config, certificate, estimate = report.module.config, report.certificate, report.estimate
    seen = seen_error(report.module)
    is_seen = seen > ADAPTIVITY.seen_fraction * certificate.upper
    if report.steering_estimate is not None:
        is_seen = seen > ADAPTIVITY.seen_fraction * report.steering_estimate.error
    elif certificate.reason is not None:  # eta_loss then has to stand for the error that is seen
        is_seen = estimate.loss > ADAPTIVITY.seen_fraction * estimate.res + estimate.rhs
    if not is_seen:
        return "refine"
    if seen < ADAPTIVITY.stalled_fraction * seen_before and report.fit.reason != "stalled":
        return "train"
    grown = load_config(config, {"model.width": wider(config.model.width)})
    fits = count_parameters(grown, report.problem.mesh.dim) <= config.adapt.max_parameters
    return "grow" if fits else "max_parameters"


def is_far_with_nonlinear_law(report: Report) -> bool:
    """Return whether a nonlinear problem would need several more levels to reach its tolerance."""
    return bool(report.problem.nonlinear) and report.shortfall.excess > NONLINEAR.reachable_excess


def indicators(report: Report) -> Array:
    """Return the indicators of what misses its tolerance, or eta's where no bound is claimed."""
    if report.steering_estimate is not None:
        return report.steering_estimate.cells
    return report.estimate.cells if report.certificate.reason else report.shortfall.indicators


def merit(report: Report) -> tuple[float, float, float]:
    """Return the key by which the least report is the best. An output's tolerance comes first."""
    if is_steered_by_estimate(report.problem):
        return 1, report.relative_error, report.estimate.total
    return (
        max(report.shortfall.excess, 1) if report.has_output_tolerance else 1,
        report.certificate.upper,
        0 if report.certificate.reason is None else report.estimate.total,
    )


@torch.no_grad()
def seen_error(module: VPINN) -> float:
    """Return the root of the dual loss, whichever loss the module is trained on."""
    is_dual = module.config.training.loss == "dual"
    residual = module.residual if is_dual else loss_of(module.trial, module.model, "dual")
    return float(residual().norm())
