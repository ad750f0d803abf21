"""What our optimisers have in common: they see a residual vector, and step by whole epochs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from vpinn_lightning.loss.loss import Loss
from vpinn_lightning.loss.ranks import ALONE, Ranks
from vpinn_lightning.optim.distributed import Instruction, LedObjective, follow, give
from vpinn_lightning.optim.objective import Objective


class EpochOptimizer(torch.optim.Optimizer):
    """An optimiser of |rho|^2 whose `step` is many iterations.

    A Lightning step has hooks, an estimate and logging, which would outweigh a single iteration.
    """

    residuals: Sequence[Loss]
    """One model's residuals on ever richer test functions. The last is that of the loss."""

    ranks: Ranks = ALONE
    """The ranks that share the present epoch."""

    def step(  # type: ignore[override]
        self,
        closure: Callable[[], Any] | None = None,
        residuals: Sequence[Loss] | None = None,
        ranks: Ranks = ALONE,
    ) -> Tensor:
        """Run an epoch on a batch's `residuals`, or else on the last ones, and return the loss.

        With several `ranks`, the first takes the steps and the others do their share of each.
        """
        if closure is not None:  # Lightning's, which calls its hooks
            closure()
        if residuals is not None:
            self.use(residuals)
        if ranks.rank:
            followed = follow(self.residuals, ranks)
            assert followed is not None
            return followed
        self.ranks = ranks
        loss = self.run_epoch()
        if ranks.count > 1:
            give(Instruction.END_EPOCH, self.residuals[0].model, number=float(loss))
        return loss

    def objective(self, level: int) -> Objective:
        """Return a new objective for one of the residuals. It replaces any earlier one for that."""
        if self.ranks.count > 1:
            return LedObjective(self.residuals[level], level, self.ranks)
        return Objective(self.residuals[level])

    def use(self, residuals: Sequence[Loss]) -> None:
        """Take these residuals for the epochs to come."""
        self.residuals = residuals

    def follow(self, fingerprint: str) -> None:
        """Start afresh if the epochs so far were on a batch with another fingerprint."""
        group = self.param_groups[0]
        if group.setdefault("fingerprint", fingerprint) != fingerprint:
            group["fingerprint"] = fingerprint
            self.restart()

    def restart(self) -> None:
        """Forget what was learnt of the loss's scale and curvature."""
        raise NotImplementedError

    def run_epoch(self) -> Tensor:
        """Take an epoch's steps, and return the loss after them."""
        raise NotImplementedError
