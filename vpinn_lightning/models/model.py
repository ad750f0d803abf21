"""The neural model: a network and fixed features in scaled units, and singular amplitudes."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.callables import gradient_of
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.models.components.fixed_features import FixedFeatures
from vpinn_lightning.models.components.local_neurons import LocalNeurons
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.models.components.waves import Waves
from vpinn_lightning.models.envelope import Envelope
from vpinn_lightning.models.known_singularities import CarriedPart
from vpinn_lightning.models.perceptron import MLP
from vpinn_lightning.policies import RESOURCES
from vpinn_lightning.problem.laws.linear import Curvature
from vpinn_lightning.problem.problem import piecewise
from vpinn_lightning.threads import in_parallel


class Model(nn.Module):
    """Head h is  offset_h + scale_h (network_h + waves_h + neurons_h)((x - center) / radius)."""

    center: Tensor
    radius: Tensor
    offset: Tensor
    scale: Tensor

    def __init__(self, network: nn.Module, dim: int, heads: int, singular_functions: int) -> None:
        super().__init__()
        self.network = network
        self.waves: Waves | None = None
        self.neurons: LocalNeurons | None = None
        self.amplitudes = nn.Parameter(torch.zeros(singular_functions, dtype=torch.float64))
        """The singular functions' amplitudes, in units of the largest scale."""
        for name, size in (("center", dim), ("radius", dim), ("offset", heads), ("scale", heads)):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))

    @property
    def fixed_features(self) -> list[FixedFeatures]:
        """The layers beside the network that it has: its waves, then its local neurons."""
        return [layer for layer in (self.waves, self.neurons) if layer is not None]

    @property
    def suits_threads(self) -> bool:
        """Whether several threads may evaluate it at once. A user's network may not allow that."""
        return isinstance(self.network, MLP) and self.center.is_cpu

    def flat_weights(self) -> Tensor:
        """Return a copy of all its parameters as one vector on the CPU, to tell if any changes."""
        return torch.cat([own.detach().flatten() for own in self.parameters()]).cpu()

    def feature_coefficients(self) -> Tensor:
        """Return the coefficients of all the fixed features, as one vector."""
        return torch.cat([layer.coefficients for layer in self.fixed_features])

    def constants(self) -> list[Tensor]:
        """Return what defines the model beside its weights: the scaling, and its fixed features."""
        features = (buffer for layer in self.fixed_features for buffer in layer.buffers())
        return [self.center, self.radius, self.offset, self.scale, *features]

    def scaled(self, points: Array) -> Array:
        """Return points (..., d) in the coordinates that the network sees."""
        return (points - self.center.cpu().numpy()) / self.radius.cpu().numpy()

    def count_weights(self) -> int:
        """Return the number of weights, with the features' coefficients and the amplitudes."""
        return sum(weights.numel() for weights in self.parameters())

    def check_float64(self) -> None:
        """Refuse a model that was converted to a narrower type, whose scaling has lost digits."""
        if self.center.dtype != torch.float64:
            raise InputError(
                f"A VPINN works in float64, but this one was converted to {self.center.dtype}. "
                "Build or load it again, and do not call half(), float() or to(dtype) on it."
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take the state's own fixed features, or none, since they belong to the mesh it was on.

        A state from before there were junctions has fewer amplitudes, and the others are zero.
        """
        for name, kind in (("waves", Waves), ("neurons", LocalNeurons)):
            stored, own = kind.of_state(state, f"{prefix}{name}."), getattr(self, name)
            is_partial = f"{prefix}center" not in state or f"{prefix}{name}.coefficients" in state
            if stored is None:
                setattr(self, name, own if is_partial else None)
            elif own is None or len(own) != len(stored):
                setattr(self, name, stored.to(self.center.device))
        amplitudes = state.get(f"{prefix}amplitudes", self.amplitudes)
        if (missing := len(self.amplitudes) - len(amplitudes)) > 0:
            state[f"{prefix}amplitudes"] = nn.functional.pad(amplitudes, (0, missing))
        super()._load_from_state_dict(state, prefix, *rest)

    def input_jet(self, points: Tensor, order: int) -> Tensor:
        """Return the jet of the scaled coordinates at points (n, d), up to this order.

        Order 2 has the Laplacian, and order 3 stands for the whole Hessian.
        """
        count, dim = points.shape
        jet = points.new_zeros(dim, (1, 1 + dim, 2 + dim, 1 + dim + dim**2)[order], count)
        jet[:, 0] = ((points - self.center) / self.radius).T
        if order:
            jet[:, 1 : 1 + dim] = torch.diag(1 / self.radius)[..., None]
        return jet

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, n) of the network and the fixed features together."""
        features = (layer.head_jet(jet, head) for layer in self.fixed_features)
        return sum(features, self.network_jet(jet, head))

    def network_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, n) of one output. A user's module is differentiated by autograd."""
        if isinstance(self.network, MLP):
            return self.network.head_jet(jet, head)
        keep_graph = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            inputs = jet[:, 0].T.clone().requires_grad_()
            output = self.network(inputs).reshape(len(inputs), -1)[:, head, None]
            if jet.shape[1] > 1:
                gradient = gradient_of(output, inputs, keep_graph=keep_graph)
                output = torch.cat([output, gradient / self.radius.clone()], dim=1)
        return (output if keep_graph else output.detach()).T


