"""The launchers that start every rank of a solve themselves, such as torchrun and srun."""

import os

from lightning.fabric.plugins import environments

from vpinn_lightning.errors import InputError

_FIRST_SPECIAL_STEP = 0xFFFFFFF0
"""SLURM gives such numbers to a batch script and to an interactive shell, which are one process."""


class SlurmStep(environments.SLURMEnvironment):
    """The tasks of one `srun`. Lightning's own class takes a whole allocation for that."""

    def __init__(self) -> None:
        """Lightning's checks are left out, since they refuse `srun -n 2`."""
        self.auto_requeue, self.requeue_signal = False, None

    @staticmethod
    def detect() -> bool:
        step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID", ""))
        is_step = step.isdigit() and int(step) < _FIRST_SPECIAL_STEP
        is_task = is_step or os.environ.get("SLURM_PROCID", "0") != "0"
        return is_task and "SLURM_NTASKS" in os.environ and "SLURM_PTY_PORT" not in os.environ

    def world_size(self) -> int:
        return int(os.environ.get("SLURM_STEP_NUM_TASKS") or super().world_size())

    @property
    def main_address(self) -> str:
        """The first machine of this step, which need not be the job's first."""
        if os.environ.get("SLURM_STEP_NUM_NODES") == "1":
            return os.environ.get("MASTER_ADDR", "127.0.0.1")
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
        return os.environ.get("MASTER_ADDR") or self.resolve_root_node_address(nodes or "127.0.0.1")

    @property
    def main_port(self) -> int:
        """A port of this step's own, since one job may run several at once."""
        job, step = (int(os.environ.get(f"SLURM_{each}_ID", "0")) for each in ("JOB", "STEP"))
        return int(os.environ.get("MASTER_PORT", 15000 + (job + 101 * step) % 10000))


_LAUNCHERS = (
    environments.TorchElasticEnvironment,
    SlurmStep,
    environments.LSFEnvironment,
    environments.MPIEnvironment,
)
"""They are tried in Lightning's own order."""


def find_launcher(ranks: int) -> environments.ClusterEnvironment | None:
    """Return the environment of the launcher that has started so many ranks, if one has."""
    for kind in _LAUNCHERS:
        if not kind.detect():
            continue
        if (count := (found := kind()).world_size()) > 1 or "LOCAL_RANK" in os.environ:
            if count != ranks:
                raise InputError(
                    f"The launcher has started {count} process(es), but training.devices times "
                    f"training.nodes is {ranks}. Make them equal."
                )
            return found
    return environments.LightningEnvironment() if "LOCAL_RANK" in os.environ else None
