"""Fixed features: functions beside the deep network whose only weights are linear coefficients."""

from typing import Any, Self

from torch import Tensor, nn


class FixedFeatures(nn.Module):
    """A layer whose neurons are fixed, in the network's scaled units. Each belongs to one head.

    Its buffers define it, and are its constructor's arguments in the order of `BUFFERS`. The loss
    is linear in its coefficients, so they are solved for and never stepped.
    """

    BUFFERS: tuple[str, ...]
    heads: Tensor
    """The head of each feature, in increasing order."""

    def __init__(self, *buffers: Tensor) -> None:
        super().__init__()
        for name, buffer in zip(self.BUFFERS, buffers, strict=True):
            self.register_buffer(name, buffer)
        self.coefficients = nn.Parameter(buffers[-1].new_zeros(len(self.heads)))

    @classmethod
    def of_state(cls, state: dict[str, Any], prefix: str) -> Self | None:
        """Return the features that a state dict defines under a prefix, or None if it has none."""
        if not all(prefix + name in state for name in cls.BUFFERS):
            return None
        return cls(*(state[prefix + name].clone() for name in cls.BUFFERS))

    def __len__(self) -> int:
        return len(self.heads)

    def features(self, jet: Tensor, head: int) -> Tensor:
        """Return the jets (features, c, points) of a head's features, to first order."""
        raise NotImplementedError

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, points) of the sum of a head's features times their coefficients."""
        raise NotImplementedError
