"""What each release stored. It must open, whole, in every later one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.releases import program
from tests.support import ROOT
from tests.training.fitting import fit
from vpinn_lightning.io.files import read_json
from vpinn_lightning.training.checkpoints import read_checkpoint

FIXTURES = ROOT / "tests/fixtures"
FOLDERS = ["format_1", "format_1_auto", "format_2"]


def assert_has_the_stored_values(solution, name):
    expected = np.loadtxt(FIXTURES / name / "values.csv", delimiter=",", skiprows=1)
    jets = solution.jet(expected[:, :2])
    np.testing.assert_allclose(jets, expected[:, 2:], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_opens_with_the_values_that_it_had(name):
    solution = vp.load(FIXTURES / name)
    assert_has_the_stored_values(solution, name)
    assert solution.result["epochs"] == 2


@pytest.mark.parametrize("name", FOLDERS[1:])
def test_a_checkpoint_is_the_function_and_has_the_loss_that_it_had(name):
    module = vp.VPINN.load_from_checkpoint(FIXTURES / name / "checkpoint.ckpt")
    assert_has_the_stored_values(module.solution(), name)
    loss = read_json(FIXTURES / name / "result.json")["loss"]
    assert module.loss().item() == pytest.approx(loss, rel=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("name", FOLDERS)
def test_a_config_and_its_checkpoint_train_on_as_they_began(name, store, no_plots):
    shutil.copytree(FIXTURES / name, "old")
    with pytest.warns(vp.VpinnWarning, match="new run"):
        vp.solve(vp.load_config("old/config.yaml", {"training.max_epochs": 3}), "old", resume=True)
    config = vp.load_config("old/config.yaml", {"training.max_epochs": 4})
    result = vp.solve(config, "old", resume=True).result
    before = read_json(FIXTURES / name / "result.json")
    assert result["epochs"] == 4
    assert all(result[key] == before[key] for key in ("parameters", "discretization"))
    old, new = (
        read_checkpoint(Path(directory, "checkpoint.ckpt"))["callbacks"]["Stopping"]["history"]
        for directory in (FIXTURES / name, "old")
    )
    assert new[:2] == old
    assert new[2]["loss"] < old[1]["loss"]


def test_an_old_checkpoint_trains_on_with_a_data_module():
    folder = FIXTURES / "format_1_auto"
    module = vp.VPINN.load_from_checkpoint(folder / "checkpoint.ckpt")
    before = module.loss()
    fit(module, 1, data=vp.MeshDataModule(folder / "config.yaml"))
    assert (module.trial.discretization.degree, module.model.waves) == (4, None)
    assert module.loss() < before


def test_a_study_goes_on_with_trials_that_compare_with_its_own(store, no_plots):
    shutil.copytree(FIXTURES / "format_1_study", "old")
    for number in (0, 1):
        shutil.copytree(FIXTURES / "format_1_auto", f"old/trials/{number}")
    with pytest.warns(vp.VpinnWarning, match="new run"):
        *old, new = vp.search(FIXTURES / "format_1_auto/config.yaml", 3, "old")["trials"]
    assert [trial["value"] for trial in old] == pytest.approx([1.27219316, 0.77741884])
    solution = vp.load(Path("old", new["path"]))
    assert solution.core.model.waves is None
    assert solution.result["discretization"]["test_degree"] == 4


@pytest.mark.long
@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_a_study_whose_waves_grew_with_its_networks_goes_on_so(store, no_plots, workers):
    shutil.copytree(FIXTURES / "format_2_study", "old")
    for number in (0, 1):
        shutil.copytree(FIXTURES / "format_2", f"old/trials/{number}")
    with pytest.warns(vp.VpinnWarning, match="new run"):
        trials = vp.search(program.CONFIG, 4, "old", workers=workers)["trials"]
    for trial in trials[2:]:
        config = vp.load_config(Path("old", trial["path"], "config.yaml"))
        assert config.model.waves is None
        assert trial["parameters"] == vp.VPINN(config).model.count_weights()


def test_a_problem_has_the_fingerprint_that_its_released_checkpoints_hold():
    """With another one, their optimisers would start afresh."""
    fingerprint = vp.VPINN(program.CONFIG).formulation.fingerprint
    assert fingerprint == "8f3846bd4c3f53baac6cac7b396e4f2631a3c21048e2cbdd70cdc7fe785d96e3"
