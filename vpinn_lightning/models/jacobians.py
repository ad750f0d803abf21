"""Derivatives of a perceptron's probes with respect to its weights.

A layer z = W a gives  dw/dW = delta a^T  at a point, with delta = dw/dz from back-propagation.
Differentiating that in space gives the Jacobian of the gradient, so a probe with weights A for the
value and B for the gradient has

    d(probe)/dW = sum over points of  (A delta + B . grad delta) a^T  +  delta (B . grad a)^T.

The sum over a cell's points is then the inner dimension of one matrix product, and no
point's outer product is ever stored. But a cell of a system has many more test functions than a
layer has neurons, and forming those outer products is then cheaper than weighting for each test.
"""

import torch
from torch import Tensor

from vpinn_lightning.models.head_probe import HeadProbe
from vpinn_lightning.models.perceptron import MLP, Layer, mix
from vpinn_lightning.policies import RESOURCES
from vpinn_lightning.policies.model import MODEL


def network_jacobian(network: MLP, probe: HeadProbe, output: int) -> Tensor:
    """Return the derivatives of a probe's distinct rows, with columns for the layers in order."""
    *hidden, last = network.layers_as(probe.weights.dtype)
    tape: list[Layer] = []
    features = network.features(probe.inputs, tape)
    blocks = [head_columns(network, probe, output, features)]
    # The jet of dw/da, going down the layers. It starts as the head's constant weights.
    adjoint = features.new_zeros(*features.shape[:2], 1)
    adjoint[:, 0] = last[output, :-1, None]
    for layer, record in zip(hidden[::-1], tape[::-1], strict=True):
        delta = adjoint * record.slope
        delta[:, 1:].addcmul_(adjoint[:, :1], record.slope_gradient)
        by_points = probe.weights.shape[1] > MODEL.tests_per_neuron * len(delta)
        of_layer = _by_outer_products if by_points else _layer_jacobian
        blocks.append(of_layer(probe, delta, with_bias(record.inputs)))
        if layer is not hidden[0]:
            adjoint = mix(layer[:, :-1].T, delta)
    return torch.cat(blocks[::-1], dim=1)


def head_columns(
    network: MLP, probe: HeadProbe, output: int, features: Tensor | None = None
) -> Tensor:
    """Return the derivatives with respect to the last layer, in which the probe is linear."""
    features = network.features(probe.inputs) if features is None else features
    columns = features.new_zeros(len(probe.distinct_rows), *network.layers[-1].shape)
    columns[:, output].index_add_(0, probe.places.flatten(), probe.apply(with_bias(features)))
    return columns.flatten(1)


def _layer_jacobian(probe: HeadProbe, delta: Tensor, inputs: Tensor) -> Tensor:
    """Return the module's formula for one layer, as a matrix (rows, outputs times inputs)."""
    channels, tests, n, q = probe.weights.shape
    total = delta.new_zeros(len(probe.distinct_rows), len(delta), len(inputs))
    # The formula is symmetric in the two jets, and the narrower one is the cheaper to weight.
    is_swapped = len(inputs) < len(delta) - 1
    narrow, wide = (inputs, delta) if is_swapped else (delta, inputs)
    narrow, wide = (
        factor.unflatten(2, (n, q)).permute(2, 1, 3, 0).contiguous() for factor in (narrow, wide)
    )
    weights = probe.weights.permute(2, 0, 3, 1).contiguous()[..., None]
    cells = max(
        1, RESOURCES.workspace // (tests * narrow.shape[3] * max(channels * q, wide.shape[3]))
    )
    parts = (array.split(cells) for array in (probe.places, weights, narrow[:, :, :, None], wide))
    for places, weight, jet, other in zip(*parts, strict=True):
        weighted = weight * jet[:, :1]
        for channel in range(1, channels):
            weighted[:, 0].addcmul_(weight[:, channel], jet[:, channel])
        block = weighted.flatten(3).flatten(1, 2).mT @ other.flatten(1, 2)
        block = block.view(places.numel(), jet.shape[-1], -1)
        total.index_add_(0, places.flatten(), block.mT if is_swapped else block)
    return total.flatten(1)


def _by_outer_products(probe: HeadProbe, delta: Tensor, inputs: Tensor) -> Tensor:
    """Return the same matrix from each point's own Jacobian, for a few cells at a time."""
    channels, _, n, q = probe.weights.shape
    size = len(delta) * len(inputs)
    total = delta.new_zeros(len(probe.distinct_rows), size)
    left, right = (
        each.unflatten(2, (n, q)).permute(2, 1, 3, 0).contiguous() for each in (delta, inputs)
    )
    cells = max(1, RESOURCES.workspace // (channels * q * size))
    parts = (
        array.split(cells)
        for array in (probe.places, probe.by_cell, left[..., None], right[..., None, :])
    )
    for places, weights, column, row in zip(*parts, strict=True):
        products = column * row[:, :1]
        products[:, 1:].addcmul_(column[:, :1], row[:, 1:])
        block = weights @ products.view(len(places), channels * q, size)
        total.index_add_(0, places.flatten(), block.flatten(0, 1))
    return total


def with_bias(jet: Tensor) -> Tensor:
    """Append the jet of the constant 1."""
    one = torch.zeros_like(jet[:1])
    one[:, 0] = 1
    return torch.cat([jet, one])
