"""The loss as a least-squares problem in the model's parameters.

    rho = W (data - probes(network + components)),    loss = |rho|^2,

where the rows are those of a list of terms. W is the identity for the paper's Euclidean loss. For
the dual loss it is L^-1 on the test functions' rows, with K = L L^T their energy matrix, so that
their part is r^T K^-1 r.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from vpinn_lightning.fem.fields import Field
from vpinn_lightning.loss.assembly import Assembly
from vpinn_lightning.loss.block_matrix import BlockMatrix, ColumnBlock
from vpinn_lightning.loss.constraint_terms import MeanAnchor, Mismatch
from vpinn_lightning.loss.ranks import ALONE, Ranks
from vpinn_lightning.loss.terms import Term
from vpinn_lightning.loss.weak_residual import WeakResidual
from vpinn_lightning.models.components.fixed_features import FixedFeatures
from vpinn_lightning.models.head_probe import HeadProbe
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.threads import each_in_parallel, in_parallel

STANDARD_TERMS: tuple[Term, ...] = (WeakResidual(), Mismatch(), MeanAnchor())
"""These are the terms of a VPINN's loss, unless a subclass gives others."""


def loss_of(
    trial: TrialSpace, model: Model, norm: str, terms: Sequence[Term] = STANDARD_TERMS
) -> "Loss":
    """Return the loss of some terms. `norm` is `dual` or `euclidean`, as `training.loss` is."""
    is_linear = all(term.is_linear(trial) for term in terms)
    return (Loss if is_linear else NonlinearLoss)(trial, model, norm, terms)


