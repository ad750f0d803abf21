"""Training several members at once. Run as a module, this file is one of the workers."""

import json
import os
import queue
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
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
from vpinn_lightning.processes import Process, send, worker_processes
from vpinn_lightning.signals import terminate_this_process
from vpinn_lightning.training.trainer import computing

Training = Callable[[], dict[str, Any]]
"""Calling it waits for a training that has been ordered, and returns its entry."""


class Trainers:
    """Trains members in some worker processes, or with none of them in this process."""

    def __init__(self, trainer: MemberTrainer, processes: list[Process]) -> None:
        self.trainer, self._processes = trainer, processes

    def __len__(self) -> int:
        """Return how many members can be trained at once."""
        return max(len(self._processes), 1)

    def start(self, orders: list[MemberOrder]) -> list[Training]:
        """Hand out up to that many orders."""
        processes = [*self._processes, None][: len(orders)]
        for process, order in zip(processes, orders, strict=True):
            with suppress(OSError):  # that it has died shows when its reply is awaited
                if process is not None:
                    send(process, asdict(order))
        return [partial(self._finish, *pair) for pair in zip(processes, orders, strict=True)]

    def _finish(self, process: Process | None, order: MemberOrder) -> dict[str, Any]:
        if process is None:
            return self.trainer(order)
        assert process.stdout is not None
        if not (line := process.stdout.readline()):
            warn("A worker died. The others take over its trainings.")
            self._processes.remove(process)
            return self.trainer(order)
        if "refusal" in (reply := json.loads(line)):
            raise (InputError if reply["is_input"] else VpinnError)(reply["refusal"])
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
    with worker_processes(__name__, orders, count, cores, replies=True) as processes:
        yield Trainers(trainer, list(processes))


def main() -> None:
    """Train the members that standard input orders, and answer each on standard output."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints is no reply
    lines: queue.Queue[bytes] = queue.Queue()
    threading.Thread(target=_read_until_closed, args=(lines,), daemon=True).start()
    first = json.loads(lines.get())
    config = load_config(first["config"], {"training.threads": first["threads"]})
    parametric = ParametricProblem(
        config, Inputs.read(config.problem), np.array(first["reference"])
    )
    trainer = MemberTrainer(parametric, Path(first["folder"]), first["parent"])
    with computing(config.training):
        while True:
            try:
                reply = trainer(MemberOrder(**json.loads(lines.get())))
            except VpinnError as error:
                reply = {"refusal": str(error), "is_input": isinstance(error, InputError)}
            print(json.dumps(reply), file=replies, flush=True)


def _read_until_closed(lines: "queue.Queue[bytes]") -> None:
    """Pass on the orders until the parent closes the pipe, or dies, and then stop this process."""
    with os.fdopen(os.dup(sys.stdin.fileno()), "rb", buffering=0) as pipe:
        for line in pipe:
            lines.put(line)
    terminate_this_process()


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the parent has given the warnings about the problem
    main()
