"""Solves in the environments that SLURM gives its tasks and its batch scripts."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.utilities import rank_zero_only

import vpinn_lightning as vp
from vpinn_lightning.runs.launchers import find_launcher

pytestmark = pytest.mark.usefixtures("store", "no_plots")
BATCH = {
    "SLURM_JOB_ID": "7",
    "SLURM_NTASKS": "2",
    "SLURM_PROCID": "0",
    "SLURM_LOCALID": "0",
    "SLURM_NODEID": "0",
}
SHORT = ["--training.max_epochs", "2", "--model.width", "6", "--model.waves", "0"]


def task(number):
    """The variables of one task of `srun -n 2`."""
    place = dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID"), str(number))
    return (
        BATCH
        | place
        | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "1"}
    )


@pytest.fixture
def within(monkeypatch):
    def enter(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr(rank_zero_only, "rank", int(variables["SLURM_PROCID"]))

    return enter


def test_any_task_logs_all_of_its_own_solve_and_ignores_a_stray_checkpoint(store, within):
    within(task(1))
    Path("hpc_ckpt_1.ckpt").write_text("of another program")
    result = vp.solve(vp.load_config("rod", {"training.max_epochs": 2}), "out").result
    client = store.connect()
    assert client.get_run(result["run_id"]).data.params["training.max_epochs"] == "2"
    assert len(client.get_metric_history(result["run_id"], "eta/total")) == result["epochs"] > 0
    assert Path("out/checkpoint.ckpt").exists() and rank_zero_only.rank == 1


@pytest.mark.parametrize(
    "variables",
    [
        BATCH | {"SLURM_NTASKS_PER_NODE": "2"},
        BATCH | {"SLURM_STEP_ID": "4294967290"},
        task(0) | {"SLURM_PTY_PORT": "1"},
        task(0) | {"SLURM_STEP_NUM_TASKS": "1"},
    ],
    ids=["sbatch", "salloc", "a terminal", "srun -n 1"],
)
def test_one_process_in_an_allocation_starts_the_others_itself(within, variables):
    within(variables)
    assert find_launcher(2) is None


def test_the_tasks_of_srun_are_the_ranks(within):
    within(task(1) | {"SLURM_JOB_NAME": "bash"})
    assert find_launcher(2).global_rank() == 1
    with pytest.raises(vp.InputError, match="started 2 process"):
        find_launcher(3)


@pytest.mark.long
def test_two_tasks_share_one_solve(store):
    port = {"MASTER_PORT": str(find_free_network_port())}
    command = [sys.executable, "-m", "vpinn_lightning", "solve", "rod", *SHORT, "--out", "out"]
    tasks = [
        subprocess.Popen([*command, "--training.devices", "2"], env=os.environ | task(n) | port)
        for n in (0, 1)
    ]
    assert [each.wait(200) for each in tasks] == [0, 0]
    run_id = json.loads(Path("out/result.json").read_text())["run_id"]
    assert len(store.connect().get_metric_history(run_id, "loss")) == 2


def test_a_callback_has_the_working_directory_as_its_root():
    roots = []
    callback = LambdaCallback(
        on_fit_start=lambda trainer, _: roots.append(trainer.default_root_dir)
    )
    vp.solve(vp.load_config("rod", {"training.max_epochs": 1}), "out", callbacks=[callback])
    assert roots == [str(Path.cwd())]
