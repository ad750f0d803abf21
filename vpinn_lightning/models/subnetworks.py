"""A network that is made of one perceptron for each head, each with inputs of its own.

A head then serves one part of the domain. The loss joins the parts as it joins materials, and each
perceptron's weights act only on its own part's test functions. So the Jacobian is made of blocks.
"""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.models.inputs import DerivedInputs
from vpinn_lightning.models.perceptron import MLP
from vpinn_lightning.models.user_networks import NetworkSource, built


def part_width(width: int, parts: int) -> int:
    """Return the width of each part's perceptron. Stored files depend on this rule.

    With two thirds of the width, `plate` reached 1e-3 in half of the time.
    """
    return width if parts == 1 else ceil(2 * width / 3)


class Subnetworks(nn.Module):
    """The perceptrons of a config or the networks of a user, for the inputs in a `shape_table`."""

    table: Tensor

    def __init__(
        self,
        table: Array,
        dim: int,
        config: ModelConfig,
        source: NetworkSource | None = None,
        outputs: int = 0,
    ) -> None:
        super().__init__()
        self.register_buffer("table", torch.tensor(table))
        heads = np.unique(table[:, 0])
        inputs = [DerivedInputs(table[table[:, 0] == head], dim) for head in heads]
        self.outputs_each = each_has = max(outputs // len(heads), 1)
        """The heads of each network, which are several if a system has one network for all."""
        sizes = part_width(config.width, len(heads)), config.depth, each_has, config.activation
        self.inputs: Any = nn.ModuleList(inputs)
        self.perceptrons: Any = nn.ModuleList(
            MLP(dim, *sizes, inputs=len(each))
            if source is None
            else built(source, len(each), each_has)
            for each in inputs
        )
        """Each head's network. Stored files have this name, whatever kind those are of."""

    def part_of(self, heads: Indices) -> Indices:
        """Return the network that has each of some heads."""
        return heads // self.outputs_each

    def initialize(self, anchors: Sequence[Tensor], generator: torch.Generator) -> None:
        """Scale each head's inputs to its `anchors`, and draw weights that bend there."""
        for inputs, perceptron, points in zip(self.inputs, self.perceptrons, anchors, strict=True):
            inputs.scale_to(points)
            if isinstance(perceptron, MLP):
                perceptron.initialize(inputs.at(points), generator)

    def forward(self, points: Tensor) -> Tensor:
        """Return the outputs (n, heads) at scaled points (n, d)."""
        pairs = zip(self.inputs, self.perceptrons, strict=True)
        return torch.column_stack([each(inputs.at(points)) for inputs, each in pairs])
