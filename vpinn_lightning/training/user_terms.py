"""What a subclass of VPINN adds to the loss: residuals of its own, and data that it trains."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from vpinn_lightning.errors import InputError
from vpinn_lightning.loss.joint_loss import Additions, flat_values, trained_data


class UserTerms:
    """The additions of one VPINN, whose class may have `extra_residuals`."""

    def __init__(self, module: Any, *, has_residuals: bool) -> None:
        self._module, self._has_residuals = module, has_residuals
        self.wants_graphs = False
        """Whether the user's code is being evaluated for its derivatives."""
        self._asked: tuple[int, ...] = ()
        self._has_data = False
        self._values: Tensor | None = None

    @property
    def exist(self) -> bool:
        """Whether the module's residuals are more than those of its terms with fixed data."""
        return self._has_residuals or self._has_trained_data()

    @property
    def additions(self) -> Additions:
        """The same as a `JointLoss` takes them."""
        return Additions(self._parameters(), self._residuals)

    def have_moved_data(self) -> bool:
        """Return whether any trained data may have changed since this was last asked."""
        if not self._has_trained_data():
            return False
        before, self._values = self._values, flat_values(self._parameters())
        return before is None or not before.equal(self._values)

    def with_graph(self, function: Callable[[], Tensor]) -> Tensor:
        """Return what one of the module's methods gives, with its graph even outside a fit."""
        before, self.wants_graphs = self.wants_graphs, True
        try:
            with torch.inference_mode(False), torch.enable_grad():
                if not isinstance(found := function(), Tensor):
                    raise InputError(
                        f"{function.__name__} must return a tensor, not {found!r:.60}."
                    )
                return found.to(self._module.model.center)
        finally:
            self.wants_graphs = before

    def _residuals(self) -> Tensor:
        residuals = self.with_graph(self._module.extra_residuals)
        with torch.enable_grad():
            return residuals.flatten()

    def _parameters(self) -> list[nn.Parameter]:
        """Return the trainable parameters that the module has registered beside its model."""
        of_model, everything = set(self._module.model.parameters()), self._module.parameters()
        return [each for each in everything if each.requires_grad and each not in of_model]

    def _has_trained_data(self) -> bool:
        problem = self._module.formulation.trial.discretization.problem
        parameters = self._parameters()
        if (asked := (id(problem.builder), *map(id, parameters))) != self._asked:
            self._asked, self._has_data = asked, bool(trained_data(problem, parameters))
        return self._has_data
