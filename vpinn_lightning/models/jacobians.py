"""Derivatives of a network's probes with respect to its weights.

A layer z = W a gives  dw/dW = delta a^T  at a point, with delta = dw/dz from back-propagation.
Differentiating that in space gives the Jacobian of the gradient, so a probe with weights A for the
value and B for the gradient has

    d(probe)/dW = sum over points of  (A delta + B . grad delta) a^T  +  delta (B . grad a)^T.

The sum over a cell's points is then the inner dimension of one matrix product, and no
point's outer product is ever stored.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import torch
from torch import Tensor, func, nn

from vpinn_lightning.models.perceptron import MLP, Layer, mix
from vpinn_lightning.policies import RESOURCES


@dataclass(frozen=True)
class HeadProbe:
    """A `Probe` of one output of the network, in its scaled units, on the device."""

    jet: Tensor
    """The jet of the inputs, (d, c, n q), for c channels at q points in each of n cells."""
    head: int
    weights: Tensor
    """The weights (c, i, n, q) of each cell's i test functions."""
    rows: Tensor
    """The residual's rows (n, i) for those test functions."""

    @classmethod
    def join(cls, parts: list["HeadProbe"]) -> "HeadProbe":
        """Return one probe on the cells of several, which have the same head and shapes.

        The cells are sorted by their rows, so that a run of them has few rows that others have too.
        """
        jets = torch.cat([part.jet for part in parts], dim=2)
        weights = torch.cat([part.weights for part in parts], dim=2)
        rows = torch.cat([part.rows for part in parts])
        order = rows.amin(dim=1).argsort(stable=True)
        jets = jets.unflatten(2, weights.shape[2:])[:, :, order].flatten(2)
        return cls(jets, parts[0].head, weights[:, :, order], rows[order])

    def split_evenly(self, most_cells: int) -> Iterator["HeadProbe"]:
        """Yield it in parts of one size, of which there are an even number if there are several."""
        parts = ceil(len(self.rows) / max(1, most_cells))
        return self.split(ceil(len(self.rows) / (parts + parts % 2 * (parts > 1))))

    def split(self, cells: int) -> Iterator["HeadProbe"]:
        """Yield the probe in parts that have up to so many cells."""
        cells = max(1, cells)
        return (self.part(start, start + cells) for start in range(0, len(self.rows), cells))

    def part(self, start: int, end: int) -> "HeadProbe":
        """Return the probe on a run of its cells."""
        q = self.weights.shape[-1]
        jet, weights = self.jet[:, :, start * q : end * q], self.weights[:, :, start:end]
        return HeadProbe(jet.contiguous(), self.head, weights.contiguous(), self.rows[start:end])

    @cached_property
    def distinct_rows(self) -> Tensor:
        """Its rows, each once and in increasing order."""
        return self.rows.unique()

    @cached_property
    def places(self) -> Tensor:
        """The place (n, i) of each row among those."""
        return torch.searchsorted(self.distinct_rows, self.rows)

    def placed(self, parts: Iterable["HeadProbe"]) -> Iterator[tuple[Tensor, "HeadProbe"]]:
        """Yield parts of this probe, each after the places of its rows."""
        return ((torch.searchsorted(self.distinct_rows, own.rows.flatten()), own) for own in parts)

    @cached_property
    @torch.inference_mode(False)  # a later gradient may need it
    def _by_cell(self) -> Tensor:
        return self.weights.permute(2, 1, 0, 3).flatten(2)

    def apply(self, jets: Tensor) -> Tensor:
        """Return the probe (n i, k) of k functions, from their jets (k, c, n q)."""
        by_cell = jets.unflatten(2, self.weights.shape[2:]).permute(2, 0, 1, 3).flatten(2)
        return (self._by_cell @ by_cell.mT).flatten(0, 1)


def network_jacobian(network: MLP, probe: HeadProbe) -> Tensor:
    """Return the derivatives of a probe's distinct rows, with columns for the layers in order."""
    *hidden, last = network.layers
    tape: list[Layer] = []
    features = network.features(probe.jet, tape)
    blocks = [head_columns(network, probe, features)]
    # The jet of dw/da, going down the layers. It starts as the head's constant weights.
    adjoint = features.new_zeros(*features.shape[:2], 1)
    adjoint[:, 0] = last[probe.head, :-1, None]
    for layer, record in zip(hidden[::-1], tape[::-1], strict=True):
        delta = adjoint * record.slope
        delta[:, 1:].addcmul_(adjoint[:, :1], record.slope_gradient)
        blocks.append(_layer_jacobian(probe, delta, _with_bias(record.inputs)))
        if layer is not hidden[0]:
            adjoint = mix(layer[:, :-1].T, delta)
    return torch.cat(blocks[::-1], dim=1)


def head_columns(network: MLP, probe: HeadProbe, features: Tensor | None = None) -> Tensor:
    """Return the derivatives with respect to the last layer, in which the probe is linear."""
    features = network.features(probe.jet) if features is None else features
    columns = features.new_zeros(len(probe.distinct_rows), *network.layers[-1].shape)
    columns[:, probe.head].index_add_(0, probe.places.flatten(), probe.apply(_with_bias(features)))
    return columns.flatten(1)


def _layer_jacobian(probe: HeadProbe, delta: Tensor, inputs: Tensor) -> Tensor:
    """Return the module's formula for one layer, as a matrix (rows, outputs times inputs)."""
    channels, tests, n, q = probe.weights.shape
    total = delta.new_zeros(len(probe.distinct_rows), len(delta), len(inputs))
    # The formula is symmetric in the two jets, and the narrower one is the cheaper to weight.
    is_swapped = len(inputs) < len(delta) - 1
    narrow, wide = (inputs, delta) if is_swapped else (delta, inputs)
    narrow, wide = (
        own.unflatten(2, (n, q)).permute(2, 1, 3, 0).contiguous() for own in (narrow, wide)
    )
    weights = probe.weights.permute(2, 0, 3, 1).contiguous()[..., None]
    cells = max(
        1, RESOURCES.workspace // (tests * narrow.shape[3] * max(channels * q, wide.shape[3]))
    )
    parts = (own.split(cells) for own in (probe.places, weights, narrow[:, :, :, None], wide))
    for places, weight, jet, other in zip(*parts, strict=True):
        weighted = weight * jet[:, :1]
        for channel in range(1, channels):
            weighted[:, 0].addcmul_(weight[:, channel], jet[:, channel])
        block = weighted.flatten(3).flatten(1, 2).mT @ other.flatten(1, 2)
        block = block.view(places.numel(), jet.shape[-1], -1)
        total.index_add_(0, places.flatten(), block.mT if is_swapped else block)
    return total.flatten(1)


def _with_bias(jet: Tensor) -> Tensor:
    """Append the jet of the constant 1."""
    one = torch.zeros_like(jet[:1])
    one[:, 0] = 1
    return torch.cat([jet, one])


def module_jacobian(network: nn.Module, whole: HeadProbe) -> Tensor:
    """Return the same derivatives for any module's trainable weights, by autograd."""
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
