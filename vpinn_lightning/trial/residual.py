"""The loss as a least-squares problem in the model's parameters.

    rho = W (data - probes(network + waves) - singular columns . amplitudes),    loss = |rho|^2,

where W is the identity for the paper's Euclidean loss. For the dual loss it is L^-1 on the test
functions' rows, with K = L L^T their energy matrix, so that their part is r^T K^-1 r.
"""

from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.fem.whitening import Whitening
from vpinn_lightning.trial.jacobians import (
    WORKSPACE,
    HeadProbe,
    add_head_columns,
    add_module_jacobian,
    add_network_jacobian,
)
from vpinn_lightning.trial.model import CACHE_POINTS, Model
from vpinn_lightning.trial.networks import MLP
from vpinn_lightning.trial.probes import Probe, Rows
from vpinn_lightning.trial.spaces import TrialSpace


class Residual:
    """Lives on the model's device. The last `linear_count` parameters enter it linearly.

    The waves' coefficients are not among the `parameters`, as a `ReducedResidual` solves for them.
    """

    def __init__(self, trial: TrialSpace, model: Model, loss: str) -> None:
        self.trial, self.model = trial, model
        self.device = model.center.device
        rows = Rows(trial)
        data, alike = rows.data, defaultdict(list)
        for probe in rows.probes():
            fixed, parts = self._in_network_units(probe)
            data = data - probe.apply(fixed[..., None], rows.size)[:, 0]
            for part in parts:
                channels, tests, _, q = part.weights.shape
                alike[part.head, channels, tests, q].append(part)
        self.data = self._tensor(data)
        self.probes: list[HeadProbe] = [
            part
            for (*_, q), group in alike.items()
            for part in HeadProbe.join(group).split(CACHE_POINTS // q)
        ]
        self.singular_columns = self._tensor(rows.singular_columns()) * model.scale.max()
        self.whitening = Whitening(rows.energy, self.device) if loss == "dual" else None

        network = model.network
        self.parameters = [
            *(it for it in network.parameters() if it.requires_grad),
            model.amplitudes,
        ]
        last_layer = network.layers[-1].numel() if isinstance(network, MLP) else 0
        self.linear_count = last_layer + len(model.amplitudes)

    def __call__(self) -> Tensor:
        """rho, differentiable."""
        return self._less_waves(self.without_waves())

    def without_waves(self) -> Tensor:
        total = self.data - self.singular_columns @ self.model.amplitudes
        for probe in self.probes:
            jets = self.model.network_jet(probe.jet, probe.head)
            total = total.index_add(
                0, probe.rows.flatten(), probe.apply(jets[None])[:, 0], alpha=-1
            )
        return self._weighted(total)

    @cached_property
    @torch.inference_mode(False)
    def wave_columns(self) -> Tensor:
        """What each wave takes from rho."""
        waves = self.model.waves
        assert waves is not None
        columns = self.data.new_zeros(len(self.data), len(waves))
        by_head = columns.split(waves.heads.bincount(minlength=len(waves.origins)).tolist(), dim=1)
        for whole in self.probes:
            own, (channels, _, _, q) = by_head[whole.head], whole.weights.shape
            for probe in whole.split(WORKSPACE // (channels * q * own.shape[1] + 1)):
                features = waves.features(probe.jet, probe.head)
                own.index_add_(0, probe.rows.flatten(), probe.apply(features))
        return self._weighted(columns)

    @torch.no_grad()
    def jacobian(self) -> Tensor:
        """Of -rho, with a column for each of `parameters`."""
        count = sum(parameter.numel() for parameter in self.parameters)
        jacobian = self.data.new_zeros(len(self.data), count)
        network = self.model.network
        for probe in self.probes:
            if isinstance(network, MLP):
                add_network_jacobian(jacobian, network, probe)
            else:
                add_module_jacobian(jacobian, network, probe)
        jacobian[:, count - len(self.model.amplitudes) :] = self.singular_columns
        return self._weighted(jacobian)

    @torch.no_grad()
    def linear_system(self) -> tuple[Tensor, Tensor]:
        """A and b with rho = b - A c, where c are the linear parameters."""
        design, data = self.linear_system_without_waves()
        return design, self._less_waves(data)

    @torch.no_grad()
    def linear_system_without_waves(self) -> tuple[Tensor, Tensor]:
        network, amplitudes = self.model.network, self.model.amplitudes
        system = self.data.new_zeros(len(self.data), self.linear_count + 1)
        system[:, -1 - len(amplitudes) :] = torch.column_stack([self.singular_columns, self.data])
        if not isinstance(network, MLP):
            design = self._weighted(system)[:, :-1]
            return design, self.without_waves() + design @ amplitudes
        for probe in self.probes:
            add_head_columns(system, network.features(probe.jet), probe)
        system = self._weighted(system)
        return system[:, :-1], system[:, -1]

    def epoch(self) -> AbstractContextManager[None]:
        """An optimiser's steps go within, for the sake of a `ReducedResidual`."""
        return nullcontext()

    @cached_property
    def size(self) -> Tensor:
        """|rho| of a network that is zero, which has the size of the solution's variation."""
        return self._weighted(self.data.clone()).norm()

    def _less_waves(self, rho: Tensor) -> Tensor:
        waves = self.model.waves
        return rho if waves is None else rho - self.wave_columns @ waves.coefficients

    def _weighted(self, columns: Tensor) -> Tensor:
        return (columns if self.whitening is None else self.whitening.apply_(columns))[:-1]

    def _in_network_units(self, probe: Probe) -> tuple[Array, list[HeadProbe]]:
        """The core's jet for a zero network, and the probes of each of the network's outputs."""
        model, envelope = self.model, self.trial.envelope
        offset, scale = (it.cpu().numpy()[probe.heads] for it in (model.offset, model.scale))
        weights, channels = probe.weights, probe.weights.shape[-1]
        fixed = Sample(offset, np.zeros(probe.points.shape))
        if envelope is not None:
            fixed = envelope.apply(fixed, probe.points)
            # Phi w has the value Phi w and the gradient Phi grad w + w grad Phi.
            weights = weights * envelope.distance(probe.points)[..., None, None]
            if channels > 1:
                slope = envelope.distance.gradient(probe.points)[..., None]
                weights[..., :1] += probe.weights[..., 1:] @ slope
        jet = np.concatenate([fixed.value[..., None], fixed.gradient], axis=-1)

        parts = []
        for head in np.unique(probe.heads):
            own = probe.heads == head
            cells = own.any(axis=1)
            part = HeadProbe(
                model.input_jet(self._tensor(probe.points[cells]).flatten(0, 1), int(channels > 1)),
                int(head),
                self._tensor(weights[cells] * (own * scale)[cells, :, None, None]).permute(
                    3, 2, 0, 1
                ),
                self._tensor(probe.rows[cells]),
            )
            parts.append(part)
        return jet, parts

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(array, device=self.device)
