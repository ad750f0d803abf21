"""What a solve may do, and what it may spend, as its command and its config say."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass

from vpinn_lightning.clock import Clock
from vpinn_lightning.config import Config
from vpinn_lightning.config.schema import TrainingConfig
from vpinn_lightning.policies import ADAPTIVITY, DESIGN, HELMHOLTZ
from vpinn_lightning.training.callbacks.early_stopping import REMEDIES


@dataclass(frozen=True)
class Budget:
    """The rules of one run of `solve` or `adapt`, and its clock."""

    command: str
    config: Config
    clock: Clock
    is_certifiable: bool = True
    """Whether the assumptions of the bounds hold. If not, no tolerance can ever be met."""
    is_beyond_networks: bool = False
    """Whether a table makes the solution kink inside a head, or a tensor gives it thin layers."""
    is_helmholtz: bool = False
    """Whether the problem has a negative reaction."""
    is_estimated: bool = False
    """Whether an estimate stands for the bound, as it does then, and if a law is not monotone."""

    @property
    def has_measure(self) -> bool:
        """Whether a bound or an estimate can tell the loop how far it is from its tolerance."""
        return self.is_certifiable or (self.is_estimated and self.tolerance is not None)

    @property
    def tolerance(self) -> float | None:
        """The relative bound of the energy error to reach, if there is one."""
        return self.config.training.tolerance

    @property
    def has_tolerance(self) -> bool:
        """Whether there is that or an output's tolerance. With neither, there is a single level."""
        return self.config.has_tolerance

    @property
    def aim(self) -> float:
        """The estimated relative error at which the choice of a model ends."""
        if self.tolerance is None:
            return HELMHOLTZ.aim if self.is_helmholtz else DESIGN.aim
        least = HELMHOLTZ.least_aim if self.is_helmholtz else DESIGN.least_aim
        return max(DESIGN.aim_per_tolerance * self.tolerance, least)

    @property
    def may_refine(self) -> bool:
        """Whether the mesh may change after training. A solve keeps one that the config fixes."""
        is_free = self.has_measure and not self.config.fixes_its_mesh
        return self.has_tolerance and (is_free or self.command == "adapt")

    @property
    def may_add_levels(self) -> bool:
        """Whether the network may be trained again. A solve does so with Gauss-Newton only."""
        is_quick = self.config.training.optimizer == "gauss-newton"
        return self.may_refine and (is_quick or self.command == "adapt")

    @property
    def may_correct(self) -> bool:
        """Whether finite elements may finish the job. `auto` never acts without a tolerance."""
        correction = self.config.model.correction
        if correction is None:
            return self.has_tolerance and self.has_measure
        return correction

    @property
    def is_backed(self) -> bool:
        """Whether an adaptive correction stands behind the network."""
        return self.may_correct and self.may_refine

    @property
    def is_left_to_correction(self) -> bool:
        """Whether training would only delay the correction that has to do the work."""
        return self.is_beyond_networks and self.is_backed

    @property
    def discard_above(self) -> float:
        """The relative error above which a neural model will not be the answer."""
        return (self.tolerance or math.inf) if self.is_backed else math.inf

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
        return self.seconds * (ADAPTIVITY.network_share if self.may_correct else 1)

    def epochs_left(self, spent: int) -> float:
        """Return what is left of a `max_epochs` that the user wrote for a solve.

        The default limits each level, and so does any number in `adapt`.
        """
        training = self.config.training
        is_total = self.command == "solve" and "max_epochs" in training.model_fields_set
        return training.max_epochs - spent if is_total else math.inf

    def for_level(self, number: int, epochs_spent: int) -> TrainingConfig:
        """Return the `training` section by which one level stops."""
        training = self.config.training
        epochs = training.max_epochs if number == 0 else ADAPTIVITY.level_epochs
        epochs = ADAPTIVITY.epochs_with_kinks if self.is_left_to_correction else epochs
        seconds = self.training_seconds if math.isfinite(self.seconds) else None
        epochs = max(0, int(min(epochs, training.max_epochs, self.epochs_left(epochs_spent))))
        return training.model_copy(update={"max_epochs": epochs, "max_seconds": seconds})

    def advice(self, reason: str) -> str:
        """Return what the user can do about the reason for which the run stopped."""
        time_key = (
            "training.max_seconds" if self.config.training.max_seconds else "adapt.max_seconds"
        )
        own = {
            "max_levels": "Raise adapt.max_levels to go further.",
            "max_cells": "Raise adapt.max_cells to go further.",
            "max_seconds": f"Raise {time_key} to go on; a solve continues with --resume.",
            "max_parameters": "The network is the limit. Raise adapt.max_parameters, or allow "
            "model.correction.",
            "rounding": "The correction gains nothing more, as at rounding. Raise the tolerance.",
        }
        if any(output.tolerance for output in self.config.outputs.values()):
            own["tolerance"] = "Every tolerance is met."
        if self.has_tolerance and not (self.has_measure or self.may_refine):
            own["stalled"] = own["converged"] = "No tolerance can be certified for this problem."
        elif self.has_tolerance:  # the loop was not allowed to go on from these
            own["stalled"] = "The network improves only slowly now. Raise model.width."
            own["converged"] = (
                "The mesh is the limit. Refine it, or leave discretization.refine out."
            )
        return own.get(reason) or REMEDIES[reason]
