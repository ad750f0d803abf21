"""What a training leaves behind: how it ended, and what its solution was trained on."""

from dataclasses import dataclass

from vpinn_lightning.config.schema import Config
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.models.user_networks import NetworkSource
from vpinn_lightning.training.callbacks.early_stopping import Stopping
from vpinn_lightning.training.stop_reasons import StopReason


@dataclass(frozen=True)
class Fit:
    """Why a training stopped, each epoch's metrics, and its time."""

    reason: StopReason
    history: list[dict[str, float]]
    seconds: float

    @classmethod
    def of(cls, stopping: Stopping | None = None) -> "Fit":
        """Return what a callback has seen of a training, or with none that there was none."""
        if stopping is None:
            return cls(StopReason.REQUESTED, [], 0.0)
        return cls(stopping.reason or StopReason.MAX_EPOCHS, [*stopping.history], stopping.seconds)


@dataclass(frozen=True)
class Origin:
    """All that a result folder needs of a module, as it was when it gave a solution."""

    config: Config
    trial: TrialSpace
    network: NetworkSource | None
    model: Model
    fit: Fit
    is_steered: bool
    """Whether our optimisers trained it on the PDE alone."""
