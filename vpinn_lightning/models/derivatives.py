"""How a network is differentiated: any module by autograd, and our perceptron layer by layer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from vpinn_lightning.expressions.callables import gradient_of
from vpinn_lightning.models.head_probe import HeadProbe
from vpinn_lightning.models.jacobians import head_columns, network_jacobian
from vpinn_lightning.models.module_jacobians import (
    find_output_layer,
    module_jacobian,
    output_layer_columns,
)
from vpinn_lightning.models.perceptron import MLP
from vpinn_lightning.models.subnetworks import Subnetworks


class Derivatives(Protocol):
    """The derivatives of one network, in its inputs and in its weights."""

    has_curvature: bool
    """Whether `head_jet` may be asked for second derivatives."""
    suits_threads: bool
    """Whether several threads may evaluate the network at once."""
    suits_single_precision: bool
    """Whether `jacobian` takes a probe in float32."""
    network: Any

    @property
    def weights(self) -> list[nn.Parameter]:
        """Its trainable weights, of which those that enter its outputs linearly come last."""
        return [*self.hidden_weights, *self.linear_weights]

    @property
    def linear_weights(self) -> list[nn.Parameter]:
        """Those in which its outputs are known to be linear."""

    @property
    def hidden_weights(self) -> list[nn.Parameter]:
        """All its other trainable weights."""
        linear = set(self.linear_weights)
        return [
            part for part in self.network.parameters() if part.requires_grad and part not in linear
        ]

    @property
    def linear_count(self) -> int:
        """How many numbers the linear weights hold."""
        return _count(self.linear_weights)

    def columns(self, *, linear: bool) -> list[Tensor] | None:
        """Return each head's places among all or the linear weights, if none is shared."""
        return None

    def values(self, points: Tensor, head: int) -> Tensor:
        """Return one output (n,) at scaled points (n, d), in operations that torch can follow."""
        return self.network(points).reshape(points.shape[0], -1)[:, head]

    def inputs(self, coordinates: Tensor, head: int) -> Tensor:
        """Return the jet of a head's inputs, from that of the scaled coordinates."""
        return coordinates

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, n) of one output, from that of its inputs."""

    def jacobian(self, probe: HeadProbe, head: int) -> Tensor:
        """Return the derivatives of a probe's distinct rows in the weights that a head has."""

    def linear_system(self, probe: HeadProbe, head: int) -> Tensor:
        """Return [A | b] such that those rows are A c - b, where c are its linear weights.

        This is for a network that has none.
        """
        return _distinct(probe, -probe.apply(self.head_jet(probe.inputs, head)[None]))


def derivatives_of(network: nn.Module, dim: int, inputs: int) -> Derivatives:
    """Return the fastest way to differentiate a network of so many inputs, on `dim` dimensions."""
    if isinstance(network, Subnetworks):
        pairs = zip(network.perceptrons, network.inputs, strict=True)
        return BySubnetworks(network, [derivatives_of(each, dim, len(its)) for each, its in pairs])
    if isinstance(network, MLP):
        return ByLayers(network)
    return ByAutograd(network, dim, find_output_layer(network, inputs))


@dataclass
class ByLayers(Derivatives):
    """The derivatives of our perceptron, which carries jets forward and needs no autograd."""

    network: MLP
    has_curvature = True
    suits_threads = True
    suits_single_precision = True

    @property
    def linear_weights(self) -> list[nn.Parameter]:
        last = self.network.layers[-1]
        return [last] if last.requires_grad else []

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        return self.network.head_jet(jet, head)

    def jacobian(self, probe: HeadProbe, head: int) -> Tensor:
        jacobian, layers = network_jacobian(self.network, probe, head), self.network.layers
        if all(layer.requires_grad for layer in layers):
            return jacobian
        blocks = zip(jacobian.split([each.numel() for each in layers], dim=1), layers, strict=True)
        return torch.cat([own if each.requires_grad else own[:, :0] for own, each in blocks], dim=1)

    def linear_system(self, probe: HeadProbe, head: int) -> Tensor:
        if not self.linear_weights:
            return super().linear_system(probe, head)
        return nn.functional.pad(head_columns(self.network, probe, head), (0, 1))


