"""Fixed features: smooth functions beside the network, with no weights but their coefficients."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.models.components.component import Prober, Sampler
from vpinn_lightning.models.derivatives import jet_by_autograd
from vpinn_lightning.problem.laws.linear import Curvature


class FixedFeatures(nn.Module):
    """A component of smooth functions in the network's scaled units, each of which serves one head.

    A subclass gives a `name`, its `BUFFERS` and its `functions`, and `Model.add` puts it in a
    model. It is then trained, certified and stored with that model. For speed it may also give
    `features` and `head_jet`, which by default differentiate `functions` with autograd.
    """

    name: ClassVar[str]
    key: ClassVar[str]
    """Its attribute in a `Model`, and so its name in stored files. By default that is `name`."""
    BUFFERS: ClassVar[tuple[str, ...]]
    """The tensors that define it, in the order of its constructor's arguments. One is `heads`."""
    is_eliminated: ClassVar[bool] = True
    is_costly: ClassVar[bool] = False
    """Whether it is far slower to evaluate than a network, so that less is spent around it."""
    KINDS: ClassVar[dict[str, type["FixedFeatures"]]] = {}
    """All its subclasses by their keys, so that a stored model can be built again."""

    heads: Tensor
    """The head of each feature, as integers in increasing order."""

    def __init_subclass__(cls) -> None:
        cls.key = vars(cls).get("key", cls.name)
        cls.KINDS[cls.key] = cls

    def __init__(self, *buffers: Tensor) -> None:
        super().__init__()
        for name, buffer in zip(self.BUFFERS, buffers, strict=True):
            self.register_buffer(name, buffer)
        self.coefficients = nn.Parameter(torch.zeros_like(self.heads, dtype=torch.float64))

    @classmethod
    def of_state(cls, state: dict[str, Any], prefix: str) -> Self | None:
        """Return the features that a state dict defines under a prefix, or None if it has none."""
        if not all(prefix + name in state for name in cls.BUFFERS):
            return None
        return cls(*(state[prefix + name].clone() for name in cls.BUFFERS))

    def __len__(self) -> int:
        return len(self.heads)

    def functions(self, points: Tensor, head: int) -> Tensor:
        """Return the values (n, k) of a head's k features, at points (n, d) scaled to [-1, 1]."""
        raise NotImplementedError

    def features(self, jet: Tensor, head: int) -> Tensor:
        """Return the jets (k, c, points) of a head's features, to first order."""

        def feature(number: int) -> Tensor:
            return jet_by_autograd(lambda points: self.functions(points, head)[:, number], jet)

        return torch.stack([feature(number) for number in range(int((self.heads == head).sum()))])

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, points) of the sum of a head's features times their coefficients."""
        if not len(coefficients := self.coefficients.detach()[self.heads == head]):
            return jet.new_zeros(jet.shape[1:])
        return jet_by_autograd(lambda x: self.functions(x, head) @ coefficients.clone(), jet)

    def sample(self, model: Sampler, points: Array, heads: Indices, curvature: Curvature) -> Sample:
        return model.sample(self.head_jet, points, heads, curvature)

    def columns(self, prober: Prober) -> Tensor:
        return prober.of_smooth(self.features, self.heads)
