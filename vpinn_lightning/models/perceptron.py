"""A multilayer perceptron that carries derivatives forward along with values.

A jet (width, c, points) holds a value, then optionally the d first derivatives, then optionally
the Laplacian or all d^2 second derivatives. Points come last, which gives every elementwise
operation a long inner loop. With z = W a + b, a layer maps it by the chain rule:

    a' = s(z),    grad a' = s'(z) grad z,    lap a' = s'(z) lap z + s''(z) |grad z|^2.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from vpinn_lightning.policies import MODEL

Activated = Iterator[Tensor]
"""An activation's value, slope and curvature, each computed only when it is asked for."""


def _tanh(z: Tensor) -> Activated:
    one = z.new_ones(())
    yield (t := torch.add(-one, (2 * z).sigmoid_(), alpha=2))  # in float64, torch.tanh is slower
    yield (slope := torch.addcmul(one, t, t, value=-1))
    yield torch.addcmul(0 * one, t, slope, value=-2)


def _sin(z: Tensor) -> Activated:
    yield (s := torch.sin(z))
    yield torch.cos(z)
    yield -s


def _sigmoid(z: Tensor) -> Activated:
    yield (s := torch.sigmoid(z))
    yield (slope := s * (1 - s))
    yield slope * (1 - 2 * s)


def _silu(z: Tensor) -> Activated:
    yield z * (s := torch.sigmoid(z))
    yield s * (1 + z * (1 - s))
    yield s * (1 - s) * (2 + z * (1 - 2 * s))


def _gelu(z: Tensor) -> Activated:
    yield z * (cumulative := torch.special.ndtr(z))
    yield cumulative + z * (density := torch.exp(-z * z / 2) / math.sqrt(2 * math.pi))
    yield density * (2 - z * z)


def _softplus(z: Tensor) -> Activated:
    yield nn.functional.softplus(z, threshold=40)  # beyond it, z is exact in float64
    yield (s := torch.sigmoid(z))
    yield s * (1 - s)


ACTIVATIONS: dict[str, Callable[[Tensor], Activated]] = {
    "tanh": _tanh,
    "sin": _sin,
    "sigmoid": _sigmoid,
    "silu": _silu,
    "gelu": _gelu,
    "softplus": _softplus,
}


class Layer(NamedTuple):
    """What back-propagation needs of a hidden layer."""

    inputs: Tensor
    slope: Tensor
    slope_gradient: Tensor
    """The gradient of that slope in space, s''(z) grad z."""


class MLP(nn.Module):
    """A perceptron whose layers are each one matrix [W | b]. The last has a row for each head.

    It is a function on `dim` dimensions, whose `inputs` are by default the coordinates.
    """

    def __init__(
        self,
        dim: int,
        width: int,
        depth: int,
        heads: int,
        activation: str,
        inputs: int | None = None,
    ) -> None:
        super().__init__()
        self.dim, self.activation = dim, activation
        sizes = [inputs or dim, *[width] * depth, heads]
        self.layers = nn.ParameterList(
            torch.zeros(fan_out, fan_in + 1, dtype=torch.float64)
            for fan_in, fan_out in pairwise(sizes)
        )

    @torch.no_grad()
    def initialize(self, anchors: Tensor, generator: torch.Generator, first: int = 0) -> None:
        """Draw the weights of each layer's neurons from number `first` on.

        A neuron gets a random direction, a length that gives its input a set spread over the
        `anchors`, and a bias that centres it on one of them. So none is idle or saturated. This
        follows Nguyen and Widrow (1990).
        """
        *hidden, last = self.layers
        inputs = anchors
        for layer in hidden:
            count, fan_in = len(layer) - first, layer.shape[1] - 1
            weights = torch.randn(count, fan_in, generator=generator, dtype=torch.float64)
            spread = MODEL.first_layer_spread if layer is hidden[0] else MODEL.deeper_layer_spread
            weights *= spread / (inputs @ weights.T).std(dim=0)[:, None]
            through = inputs[torch.randint(len(inputs), (count,), generator=generator)]
            layer[first:] = torch.column_stack([weights, -(weights * through).sum(dim=1)])
            inputs = next(ACTIVATIONS[self.activation](_affine(layer, inputs)))
        if not first:
            last.normal_(std=MODEL.output_spread / math.sqrt(last.shape[1]), generator=generator)

    def layers_as(self, dtype: torch.dtype) -> list[Tensor]:
        """Return the layers in a precision. This is also quicker than iterating over them."""
        return [layer.to(dtype) for layer in self.layers._parameters.values()]  # type: ignore[union-attr]

    def forward(self, points: Tensor) -> Tensor:
        """Return the outputs (n, heads) at scaled points (n, d)."""
        return _affine(self.layers[-1], self.features(points.T[:, None])[:, 0].T)

    def features(self, jet: Tensor, tape: list[Layer] | None = None) -> Tensor:
        """Return the last hidden layer's jet from that of the inputs, recording on a `tape`.

        A jet that has second derivatives cannot be recorded.
        """
        dim, channels = self.dim, jet.shape[1]
        for layer in self.layers_as(jet.dtype)[:-1]:
            z = mix(layer[:, :-1], jet)
            derivatives = ACTIVATIONS[self.activation](z[:, :1] + layer[:, -1, None, None])
            value = next(derivatives)
            if channels == 1 and tape is None:
                jet = value
                continue
            slope, gradient = next(derivatives), z[:, 1 : dim + 1]
            if tape is not None:
                tape.append(Layer(jet, slope, next(derivatives) * gradient))
            second = z[:, dim + 1 :] * slope if z.requires_grad else z[:, dim + 1 :].mul_(slope)
            if channels > dim + 1:
                _add_bending(second, next(derivatives), gradient)
            if z.requires_grad:
                jet = torch.cat([value, slope * gradient, second], dim=1)
            else:  # with no graph to keep, z can be overwritten
                gradient.mul_(slope)
                z[:, :1] = value
                jet = z
        return jet

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, points) of one output."""
        row = self.layers[-1][head]
        output = mix(row[None, :-1], self.features(jet))[0]
        return torch.cat([output[:1] + row[-1], output[1:]])


def _add_bending(second: Tensor, curvature: Tensor, gradient: Tensor) -> None:
    """Add s''(z) |grad z|^2 to a Laplacian, or the like term to all the second derivatives."""
    bent, dim = curvature * gradient, gradient.shape[1]
    if second.shape[1] > 1:
        second.unflatten(1, (dim, dim)).addcmul_(bent[:, None], gradient[:, :, None])
        return
    for axis in range(dim):
        second[:, 0].addcmul_(bent[:, axis], gradient[:, axis])


def mix(matrix: Tensor, jet: Tensor) -> Tensor:
    """Return the jet of a linear map of the neurons, which acts on every channel alike."""
    return (matrix @ jet.flatten(1)).unflatten(1, jet.shape[1:])


def _affine(layer: Tensor, inputs: Tensor) -> Tensor:
    return inputs @ layer[:, :-1].T + layer[:, -1]
