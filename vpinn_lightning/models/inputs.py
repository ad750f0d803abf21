"""The inputs that a network gets beside its coordinates: known shapes of the solution.

A shape is a function of the local coordinates y = A x + b, whose unit is the shape's own width.
With rho^2 = 1 + |y|^2, each kind gives these inputs:

    linear    y
    layer     exp(-y) and log(1 + y), where y is the distance from a wall, which may be round
    focus     rho^l and y rho^(l - 1), where y is the offset from a point
    edge      the same for the offset from an edge, with a rho that grows beyond its ends too
    onset     log(1 + y) and its root, where y is the time since the data have jumped
    wall      erf(y_1 / root(1 + y_0)), where y_0 is that time, and y_1 the distance from a wall

A focus with l = 0 has log(rho) in place of rho^l, and so gives log-polar coordinates. Any
r^l g(theta) is a function of degree one in a focus's inputs, wherever r is well above the width.
All inputs are smooth, so that quadrature and the certificate treat the network as they do any
other.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from vpinn_lightning.arrays import Array
from vpinn_lightning.models.perceptron import mix
from vpinn_lightning.policies.model import MODEL


class ShapeKind(IntEnum):
    """The kinds of shape, by their numbers in stored files."""

    LINEAR = 0
    LAYER = 1
    FOCUS = 2
    EDGE = 3
    ROUND_LAYER = 4
    ONSET = 5
    WALL_ONSET = 6


class InputShape(NamedTuple):
    """A shape whose local coordinates are  matrix (x - origin),  with a row for each."""

    kind: ShapeKind
    origin: Array
    matrix: Array
    exponent: float = 0.0
    ends: tuple[float, float] = (-np.inf, np.inf)
    """An edge runs between these values of its last local coordinate."""


def shape_table(shapes: Sequence[Sequence[InputShape]], center: Array, radius: Array) -> Array:
    """Return the shapes of each head as one table, for coordinates that are scaled like this.

    A row has the head, the kind, the exponent, the two ends, and then [A | b] padded to d rows.
    """
    rows, dim = [], len(center)
    for head, of_head in enumerate(shapes):
        for kind, origin, matrix, exponent, ends in of_head:
            affine = np.column_stack([matrix * radius, matrix @ (center - origin)])
            rows.append(
                [
                    head,
                    kind,
                    exponent,
                    *ends,
                    *np.pad(affine, [(0, dim - len(matrix)), (0, 0)]).flat,
                ]
            )
    return np.array(rows)


class DerivedInputs(nn.Module):
    """The inputs of one network, from its rows of a `shape_table`, each scaled to about [-1, 1]."""

    maps: Tensor
    middles: Tensor
    spans: Tensor

    def __init__(self, rows: Array, dim: int) -> None:
        super().__init__()
        maps = rows[:, 5:].reshape(-1, dim, dim + 1)
        ranks = maps.any(axis=2).sum(axis=1).tolist()
        self._shapes = list(
            zip(map(ShapeKind, rows[:, 1]), rows[:, 2:5].tolist(), ranks, strict=True)
        )
        self.register_buffer("maps", torch.tensor(maps), persistent=False)
        count = len(self._unscaled(torch.zeros(dim, 1, 1, dtype=torch.float64)))
        self.register_buffer("middles", torch.zeros(count, dtype=torch.float64))
        self.register_buffer("spans", torch.ones(count, dtype=torch.float64))

    def __len__(self) -> int:
        return len(self.middles)

    def scale_to(self, points: Tensor) -> None:
        """Scale each input to its range on some points (n, d)."""
        low, high = self._unscaled(points.T[:, None])[:, 0].aminmax(dim=1)
        self.middles = (high + low) / 2
        self.spans = ((high - low) / 2).clamp(MODEL.least_input_span)

    def at(self, points: Tensor) -> Tensor:
        """Return the values (n, inputs) at scaled points (n, d)."""
        return self(points.T[:, None])[:, 0].T

    def forward(self, coordinates: Tensor) -> Tensor:
        """Return the jet (inputs, c, n) of the inputs, from that (d, c, n) of the coordinates."""
        return _shifted(self._unscaled(coordinates), -self.middles) / self.spans[:, None, None]

    def _unscaled(self, coordinates: Tensor) -> Tensor:
        dim, inputs = len(coordinates), []
        for (kind, numbers, rank), affine in zip(self._shapes, self.maps, strict=True):
            y = _shifted(mix(affine[:rank, :-1], coordinates), affine[:rank, -1])
            inputs += _INPUTS[kind](y, dim, *numbers)
        return torch.cat(inputs)


def _layer(y: Tensor, dim: int, *_: float) -> list[Tensor]:
    decay = torch.exp(-y[:, :1])
    return [_composed(y, dim, decay, -decay, decay), _logarithm(_shifted(y, y.new_ones(1)), dim)]


def _round_layer(y: Tensor, dim: int, rate: float, *_: float) -> list[Tensor]:
    """The wall is at |y| = 1, and `rate` (1 - |y|^2) / 2 stands for the distance from it."""
    return _layer(_shifted(-_rounded_square(y, dim), y.new_full((1,), 2)) * rate / 2, dim)


def _onset(y: Tensor, dim: int, *_: float) -> list[Tensor]:
    since = _shifted(y, y.new_ones(1))
    return [_logarithm(since, dim), _power(since, dim, 0.5)]


def _wall_onset(y: Tensor, dim: int, *_: float) -> list[Tensor]:
    z = _product(y[1:], _power(_shifted(y[:1], y.new_ones(1)), dim, -0.5), dim)
    slope = 2 / np.sqrt(np.pi) * torch.exp(-(z[:, :1] ** 2))
    return [_composed(z, dim, torch.erf(z[:, :1]), slope, -2 * z[:, :1] * slope)]


def _focus(y: Tensor, dim: int, exponent: float, *_: float) -> list[Tensor]:
    return _polar(y, _rounded_square(y, dim), dim, exponent)


def _edge(y: Tensor, dim: int, exponent: float, start: float, end: float) -> list[Tensor]:
    """With t the distance beyond an end, (t + |(1, y, t)|) / 2 is a smooth ramp that joins rho."""
    square = across = _rounded_square(y[:-1], dim)
    for sign, limit in ((-1, start), (1, end)):
        if np.isfinite(limit):
            beyond = sign * _shifted(y[-1:], y.new_full((1,), -limit))
            ramp = (beyond + _power(across + _product(beyond, beyond, dim), dim, 0.5)) / 2
            square = square + _product(ramp, ramp, dim)
    return _polar(y[:-1], square, dim, exponent)


def _rounded_square(y: Tensor, dim: int) -> Tensor:
    return _shifted(_product(y, y, dim).sum(dim=0, keepdim=True), y.new_ones(1))


def _polar(y: Tensor, square: Tensor, dim: int, exponent: float) -> list[Tensor]:
    radial = _power(square, dim, exponent / 2) if exponent else _logarithm(square, dim)
    return [radial, _product(y, _power(square, dim, (exponent - 1) / 2), dim)]


def _power(jets: Tensor, dim: int, p: float) -> Tensor:
    value, inverse = torch.exp(p * torch.log(jets[:, :1])), 1 / jets[:, :1]
    return _composed(jets, dim, value, p * value * inverse, p * (p - 1) * value * inverse**2)


def _logarithm(jets: Tensor, dim: int) -> Tensor:
    inverse = 1 / jets[:, :1]
    return _composed(jets, dim, torch.log(jets[:, :1]), inverse, -(inverse**2))


_INPUTS: dict[ShapeKind, Callable[..., list[Tensor]]] = {
    ShapeKind.LINEAR: lambda y, *_: [y],
    ShapeKind.LAYER: _layer,
    ShapeKind.ROUND_LAYER: _round_layer,
    ShapeKind.FOCUS: _focus,
    ShapeKind.EDGE: _edge,
    ShapeKind.ONSET: _onset,
    ShapeKind.WALL_ONSET: _wall_onset,
}


def _shifted(jets: Tensor, constants: Tensor) -> Tensor:
    """Return the jets of some functions plus a constant for each."""
    return torch.cat([jets[:, :1] + constants[:, None, None], jets[:, 1:]], dim=1)


def _composed(jets: Tensor, dim: int, value: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """Return the jets of f(a), from those of a and from f, f' and f'' there."""
    gradient, second = jets[:, 1 : 1 + dim], slope * jets[:, 1 + dim :]
    return torch.cat(
        [value, slope * gradient, _bent(second, curvature * gradient, gradient)], dim=1
    )


def _product(a: Tensor, b: Tensor, dim: int) -> Tensor:
    """Return the jets of a b."""
    terms = a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:]
    slopes = (a[:, 1 : 1 + dim], b[:, 1 : 1 + dim])
    second = _bent(_bent(terms[:, dim:], *slopes), *slopes[::-1])
    return torch.cat([a[:, :1] * b[:, :1], terms[:, :dim], second], dim=1)


def _bent(second: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Add the product of two gradients to a Laplacian or to a Hessian, if there is one."""
    if second.shape[1] > 1:
        return second + (a[:, :, None] * b[:, None]).flatten(1, 2)
    return second + (a * b).sum(dim=1, keepdim=True) if second.shape[1] else second
