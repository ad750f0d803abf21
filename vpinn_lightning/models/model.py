"""The neural model: scaled inputs, a network, and components beside that network."""

import copy
import re
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.piecewise import piecewise
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.models.components.component import Component, Jets, SingularComponent
from vpinn_lightning.models.components.fixed_features import FixedFeatures
from vpinn_lightning.models.components.hole_sources import HoleSources
from vpinn_lightning.models.components.local_neurons import LocalNeurons
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.models.components.waves import Waves
from vpinn_lightning.models.derivatives import Derivatives, derivatives_of
from vpinn_lightning.models.envelope import Envelope
from vpinn_lightning.models.known_singularities import NO_SINGULARITIES, KnownSingularities
from vpinn_lightning.models.perceptron import MLP
from vpinn_lightning.models.subnetworks import Subnetworks
from vpinn_lightning.models.user_networks import name_of
from vpinn_lightning.policies import RESOURCES
from vpinn_lightning.problem.laws.linear import Curvature
from vpinn_lightning.threads import in_parallel


class Model(nn.Module):
    """Head h is  offset_h + scale_h (network_h + fixed features of h)((x - center) / radius)."""

    center: Tensor
    radius: Tensor
    offset: Tensor
    scale: Tensor
    waves: Waves | None
    neurons: LocalNeurons | None
    hole_sources: HoleSources | None
    seed: int = 0
    """Torch's generator had this seed while its network was built."""

    def __init__(self, network: nn.Module, dim: int, heads: int, singular_functions: int) -> None:
        super().__init__()
        self.network = network
        self._derivatives = derivatives_of(network, dim, dim)
        for kind in (Waves, LocalNeurons, HoleSources):
            self.register_module(kind.key, None)
        self.amplitudes = nn.Parameter(torch.zeros(singular_functions, dtype=torch.float64))
        """The singular functions' amplitudes, in units of the largest scale."""
        for name, size in (("center", dim), ("radius", dim), ("offset", heads), ("scale", heads)):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))

    def add(self, features: FixedFeatures) -> None:
        """Put fixed features beside the network, in place of any others of their kind."""
        features.check(len(self.center), len(self.scale))
        self._keep(features)

    def _keep(self, features: FixedFeatures) -> None:
        self.register_module(features.key, features.to(self.center.device))

    def take_features_of(self, other: "Model") -> None:
        """Take copies of another model's fixed features, with coefficients of zero."""
        for features in other.fixed_features:
            self._keep(unused := copy.deepcopy(features))
            unused.coefficients.data.zero_()

    @property
    def fixed_features(self) -> list[FixedFeatures]:
        """The smooth components that it has: any waves, any local neurons, and then any others."""
        return [child for child in self.children() if isinstance(child, FixedFeatures)]

    def components(self, singular: SingularFunctions) -> list[Component]:
        """Return all of its components, given the singular functions that its amplitudes are of."""
        return [*self.fixed_features, SingularComponent(singular, self.amplitudes)]

    @property
    def derivatives(self) -> Derivatives:
        """The derivatives of its network."""
        if self._derivatives.network is not self.network:
            self._derivatives = derivatives_of(self.network, *[len(self.center)] * 2)
        return self._derivatives

    @property
    def networks(self) -> list[nn.Module]:
        """Its one network, or the network of each head."""
        network = self.network
        return list(network.perceptrons) if isinstance(network, Subnetworks) else [network]

    @property
    def user_network(self) -> str | None:
        """The name of its network, if that is the user's."""
        return None if self.has_perceptron else name_of(self.networks[0])

    @property
    def has_perceptron(self) -> bool:
        """Whether its network is our own, which a config can build again."""
        return isinstance(self.networks[0], MLP)

    @property
    def has_derived_inputs(self) -> bool:
        """Whether its network has known shapes among its inputs."""
        return isinstance(self.network, Subnetworks)

    @property
    def is_costly(self) -> bool:
        """Whether one of its components is far slower to evaluate than a network."""
        return any(features.is_costly for features in self.fixed_features)

    @property
    def suits_threads(self) -> bool:
        """Whether several threads may evaluate it at once. A user's network may not allow that."""
        return self.derivatives.suits_threads and self.center.is_cpu

    def flat_weights(self) -> Tensor:
        """Return a copy of all its parameters as one vector on the CPU, to tell if any changes."""
        return torch.cat([weights.detach().flatten() for weights in self.parameters()]).cpu()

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

    def count_features(self) -> int:
        """Return the number of its fixed features."""
        return sum(map(len, self.fixed_features))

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
        for name in re.findall(rf"^{re.escape(prefix)}(\w+)\.heads$", "\n".join(state), re.M):
            if name not in ("network", *FixedFeatures.KINDS):
                raise InputError(
                    f"The stored model has the component {name!r}, whose code is not stored. "
                    "Import the module that defines it, and open the model again."
                )
        for key, kind in FixedFeatures.KINDS.items():
            stored, present = kind.of_state(state, f"{prefix}{key}."), getattr(self, key, None)
            is_partial = f"{prefix}center" not in state or f"{prefix}{key}.coefficients" in state
            if stored is None and present is not None and not is_partial:
                setattr(self, key, None)
            elif stored is not None and (present is None or len(present) != len(stored)):
                self._keep(stored)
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

    def network_jet(self, coordinates: Tensor, head: int) -> Tensor:
        """Return the jet (c, n) of one of the network's outputs, from that of the coordinates."""
        derivatives = self.derivatives
        return derivatives.head_jet(derivatives.inputs(coordinates, head), head)

    def sample(self, head_jet: Jets, points: Array, heads: Indices, curvature: Curvature) -> Sample:
        """Return a function that is given in scaled units, at points (n, q, d) of heads (n,)."""
        dim, order = points.shape[-1], 3 if curvature == "hessian" else 1 + bool(curvature)
        of_head = partial(self._sample_head, head_jet, order)
        jet = piecewise(of_head, range(len(self.scale)), heads, points)
        u = Sample(jet[..., 0], jet[..., 1 : 1 + dim])
        if curvature == "hessian":
            return u.as_smooth(hessian=jet[..., 1 + dim :].reshape(*points.shape, dim))
        return u.as_smooth(laplacian=jet[..., -1]) if curvature else u

    @torch.no_grad()
    def _sample_head(self, head_jet: Jets, order: int, head: int, points: Array) -> Array:
        """Return one head's jets (..., c) in the problem's units, at points (..., d)."""
        if self.scale[head] == 0:  # as the correction can leave it
            return np.zeros((*points.shape[:-1], self.input_jet(self.center[None], order).shape[1]))
        flat = torch.tensor(np.reshape(points, (-1, points.shape[-1])), device=self.center.device)
        each = in_parallel if self.suits_threads else map
        chunks = flat.tensor_split(max(ceil(len(flat) / RESOURCES.network_points), 1))
        parts = each(lambda chunk: head_jet(self.input_jet(chunk, order), head), chunks)
        jets = torch.cat(list(parts), dim=1).mul_(self.scale[head])
        return jets.T.cpu().numpy().reshape(*points.shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class ModelField:
    """A model as a field, before any lift: its network and its components, in any envelope."""

    model: Model
    heads: Indices
    envelope: Envelope | None
    singular: SingularFunctions
    known: KnownSingularities = NO_SINGULARITIES

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        model, heads, derivatives = self.model, self.heads[cells], self.model.derivatives
        curvature = self.envelope is None and derivatives.has_curvature and curvature
        u = model.sample(model.network_jet, points, heads, curvature)
        for component in model.components(self.singular) if model.scale.any() else ():
            if len(component.coefficients):
                u += component.sample(model, points, heads, curvature)
        u = replace(u, value=u.value + model.offset.cpu().numpy()[heads, None])
        return self.known.added_to(
            u if self.envelope is None else self.envelope.apply(u, points), points
        )