class Loss:
    """The residuals rho of terms that are linear in u. It follows every change to the model.

    Nothing is assembled until it is first evaluated. It is assembled again if the model has since
    been moved, or been given another scaling or other fixed features.
    """

    is_plain: ClassVar[bool] = True
    """Whether it has only its terms' rows, which are linear in the last layer and the
    components."""

    def __init__(self, trial: TrialSpace, model: Model, norm: str, terms: Sequence[Term]) -> None:
        self.trial, self.model, self.norm, self.terms = trial, model, norm, terms
        self._assembly: Assembly | None = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.trial, self.model, self.norm, self.terms)

    def __call__(self, ranks: Ranks = ALONE) -> Tensor:
        """Return rho, which is differentiable. With several `ranks`, each probes its own cells."""
        return self.less_features(self.without_features(ranks))

    @property
    def assembly(self) -> Assembly:
        """The probes and the data, for the model as it is now."""
        if self._assembly is None or not self._assembly.is_current():
            self._assembly = self._assemble()
        return self._assembly

    def _assemble(self, about: Field | None = None) -> Assembly:
        # The test functions' norm does not depend on the linearisation, and is factorised once.
        like = self._assembly if self._assembly and self._assembly.is_current() else None
        return Assembly(self.trial, self.model, self.terms, self.norm, about, like=like)

    def linearized(self) -> "Loss":
        """Return the loss of one step of Newton's method, which is this one itself."""
        return self

    @property
    def parameters(self) -> list[nn.Parameter]:
        """What an optimiser steps: the network's trainable weights, then some coefficients.

        Those of the fixed features are not among them, since an `Objective` solves for those.
        """
        return [*self.model.derivatives.weights, *self._stepped_coefficients]

    @property
    def eliminated(self) -> list[FixedFeatures]:
        """The fixed features whose coefficients are solved for."""
        return self.model.fixed_features if self.is_plain else []

    @property
    def _stepped_coefficients(self) -> list[nn.Parameter]:
        components = self.model.components(self.trial.singular)
        return [
            part.coefficients for part in components if not (self.is_plain and part.is_eliminated)
        ]

    @property
    def linear_count(self) -> int:
        """How many of the last entries of `parameters` enter rho linearly."""
        return self.model.derivatives.linear_count + sum(map(len, self._stepped_coefficients))

    def without_features(self, ranks: Ranks = ALONE) -> Tensor:
        """Return the residual rho_0 that the model would have if its fixed features were zero."""
        assembly, head_jet = self.assembly, self.model.derivatives.head_jet

        def probed(probe: HeadProbe, head: int) -> Tensor:
            return probe.apply(head_jet(probe.inputs, head)[None])[:, 0]

        of_network = torch.zeros_like(assembly.data)
        for probe, values in self._of_each_probe(probed, ranks):
            of_network.index_add_(0, probe.rows.flatten(), values)
        total = assembly.data - assembly.stepped_columns @ torch.cat([*self._stepped_coefficients])
        return assembly.weighted(total - ranks.sum(of_network))

    def less_features(self, rho_0: Tensor) -> Tensor:
        """Return rho from rho_0, by taking away what the fixed features account for."""
        if not self.eliminated:
            return rho_0
        return rho_0 - self.assembly.elimination.columns @ self.model.feature_coefficients()

    @torch.no_grad()
    def jacobian(self) -> Tensor:
        """Return the Jacobian of -rho, with a column for each entry of `parameters`."""
        return self.whole_jacobian(self.assembly.weighted(self.share_of_jacobian(ALONE)))

    def whole_jacobian(self, of_terms: Tensor) -> Tensor:
        """Return that Jacobian, from the one of the terms' rows in the model's parameters."""
        return of_terms

    def whole_linear_system(self, of_terms: Tensor) -> Tensor:
        """Return the `linear_system`, from the one of the terms' rows."""
        return of_terms

    @torch.no_grad()
    def share_of_jacobian(self, ranks: Ranks, *, is_rough: bool = False) -> Tensor:
        """Return one rank's term of that Jacobian, before the loss's weighting.

        If it `is_rough`, each probe may be differentiated in float32. That is not so with fixed
        features, since little of it is left once they are eliminated. The ranks then take whole
        probes, so that the rounding does not depend on their number.
        """
        derivatives, columns = self.model.derivatives, self.assembly.stepped_columns
        is_rough &= derivatives.suits_single_precision and self.is_plain and not self.eliminated

        def of_probe(probe: HeadProbe, head: int) -> Tensor:
            taken = probe.in_single_precision if is_rough else probe
            return derivatives.jacobian(taken, head).double()

        count = sum(part.numel() for part in self.model.derivatives.weights)
        jacobian = columns.new_zeros(len(columns), count + columns.shape[1])
        places = self.model.derivatives.columns(linear=False)
        for probe, rows in self._of_each_probe(of_probe, ranks, are_whole=is_rough):
            _add_rows(jacobian, probe, rows, places)
        if ranks.rank == 0:
            jacobian[:, jacobian.shape[1] - columns.shape[1] :] = columns
        return jacobian

    @torch.no_grad()
    def linear_system(self) -> Tensor:
        """Return the matrix [A | b] with rho_0 = b - A c, where c are the linear parameters."""
        return self.whole_linear_system(self.assembly.weighted(self.share_of_linear_system(ALONE)))

    @torch.no_grad()
    def share_of_linear_system(self, ranks: Ranks) -> Tensor:
        """Return one rank's term of that matrix, before the loss's weighting."""
        assembly, derivatives = self.assembly, self.model.derivatives
        system = assembly.data.new_zeros(len(assembly.data), derivatives.linear_count + 1)
        places = derivatives.columns(linear=True)
        for probe, rows in self._of_each_probe(derivatives.linear_system, ranks):
            _add_rows(system, probe, rows[:, :-1], places)
            system[:, -1].index_add_(0, probe.distinct_rows, rows[:, -1])
        share = float(ranks.rank == 0)
        data = system[:, -1] + share * assembly.data
        return torch.column_stack([system[:, :-1], share * assembly.stepped_columns, data])

    @property
    def has_blocks(self) -> bool:
        """Whether several heads have weights of their own, and no fixed feature couples them."""
        places = self.model.derivatives.columns(linear=True) or []
        is_coupled = self.model.fixed_features or not self.is_plain
        return len(places) > 1 and all(map(len, places)) and not is_coupled

    @torch.no_grad()
    def blocks(self, ranks: Ranks, *, linear: bool) -> BlockMatrix:
        """Return the Jacobian of -rho by blocks, in all the parameters or in the linear ones."""
        derivatives, supports = self.model.derivatives, self.assembly.supports
        places = derivatives.columns(linear=linear) or []
        border = self.assembly.weighted_stepped_columns
        pairs = list(zip(supports, places, strict=True))
        shares = [
            border.new_zeros(len(support.rows) + 1, len(columns)) for support, columns in pairs
        ]
        take = derivatives.linear_system if linear else derivatives.jacobian
        for probe, rows in self._of_each_probe(take, ranks):
            share, support = shares[probe.head], supports[probe.head]
            share.index_add_(0, support.places[probe.distinct_rows], rows[:, : share.shape[1]])
        sums = [ranks.sum(share) for share in shares]

        def block(head: int) -> ColumnBlock:
            return ColumnBlock(
                supports[head].rows, places[head], supports[head].weighted(sums[head])
            )

        return BlockMatrix(in_parallel(block, range(len(pairs))), border)

    def _of_each_probe(
        self, take: Callable[[HeadProbe, int], Tensor], ranks: Ranks, *, are_whole: bool = False
    ) -> Iterator[tuple[HeadProbe, Tensor]]:
        """Yield a rank's probes with what is taken of each, in threads if the network allows.

        A graph is built in one thread, or its gradient would be summed in a changing order.
        """
        assembly = self.assembly
        probes = (
            assembly.probes[ranks.rank :: ranks.count] if are_whole else assembly.share_of(ranks)
        )
        each = each_in_parallel if self.model.suits_threads and not torch.is_grad_enabled() else map
        return zip(probes, each(lambda probe: take(probe, probe.head), probes), strict=True)


