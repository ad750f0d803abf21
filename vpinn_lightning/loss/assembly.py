"""The part of the loss that training does not change, as tensors on the model's device."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.lagrange import lagrange_basis
from vpinn_lightning.loss.dual_norm import DualNorm, Support
from vpinn_lightning.loss.ranks import ALONE, Ranks
from vpinn_lightning.loss.terms import NO_ROW, Probe, Term
from vpinn_lightning.loss.variable_projection import Elimination
from vpinn_lightning.models.components.component import Jets
from vpinn_lightning.models.head_probe import HeadProbe
from vpinn_lightning.models.known_singularities import KnownSingularities
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.trial_spaces import Interpolation, TrialSpace
from vpinn_lightning.policies import RESOURCES
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.threads import each_in_parallel


class Assembly:
    """The probes and the data of some terms on a trial space, in the scaled units of one model.

    They depend on the model's constants, but on none of its weights. `is_current` says whether
    those constants are still what they were. A nonlinear term is linearised `about` a field.
    Unless it `eliminates` the fixed features, they are stepped. It keeps the norms of any `like`.
    """

    @torch.inference_mode(False)
    def __init__(
        self,
        trial: TrialSpace,
        model: Model,
        terms: Sequence[Term],
        norm: str,
        about: Field | None = None,
        *,
        eliminates: bool = True,
        like: "Assembly | None" = None,
    ) -> None:
        model.check_float64()
        self.trial, self.model, self.device = trial, model, model.center.device
        self._constants = [constant.clone() for constant in model.constants()]
        all_rows = [term.rows(trial, about) for term in terms]
        firsts = np.cumsum([0, *(len(rows.data) for rows in all_rows)]).tolist()
        self._size = firsts[-1] + 1  # A spare row collects what is dropped.
        data = np.concatenate([*(rows.data for rows in all_rows), [0]])
        alike = defaultdict(list)
        self._dual_norms: list[tuple[int, DualNorm]] = []
        self._terms = list(zip(all_rows, firsts, strict=False))
        for rows, first in self._terms:
            for probe in self._placed(rows.probes, first):
                fixed, parts = self._in_network_units(probe)
                data -= fixed
                for part in parts:
                    channels, tests, _, q = part.weights.shape
                    alike[part.head, channels, tests, q].append(part)
            if norm == "dual" and rows.energy is not None and like is None:
                self._dual_norms.append(
                    (first, DualNorm(*rows.energy[:2], self.device, rows.energy.copies))
                )
        self._dual_norms += like._dual_norms if like else []
        self._firsts = list(zip(terms, firsts, strict=False))
        self.probes: list[HeadProbe] = [
            part
            for (*_, q), group in alike.items()
            for part in HeadProbe.join(group).split_evenly(RESOURCES.network_points // q)
        ]
        self._shares = {ALONE: self.probes}

        self.data = self._tensor(data)
        """The residuals when all of the model's weights are zero."""
        self._take_out(trial.known)
        components = model.components(trial.singular)
        stepped = (part for part in components if not (eliminates and part.is_eliminated))
        self.stepped_columns = torch.cat([component.columns(self) for component in stepped], dim=1)
        """What each coefficient of the components that are not eliminated takes from them."""
        del self._terms  # Their probes are large.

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

    def data_probes(self, raised: Problem, u: Field) -> Iterator[Probe]:
        """Yield what the rows of u gain from a datum, as probes of it. See `Term.data_probes`."""
        for term, first in self._firsts:
            yield from self._placed(term.data_probes(self.trial, raised, u), first)

    def weighted(self, columns: Tensor) -> Tensor:
        """Apply the loss's weighting W to a vector or a matrix in place, and drop the spare row."""
        for first, norm in self._dual_norms:
            norm.apply_(columns[first:] if first else columns)
        return columns[:-1]

    @cached_property
    def supports(self) -> list[Support]:
        """For each head, the rows that it reaches before or after the weighting."""
        reached = torch.zeros(
            len(self.model.scale), self._size, dtype=torch.bool, device=self.device
        )
        for probe in self.probes:
            reached[probe.head, probe.distinct_rows] = True
        reached[:, -1] = True
        return [Support(rows, self._dual_norms) for rows in reached]

    @cached_property
    def weighted_stepped_columns(self) -> Tensor:
        """The `stepped_columns` after the weighting."""
        return self.weighted(self.stepped_columns.clone())

    @cached_property
    @torch.inference_mode(False)
    def elimination(self) -> Elimination:
        """The least-squares problem of the fixed features' coefficients."""
        blocks = [features.columns(self) for features in self.model.fixed_features]
        columns = torch.cat(blocks, dim=1) if blocks[1:] else blocks[0]
        return Elimination(self.weighted(columns), self.weighted(self.data.clone()).norm())

    @torch.no_grad()
    def of_smooth(self, features: Jets, heads: Tensor) -> Tensor:
        """Return the probes of functions in scaled units, each of which belongs to one head."""
        columns = self.data.new_zeros(self._size, len(heads))
        by_head = columns.split(heads.bincount(minlength=len(self.model.scale)).tolist(), 1)

        def probed(whole: HeadProbe) -> Tensor:
            count, (channels, _, _, q) = by_head[whole.head].shape[1], whole.weights.shape
            parts = whole.split(RESOURCES.workspace // (channels * q * count))
            total = columns.new_zeros(len(whole.distinct_rows), count)
            for places, probe in whole.placed(parts):
                total.index_add_(0, places, probe.apply(features(probe.jet, probe.head)))
            return total

        probes = [probe for probe in self.probes if by_head[probe.head].shape[1]]
        for probe, rows in zip(probes, each_in_parallel(probed, probes), strict=True):
            by_head[probe.head].index_add_(0, probe.distinct_rows, rows)
        return columns

    def of_singular(self, jets: Callable[[Array, Indices], Array], count: int) -> Tensor:
        """Return the graded probes of some functions, in units of the model's largest scale."""
        return self._graded_columns(jets, count) * self.model.scale.max()

    def _graded_columns(self, jets: Callable[[Array, Indices], Array], count: int) -> Tensor:
        columns = np.zeros((self._size, count))
        for rows, first in self._terms if count else ():
            for probe in self._placed(
                rows.graded_probes() if rows.graded_probes else rows.probes, first
            ):
                columns += probe.apply(jets(probe.points, probe.heads), self._size)
        return self._tensor(columns)

    def _take_out(self, known: KnownSingularities) -> None:
        """Take the part of the solution that is known exactly out of the data."""

        def jets(points: Array, heads: Indices) -> Array:
            return _jets(known(points, heads[:, 0]))

        self.data -= self._graded_columns(jets, min(len(known), 1)).sum(dim=1)

    def _placed(self, probes: Iterable[Probe], first: int) -> Iterator[Probe]:
        """Yield a term's probes with their rows among those of all terms."""
        for probe in probes:
            rows = np.where(probe.rows == NO_ROW, self._size - 1, first + probe.rows)
            yield replace(probe, rows=rows)

    def _in_network_units(self, probe: Probe) -> tuple[Array, list[HeadProbe]]:
        """Return a probe's rows for a network that is zero, and the probe of each output."""
        model, envelope, rows = self.model, self.trial.envelope, np.zeros(self._size)
        if (interpolation := self.trial.interpolation) is not None:
            assert probe.cells is not None
            of_data = interpolation.of_data(probe.points, probe.cells)
            rows += probe.apply(_jets(of_data), self._size)[:, 0]
            probe = _at_nodes(interpolation, probe)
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
            is_of_head = probe.heads == head
            cells = is_of_head.any(axis=1)
            points = self._tensor(probe.points[cells]).flatten(0, 1)
            scaled = self._tensor(weights[cells] * (is_of_head * scale)[cells, :, None, None])
            jet = model.input_jet(points, int(channels > 1))
            places = self._tensor(probe.rows[cells])
            parts.append(
                HeadProbe(
                    jet, int(head), scaled.permute(3, 2, 0, 1), places, model.derivatives.inputs
                )
            )
        return rows + probe.apply(_jets(fixed), self._size)[:, 0], parts

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(array, device=self.device)


def _jets(u: Sample) -> Array:
    """Return a sample as the jets (n, q, 1 + d, 1) of one function."""
    return np.dstack([u.value, u.gradient])[..., None]


def _at_nodes(interpolation: Interpolation, probe: Probe) -> Probe:
    """Turn a probe of the interpolant into one of the values at the free coarse nodes."""
    space, parents = interpolation.space, interpolation.parents[probe.cells]
    barycentric, stretch = space.mesh.pull_back(probe.points, parents)
    table = lagrange_basis(space.degree, barycentric)
    gradients = np.einsum(
        "anqj,nad->nqjd", table[1:], space.mesh.barycentric_gradients[parents, 1:]
    )
    gradients = stretch[:, :, None].true_gradient(gradients).mT
    jets = np.concatenate([table[0, :, :, None], gradients], axis=2)
    weights = np.einsum("nqic,nqcj->nji", probe.weights, jets[:, :, : probe.weights.shape[-1]])
    dofs = space.dofs[parents]
    weights[interpolation.is_dirichlet[dofs]] = 0
    return Probe(
        interpolation.points[dofs], interpolation.owners[dofs], weights[..., None], probe.rows
    )
