"""The part of the loss that training does not change, as tensors on the model's device."""

from collections import defaultdict
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.loss.dual_norm import DualNorm
from vpinn_lightning.loss.ranks import ALONE, Ranks
from vpinn_lightning.loss.variable_projection import Elimination
from vpinn_lightning.loss.weak_residual import Probe, Rows
from vpinn_lightning.models.components.fixed_features import FixedFeatures
from vpinn_lightning.models.jacobians import HeadProbe
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.policies import RESOURCES
from vpinn_lightning.threads import each_in_parallel


class Assembly:
    """A trial space's probes and data, in the scaled units of one model.

    They depend on the model's constants, but on none of its weights. `is_current` says whether
    those constants are still what they were. A nonlinear law is linearised `about` a field.
    """

    @torch.inference_mode(False)
    def __init__(
        self, trial: TrialSpace, model: Model, loss: str, about: Field | None = None
    ) -> None:
        model.check_float64()
        self.trial, self.model, self.device = trial, model, model.center.device
        self._constants = [constant.clone() for constant in model.constants()]
        rows = Rows(trial, about)
        data, alike = rows.data, defaultdict(list)
        for probe in rows.probes():
            fixed, parts = self._in_network_units(probe)
            data = data - probe.apply(fixed[..., None], rows.size)[:, 0]
            for part in parts:
                channels, tests, _, q = part.weights.shape
                alike[part.head, channels, tests, q].append(part)
        self.data = self._tensor(data)
        """The rows of the residual when all of the model's weights are zero."""
        self.probes: list[HeadProbe] = [
            part
            for (*_, q), group in alike.items()
            for part in HeadProbe.join(group).split_evenly(RESOURCES.network_points // q)
        ]
        self.singular_columns = self._tensor(rows.singular_columns()) * model.scale.max()
        self.whitening = DualNorm(rows.energy, rows.blocks, self.device) if loss == "dual" else None
        self._shares = {ALONE: self.probes}

    def share_of(self, ranks: Ranks) -> list[HeadProbe]:
        """Return the probes on one rank's run of the cells. All runs are about as much work."""
        if ranks not in self._shares:
            work = np.array([probe.weights.numel() for probe in self.probes])
            ends = work.sum() * np.array([[ranks.rank], [ranks.rank + 1]]) / ranks.count
            fractions = ((ends - (work.cumsum() - work)) / work).clip(0, 1)
            cuts = np.rint(fractions * [len(probe.rows) for probe in self.probes]).astype(int)
            self._shares[ranks] = [
                probe.part(start, end)
                for probe, start, end in zip(self.probes, *cuts.tolist(), strict=True)
                if start < end
            ]
        return self._shares[ranks]

    def is_current(self) -> bool:
        """Return whether the model still has the constants, device and type that this assumed."""
        constants = self.model.constants()
        return len(constants) == len(self._constants) and all(
            (now.device, now.dtype) == (then.device, then.dtype) and torch.equal(now, then)
            for now, then in zip(constants, self._constants, strict=True)
        )

    def weighted(self, columns: Tensor) -> Tensor:
        """Apply the loss's weighting W to a vector or a matrix in place, and drop the spare row."""
        return (columns if self.whitening is None else self.whitening.apply_(columns))[:-1]

    @cached_property
    @torch.inference_mode(False)
    def elimination(self) -> Elimination:
        """The least-squares problem of the fixed features' coefficients."""
        layers = self.model.fixed_features
        sizes = [len(layer) for layer in layers]
        columns = self.data.new_zeros(len(self.data), sum(sizes))
        for layer, own in zip(layers, columns.split(sizes, dim=1), strict=True):
            self._add_columns(own, layer)
        return Elimination(self.weighted(columns), self.weighted(self.data.clone()).norm())

    def _add_columns(self, columns: Tensor, layer: FixedFeatures) -> None:
        """Add the probes of each of a layer's features to its column."""
        by_head = columns.split(layer.heads.bincount(minlength=len(self.model.scale)).tolist(), 1)

        def probed(whole: HeadProbe) -> Tensor:
            count, (channels, _, _, q) = by_head[whole.head].shape[1], whole.weights.shape
            parts = whole.split(RESOURCES.workspace // (channels * q * count + 1))
            total = columns.new_zeros(len(whole.distinct_rows), count)
            for places, probe in whole.placed(parts):
                total.index_add_(0, places, probe.apply(layer.features(probe.jet, probe.head)))
            return total

        for probe, rows in zip(self.probes, each_in_parallel(probed, self.probes), strict=True):
            by_head[probe.head].index_add_(0, probe.distinct_rows, rows)

    def _in_network_units(self, probe: Probe) -> tuple[Array, list[HeadProbe]]:
        """Return the trial function's jets for a zero network, and the probe of each output."""
        model, envelope = self.model, self.trial.envelope
        offset = model.offset.cpu().numpy()[probe.heads]
        scale = model.scale.cpu().numpy()[probe.heads]
        weights, channels = probe.weights, probe.weights.shape[-1]
        fixed = Sample(offset, np.zeros(probe.points.shape))
        if envelope is not None:
            fixed = envelope.apply(fixed, probe.points)
            # Phi w has the value Phi w and the gradient Phi grad w + w grad Phi.
            weights = weights * envelope.distance(probe.points)[..., None, None]
            if channels > 1:
                slope = envelope.distance.gradient(probe.points)[..., None]
                weights[..., :1] += probe.weights[..., 1:] @ slope

        parts = []
        for head in np.unique(probe.heads):
            is_own = probe.heads == head
            cells = is_own.any(axis=1)
            points = self._tensor(probe.points[cells]).flatten(0, 1)
            scaled = self._tensor(weights[cells] * (is_own * scale)[cells, :, None, None])
            jet, rows = model.input_jet(points, int(channels > 1)), self._tensor(probe.rows[cells])
            parts.append(HeadProbe(jet, int(head), scaled.permute(3, 2, 0, 1), rows))
        return np.concatenate([fixed.value[..., None], fixed.gradient], axis=-1), parts

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(array, device=self.device)
