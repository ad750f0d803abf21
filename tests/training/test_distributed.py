"""Two CPU processes share the cells of a training, and end where one device does."""

import csv
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
import yaml
from lightning.fabric.plugins.environments.lightning import find_free_network_port

import vpinn_lightning as vp
from tests.support import ROOT, config, full_operator, trained
from tests.training.distributed_script import MODULES, train
from vpinn_lightning.loss.ranks import Ranks

CONFIG = config(full_operator(2, 4), model__waves=10, training__max_epochs=3)
POINTS = np.random.default_rng(0).random((20, 2))


@pytest.mark.parametrize("count", [2, 3, 100])
def test_the_shares_of_the_ranks_add_up_to_the_jacobian(count):
    residual = trained(CONFIG, 1).residual
    shares = sum(residual.share_of_jacobian(Ranks(rank, count)) for rank in range(count))
    torch.testing.assert_close(residual.assembly.weighted(shares), residual.jacobian())


@pytest.mark.parametrize(
    ("call", "overrides", "message"),
    [
        (vp.search, {"training.devices": 2}, "with --workers"),
        (vp.solve, {"training.nodes": 2}, "needs MASTER_ADDR"),
        (vp.solve, {"training.devices": 2, "problem.reaction": lambda x: x[:, 0]}, "callable"),
    ],
)
def test_what_cannot_be_distributed_is_refused(call, overrides, message, monkeypatch):
    monkeypatch.delenv("MASTER_ADDR", raising=False)
    with pytest.raises(vp.InputError, match=message):
        call(vp.load_config(CONFIG, overrides))


def test_a_launcher_that_starts_too_few_processes_is_refused(monkeypatch):
    for name, value in {"TORCHELASTIC_RUN_ID": "0", "WORLD_SIZE": "1", "LOCAL_RANK": "0"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(vp.InputError, match="has started 1 process"):
        vp.solve(vp.load_config(CONFIG, {"training.devices": 2}))


@pytest.mark.parametrize("trial", ["blended", "distance", "interpolated"])
def test_a_solution_can_be_sent_to_another_rank(trial):
    problem = {"mesh": {"shape": "lshape", "cells": 1}, "exact": "exp(x) * y"}
    solution = vp.VPINN(config(problem, model__trial=trial)).solution()
    assert pickle.loads(pickle.dumps(solution))(POINTS).tolist() == solution(POINTS).tolist()


@pytest.mark.long
def test_lightnings_ddp_strategy_gives_the_result_of_one_device():
    command = [sys.executable, "-m", "tests.training.distributed_script"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    for name in MODULES:
        assert torch.equal(first[name]["weights"], second[name]["weights"]), name
        assert first[name]["share"] + second[name]["share"] == pytest.approx(1)
        assert 0.3 < first[name]["share"] < 0.7
        alone = train(name)["weights"]
        assert (first[name]["weights"] - alone).norm() < 1e-6 * alone.norm(), name
    assert first["stopped"]["epochs"] == second["stopped"]["epochs"] == 1
    rows = list(
        csv.DictReader(Path("logs/lightning_logs/version_0/metrics.csv").read_text().splitlines())
    )
    assert sum(bool(row["loss"]) for row in rows) == 1
    assert len(list(Path("checkpoints").iterdir())) == 1


@pytest.mark.long
def test_a_solve_on_two_devices_is_one_run_with_the_same_answer(store, no_plots):
    before, environment = psutil.Process().children(), dict(os.environ)
    shared = vp.solve(vp.load_config(CONFIG, {"training.devices": 2}))
    assert psutil.Process().children() == before
    assert not {name for name in os.environ.keys() - environment.keys() if "MLFLOW" not in name}
    assert len(store.connect().search_runs(["1"])) == len(list(Path("out").iterdir())) == 1
    alone = vp.solve(CONFIG)
    assert shared(POINTS) == pytest.approx(alone(POINTS), abs=1e-8)
    assert shared.result["bound"] == pytest.approx(alone.result["bound"], rel=1e-5)


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.parametrize("launcher", ["variables", "torchrun"])
def test_two_machines_solve_together_and_only_the_first_writes(launcher, store, no_plots):
    port, processes = str(find_free_network_port()), []
    Path("config.yaml").write_text(
        yaml.safe_dump(CONFIG.model_dump(mode="json", exclude_unset=True))
    )
    for node in "01":
        Path(node).mkdir()
        words = ["-m", "vpinn_lightning", "solve", "../config.yaml", "--training.nodes", "2"]
        variables = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "NODE_RANK": node}
        if launcher == "torchrun":
            options = f"--nnodes 2 --node-rank {node} --master-addr 127.0.0.1 --master-port {port}"
            words, variables = ["-m", "torch.distributed.run", *options.split(), *words], {}
        command = [sys.executable, *words, "--out", "result"]
        processes.append(subprocess.Popen(command, cwd=node, env=os.environ | variables))
    assert [process.wait(600) for process in processes] == [0, 0]
    assert not list(Path("1").iterdir())
    bound = json.loads(Path("0/result/result.json").read_text())["bound"]
    assert bound == pytest.approx(vp.solve(CONFIG).result["bound"], rel=1e-5)
