"""Why a training or a solve has ended, and what the user can do about that."""

from enum import StrEnum


class StopReason(StrEnum):
    """The values of `stop_reason` in result.json."""

    TOLERANCE = "tolerance"
    ESTIMATE = "estimate"
    CONVERGED = "converged"
    STALLED = "stalled"
    UNRESOLVED = "unresolved"
    ROUNDING = "rounding"
    DIVERGED = "diverged"
    REQUESTED = "requested"
    PRUNED = "pruned"
    MAX_EPOCHS = "max_epochs"
    MAX_SECONDS = "max_seconds"
    MAX_LEVELS = "max_levels"
    MAX_CELLS = "max_cells"
    MAX_PARAMETERS = "max_parameters"

    @property
    def is_natural(self) -> bool:
        """Whether training ended by itself, and not by a tolerance, a budget or the user."""
        return self in (StopReason.CONVERGED, StopReason.STALLED)


REMEDIES = {
    StopReason.TOLERANCE: "The error bound is below training.tolerance.",
    StopReason.MAX_EPOCHS: "Raise training.max_epochs to go on; a solve continues with --resume.",
    StopReason.MAX_SECONDS: "Raise training.max_seconds to go on; a solve continues with --resume.",
    StopReason.STALLED: "The network improves only slowly now. "
    "For more accuracy give a training.tolerance.",
    StopReason.CONVERGED: "Training is finished on this mesh. "
    "For more accuracy give a training.tolerance.",
    StopReason.DIVERGED: "The loss blew up. Lower training.learning_rate, or use gauss-newton.",
    StopReason.REQUESTED: "Another callback stopped the Trainer.",
    StopReason.PRUNED: "It was behind the other trials. "
    "Set search.prune to false to train them all.",
    StopReason.MAX_LEVELS: "Raise adapt.max_levels to go further.",
    StopReason.MAX_CELLS: "Raise adapt.max_cells to go further.",
    StopReason.MAX_PARAMETERS: "The network is the limit. Raise adapt.max_parameters.",
    StopReason.ROUNDING: "The correction gains nothing more, as at rounding. Raise the tolerance.",
}
