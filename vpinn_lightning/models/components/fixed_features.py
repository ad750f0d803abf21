"""Fixed features: smooth functions beside the network, with no weights but their coefficients."""

from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.models.components.component import Prober, Sampler
from vpinn_lightning.models.derivatives import jet_by_autograd
from vpinn_lightning.policies.model import MODEL
from vpinn_lightning.problem.laws.linear import Curvature

_NAMES_OF_A_MODEL = "network", "amplitudes", "center", "radius", "offset", "scale"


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
    """The tensors that define it, which are all that a checkpoint holds. One is `heads`."""
    is_eliminated: ClassVar[bool] = True
    is_costly: ClassVar[bool] = False
    """Whether it is far slower to evaluate than a network, so that less is spent around it."""
    KINDS: ClassVar[dict[str, type["FixedFeatures"]]] = {}
    """All its subclasses by their keys, so that a stored model can be built again."""

    heads: Tensor
    """The head of each feature, as integers in increasing order."""

    def __init_subclass__(cls) -> None:
        cls.key = vars(cls).get("key", cls.name)
        taken = cls.KINDS.get(cls.key, cls).__qualname__ != cls.__qualname__
        if taken or cls.key in (*_NAMES_OF_A_MODEL, *dir(nn.Module)):
            raise InputError(
                f"A model has a part called {cls.key!r} already. "
                f"Give {cls.__name__} another `name`."
            )
        cls.KINDS[cls.key] = cls

    def __init__(self, *buffers: Tensor, **named: Tensor) -> None:
        super().__init__()
        given = dict(zip(self.BUFFERS, buffers, strict=False)) | named
        if len(buffers) + len(named) != len(self.BUFFERS) or given.keys() != set(self.BUFFERS):
            raise InputError(f"{type(self).__name__} takes one tensor for each of {self.BUFFERS}.")
        for name in self.BUFFERS:
            self.register_buffer(name, given[name])
        self._head_numbers = self.heads.cpu().numpy()  # An export may not look into a tensor.
        self.coefficients = nn.Parameter(torch.zeros_like(self.heads, dtype=torch.float64))

    @classmethod
    def of_state(cls, state: dict[str, Any], prefix: str) -> Self | None:
        """Return the features that a state dict defines under a prefix, or None if it has none."""
        if not all(prefix + name in state for name in cls.BUFFERS):
            return None
        features = cls.__new__(cls)  # A subclass's constructor may take other arguments.
        FixedFeatures.__init__(features, *(state[prefix + name].clone() for name in cls.BUFFERS))
        return features

    def __len__(self) -> int:
        return len(self.heads)

    def functions(self, points: Tensor, head: int) -> Tensor:
        """Return the values (n, k) of a head's k features, at points (n, d) scaled to [-1, 1]."""
        raise NotImplementedError

    def combination(self, points: Tensor, head: int) -> Tensor:
        """Return the sum (n,) of a head's features times their coefficients, with its graph."""
        of_head = self.run_of(head)
        if of_head.start == of_head.stop:
            return torch.zeros_like(points[:, 0])
        return self.functions(points, head) @ self.coefficients[of_head]

    def run_of(self, head: int) -> slice:
        """Return the places of a head's features."""
        return slice(*np.searchsorted(self._head_numbers, [head, head + 1]).tolist())

    def features(self, jet: Tensor, head: int) -> Tensor:
        """Return the jets (k, c, points) of a head's features, to first order."""

        def feature(number: int) -> Tensor:
            return jet_by_autograd(lambda points: self.functions(points, head)[:, number], jet)

        return torch.stack([feature(number) for number in range(int((self.heads == head).sum()))])

    @torch.no_grad()
    def check(self, dim: int, head_count: int) -> None:
        """Refuse features that do not fit a model, or whose gradients belie their values.

        A certificate takes the gradients on trust, so it would be wrong with such features.
        """
        heads, name = self.heads, type(self).__name__
        if heads.dtype != torch.int64 or heads.ndim != 1 or (heads.diff() < 0).any():
            raise InputError(f"{name}: `heads` must be a vector of integers in increasing order.")
        if not ((heads >= 0) & (heads < head_count)).all():
            raise InputError(f"{name}: `heads` must be from 0 to {head_count - 1} in this problem.")
        shape, step = (MODEL.checked_points, dim), MODEL.difference_step
        points = torch.tensor(np.random.default_rng(0).uniform(-1, 1, shape), device=heads.device)
        axes = torch.eye(dim).to(points)
        jet = torch.cat([points.T[:, None], axes[..., None].expand(-1, -1, len(points))], dim=1)
        for head, count in zip(
            *(part.tolist() for part in heads.unique(return_counts=True)), strict=True
        ):
            if (found := tuple(self.functions(points, head).shape)) != (len(points), count):
                raise InputError(
                    f"{name}.functions must give a column for each of the head's {count}, "
                    f"but for {len(points)} points it gave the shape {found}."
                )
            rises = [
                self.functions(points + step * axis, head)
                - self.functions(points - step * axis, head)
                for axis in axes
            ]
            differences = torch.stack(rises).permute(2, 0, 1) / (2 * step)
            gaps = (self.features(jet, head)[:, 1:] - differences).abs()
            if (gaps > MODEL.gradient_agreement * (1 + differences.abs())).any():
                raise InputError(
                    f"{name}.functions: autograd's gradient is not that of the values. Write it in "
                    "torch's own operations, with no detach() and no NumPy."
                )

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, points) of the sum of a head's features times their coefficients."""
        if not len(coefficients := self.coefficients.detach()[self.heads == head]):
            return jet.new_zeros(jet.shape[1:])
        return jet_by_autograd(lambda x: self.functions(x, head) @ coefficients.clone(), jet)

    def sample(self, model: Sampler, points: Array, heads: Indices, curvature: Curvature) -> Sample:
        return model.sample(self.head_jet, points, heads, curvature)

    def columns(self, prober: Prober) -> Tensor:
        return prober.of_smooth(self.features, self.heads)
