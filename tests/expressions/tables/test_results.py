"""A result keeps its tables and parameters, and work is recognised by their contents."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.expressions.tables import samples
from tests.expressions.tables.samples import write_csv
from tests.support import config
from vpinn_lightning.errors import InputError
from vpinn_lightning.models.solution_file import load_solution, save_solution
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.runs.identity import identify

POINTS = np.array([[0, 0.3], [0.41, 0], [0.52, 0.47]])


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        (samples.smooth_matrix, {}),
        (samples.cloud, {"model__trial": "distance"}),
        (samples.point_array, {"model__trial": "distance", "model__lift": "T0 * x"}),
    ],
)
def test_a_solution_opens_alone(kind, model, tmp_path):
    (folder := tmp_path / "inputs").mkdir()
    mesh, entry, reference = kind(folder)
    problem = {"mesh": mesh, "fields": {"G": entry}, "parameters": {"T0": 3}}
    solution = vp.VPINN(config(problem | {"boundary": {"dirichlet": "t0 + g"}}, **model)).solution()
    save_solution(solution, Path("solution.npz"))
    shutil.rmtree(folder)
    found = load_solution(Path("solution.npz"))(POINTS)
    assert found == pytest.approx(solution(POINTS), abs=1e-12)
    assert found[:2] == pytest.approx(3 + reference(POINTS[:2]), abs=1e-12)


def test_tables_count_by_their_contents():
    def digest(name, data):
        fields = {"f": write_csv(name, "x,f", [0, 1], data)}
        own = config({"mesh": {"shape": "interval"}, "fields": fields, "source": "f"})
        return identify(own, build_problem(own.problem))["problem"]

    assert digest("a.csv", [1, 2]) == digest("b.csv", [1, 2]) != digest("a.csv", [1, 3])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::vpinn_lightning.errors.PoorAnswerWarning")
def test_a_moved_folder_solves_again_without_the_original(store, no_plots):
    fields = {"K": write_csv("k.csv", "x,k", [0, 0.3, 1], [1, 3, 2])}
    problem = {"mesh": {"shape": "interval"}, "fields": fields, "diffusion": "k", "source": 1}
    own = config(problem, training__max_epochs=1)
    first = vp.solve(own, out="first")
    write_csv("k.csv", "x,k", [0, 0.3, 1], [1, 4, 2])
    with pytest.raises(InputError, match="different `problem`"):
        vp.solve(own, out="first", resume=True)
    Path("k.csv").unlink()
    Path("first").rename("moved")
    for how in ("resume", "overwrite"):
        again = vp.solve("moved/config.yaml", out="moved", **{how: True})
        assert again([[0.4]]) == pytest.approx(first([[0.4]]), rel=1e-9)


@pytest.mark.long
def test_the_example_meets_its_tolerance(store):
    result = vp.solve("table", out="table").result
    assert result["tolerance_met"] and Path("table/solution.png").exists()
    inflow = result["outputs"]["inflow"]
    assert inflow["lower"] <= result["fluxes"]["left"] <= inflow["upper"] < inflow["lower"] + 1e-4


@pytest.mark.exhaustive
@pytest.mark.long
def test_a_search_stores_its_tables(store, no_plots, tmp_path):
    mesh, entry, _ = samples.smooth_matrix(tmp_path)
    problem = {"mesh": mesh, "fields": {"k": entry}, "diffusion": "k", "source": 1}
    vp.search(config(problem, training__max_epochs=1), trials=2, workers=2, out="study")
    Path(entry["file"]).unlink()
    assert vp.VPINN("study/best.yaml").loss().isfinite()
