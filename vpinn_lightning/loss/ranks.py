"""The processes of a distributed training, and the sums that are taken over them.

The loss is a sum over cells before it is squared, so the gradients of separate batches cannot be
averaged as they usually are. Instead each rank probes its own share of the cells, and the shares
of the residual and of its Jacobian are added up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, distributed


@dataclass(frozen=True)
class Ranks:
    """This process is number `rank` of `count`, in the process group that Lightning has set up.

    Every rank has to call the same methods in the same order.
    """

    rank: int = 0
    count: int = 1

    def sum(self, share: Tensor) -> Tensor:
        """Return the sum of all ranks' shares.

        Its gradient is that of the own share times `count`, so the ranks' mean is the true one.
        """
        if self.count == 1:
            return share
        total = share.detach().clone()
        distributed.all_reduce(total)
        return total + self.count * (share - share.detach()) if share.requires_grad else total

    def average_gradients(self, parameters: list[torch.nn.Parameter]) -> None:
        """Give the parameters the mean of all ranks' gradients."""
        if self.count > 1:
            parts = [
                weights.new_zeros(weights.shape) if weights.grad is None else weights.grad
                for weights in parameters
            ]
            mean = self.sum(torch.cat([part.flatten() for part in parts])) / self.count
            for weights, part in zip(
                parameters, mean.split([p.numel() for p in parts]), strict=True
            ):
                weights.grad = part.view_as(weights)

    def map_sum(self, share: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        """Return to rank 0 the sum of all ranks' matrices, after a change of each of its columns.

        Each rank receives the sum of some columns, and changes those. The others get only these.
        """
        if self.count == 1:
            return change(share)
        blocks = share.tensor_split(self.count, dim=1)
        for owner, block in enumerate(blocks):
            if block.numel():
                distributed.reduce(summed := block.contiguous(), owner)
            if owner == self.rank:
                columns_here = summed if block.numel() else block
        columns_here = change(columns_here)
        if self.rank:
            if columns_here.numel():
                distributed.send(columns_here.contiguous(), 0)
            return columns_here
        parts = [
            columns_here,
            *(columns_here.new_empty(len(columns_here), block.shape[1]) for block in blocks[1:]),
        ]
        for owner, part in enumerate(parts):
            if owner and part.numel():
                distributed.recv(part, owner)
        return torch.cat(parts, dim=1)


ALONE = Ranks()
"""These are the ranks of a training on one device."""
