"""What a solve leaves in its folder and in its run."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest

import vpinn_lightning as vp
from tests.runs.tiny import POINTS, all_runs, history, tiny
from vpinn_lightning.io.files import FORMAT
from vpinn_lightning.runs.folder import SOLVE_FILES, claim

METRICS = [
    *("loss", "error/h1", "error/l2", "effectivity", "log10/eta"),
    *(f"eta/{name}" for name in ("total", "res", "loss", "coef", "rhs", "rhs_1", "rhs_2")),
    *(f"eta/coef_{number}" for number in range(1, 7)),
]


def test_a_run_holds_everything_and_says_nothing(store, capfd):
    config = tiny(training={"seed": 7})
    result = vp.solve(config, "out").result
    assert capfd.readouterr() == ("", "")
    assert result == json.loads(Path("out/result.json").read_text())
    assert result["bound"]["lower"] <= result["error"]["energy"] <= result["bound"]["upper"] < 0.1
    assert vp.load_config("out/config.yaml").plain() == config.plain()
    assert {entry.name for entry in Path().iterdir()} == {"mlruns", "out"}

    client = store.connect()
    (run,) = all_runs(client)
    assert (run.info.run_id, run.info.status) == (result["run_id"], "FINISHED")
    for key in METRICS:
        assert [step for step, _ in history(client, run.info.run_id, key)] == [0, 1, 2, 3], key
    assert (run.data.params["training.seed"], run.data.params["model.width"]) == ("7", "6")
    assert run.data.tags["vpinn.version.vpinn-lightning"] == vp.__version__
    assert run.data.metrics["final/eta"] == result["eta"]["total"]
    assert {artifact.path for artifact in client.list_artifacts(run.info.run_id)} == {
        *SOLVE_FILES,
        "model",
    }


@pytest.mark.usefixtures("store")
@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
def test_the_vtu_has_the_solution_its_flux_and_the_indicators(shape):
    problem = {"mesh": {"shape": shape, "cells": 2}, "diffusion": 3}
    solution = vp.solve(tiny(problem=problem, training={"max_epochs": 1}), "out")
    grid, dim = meshio.read("out/solution.vtu"), solution.mesh.dim
    points = grid.points[:, :dim]
    assert grid.point_data["u"] == pytest.approx(solution(points), abs=1e-10)
    assert np.sqrt(np.sum(grid.cell_data["eta"][0] ** 2)) == pytest.approx(
        solution.result["eta"]["total"]
    )
    # The gradient may jump between cells, so it is compared inside them.
    inside = np.bincount(grid.cells[0].data.ravel(), grid.cell_data["cell"][0].repeat(dim + 1))
    squares = np.bincount(
        grid.cells[0].data.ravel(), grid.cell_data["cell"][0].repeat(dim + 1) ** 2
    )
    inside = inside**2 == squares * np.bincount(grid.cells[0].data.ravel())
    inside &= ((points > 0) & (points < 1)).all(axis=1)
    assert inside.any()
    flux = grid.point_data["flux"][inside, :dim]
    assert flux == pytest.approx(-3 * solution.gradient(points[inside]), abs=1e-8)


@pytest.mark.usefixtures("store", "no_plots")
@pytest.mark.long
def test_a_moved_folder_opens_by_itself_in_a_light_process():
    Path("line.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 0.4 0 0\n3 1 0 0\n$EndNodes\n"
        "$Elements\n2\n1 1 2 1 1 1 2\n2 1 2 1 1 2 3\n$EndElements\n"
    )
    solution = vp.solve(tiny(problem={"mesh": "line.msh"}), "out")
    shutil.move("out", "moved")
    for name in ("line.msh", "moved/config.yaml", "moved/checkpoint.ckpt"):
        Path(name).unlink()
    script = (
        "import json, sys, numpy, vpinn_lightning as vp\n"
        f"values = vp.load('moved')(numpy.array({POINTS.tolist()})).tolist()\n"
        "print(json.dumps([values, list({'lightning', 'mlflow', 'optuna'} & set(sys.modules))]))"
    )
    values, heavy = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert values == solution(POINTS).tolist()
    assert heavy == []


@pytest.mark.usefixtures("no_plots")
@pytest.mark.filterwarnings("ignore:.*Any type hint is inferred as AnyType")
def test_the_mlflow_model_predicts(store, monkeypatch):
    import mlflow.pyfunc

    solution = vp.solve(tiny(), "out")
    shutil.rmtree("out")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store.uri)
    model = mlflow.pyfunc.load_model(f"runs:/{solution.result['run_id']}/model")
    assert model.predict(POINTS).tolist() == solution(POINTS).tolist()


@pytest.mark.usefixtures("store", "no_plots")
def test_a_newer_format_is_refused():
    result = vp.solve(tiny(), "out").result
    Path("out/result.json").write_text(json.dumps(result | {"format": FORMAT + 1}))
    with pytest.raises(vp.InputError, match=rf"format {FORMAT + 1}.*Upgrade"):
        vp.load("out")


@pytest.mark.usefixtures("store", "no_plots")
def test_a_result_is_replaced_only_when_asked():
    first = vp.solve(tiny(), "out").result
    with pytest.raises(vp.InputError, match="--overwrite"):
        vp.solve(tiny(training={"seed": 1}), "out")
    assert vp.load("out").result == first
    vp.solve(tiny(training={"seed": 1}), "out", overwrite=True)
    assert vp.load("out").result["seed"] == 1


@pytest.mark.parametrize(("command", "name"), [("solve", "config.yaml"), ("convergence", "meshes")])
def test_a_users_own_files_are_never_replaced(command, name):
    Path(name).write_text("mine")
    with pytest.raises(vp.InputError, match=name), claim(".", command, "it", {}, overwrite=True):
        pass
    assert Path(name).read_text() == "mine"


def test_one_process_holds_a_folder_and_the_next_gets_another():
    with claim(None, "solve", "../a b", {}) as first:
        with (
            pytest.raises(vp.InputError, match="Another process"),
            claim(first.path, "solve", "", {}),
        ):
            pass
        with claim(None, "solve", "../a b", {}) as second:
            assert (first.path, second.path) == (Path("out/_a_b"), Path("out/_a_b-2"))


def test_the_machines_of_a_search_can_share_a_folder():
    options = {"resume": True, "shared": True}
    with claim(None, "search", "it", {}, **options) as first:
        first.record("the run")
        with claim(None, "search", "it", {}, **options) as second:
            assert (second.path, second.run_id) == (first.path, "the run")
