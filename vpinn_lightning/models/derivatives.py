"""How a network is differentiated: any module by autograd, and our perceptron layer by layer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor, func, nn

from vpinn_lightning.expressions.callables import gradient_of
from vpinn_lightning.models.head_probe import HeadProbe
from vpinn_lightning.models.jacobians import head_columns, network_jacobian
from vpinn_lightning.models.perceptron import MLP
from vpinn_lightning.policies.resources import RESOURCES


class Derivatives(Protocol):
    """The derivatives of one network, in its inputs and in its weights."""

    has_curvature: ClassVar[bool]
    """Whether `head_jet` may be asked for second derivatives."""
    suits_threads: ClassVar[bool]
    """Whether several threads may evaluate the network at once."""

    @property
    def linear_count(self) -> int:
        """How many of the network's last weights are known to enter its outputs linearly."""

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, n) of one output, from that of the inputs."""

    def jacobian(self, probe: HeadProbe) -> Tensor:
        """Return the derivatives of a probe's distinct rows, with a column for each weight."""

    def linear_system(self, probe: HeadProbe) -> Tensor:
        """Return [A | b] such that those rows are A c - b, where c are the linear weights."""


def derivatives_of(network: nn.Module) -> Derivatives:
    """Return the fastest way to differentiate a network."""
    return ByLayers(network) if isinstance(network, MLP) else ByAutograd(network)


@dataclass(frozen=True)
class ByLayers:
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
        return network_jacobian(self.network, probe)

    def linear_system(self, probe: HeadProbe) -> Tensor:
        return nn.functional.pad(head_columns(self.network, probe), (0, 1))


@dataclass(frozen=True)
class ByAutograd:
    """The derivatives of any module. It may have kinks, and its code may not allow threads."""

    network: nn.Module
    has_curvature: ClassVar[bool] = False
    suits_threads: ClassVar[bool] = False
    linear_count: ClassVar[int] = 0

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
