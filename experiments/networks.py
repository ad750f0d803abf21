"""Two networks of the literature, as examples of bringing your own.

vpinn solve experiments/hard/problems/front.yaml --network experiments.networks:Siren
"""

import math

import torch
from torch import Tensor, nn


class Siren(nn.Module):
    """A perceptron of sines, with the initialisation of Sitzmann et al. (2020).

    Their first layer's frequency of 30 suits images. A solution of a PDE is far smoother.
    """

    def __init__(
        self, inputs: int, outputs: int, width: int = 18, depth: int = 3, frequency: float = 3.0
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Linear(width if number else inputs, width) for number in range(depth)
        )
        self.output = nn.Linear(width, outputs)
        for number, layer in enumerate(self.layers):
            limit = math.sqrt(6 / width) if number else frequency / inputs
            nn.init.uniform_(layer.weight, -limit, limit)

    def forward(self, points: Tensor) -> Tensor:
        """Return the outputs (n, outputs) for inputs (n, inputs)."""
        for layer in self.layers:
            points = torch.sin(layer(points))
        return self.output(points)


class FourierResNet(nn.Module):
    """Random Fourier features (Tancik et al., 2020), followed by residual blocks."""

    def __init__(
        self, inputs: int, outputs: int, width: int = 12, blocks: int = 2, spread: float = 1.5
    ) -> None:
        super().__init__()
        self.register_buffer("frequencies", spread / inputs**0.5 * torch.randn(inputs, width // 2))
        self.embedding = nn.Linear(2 * (width // 2), width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh())
            for _ in range(blocks)
        )
        self.output = nn.Linear(width, outputs)

    def forward(self, points: Tensor) -> Tensor:
        """Return the outputs (n, outputs) for inputs (n, inputs)."""
        angles = points @ self.frequencies
        hidden = self.embedding(torch.cat([angles.cos(), angles.sin()], dim=1))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.output(hidden)
