"""The interfaces through which callbacks work together.

A callback gives its numbers to the others with `VPINN.report`, and they read `VPINN.metrics`. It
takes part in stopping by deriving from one of the classes here, which `Stopping` looks for.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from lightning.pytorch import Trainer

from vpinn_lightning.training.stop_reasons import StopReason

Epochs = Sequence[Mapping[str, float]]
"""The metrics of the epochs on the present batch, from the first to the latest."""


class StoppingRule(ABC):
    """Something that can end a training, and name the reason that the result then gives."""

    @abstractmethod
    def reason_to_stop(self, epochs: Epochs, module: Any) -> StopReason | None:
        """Return why the VPINN `module` should stop after these epochs, or None to go on."""


class EstimatesEachEpoch:
    """A callback whose estimates show how long the certificate after training will take."""

    seconds = 0.0
    """The time that its latest estimate took."""


Kind = TypeVar("Kind")


def callbacks_of(trainer: Trainer, kind: type[Kind]) -> list[Kind]:
    """Return those of a Trainer's callbacks that have an interface."""
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]  # type: ignore[attr-defined]
