"""What a solve may do, and what it may spend. Each command that trains has a plan of its own."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

from vpinn_lightning.adaptivity.level import Level, is_cheap
from vpinn_lightning.adaptivity.model_selection import ModelSelection, Watch, leaves_model_open
from vpinn_lightning.adaptivity.regimes import Regime, regime_of
from vpinn_lightning.adaptivity.stopping_rules import DearEpochs, HandOver
from vpinn_lightning.clock import Clock
from vpinn_lightning.config.schema import Config, TrainingConfig
from vpinn_lightning.estimators.measures import EstimateMeasure, Measure, measure_of
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.policies.adaptivity import ADAPTIVITY
from vpinn_lightning.policies.design import DESIGN
from vpinn_lightning.policies.time import WINDOWS
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.training.callbacks.interfaces import StoppingRule
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.stop_reasons import REMEDIES, StopReason


@dataclass
class Plan:
    """The plan of `solve`, which goes on to a tolerance if the config has one."""

    config: Config
    problem: Problem
    clock: Clock
    window_measure: Measure | None = field(default=None, kw_only=True)
    window_ends: float = field(default=math.inf, kw_only=True)
    """What steers a window of time that others follow, and by when it has to be trained."""

    bounds_fluxes: ClassVar[bool] = True
    """Whether the flux through each part of the boundary gets an interval, if that is cheap."""

    @cached_property
    def measure(self) -> Measure:
        """The measure of the error that steers the solve."""
        return self.window_measure or measure_of(self.problem, self.config.training.tolerance)

    @cached_property
    def regime(self) -> Regime:
        """What the kind of problem changes in it."""
        return regime_of(self.problem)

    @property
    def has_levels(self) -> bool:
        """Whether it pursues a tolerance, and records its levels. If not, it trains once."""
        return self.config.has_tolerance

    @property
    def chooses_model(self) -> bool:
        """Whether it may train another level than the config's own."""
        return leaves_model_open(self.config)

    @property
    def aim(self) -> float:
        """The estimated relative error at which the choice of a model ends."""
        if (tolerance := self.measure.tolerance) is None:
            return self.regime.aim
        return max(DESIGN.aim_per_tolerance * tolerance, self.regime.least_aim)

    @property
    def may_refine(self) -> bool:
        """Whether the mesh may change after training. One that the config fixes is kept."""
        return self.has_levels and self.measure.is_attainable and not self.config.fixes_its_mesh

    @property
    def may_add_levels(self) -> bool:
        """Whether the network may be trained again, which only Gauss-Newton is quick enough for."""
        return self.may_refine and self.config.training.optimizer == "gauss-newton"

    @property
    def must_correct(self) -> bool:
        """Whether the config asks for finite elements, whatever the network has reached."""
        return self.config.model.correction is True

    @property
    def may_correct(self) -> bool:
        """Whether finite elements may finish the job. `auto` never acts without a tolerance."""
        is_needed = self.has_levels and self.measure.is_attainable and self.regime.has_correction
        return self.must_correct or (self.config.model.correction is None and is_needed)

    @property
    def is_backed(self) -> bool:
        """Whether an adaptive correction stands behind the network."""
        return self.may_correct and self.may_refine

    @property
    def is_left_to_correction(self) -> bool:
        """Whether training would only delay the correction that has to do the work.

        It would if a table makes the solution kink inside a head, or a tensor gives it thin layers.
        """
        is_beyond_networks = self.problem.names.has_jumps or self.problem.mesh.frames is not None
        return is_beyond_networks and self.is_backed

    @property
    def discard_above(self) -> float:
        """The relative error above which a neural model will not be the answer."""
        return (self.measure.tolerance or math.inf) if self.is_backed else math.inf

    @property
    def seconds(self) -> float:
        """The time after which no further work is begun."""
        loop_limit = self.config.adapt.max_seconds if self.may_refine else math.inf
        return self.config.training.max_seconds or loop_limit

    @property
    def last_second(self) -> float:
        """The time at which even a certificate is given up, if `training.max_seconds` is given."""
        limit = self.config.training.max_seconds or math.inf
        return ADAPTIVITY.overtime_factor * limit + ADAPTIVITY.overtime_seconds

    def limits(self) -> AbstractContextManager[None]:
        """Return the block within which those two times are the soft and the hard limit."""
        return self.clock.limits(soft=self.seconds, hard=self.last_second)

    @property
    def training_seconds(self) -> float:
        """The time at which training ends, which leaves a correction its share."""
        share = (
            ADAPTIVITY.network_share
            if self.may_correct
            else self.regime.training_share(self.problem)
        )
        return min(share * self.seconds, self.window_ends)

    def for_window(self, tests: Discretization) -> Self:
        """Return the plan of one window. Those before the last share a part of the tolerance.

        If the sources can make their errors grow past the rest of it, they train for as long as
        they gain, since no later window could mend what they leave.
        """
        if not tests.windows_left:
            return self
        tolerance, now = self.config.training.tolerance, self.clock.seconds
        if tolerance is None or tests.later_growth > -math.log(WINDOWS.tolerance_share):
            tolerance = None
        else:
            tolerance *= WINDOWS.tolerance_share / (tests.numbers()["windows"] - 1) ** 0.5
        ends = now + (self.training_seconds - now) / (tests.windows_left + 1)
        return replace(
            self, window_measure=EstimateMeasure(tolerance, tolerance is not None), window_ends=ends
        )

    def epochs_left(self, spent: int) -> float:
        """Return what is left of a `max_epochs` that the user wrote. The default is by level."""
        training = self.config.training
        return (
            training.max_epochs - spent if "max_epochs" in training.model_fields_set else math.inf
        )

    def for_level(self, number: int, epochs_spent: int) -> TrainingConfig:
        """Return the `training` section by which one level stops."""
        training = self.config.training
        epochs = training.max_epochs if number == 0 else self.regime.level_epochs
        epochs = ADAPTIVITY.epochs_with_kinks if self.is_left_to_correction else epochs
        seconds = self.training_seconds if math.isfinite(self.training_seconds) else None
        epochs = max(0, int(min(epochs, training.max_epochs, self.epochs_left(epochs_spent))))
        return training.model_copy(update={"max_epochs": epochs, "max_seconds": seconds})

    def select_model(self, first: Level, watch: Watch) -> tuple[Level, ModelSelection | None]:
        """Return the level to train in place of the config's own, and whatever chose it."""
        if not self.chooses_model:
            return first, None
        selection = self.regime.selection(
            self.aim,
            self.config.adapt.max_cells,
            self.is_backed,
            watch,
            adds_neurons=not self.is_left_to_correction,
        )
        last_second = self.config.training.max_seconds or math.inf
        with self.clock.limits(soft=ADAPTIVITY.design_share * self.seconds, hard=last_second):
            return selection.choose(first), selection

    def training_measure(self, module: VPINN) -> Measure:
        """Return the measure by which a level stops training, if that has a tolerance."""
        trains_on = self.window_measure is not None and self.config.training.tolerance is not None
        if self.measure.tolerance is not None or trains_on:
            return self.measure
        if self.regime.has_dear_epochs(module):
            return EstimateMeasure(self.aim)
        is_our_choice = self.config.model.waves is None and not self.config.model.derived_inputs
        if is_our_choice and module.model.has_derived_inputs and not is_cheap(module):
            return EstimateMeasure(DESIGN.network_aim)
        return self.measure

    def stopping_rules(self, module: VPINN) -> list[StoppingRule]:
        """Return the rules that end a level's training before it has converged."""
        rules: list[StoppingRule] = []
        if self.may_add_levels:
            rules.append(HandOver(self.measure, self.regime.projected_epochs))
        return [*rules, DearEpochs()] if self.regime.has_dear_epochs(module) else rules

    def advice(self, reason: StopReason) -> str:
        """Return what the user can do about the reason for which the solve stopped."""
        if reason == StopReason.MAX_SECONDS and not self.config.training.max_seconds:
            return REMEDIES[reason].replace("training.", "adapt.")
        if reason == StopReason.TOLERANCE and any(
            output.tolerance for output in self.problem.outputs
        ):
            return "Every tolerance is met."
        if reason == StopReason.MAX_PARAMETERS and self.regime.has_correction:
            return f"{REMEDIES[reason]} Or allow model.correction."
        if not (self.has_levels and reason.is_natural):
            return REMEDIES[reason]
        if not (self.measure.is_attainable or self.may_refine):
            return "No tolerance can be certified for this problem."
        if reason == StopReason.STALLED:  # The solve was not allowed to go on from here.
            return "The network improves only slowly now. Raise model.width, or widen your own."
        return "The mesh is the limit. Refine it, or leave discretization.refine out."


class AdaptPlan(Plan):
    """The plan of `adapt`, which refines any mesh, and trains again with any optimiser."""

    @property
    def may_refine(self) -> bool:
        return True

    @property
    def may_add_levels(self) -> bool:
        return True

    def epochs_left(self, spent: int) -> float:
        return math.inf


class SingleTraining(Plan):
    """The plan of one training, exactly as its config says, as for a study of convergence."""

    bounds_fluxes = False

    @property
    def has_levels(self) -> bool:
        return False

    @property
    def training_seconds(self) -> float:
        return min(self.seconds, self.window_ends)

    @property
    def chooses_model(self) -> bool:
        return False

    def training_measure(self, module: VPINN) -> Measure:
        return self.measure

    def stopping_rules(self, module: VPINN) -> list[StoppingRule]:
        return []
