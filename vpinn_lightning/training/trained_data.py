"""Keeping track of the callable data whose parameters a module trains."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from vpinn_lightning.loss.joint_loss import flat_values, trained_data
from vpinn_lightning.problem.problem import Problem


@dataclass
class TrainedData:
    """Whether a problem has such data, and the parameters' values when it was last built."""

    _asked: tuple[int, ...] = ()
    _exist: bool = False
    _values: Tensor | None = None

    def exist(self, problem: Problem, parameters: Sequence[nn.Parameter]) -> bool:
        """Return whether any of a problem's data depend on some parameters."""
        if (asked := (id(problem.builder), *map(id, parameters))) != self._asked:
            self._asked, self._exist = asked, bool(trained_data(problem, parameters))
        return self._exist

    def have_moved(self, problem: Problem, parameters: Sequence[nn.Parameter]) -> bool:
        """Return whether those may have changed since this was last asked."""
        if not self.exist(problem, parameters):
            return False
        before, self._values = self._values, flat_values(parameters)
        return before is None or not before.equal(self._values)