@dataclass(frozen=True, eq=False)
class Core:
    """The model as a field, before any lift: its heads, in an envelope or with corner terms."""

    model: Model
    heads: Indices
    envelope: Envelope | None
    singular: SingularFunctions
    carried: CarriedPart | None = None

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        model, dim = self.model, points.shape[-1]
        if self.envelope is not None or not isinstance(model.network, MLP):
            curvature = False
        order = 3 if curvature == "hessian" else 1 + bool(curvature)
        jet = piecewise(
            lambda head, at: self._head_jet(head, at, order),
            range(len(model.scale)),
            self.heads[cells],
            points,
        )
        sample = Sample(jet[..., 0], jet[..., 1 : 1 + dim])
        if len(self.singular) and model.scale.any():
            amplitudes = (model.amplitudes * model.scale.max()).detach().cpu().numpy()
            sample += self.singular.sample(points, self.heads[cells, None], amplitudes, order == 3)
        if self.envelope is not None:
            sample = self.envelope.apply(sample, points)
        elif order == 2:
            sample = replace(sample, smooth_gradient=sample.gradient, laplacian=jet[..., -1])
        elif order == 3:
            hessian = jet[..., 1 + dim :].reshape(*points.shape, dim) + sample.singular_hessian
            laplacian = np.einsum("...ii->...", hessian)
            sample = replace(
                sample, smooth_gradient=sample.gradient, laplacian=laplacian, hessian=hessian
            )
        return sample if self.carried is None else sample + self.carried(points, cells)

    @torch.no_grad()
    def _head_jet(self, head: int, points: Array, order: int) -> Array:
        """Return one head's jets (..., c) in the problem's units, at points (..., d)."""
        model = self.model
        if model.scale[head] == 0:  # as the correction can leave it
            jet = np.zeros(
                (*points.shape[:-1], model.input_jet(model.center[None], order).shape[1])
            )
            jet[..., 0] = model.offset[head].item()
            return jet
        flat = torch.tensor(np.reshape(points, (-1, points.shape[-1])), device=model.center.device)
        each = in_parallel if model.suits_threads else map
        chunks = flat.tensor_split(max(ceil(len(flat) / RESOURCES.network_points), 1))
        parts = each(lambda chunk: model.head_jet(model.input_jet(chunk, order), head), chunks)
        jets = torch.cat(list(parts), dim=1).T * model.scale[head]
        jets[:, 0] += model.offset[head]
        return jets.cpu().numpy().reshape(*points.shape[:-1], -1)