@dataclass
class BySubnetworks(Derivatives):
    """The derivatives of a network for each head, whose weights no other head has."""

    network: Subnetworks
    parts: list[Derivatives]

    def __post_init__(self) -> None:
        first = self.parts[0]
        self.has_curvature, self.suits_threads = first.has_curvature, first.suits_threads
        self.suits_single_precision = first.suits_single_precision

    @property
    def weights(self) -> list[nn.Parameter]:
        hidden = (weights for part in self.parts for weights in part.hidden_weights)
        return [*hidden, *self.linear_weights]

    @property
    def linear_weights(self) -> list[nn.Parameter]:
        return [weights for part in self.parts for weights in part.linear_weights]

    def columns(self, *, linear: bool) -> list[Tensor]:
        hidden = [0 if linear else _count(part.hidden_weights) for part in self.parts]
        counts = [*hidden, *(part.linear_count for part in self.parts)]
        runs = torch.arange(sum(counts), device=self.network.table.device).split(counts)
        return [torch.cat(pair) for pair in zip(runs, runs[len(hidden) :], strict=False)]

    def values(self, points: Tensor, head: int) -> Tensor:
        part, output = self._place(head)
        return part.values(self._inputs(head).at(points), output)

    def inputs(self, coordinates: Tensor, head: int) -> Tensor:
        return self._inputs(head)(coordinates)

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        part, output = self._place(head)
        return part.head_jet(jet, output)

    def jacobian(self, probe: HeadProbe, head: int) -> Tensor:
        part, output = self._place(head)
        return part.jacobian(probe, output)

    def linear_system(self, probe: HeadProbe, head: int) -> Tensor:
        part, output = self._place(head)
        return part.linear_system(probe, output)

    def _place(self, head: int) -> tuple[Derivatives, int]:
        """Return the network that has a head, and which of its outputs that is."""
        part, output = divmod(head, self.network.outputs_each)
        return self.parts[part], output

    def _inputs(self, head: int) -> Any:
        return self.network.inputs[head // self.network.outputs_each]


@dataclass
class ByAutograd(Derivatives):
    """The derivatives of any module. It may have kinks, and its code may not allow threads."""

    network: nn.Module
    dim: int
    output_name: str | None
    has_curvature = False
    suits_threads = False
    suits_single_precision = False

    @property
    def _output_layer(self) -> Any:
        """The linear layer that gives its output, if there is one and none of it is frozen."""
        if self.output_name is None:
            return None
        layer = self.network.get_submodule(self.output_name)
        return layer if all(weights.requires_grad for weights in layer.parameters()) else None

    @property
    def linear_weights(self) -> list[nn.Parameter]:
        layer = self._output_layer
        return [] if layer is None else list(layer.parameters())

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        return jet_by_autograd(lambda inputs: self.values(inputs, head), jet, self.dim)

    def jacobian(self, probe: HeadProbe, head: int) -> Tensor:
        return module_jacobian(self.network, self.weights, probe, head)

    def linear_system(self, probe: HeadProbe, head: int) -> Tensor:
        if (layer := self._output_layer) is None:
            return super().linear_system(probe, head)
        columns = output_layer_columns(self.network, layer, probe, head)
        return _distinct(probe, nn.functional.pad(columns, (0, 1)))


def _distinct(probe: HeadProbe, rows: Tensor) -> Tensor:
    """Return the sums of a probe's rows that belong to the same residual."""
    total = rows.new_zeros(len(probe.distinct_rows), rows.shape[1])
    return total.index_add_(0, probe.places.flatten(), rows)


def _count(weights: list[nn.Parameter]) -> int:
    return sum(part.numel() for part in weights)


def jet_by_autograd(function: Callable[[Tensor], Tensor], jet: Tensor, dim: int = 0) -> Tensor:
    """Return the jet (c, n) of a function from (n, k) to (n,), given that of its inputs.

    Those are the coordinates. For a jet of first order, they may be any on `dim` dimensions.
    """
    dim, channels, keep_graph = dim or len(jet), jet.shape[1], torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        inputs, directions = jet[:, 0].T.clone().requires_grad_(), jet[:, 1 : 1 + dim].clone()

        def slopes(values: Tensor, keep_graph: bool) -> Tensor:
            return (gradient_of(values, inputs, keep_graph=keep_graph).T[:, None] * directions).sum(
                0
            )

        parts = [function(inputs)[None]]
        if channels > 1:
            parts.append(slopes(parts[0], keep_graph or channels > 1 + dim))
        if channels > 1 + dim:
            hessian = torch.cat([slopes(slope, keep_graph) for slope in parts[1]])
            parts.append(hessian[:: dim + 1].sum(0)[None] if channels == 2 + dim else hessian)
        return torch.cat(parts) if keep_graph else torch.cat(parts).detach()
