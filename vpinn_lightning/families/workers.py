"""Training several members at once. Run as a module, this file is one of the workers."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from vpinn_lightning.config import load_config
from vpinn_lightning.errors import InputError, VpinnError, warn
from vpinn_lightning.families.members import MemberOrder, MemberTrainer
from vpinn_lightning.problem.builder import Inputs
from vpinn_lightning.problem.family.parametric import ParametricProblem
from vpinn_lightning.processes import Child, parent, worker_processes
from vpinn_lightning.tracking.store import worker_variables
from vpinn_lightning.training.trainer import computing

Training = Callable[[], dict[str, Any]]
"""Calling it waits for a training that has been ordered, and returns its entry."""


class Trainers:
    """Trains members in some worker processes, or with none of them in this process."""

    def __init__(self, trainer: MemberTrainer, processes: list[Child]) -> None:
        self.trainer, self._processes = trainer, processes

    def __len__(self) -> int:
        """Return how many members can be trained at once."""
        return max(len(self._processes), 1)

    def start(self, orders: list[MemberOrder]) -> list[Training]:
        """Hand out up to that many orders."""
        processes = [*self._processes, None][: len(orders)]
        for process, order in zip(processes, orders, strict=True):
            if process is not None:
                process.send(order)
        return [partial(self._finish, *pair) for pair in zip(processes, orders, strict=True)]

    def _finish(self, process: Child | None, order: MemberOrder) -> dict[str, Any]:
        if process is None:
            return self.trainer(order)
        if (reply := process.receive()) is None:
            warn("A worker died. The others take over its trainings.")
            self._processes.remove(process)
            return self.trainer(order)
        if isinstance(reply, VpinnError):
            raise reply
        return reply


@contextmanager
def trainers(trainer: MemberTrainer, workers: int) -> Iterator[Trainers]:
    """Yield the trainers of a family. A single one is this process itself."""
    parametric = trainer.parametric
    orders = {
        "config": parametric.config.model_dump(mode="json", exclude_unset=True),
        "reference": parametric.reference_member.tolist(),
        "folder": str(trainer.folder.absolute()),
        "parent": trainer.parent,
    }
    count, cores = workers * (workers > 1), torch.get_num_threads()
    with worker_processes(
        __name__, orders, count, cores, worker_variables(trainer.parent)
    ) as processes:
        yield Trainers(trainer, list(processes))


def main() -> None:
    """Train the members that the parent orders, and answer each with its entry or its refusal."""
    family = parent()
    first = family.receive()
    config = load_config(first["config"], {"training.threads": first["threads"]})
    parametric = ParametricProblem(
        config, Inputs.read(config.problem, config.outputs), np.array(first["reference"])
    )
    trainer = MemberTrainer(parametric, Path(first["folder"]), first["parent"])
    with computing(config.training):
        while order := family.receive():
            try:
                family.send(trainer(order))
            except VpinnError as error:
                family.send(
                    (InputError if isinstance(error, InputError) else VpinnError)(str(error))
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the parent has given the warnings about the problem
    main()
