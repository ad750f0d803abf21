"""How a network is differentiated: any module by autograd, and our perceptron layer by layer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, func, nn

from vpinn_lightning.expressions.callables import gradient_of
from vpinn_lightning.models.head_probe import HeadProbe
from vpinn_lightning.models.jacobians import head_columns, network_jacobian
from vpinn_lightning.models.perceptron import MLP
from vpinn_lightning.models.subnetworks import Subnetworks
from vpinn_lightning.policies.resources import RESOURCES


class Derivatives(Protocol):
    """The derivatives of one network, in its inputs and in its weights."""

    has_curvature: ClassVar[bool]
    """Whether `head_jet` may be asked for second derivatives."""
    suits_threads: ClassVar[bool]
    """Whether several threads may evaluate the network at once."""
    network: Any

    @property
    def weights(self) -> list[nn.Parameter]:
        """Its trainable weights, of which those that enter its outputs linearly come last."""
        return [part for part in self.network.parameters() if part.requires_grad]

    @property
    def linear_count(self) -> int:
        """How many of those are known to be linear."""

    def columns(self, *, linear: bool) -> list[Tensor] | None:
        """Return each head's places among all or the linear weights, if none is shared."""
        return None

    def inputs(self, coordinates: Tensor, head: int) -> Tensor:
        """Return the jet of a head's inputs, from that of the scaled coordinates."""
        return coordinates

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, n) of one output, from that of its inputs."""

    def jacobian(self, probe: HeadProbe) -> Tensor:
        """Return the derivatives of a probe's distinct rows in the weights that its head has."""

    def linear_system(self, probe: HeadProbe) -> Tensor:
        """Return [A | b] such that those rows are A c - b, where c are its linear weights."""


def derivatives_of(network: nn.Module) -> Derivatives:
    """Return the fastest way to differentiate a network."""
    if isinstance(network, Subnetworks):
        return BySubnetworks(network)
    return ByLayers(network) if isinstance(network, MLP) else ByAutograd(network)


@dataclass
class ByLayers(Derivatives):
    """The derivatives of our perceptron, which carries jets forward and needs no autograd."""

    network: MLP
    has_curvature: ClassVar[bool] = True
    suits_threads: ClassVar[bool] = True

    @property
    def linear_count(self) -> int:
        return self.network.layers[-1].numel()

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        return self.network.head_jet(jet, head)

    def jacobian(self, probe: HeadProbe) -> Tensor:
        return network_jacobian(self.network, probe, probe.head)

    def linear_system(self, probe: HeadProbe) -> Tensor:
        return nn.functional.pad(head_columns(self.network, probe, probe.head), (0, 1))


@dataclass
class BySubnetworks(Derivatives):
    """The derivatives of a perceptron for each head, whose weights no other head has."""

    network: Subnetworks
    has_curvature: ClassVar[bool] = True
    suits_threads: ClassVar[bool] = True

    @property
    def weights(self) -> list[nn.Parameter]:
        layers = [list(perceptron.layers) for perceptron in self.network.perceptrons]
        return [*(layer for each in layers for layer in each[:-1]), *(each[-1] for each in layers)]

    @property
    def linear_count(self) -> int:
        return sum(perceptron.layers[-1].numel() for perceptron in self.network.perceptrons)

    def columns(self, *, linear: bool) -> list[Tensor]:
        sizes = [[layer.numel() for layer in each.layers] for each in self.network.perceptrons]
        hidden = [0 if linear else sum(each[:-1]) for each in sizes]
        counts = [*hidden, *(each[-1] for each in sizes)]
        runs = torch.arange(sum(counts), device=self.network.table.device).split(counts)
        return [torch.cat(pair) for pair in zip(runs, runs[len(sizes) :], strict=False)]

    def inputs(self, coordinates: Tensor, head: int) -> Tensor:
        return self.network.inputs[head](coordinates)

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        return self.network.perceptrons[head].head_jet(jet, 0)

    def jacobian(self, probe: HeadProbe) -> Tensor:
        return network_jacobian(self.network.perceptrons[probe.head], probe, 0)

    def linear_system(self, probe: HeadProbe) -> Tensor:
        columns = head_columns(self.network.perceptrons[probe.head], probe, 0)
        return nn.functional.pad(columns, (0, 1))


@dataclass
class ByAutograd(Derivatives):
    """The derivatives of any module. It may have kinks, and its code may not allow threads."""

    network: nn.Module
    has_curvature: ClassVar[bool] = False
    suits_threads: ClassVar[bool] = False

    @property
    def linear_count(self) -> int:
        return 0

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        return jet_by_autograd(lambda x: self.network(x).reshape(len(x), -1)[:, head], jet)

    def jacobian(self, probe: HeadProbe) -> Tensor:
        return module_jacobian(self.network, probe)

    def linear_system(self, probe: HeadProbe) -> Tensor:
        rows = probe.apply(self.head_jet(probe.jet, probe.head)[None])
        total = rows.new_zeros(len(probe.distinct_rows), 1)
        return total.index_add_(0, probe.places.flatten(), rows, alpha=-1)


def jet_by_autograd(function: Callable[[Tensor], Tensor], jet: Tensor) -> Tensor:
    """Return the jet (c, n) of a function from (n, d) to (n,), given that of the coordinates."""
    (dim, channels, _), keep_graph = jet.shape, torch.is_grad_enabled()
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


def module_jacobian(network: nn.Module, whole: HeadProbe) -> Tensor:
    """Return the derivatives of a probe's distinct rows in any module's trainable weights."""
    trained = {
        name: value.detach() for name, value in network.named_parameters() if value.requires_grad
    }
    count = sum(value.numel() for value in trained.values())

    def jet_at(parameters: dict[str, Tensor], seed: Tensor) -> Tensor:
        def output(x: Tensor) -> Tensor:
            return func.functional_call(network, parameters, x[None]).reshape(-1)[whole.head]

        gradient, value = func.grad_and_value(output)(seed[:, 0])
        return torch.cat([value[None], gradient @ seed[:, 1:]])

    per_point = func.vmap(func.jacrev(jet_at), in_dims=(None, 2), out_dims=-1)
    channels, _, _, q = whole.weights.shape
    jacobian = whole.weights.new_zeros(len(whole.distinct_rows), count)
    for places, probe in whole.placed(
        whole.split(RESOURCES.module_workspace // (channels * q * count))
    ):
        parts = per_point(trained, probe.jet).values()
        jets = torch.cat([part.reshape(channels, -1, part.shape[-1]) for part in parts], dim=1)
        jacobian.index_add_(0, places, probe.apply(jets.transpose(0, 1)))
    return jacobian
