"""A folder that the first release stored. It must open, whole, in every later one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.support import ROOT
from vpinn_lightning.training.checkpoints import read_checkpoint

FIXTURE = ROOT / "tests/fixtures/format_1"


def test_it_opens_with_the_values_that_it_had():
    expected = np.loadtxt(FIXTURE / "values.csv", delimiter=",", skiprows=1)
    solution = vp.load(FIXTURE)
    np.testing.assert_allclose(
        solution.jet(expected[:, :2]), expected[:, 2:], rtol=1e-9, atol=1e-11
    )
    assert solution.result["epochs"] == 2


def test_its_config_and_checkpoint_train_on(store, no_plots):
    shutil.copytree(FIXTURE, "old")
    config = vp.load_config("old/config.yaml", {"training.max_epochs": 3})
    with pytest.warns(vp.VpinnWarning, match="new run"):
        result = vp.solve(config, "old", resume=True).result
    assert result["epochs"] == 3
    old, new = (
        read_checkpoint(Path(it, "checkpoint.ckpt"))["callbacks"]["Stopping"]["history"]
        for it in (FIXTURE, "old")
    )
    assert new[:2] == old
    assert new[2]["loss"] < old[1]["loss"]