class NonlinearLoss(Loss):
    """The residuals of terms that are linearised about the model, anew whenever a weight changes.

    So rho and its first derivatives are exact. An optimiser steps on `linearized`, which is
    cheaper.
    """

    _weights = torch.zeros(0)
    """The model's weights when it was last assembled."""
    _about_rough_solution: Assembly | None = None

    @property
    def assembly(self) -> Assembly:
        weights = self.model.flat_weights()
        if not (self._assembly and self._assembly.is_current() and weights.equal(self._weights)):
            self._assembly = self._assemble(self.trial.trained_part(self.model))
            self._weights = weights
        return self._assembly

    def linearized(self) -> Loss:
        """Return the loss of one step of Newton's method, whose terms no weight changes.

        They are linearised about the model as it is now. While the model is far from any solution,
        as an untrained one is, the rough finite-element solution takes its place.
        """
        linear = Loss(self.trial, self.model, self.norm, self.terms)
        if self.trial.is_near_rough_solution(self.model):
            linear._assembly = self.assembly
            return linear
        if self._about_rough_solution is None or not self._about_rough_solution.is_current():
            self._about_rough_solution = self._assemble(self.trial.rough_solution)
        linear._assembly = self._about_rough_solution
        return linear


def _add_rows(matrix: Tensor, probe: HeadProbe, rows: Tensor, places: list[Tensor] | None) -> None:
    """Add a probe's rows to the columns of its head, which without `places` are the first ones."""
    if places is None or len(places) == 1:
        missing = matrix.shape[1] - rows.shape[1]
        whole_rows = nn.functional.pad(rows, (0, missing)) if missing else rows
        matrix.index_add_(0, probe.distinct_rows, whole_rows)  # On a slice, this is much slower.
    else:
        matrix[probe.distinct_rows[:, None], places[probe.head]] += rows
