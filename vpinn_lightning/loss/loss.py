"""The loss as a least-squares problem in the model's parameters.

    rho = W (data - probes(network + features) - singular columns . amplitudes),    loss = |rho|^2,

where W is the identity for the paper's Euclidean loss. For the dual loss it is L^-1 on the test
functions' rows, with K = L L^T their energy matrix, so that their part is r^T K^-1 r.
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

from vpinn_lightning.loss.assembly import Assembly
from vpinn_lightning.loss.ranks import ALONE, Ranks
from vpinn_lightning.models.jacobians import (
    HeadProbe,
    head_columns,
    module_jacobian,
    network_jacobian,
)
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.perceptron import MLP
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.threads import each_in_parallel


class Residual:
    """The residual rho of a model on a trial space, which follows every change to that model.

    Nothing is assembled until it is first evaluated. It is assembled again if the model has since
    been moved, or been given another scaling or other fixed features.

    A nonlinear law is linearised about the model itself, anew whenever a weight has changed. So
    rho and its first derivatives are exact. An optimiser steps on `linearized`, which is cheaper.
    """

    def __init__(self, trial: TrialSpace, model: Model, loss: str) -> None:
        self.trial, self.model, self.loss = trial, model, loss
        self._assembly: Assembly | None = None
        self._weights: Tensor | None = None
        self._about_rough_solution: Assembly | None = None

    def __reduce__(self) -> tuple[type, tuple[TrialSpace, Model, str]]:
        return Residual, (self.trial, self.model, self.loss)

    def __call__(self, ranks: Ranks = ALONE) -> Tensor:
        """Return rho, which is differentiable. With several `ranks`, each probes its own cells."""
        return self.less_features(self.without_features(ranks))

    @property
    def assembly(self) -> Assembly:
        """The probes and the data, for the model as it is now."""
        weights = self.model.flat_weights() if self.is_nonlinear else None
        if (
            self._assembly is None
            or not self._assembly.is_current()
            or not (
                weights is None
                or (self._weights is not None and torch.equal(weights, self._weights))
            )
        ):
            about = self.trial.trained_part(self.model) if self.is_nonlinear else None
            self._assembly = Assembly(self.trial, self.model, self.loss, about)
            self._weights = weights
        return self._assembly

    @property
    def is_nonlinear(self) -> bool:
        """Whether the problem's law depends on u."""
        return self.trial.discretization.problem.nonlinear is not None

    def linearized(self) -> "Residual":
        """Return the residual of one step of Newton's method, whose law no weight changes.

        That law is linearised about the model as it is now. While the model is far from any
        solution, as an untrained one is, the rough finite-element solution takes its place.
        """
        if not self.is_nonlinear:
            return self
        if self.trial.is_near_rough_solution(self.model):
            return _Linearized(self.assembly)
        if self._about_rough_solution is None or not self._about_rough_solution.is_current():
            about = self.trial.rough_solution
            self._about_rough_solution = Assembly(self.trial, self.model, self.loss, about)
        return _Linearized(self._about_rough_solution)

    @property
    def parameters(self) -> list[nn.Parameter]:
        """What an optimiser steps: the network's trainable weights, then the amplitudes.

        The features' coefficients are not among them, since an `Objective` solves for those.
        """
        weights = [part for part in self.model.network.parameters() if part.requires_grad]
        return [*weights, self.model.amplitudes]

    @property
    def linear_count(self) -> int:
        """How many of the last entries of `parameters` enter rho linearly."""
        network = self.model.network
        last_layer = network.layers[-1].numel() if isinstance(network, MLP) else 0
        return last_layer + len(self.model.amplitudes)

    def without_features(self, ranks: Ranks = ALONE) -> Tensor:
        """Return the residual rho_0 that the model would have if its fixed features were zero."""
        assembly = self.assembly
        total = assembly.data - assembly.singular_columns @ self.model.amplitudes
        return assembly.weighted(total - ranks.sum(self._probed_network(ranks)))

    def less_features(self, rho_0: Tensor) -> Tensor:
        """Return rho from rho_0, by taking away what the fixed features account for."""
        if not self.model.fixed_features:
            return rho_0
        return rho_0 - self.assembly.elimination.columns @ self.model.feature_coefficients()

    @torch.no_grad()
    def jacobian(self) -> Tensor:
        """Return the Jacobian of -rho, with a column for each entry of `parameters`."""
        return self.assembly.weighted(self.share_of_jacobian(ALONE))

    @torch.no_grad()
    def share_of_jacobian(self, ranks: Ranks) -> Tensor:
        """Return one rank's term of that Jacobian, before the loss's weighting."""
        assembly, network = self.assembly, self.model.network
        count = sum(parameter.numel() for parameter in self.parameters)
        jacobian = assembly.data.new_zeros(len(assembly.data), count)
        of_probe: Callable[..., Tensor] = (
            network_jacobian if isinstance(network, MLP) else module_jacobian
        )
        for probe, rows in self._of_each_probe(partial(of_probe, network), ranks):
            jacobian[:, : rows.shape[1]].index_add_(0, probe.distinct_rows, rows)
        if ranks.rank == 0:
            jacobian[:, count - len(self.model.amplitudes) :] = assembly.singular_columns
        return jacobian

    @torch.no_grad()
    def linear_system(self) -> Tensor:
        """Return the matrix [A | b] with rho_0 = b - A c, where c are the linear parameters."""
        return self.assembly.weighted(self.share_of_linear_system(ALONE))

    @torch.no_grad()
    def share_of_linear_system(self, ranks: Ranks) -> Tensor:
        """Return one rank's term of that matrix, before the loss's weighting."""
        assembly, network, amplitudes = self.assembly, self.model.network, self.model.amplitudes
        system = assembly.data.new_zeros(len(assembly.data), self.linear_count + 1)
        if ranks.rank == 0:
            system[:, -1 - len(amplitudes) : -1] = assembly.singular_columns
            system[:, -1] = assembly.data
        if isinstance(network, MLP):
            for probe, rows in self._of_each_probe(partial(head_columns, network), ranks):
                system[:, : rows.shape[1]].index_add_(0, probe.distinct_rows, rows)
        else:
            system[:, -1] -= self._probed_network(ranks)
        return system

    def _probed_network(self, ranks: Ranks) -> Tensor:
        """Return the probes of the network on one rank's cells."""

        def probed(probe: HeadProbe) -> Tensor:
            return probe.apply(self.model.network_jet(probe.jet, probe.head)[None])[:, 0]

        total = torch.zeros_like(self.assembly.data)
        for probe, values in self._of_each_probe(probed, ranks):
            total.index_add_(0, probe.rows.flatten(), values)
        return total

    def _of_each_probe(
        self, take: Callable[[HeadProbe], Tensor], ranks: Ranks
    ) -> Iterator[tuple[HeadProbe, Tensor]]:
        """Yield a rank's probes with what is taken of each, in threads if the network allows.

        A graph is built in one thread, or its gradient would be summed in a changing order.
        """
        probes = self.assembly.share_of(ranks)
        each = each_in_parallel if self.model.suits_threads and not torch.is_grad_enabled() else map
        return zip(probes, each(take, probes), strict=True)


class _Linearized(Residual):
    """A residual that keeps one assembly, whatever becomes of the weights."""

    def __init__(self, assembly: Assembly) -> None:
        super().__init__(
            assembly.trial, assembly.model, "dual" if assembly.whitening else "euclidean"
        )
        self._kept = assembly

    @property
    def assembly(self) -> Assembly:
        """The probes and the data of the linearised law."""
        return self._kept
