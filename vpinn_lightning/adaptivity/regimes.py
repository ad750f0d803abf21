"""What a kind of problem changes in a solve. The rest of a solve never asks which kind it has."""

import math
from typing import cast

from vpinn_lightning.adaptivity.level import is_cheap
from vpinn_lightning.adaptivity.model_selection import ModelSelection
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.adaptivity.system_selection import SystemSelection
from vpinn_lightning.adaptivity.wave_selection import WaveSelection
from vpinn_lightning.adaptivity.window_selection import WindowSelection
from vpinn_lightning.estimators.heuristic.helmholtz import AT_RESONANCE
from vpinn_lightning.estimators.systems.assessment import SystemAssessment
from vpinn_lightning.estimators.time.assessment import EvolutionAssessment
from vpinn_lightning.policies.adaptivity import ADAPTIVITY
from vpinn_lightning.policies.design import DESIGN
from vpinn_lightning.policies.helmholtz import HELMHOLTZ
from vpinn_lightning.policies.nonlinear import NONLINEAR
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.policies.time import WINDOWS
from vpinn_lightning.problem.laws.wavenumbers import is_helmholtz
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.system import System
from vpinn_lightning.problem.time.evolution import Evolution
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.stop_reasons import StopReason

Ending = tuple[StopReason, str]
"""Why a solve has ended, and the advice that goes with that."""


class Regime:
    """The way in which a linear elliptic problem is solved. Other kinds change parts of it."""

    selection: type[ModelSelection] = ModelSelection
    """What chooses its mesh and its model."""
    aim, least_aim = DESIGN.aim, DESIGN.least_aim
    """The estimated error at which that choice ends with no tolerance, and the least with one."""
    reachable_excess = math.inf
    """A level that misses its tolerance by more than this factor hands over to the correction."""

    has_correction = True
    """Whether finite elements can finish what the network leaves."""

    level_epochs = ADAPTIVITY.level_epochs
    """The most epochs of a level after the first."""
    projected_epochs = ADAPTIVITY.projected_epochs
    """How many further epochs a tolerance is worth."""

    def is_cheap(self, module: VPINN) -> bool:
        """Return whether another level would cost less than what would take its place."""
        return is_cheap(module)

    def is_error_seen(self, report: Report, seen: float) -> bool:
        """Return whether the test functions see most of the error, given the dual loss's root."""
        if report.reading is not None:
            return seen > ADAPTIVITY.seen_fraction * report.reading.error
        eta = report.assessment.eta  # eta_loss then has to stand for the error that is seen
        return eta.loss > ADAPTIVITY.seen_fraction * eta.res + eta.rhs

    def is_blind_in_time(self, report: Report, seen: float) -> bool:
        """Return whether most of the residual lies between the instants of the loss."""
        return False

    def was_cheated(self, report: Report) -> bool:
        """Return whether more instants are needed, whether or not a tolerance asks for them."""
        return False

    def training_share(self, problem: Problem) -> float:
        """Return the fraction of the time that training may take, if no correction follows."""
        return 1.0

    def has_dear_epochs(self, module: VPINN) -> bool:
        """Return whether a training should end at its aim, or at an epoch that gains little."""
        return False

    def verdict(self, report: Report, reason: StopReason, advice: str) -> Ending | None:
        """Return what to publish in place of the usual verdict, if anything."""
        return None


class NonlinearRegime(Regime):
    """Each epoch is a step of Newton's method, which costs more than correcting does."""

    reachable_excess = NONLINEAR.reachable_excess
    projected_epochs = NONLINEAR.projected_epochs


class HelmholtzRegime(Regime):
    """The waves do the work, and the answer has an estimate that may know nothing."""

    selection = WaveSelection
    aim, least_aim = HELMHOLTZ.aim, HELMHOLTZ.least_aim

    def has_dear_epochs(self, module: VPINN) -> bool:
        return not is_cheap(module) and module.config.training.optimizer == "gauss-newton"

    def verdict(self, report: Report, reason: StopReason, advice: str) -> Ending | None:
        estimate, config = report.assessment.unproved_estimate, report.config
        if estimate is None or reason in (StopReason.DIVERGED, StopReason.PRUNED):
            return None
        if estimate.unresolved:
            remedy = "Use a smaller domain, or a lower wavenumber."
            if estimate.unresolved == AT_RESONANCE:
                remedy = "It may have no unique solution. Check problem.reaction."
            return (
                StopReason.UNRESOLVED,
                f"The error is unknown, as {estimate.unresolved}. {remedy}",
            )
        if reason == StopReason.TOLERANCE:
            return None
        if estimate.relative <= ADAPTIVITY.poor_error:
            return reason, advice
        if reason.is_natural and config.fixes_its_mesh:
            advice = (
                "The discretisation that the config fixes does not resolve the waves. Leave it to "
                "`auto`, with the blended space."
            )
        elif reason.is_natural and config.training.tolerance is None:
            advice = (
                "The model does not resolve the waves. Give training.tolerance, such as 1e-3, and "
                "finite elements will finish the job if they can."
            )
        is_unresolved = reason.is_natural or reason == StopReason.MAX_CELLS
        return StopReason.UNRESOLVED if is_unresolved else reason, advice


class SystemRegime(Regime):
    """The network alone solves a system, so it is trained for as long as that gains."""

    selection = SystemSelection
    has_correction, level_epochs = False, SYSTEMS.level_epochs
    projected_epochs = SYSTEMS.projected_epochs

    def is_cheap(self, module: VPINN) -> bool:
        return True

    def is_error_seen(self, report: Report, seen: float) -> bool:
        """A small residual may hide a large error here, so errors are compared with errors."""
        assert isinstance(report.assessment, SystemAssessment)
        return report.assessment.seen_share() > ADAPTIVITY.seen_fraction


class EvolutionRegime(SystemRegime):
    """A network solves each window of time, as it does a system."""

    selection = WindowSelection

    def is_blind_in_time(self, report: Report, seen: float) -> bool:
        assert isinstance(report.assessment, EvolutionAssessment)
        eta = report.assessment.own_eta
        return eta.norm("time") > max(seen, ADAPTIVITY.seen_fraction * eta.res)

    def was_cheated(self, report: Report) -> bool:
        """It was if training ended by fitting the instants alone, with its residual still large."""
        assessment = cast(EvolutionAssessment, report.assessment)
        tests, eta, last = assessment.tests, assessment.own_eta, report.fit.history[-1:]
        is_blind = any(each["loss"] < each.get("eta/time", 0) ** 2 for each in last)
        size = WINDOWS.blind_error * tests.norms.unit * tests.duration**0.5
        return (
            is_blind
            and eta.norm("loss", "time") > max(size, eta.norm("initial"))
            and 2 * len(tests.times) <= WINDOWS.most_instants
        )

    def training_share(self, problem: Problem) -> float:
        """The certificate's own rounds have to narrow the intervals."""
        is_certified = not problem.failed_assumptions
        return (
            ADAPTIVITY.network_share
            if is_certified and any(each.tolerance for each in problem.outputs)
            else 1.0
        )


def regime_of(problem: Problem) -> Regime:
    """Return the regime of a problem."""
    if isinstance(problem, System):
        return EvolutionRegime() if isinstance(problem, Evolution) else SystemRegime()
    if not problem.is_linear:
        return NonlinearRegime()
    return HelmholtzRegime() if is_helmholtz(problem) else Regime()
