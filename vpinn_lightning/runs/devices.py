"""A solve on several devices. Run as a module, this file is the process of one further device.

A solve is several trainings, with choices and certificates between them. Rank 0 does all of that,
and alone writes and logs. The other ranks wait for each training's residuals, and take their share
of its steps. Lightning's DDP strategy finds each process its place, and connects them.
"""

import json
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

import torch
from lightning.fabric.accelerators import CPUAccelerator, CUDAAccelerator
from lightning.fabric.plugins import environments
from lightning.fabric.strategies import DDPStrategy
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_only
from torch import distributed

from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.config import Config
from vpinn_lightning.config.fields import CALLABLE
from vpinn_lightning.config.schema import TrainingConfig
from vpinn_lightning.errors import InputError, VpinnError
from vpinn_lightning.loss.ranks import ALONE, Ranks
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.optim.distributed import Instruction, follow, give
from vpinn_lightning.processes import parent, worker_processes
from vpinn_lightning.runs.launchers import find_launcher
from vpinn_lightning.signals import handling
from vpinn_lightning.training.trainer import quiet_lightning

_PATIENCE = timedelta(days=1)
"""A rank waits this long for the others, since rank 0 may certify for hours between trainings."""

_JOINING = timedelta(minutes=10)
"""At the start it waits only so long, since one that has not come by then was never started."""

_LOST = "A process of the distributed solve has ended. Look at its output, and go on with --resume."


class Devices(Callback):
    """The ranks of a solve. On rank 0 it is a callback, which has the others join each training."""

    def __init__(self, strategy: DDPStrategy, threads: int) -> None:
        self.strategy, self.threads = strategy, threads
        self.ranks = Ranks(strategy.global_rank, strategy.world_size)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Send the others what is to be trained, and leave them their part of the cores."""
        self.strategy.broadcast(pl_module.nested_residuals())
        pl_module.ranks, self._all_threads = self.ranks, torch.get_num_threads()
        torch.set_num_threads(self.threads)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Let the others wait for the next training."""
        give(Instruction.END_TRAINING, pl_module.model)
        pl_module.ranks = ALONE
        torch.set_num_threads(self._all_threads)

    def finish(self, solution: Solution) -> None:
        """Send the others the solution, which ends their `serve`."""
        self.strategy.broadcast(solution)

    def serve(self) -> Solution:
        """Take this rank's share of every training, and return rank 0's solution."""
        torch.set_num_threads(self.threads)
        with handling(signal.SIG_DFL):  # Python's handlers would wait for the next message
            while isinstance(message := self.strategy.broadcast(None), list):
                message[0].model.to(self.strategy.root_device)
                with torch.no_grad():
                    message[-1]()  # this assembles it while rank 0 does
                while follow(message, self.ranks) is not None:
                    pass
        return message  # type: ignore[return-value]


@contextmanager
def connected(config: Config) -> Iterator[Devices | None]:
    """Yield this process's place among a config's devices, or None if it has only one.

    Unless a launcher has started every rank, those of this machine are started here.
    """
    training = config.training
    if training.ranks == 1:
        yield None
        return
    _check(config)
    devices, cores = training.devices or 1, torch.get_num_threads()
    environment = find_launcher(training.ranks)
    threads = training.threads or (cores if environment else max(cores // devices, 1))
    with ExitStack() as stack:
        if environment is None:
            environment = _OwnProcesses(0, _main_port(training))
            orders = {"training": training.model_dump(mode="json"), "port": environment.main_port}
            others = worker_processes(__name__, orders, devices - 1, threads * (devices - 1))
            for process in stack.enter_context(others):
                if process.receive() is None:  # Having died, it would be awaited for ever.
                    raise VpinnError(_LOST)
        yield stack.enter_context(_joined(training, environment, threads))


def _check(config: Config) -> None:
    """Refuse a config that cannot be solved on several devices."""
    devices = config.training.devices or 1
    if CALLABLE in json.dumps(config.plain()):
        raise InputError(
            "training.devices: a Python callable cannot be sent to another process. Give an "
            "expression, or train in your own Trainer with strategy='ddp'."
        )
    if config.problem.measurements is not None:
        raise InputError("training.devices: measurements are fitted on one device. Leave it out.")
    if config.training.accelerator == "cuda" and devices > (found := torch.cuda.device_count()):
        raise InputError(f"training.devices is {devices}, but this machine has {found}. Lower it.")
    if distributed.is_initialized():
        raise InputError(
            "training.devices: this process is part of another distributed job. Leave the key out."
        )


def _main_port(training: TrainingConfig) -> int:
    """Return the port at which the ranks meet, which on one machine may be any free one."""
    names = ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK")
    if (training.nodes or 1) > 1 and (
        missing := [name for name in names if name not in os.environ]
    ):
        raise InputError(
            f"training.nodes needs {missing[0]} in the environment. Set {', '.join(names)} on each "
            "machine, or start the solve with torchrun or srun."
        )
    return environments.LightningEnvironment().main_port


class _OwnProcesses(environments.LightningEnvironment):
    """Lightning's environment, for processes that we start instead of rerunning the script."""

    def __init__(self, local_rank: int, port: int) -> None:
        super().__init__()
        self._own_rank, self._main_port = local_rank, port

    def local_rank(self) -> int:
        return self._own_rank


@contextmanager
def _joined(
    training: TrainingConfig, environment: environments.ClusterEnvironment, threads: int
) -> Iterator[Devices]:
    """Connect to the other ranks for the length of the block."""
    accelerator = CUDAAccelerator() if training.accelerator == "cuda" else CPUAccelerator()
    devices = accelerator.get_parallel_devices(accelerator.parse_devices(training.devices or 1))  # type: ignore[arg-type]
    strategy = DDPStrategy(accelerator, devices, environment, timeout=_JOINING)
    strategy.num_nodes = training.nodes or 1
    rank = rank_zero_only.rank  # type: ignore[attr-defined]
    unset = [name for name in ("MASTER_ADDR", "MASTER_PORT") if name not in os.environ]
    try:
        with quiet_lightning(), handling(signal.SIG_DFL):
            try:
                strategy.setup_environment()
            except distributed.DistError as error:
                raise VpinnError(
                    f"The {training.ranks} processes did not meet ({str(error)[:120]}). Start them "
                    "all together, with srun or torchrun, and check MASTER_ADDR and MASTER_PORT."
                ) from None
        distributed.distributed_c10d._set_pg_timeout(_PATIENCE)
        yield Devices(strategy, threads)
    except RuntimeError as error:
        if isinstance(error, distributed.DistError) or "gloo" in str(error).lower():
            raise VpinnError(_LOST) from error
        raise
    finally:
        if distributed.is_initialized():
            distributed.destroy_process_group()
        rank_zero_only.rank = rank  # type: ignore[attr-defined]
        for name in unset:
            os.environ.pop(name, None)


def main() -> None:
    """Serve as one rank of the solve that started this process, until that closes its pipe."""
    solve = parent(on_close=lambda: os._exit(0))
    orders = solve.receive()
    environment = _OwnProcesses(1 + orders["index"], orders["port"])
    training = TrainingConfig(**orders["training"])
    if training.accelerator == "cuda":  # a device that fails has to do so before we report ready
        torch.cuda.set_device(environment.local_rank())
    solve.send("ready")
    try:
        with _joined(training, environment, orders["threads"]) as devices, single_threaded_blas():
            devices.serve()
    except VpinnError:
        pass  # rank 0 has ended, and says why
    os._exit(0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # rank 0 has given the warnings about the problem
    main()
