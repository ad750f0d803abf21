"""Programs that were written against a release keep working, and what they stored still opens."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.releases import family_program, interface, polygon_program, program, survey_program
from tests.support import ROOT
from tests.training.fitting import fit
from vpinn_lightning.io.files import FORMAT, read_json
from vpinn_lightning.tracking.store import Store

RELEASES = {1: "f9c7c39", 2: "bf2d985", 3: "0d95790"}
PRESENT = pytest.param(None, id="present")
WITHOUT_PLOTS = """
import runpy, sys
from matplotlib.figure import Figure
Figure.savefig = lambda _, path, **options: open(path, "w").close()
runpy.run_path(sys.argv[1], run_name="__main__")
"""
"""Runs a script with its plots left empty, since no release reads them and drawing is slow."""


def recorded_interface(version):
    return json.loads((ROOT / f"tests/fixtures/interface_{version}.json").read_text())


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_name_argument_flag_and_key_is_still_there(version):
    old, new = recorded_interface(version), interface.describe()
    for name, parameters in old["callables"].items():
        kept, added = new["callables"][name], set(new["callables"][name]) - set(parameters)
        assert [parameter for parameter in kept if parameter not in added] == parameters
        assert not any(parameter.endswith("required") for parameter in added)
        positional = [parameter for parameter in parameters if "POSITIONAL" in parameter]
        assert kept[: len(positional)] == positional
    for attribute in old["attributes"]:
        owner, name = attribute.split(".")
        assert hasattr(getattr(vp, owner), name), attribute
    for kind in ("flags", "config keys"):
        assert set(old[kind]) <= set(new[kind])


def run_script(module, source):
    """Run one of these tests' scripts in the working directory, with the package in `source`."""
    environment = os.environ | {"PYTHONPATH": str(source)}
    command = [sys.executable, "-c", WITHOUT_PLOTS, module.__file__]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def released_source(version, folder):
    command = ["git", "-C", ROOT, "archive", RELEASES[version], "vpinn_lightning"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this checkout does not have the history of the releases")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def mlflow_model(uri):
    import mlflow

    mlflow.set_tracking_uri(Store.locate().connect().tracking_uri)
    try:
        return mlflow.pyfunc.load_model(uri)
    finally:
        mlflow.set_tracking_uri(None)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A `where` cuts through cells")
@pytest.mark.filterwarnings("ignore:.*Any type hint is inferred as AnyType")
@pytest.mark.parametrize("version", [*RELEASES, PRESENT])
def test_what_a_release_really_writes_opens_and_goes_on(version, tmp_path_factory, no_plots):
    source = ROOT
    if version in RELEASES:
        source = released_source(version, tmp_path_factory.mktemp("release"))
        assert json.loads(run_script(interface, source)) == recorded_interface(version)
    run_script(program, source)
    before = read_json(Path("solved/result.json"))
    version = version or FORMAT
    assert before["format"] == version

    opened = {name: vp.load(name) for name in ("solved", "distance", "adapted", "unfollowed")}
    own = vp.VPINN.load_from_checkpoint("own.ckpt")
    users = vp.VPINN.load_from_checkpoint("users.ckpt", network=program.network())
    opened |= {"own.ckpt": own.solution(), "users.ckpt": users.solution()}
    stored = json.loads(Path("values.json").read_text())
    for name, values in stored.items():
        np.testing.assert_allclose(opened[name](program.POINTS), values, rtol=1e-9, err_msg=name)
    model = mlflow_model(f"runs:/{before['run_id']}/model")
    np.testing.assert_allclose(model.predict(program.POINTS), stored["solved"], rtol=1e-9)

    loss = own.loss()
    fit(own, 3, vp.EstimatorCallback(), vp.BoundCallback(program.CONFIG), resume="own.ckpt")
    assert own.loss() < loss

    longer = vp.load_config(program.CONFIG, {"training.max_epochs": 3})
    after = vp.solve(longer, "solved", resume=True).result
    assert all(after[key] == before[key] for key in ("run_id", "parameters", "discretization"))
    losses = Store.locate().connect().get_metric_history(after["run_id"], "loss")
    assert sorted(metric.step for metric in losses) == [0, 1, 2]

    trials = read_json(Path("study/search.json"))["trials"]
    assert_kept(trials, vp.search(program.CONFIG, 3, "study")["trials"])

    assert_unfollowed_work_keeps_its_mesh(version)


def assert_kept(stored, trials):
    """The stored trials have all that they had, and have gained their relative bound."""
    for before, after in zip(stored, trials[: len(stored)], strict=True):
        assert {key: after[key] for key in before} == before and after["bound_relative"] > 0


def assert_unfollowed_work_keeps_its_mesh(version):
    mesh, first = vp.load("unfollowed").mesh, read_json(Path("unfollowed study/search.json"))
    assert np.isclose(mesh.points[:, 0], 0.4).any() == (version >= 3)
    module = vp.VPINN.load_from_checkpoint("unfollowed/checkpoint.ckpt")
    fit(module, 3, data=vp.MeshDataModule(program.UNFOLLOWED))
    longer = vp.load_config(program.UNFOLLOWED, {"training.max_epochs": 3})
    resumed = vp.solve(longer, "unfollowed", resume=True)
    assert (resumed.result["geometry"]["closeness"] > 0) == (version < 3)
    for solution in (module.solution(), resumed):
        np.testing.assert_array_equal(solution.mesh.points, mesh.points)
    trials = vp.search(program.UNFOLLOWED, 2, "unfollowed study")["trials"]
    assert_kept(first["trials"], trials)
    meshes = [vp.load(Path("unfollowed study", trial["path"])).mesh for trial in trials]
    np.testing.assert_array_equal(*(own.points for own in meshes))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*Any type hint is inferred as AnyType")
@pytest.mark.parametrize("version", [version for version in RELEASES if version >= 3])
def test_a_released_family_and_a_solve_of_several_levels_open_and_go_on(
    version, tmp_path_factory, store, no_plots
):
    run_script(family_program, released_source(version, tmp_path_factory.mktemp("release")))
    stored, members = json.loads(Path("sweep.json").read_text()), family_program.MEMBERS
    family = vp.load("family")
    before, exact = family.result, family_program.exact_flux(np.array(members["k"]))
    assert before == read_json(Path("family/family.json"))
    models = map(mlflow_model, ("family", f"runs:/{before['run_id']}/model"))
    for table in (family.sweep(members), *(model.predict(members) for model in models)):
        assert list(table) == list(stored)
        np.testing.assert_allclose(table["q"], stored["q"], rtol=1e-6)
        assert ((table["q_lower"] <= exact) & (exact <= table["q_upper"])).all()
        assert (table["bound_relative"] <= before["tolerance"]).all()

    tighter = vp.load_config(family_program.CONFIG, {"training.tolerance": 1e-4})
    resumed = vp.family(tighter, "family", resume=True)
    assert (resumed.result["run_id"], resumed.result["tolerance_met"]) == (before["run_id"], True)
    assert resumed.result["trainings"][: len(before["trainings"])] == before["trainings"]
    assert (resumed.sweep(members)["bound_relative"] <= 1e-4).all()

    levels = read_json(Path("levels/adapt.json"))["levels"]
    tighter = vp.load_config(family_program.LEVELS, {"training.tolerance": 1e-5})
    assert vp.adapt(tighter, "levels", resume=True).result["tolerance_met"]
    assert sum(not level["corrected"] for level in levels) > 1
    assert read_json(Path("levels/adapt.json"))["levels"][0] == levels[0]


@pytest.mark.long
def test_work_in_map_coordinates_keeps_the_mesh_that_its_release_gave_it(
    tmp_path_factory, store, no_plots
):
    run_script(survey_program, released_source(3, tmp_path_factory.mktemp("release")))
    stored, solution = json.loads(Path("stored.json").read_text()), vp.load("solved")
    np.testing.assert_allclose(solution(survey_program.POINTS), stored["values"], rtol=1e-9)
    with pytest.warns(vp.VpinnWarning, match="keeps the geometry.*left out"):
        family = vp.load("family")
    with pytest.warns(vp.VpinnWarning, match="no bound.*left out"):
        flux = family(k=3).result["outputs"]["q"]
    assert flux["value"] == pytest.approx(stored["flux"], rel=1e-6) and flux["lower"] is None

    with pytest.warns(vp.VpinnWarning, match="left out"):
        module = vp.VPINN.load_from_checkpoint("solved/checkpoint.ckpt")
    np.testing.assert_allclose(module.solution()(survey_program.POINTS), stored["values"])
    longer = vp.load_config(survey_program.SOLVE, {"training.max_epochs": 2})
    with pytest.warns(vp.VpinnWarning, match="left out"):
        resumed = vp.solve(longer, "solved", resume=True)
    np.testing.assert_array_equal(resumed.mesh.points, solution.mesh.points)
    assert "left out" in resumed.result["geometry"]["changes"][0]

    fresh = vp.solve(survey_program.SOLVE, "fresh").result["outputs"]["q"]
    assert fresh["lower"] <= 1 / (40 / 3 + 59.998 / 2 + 0.002 / 1e-4) <= fresh["upper"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::vpinn_lightning.VpinnWarning")
def test_work_that_was_stored_on_a_polygon_stays_on_it(tmp_path_factory, store, no_plots):
    run_script(polygon_program, released_source(3, tmp_path_factory.mktemp("release")))
    for name, values in json.loads(Path("values.json").read_text()).items():
        stored = vp.load(name)
        checkpoint = vp.VPINN.load_from_checkpoint(f"{name}/checkpoint.ckpt").solution()
        for solution in (stored, checkpoint):
            np.testing.assert_allclose(solution(polygon_program.POINTS), values, rtol=1e-9)
        config = {"problem": polygon_program.PROBLEMS[name], **polygon_program.SMALL}
        resumed = vp.solve(vp.load_config(config, {"training.max_epochs": 2}), name, resume=True)
        np.testing.assert_array_equal(resumed.mesh.points, stored.mesh.points)
        assert not resumed.mesh.is_curved.any()
        assert vp.VPINN(config).trial.discretization.mesh.is_curved.any()
