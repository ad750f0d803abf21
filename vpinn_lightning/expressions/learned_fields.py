"""An unknown field, as a small network of the point."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.names import Learned
from vpinn_lightning.policies.inverse import INVERSE

WIDTH, DEPTH = 12, 2
"""The network has so many tanh neurons in each of so many layers. Stored files depend on both."""


@dataclass(frozen=True, eq=False)
class LearnedField:
    """The field  guess exp(g)  if it is `positive`, and else  guess + unit g,  for a network g.

    It is never changed. A step of learning makes another one, with other `weights`.
    """

    weights: Array
    bounds: Array
    """The box (2, d) that is scaled to [-1, 1] for the network."""
    guess: float
    positive: bool
    unit: float = 1.0
    smoothing: float = 0.0
    """The weight of its roughness beside the misfit, which is 0 until one has been chosen."""

    @classmethod
    def first(cls, entry: Learned, bounds: Array) -> "LearnedField":
        """Return the field that equals its first guess. Its neurons bend all over the box."""
        random, layers = np.random.default_rng(0), []
        for fan_in in [bounds.shape[1], *[WIDTH] * (DEPTH - 1)]:
            matrix = random.normal(size=(WIDTH, fan_in)) * INVERSE.neuron_spread / fan_in**0.5
            layers.append(np.column_stack([matrix, random.uniform(-1, 1, WIDTH)]).ravel())
        return cls(
            np.concatenate([*layers, np.zeros(WIDTH + 1)]), bounds, entry.learn, entry.positive
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "LearnedField":
        """Return the field that gave these `arrays`."""
        plain = {name: np.asarray(array) for name, array in arrays.items()}
        parts: Any = {name: array if array.ndim else array.item() for name, array in plain.items()}
        return cls(**parts)

    def arrays(self) -> dict[str, Array]:
        """Return it as plain arrays by name, to be stored."""
        return {name: np.asarray(value) for name, value in vars(self).items()}

    def digest(self) -> str:
        """Return a hash of the function."""
        numbers = np.append(self.weights, [self.guess, self.positive, self.unit])
        return hashlib.sha256(numbers.tobytes()).hexdigest()

    def __call__(self, points: Tensor) -> Tensor:
        g = self._network(points.new_tensor(self.weights), points)
        return self.guess * torch.exp(g) if self.positive else self.guess + self.unit * g

    def shifted(self, amount: float) -> "LearnedField":
        """Return the field whose g is greater by the same amount everywhere."""
        return replace(self, weights=np.append(self.weights[:-1], self.weights[-1] + amount))

    def output(self, points: Array) -> Array:
        """Return g (n,) at points (n, d)."""
        return self._network(torch.tensor(self.weights), torch.tensor(points)).numpy()

    def jacobian(self, points: Array) -> Array:
        """Return the derivatives (n, weights) of g at points (n, d)."""
        of_point = torch.func.grad(lambda weights, point: self._network(weights, point[None])[0])
        with torch.inference_mode(False):
            of_all = torch.func.vmap(of_point, in_dims=(None, 0))
            return of_all(torch.tensor(self.weights), torch.tensor(points)).numpy()

    def _network(self, weights: Tensor, points: Tensor) -> Tensor:
        low, high = points.new_tensor(self.bounds)
        values = (2 * points - low - high) / (high - low)
        for _ in range(DEPTH):
            size = WIDTH * (values.shape[1] + 1)
            layer, weights = weights[:size].view(WIDTH, -1), weights[size:]
            values = torch.tanh(values @ layer[:, :-1].T + layer[:, -1])
        return values @ weights[:-1] + weights[-1]
