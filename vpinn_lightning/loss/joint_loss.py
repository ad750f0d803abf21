"""The loss with what a user adds in torch: further residuals, and data that are trained too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.functions import callables_in
from vpinn_lightning.expressions.torch_trees import evaluate_in_torch
from vpinn_lightning.fem.fields import Remembered
from vpinn_lightning.loss.assembly import Assembly
from vpinn_lightning.loss.autograd_jacobian import autograd_jacobian
from vpinn_lightning.loss.loss import Loss
from vpinn_lightning.loss.ranks import ALONE, Ranks
from vpinn_lightning.loss.terms import Term
from vpinn_lightning.models.differentiable.cells import constant
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.problem.problem import Problem


@dataclass(frozen=True)
class Additions:
    """What a module adds to the loss of its terms."""

    parameters: Sequence[nn.Parameter]
    """Its trainable parameters beside those of the model."""
    residuals: Callable[[], Tensor]
    """This gives its further residuals, with a graph."""


def trained_data(problem: Problem, parameters: Sequence[nn.Parameter]) -> list[Any]:
    """Return those of a problem's `callables` that depend on some parameters."""

    def depends(node: Any) -> bool:
        values = evaluate_in_torch(node, torch.tensor(problem.mesh.centroids, device=device))
        if not values.requires_grad:
            return False
        slopes = torch.autograd.grad(values.sum(), parameters, allow_unused=True)
        return any(slope is not None for slope in slopes)

    if not parameters:
        return []
    device = parameters[0].device
    with torch.inference_mode(False), torch.enable_grad():
        return [node for node in problem.callables if depends(node)]


class JointLoss(Loss):
    """The rows of the terms, and after them the `additions`' own.

    Those may depend on any weight in any way, so nothing is eliminated. The terms are assembled
    again whenever the data's parameters change, or under a nonlinear law any weight does. The norm
    stays that of the first assembly, so that this is one function of all the parameters.
    """

    is_plain = False

    def __init__(
        self,
        trial: TrialSpace,
        model: Model,
        norm: str,
        terms: Sequence[Term],
        additions: Additions,
    ) -> None:
        super().__init__(trial, model, norm, terms)
        self.additions = additions
        self._data = trained_data(trial.discretization.problem, additions.parameters)
        self._is_linear = all(term.is_linear(trial) for term in terms)
        self._assembled_at = torch.zeros(0)
        in_dirichlet_data = (callables_in(each.tree) for each in trial.constraints.data)
        if trial.config.trial != "blended" and set(self._data) & set(chain(*in_dirichlet_data)):
            raise InputError("model.trial: only the `blended` space can train Dirichlet data.")

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.trial, self.model, self.norm, self.terms, self.additions)

    @property
    def assembly(self) -> Assembly:
        parts = [*self.additions.parameters] if self._data else []
        weights = flat_values(parts if self._is_linear else [*parts, *self.model.parameters()])
        earlier = self._assembly if self._assembly and self._assembly.is_current() else None
        if earlier is None or not weights.equal(self._assembled_at):
            trial = self.trial.with_fresh_data() if self._data else self.trial
            about = None if self._is_linear else trial.trained_part(self.model)
            self._assembly = Assembly(
                trial, self.model, self.terms, self.norm, about, eliminates=False, like=earlier
            )
            self._assembled_at = weights
        assert self._assembly is not None
        return self._assembly

    @property
    def parameters(self) -> list[nn.Parameter]:
        return [*self.additions.parameters, *super().parameters]

    def without_features(self, ranks: Ranks = ALONE) -> Tensor:
        try:
            rho = super().without_features(ranks)
        except InputError:  # A trial step may take a trained diffusion below zero.
            if torch.is_grad_enabled() or self._assembly is None:
                raise
            rho = torch.full_like(self._assembly.data[:-1], torch.inf)
        if self._data and torch.is_grad_enabled():
            rho = rho + self.assembly.weighted(self._unweighted_change())
        further = self.additions.residuals()
        return torch.cat([rho, further if torch.is_grad_enabled() else further.detach()])

    def whole_jacobian(self, of_terms: Tensor) -> Tensor:
        own = self.additions.parameters
        of_data = of_terms.new_zeros(len(of_terms), sum(map(Tensor.numel, own)))
        if self._data:
            with torch.enable_grad():
                change = self._unweighted_change()
            of_data = self.assembly.weighted(-autograd_jacobian(change, own).contiguous())
        further = -autograd_jacobian(self.additions.residuals(), self.parameters)
        return torch.cat([torch.cat([of_data, of_terms], dim=1), further])

    def whole_linear_system(self, of_terms: Tensor) -> Tensor:
        """Add the further residuals, linearised at the present values of the linear parameters."""
        linear = [*self.model.derivatives.linear_weights, *self._stepped_coefficients]
        further = self.additions.residuals()
        rows = -autograd_jacobian(further, linear)
        at_zero = further.detach() + rows @ flat_values(linear).to(rows)
        return torch.cat([of_terms, torch.column_stack([rows, at_zero])])

    def _unweighted_change(self) -> Tensor:
        """Return zeros, whose graph in the data's parameters is that of the terms' rows."""
        assembly = self.assembly
        trial, total = assembly.trial, torch.zeros_like(assembly.data)
        u = Remembered(trial.trained_part(self.model))
        for node in self._data:
            raised = trial.discretization.problem.with_raised(node)
            for probe in assembly.data_probes(raised, u):
                points, weights = constant(probe.points, total), constant(probe.weights, total)
                values = evaluate_in_torch(node, points.flatten(0, 1)).view(points.shape[:2])
                rows = torch.einsum("nq,nqi->ni", values - values.detach(), weights[..., 0])
                total = total.index_add(0, constant(probe.rows, total).flatten(), rows.flatten())
        return total


def flat_values(parameters: Sequence[Tensor]) -> Tensor:
    """Return a copy of some parameters as one vector on the CPU."""
    parts = (parameter.detach().flatten().double().cpu() for parameter in parameters)
    return torch.cat([torch.zeros(0, dtype=torch.float64), *parts])
