"""A family is built, tracked, stored, and opened again."""

import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from experiments.families.comparing import compare
from experiments.families.references import REFERENCES
from tests.families.cases import WALL, wall_temperature
from tests.support import ROOT
from vpinn_lightning.families import greedy
from vpinn_lightning.io.files import FORMAT
from vpinn_lightning.tracking.store import Store

X = np.linspace(0, 1, 7)[:, None]
MEMBER = {"k": 2.0, "T": 1.5, "h": 3.0}


def test_a_member_is_a_solution_with_a_bound_and_intervals(wall):
    member = wall(**MEMBER)
    assert isinstance(member, vp.Solution)
    assert member(X) == pytest.approx(wall_temperature(X[:, 0], **MEMBER), rel=1e-6)
    assert isinstance(member(torch.tensor(X)), torch.Tensor)
    assert member.result["tolerance_met"]
    assert member.result["bound"]["relative"] <= 1e-6
    for name, value in (("middle", wall_temperature(0.5, **MEMBER)), ("loss", -3 * member(X)[-1])):
        interval = member.result["outputs"][name]
        assert interval["value"] == pytest.approx(value, rel=1e-6)
        assert 0 < interval["upper"] - interval["lower"] < 1e-6


def test_a_sweep_gives_what_its_members_do(wall):
    ks = np.linspace(1, 5, 40)
    table = wall.sweep({"K": ks, "T": 2, "h": 20 / ks})
    outputs = [name + end for name in ("loss", "middle") for end in ("", "_lower", "_upper")]
    assert list(table) == ["k", "T", "h", "bound_upper", "bound_relative", *outputs]
    exact = wall_temperature(0.5, ks, 2, 20 / ks)
    assert (table["middle_lower"] <= exact).all()
    assert (exact <= table["middle_upper"]).all()
    assert table["loss"][-1] == pytest.approx(
        wall(k=5, T=2, h=4).result["outputs"]["loss"]["value"]
    )


def test_a_member_outside_the_ranges_is_warned_of_and_still_bounded(wall):
    with pytest.warns(vp.VpinnWarning, match=r"k = 50 is outside its range \[1, 5\]"):
        interval = wall(k=50, T=2, h=1).result["outputs"]["middle"]
    assert interval["lower"] <= wall_temperature(0.5, 50, 2, 1) <= interval["upper"]
    with pytest.warns(vp.VpinnWarning, match="outside its range|no bound for k = -1"):
        assert wall(k=-1, T=2, h=1).result["bound"] is None


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"k": 1, "T": 1}, "Give h too"),
        (MEMBER | {"q": 1}, "parameter with a range"),
        (MEMBER | {"k": float("nan")}, "finite real numbers"),
        (MEMBER | {"k": [1, 2]}, "use `sweep`"),
        (MEMBER | {"t": 1}, "given twice"),
    ],
)
def test_bad_values_are_refused(wall, values, message):
    with pytest.raises(vp.InputError, match=message):
        wall(**values)


def test_the_result_says_what_did_the_work_and_how_fresh_members_fared(wall):
    result = wall.result
    assert (result["format"], result["stop_reason"]) == (FORMAT, "tolerance")
    assert sum(result["work"]["solutions"].values()) == len(result["trainings"]) > 1
    assert result["fresh_sample"]["share_met"] == 1
    assert result["history"][-1]["bound"] <= 1e-6 < result["history"][0]["bound"]
    assert (wall.folder / "family.png").stat().st_size > 10_000


def test_each_training_is_a_child_run_that_starts_from_an_earlier_one(wall, monkeypatch):
    monkeypatch.chdir(wall.folder.parent)
    client = Store.locate().connect()
    for training in wall.result["trainings"]:
        run = client.get_run(training["run_id"])
        assert run.info.status == "FINISHED"
        assert run.data.tags["mlflow.parentRunId"] == wall.result["run_id"]
        assert run.data.tags["vpinn.solved_by"] == training["by"]
        assert training["starts_from"] in (range(training["number"]) or [None])
    history = client.get_metric_history(wall.result["run_id"], "family/bound")
    assert [own.value for own in history] == [own["bound"] for own in wall.result["history"]]


def test_the_folder_and_the_run_are_mlflow_models(wall, monkeypatch):
    import mlflow
    import pandas

    monkeypatch.chdir(wall.folder.parent)
    mlflow.set_tracking_uri(Store.locate().connect().tracking_uri)
    try:
        sources = [str(wall.folder), f"runs:/{wall.result['run_id']}/model"]
        models = [mlflow.pyfunc.load_model(source) for source in sources]
    finally:
        mlflow.set_tracking_uri(None)
    for model, rows in zip(models, [pandas.DataFrame([MEMBER]), [[2, 1.5, 3]]], strict=True):
        assert model.predict(rows)["middle"][0] == pytest.approx(wall_temperature(0.5, **MEMBER))


def test_its_one_file_opens_alone_and_holds_no_pickle(wall):
    Path("moved").mkdir()
    shutil.copy(wall.folder / "family.npz", "moved")
    assert vp.load("moved")(**MEMBER).result["bound"] == wall(**MEMBER).result["bound"]
    with np.load("moved/family.npz", allow_pickle=False) as stored:
        assert all(array.dtype.kind in "fiub" for array in stored.values())


def rewritten(folder, change):
    with np.load(folder / "family.npz") as stored:
        arrays = dict(stored)
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    Path("changed").mkdir()
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    np.savez("changed/family.npz", **arrays)
    return "changed"


def test_a_newer_format_and_a_damaged_file_are_refused(wall):
    folder = rewritten(wall.folder, lambda header, _: header.update(format=FORMAT + 1))
    with pytest.raises(vp.InputError, match="format"):
        vp.load(folder)
    zipfile.ZipFile("changed/family.npz", "w").close()
    with pytest.raises(vp.InputError, match="build the family again"):
        vp.load(folder)


def test_the_bound_shows_that_a_stored_basis_was_spoiled(wall):
    def spoil(_, arrays):
        arrays["trained"] *= 1 + 0.01 * np.random.default_rng(0).normal(
            size=arrays["trained"].shape
        )

    member = vp.load(rewritten(wall.folder, spoil))(**MEMBER)
    assert not member.result["tolerance_met"]
    interval = member.result["outputs"]["middle"]
    assert interval["lower"] <= wall_temperature(0.5, **MEMBER) <= interval["upper"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"k": 1, "T": 1, "h": 1, "q": 1}}, "needs a parameter with a range"),
        ({"regions": [{"where": "x < k / 10", "diffusion": 2}]}, "geometry is fixed"),
        ({"source": lambda x: x[:, 0]}, "callable"),
    ],
)
def test_what_is_no_family_is_refused_before_anything_is_written(change, message):
    with pytest.raises(vp.InputError, match=message):
        vp.family(WALL | {"problem": WALL["problem"] | change})
    assert not list(Path().iterdir())


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", REFERENCES)
def test_the_benchmark_families_agree_with_scikit_fem(name, store, no_plots):
    config = vp.load_config(
        ROOT / f"experiments/families/problems/{name}.yaml", {"training.seed": 1}
    )
    family = vp.family(config)
    found = compare(family, name, 20)
    assert family.result["fresh_sample"]["share_met"] >= 0.99
    assert not found["violations"].any()
    assert (
        found["bounds"] <= (2 if name in ("thermal_block", "plate") else 5) * found["errors"]
    ).all()
    if name == "thermal_block":
        table = family.sweep(
            {"k1": [0.1, 0.3, 1], "k2": [1, 0.9, 1], "k3": [1, 0.5, 1], "k4": [0.1, 0.2, 1]}
        )
        assert table["mean"] == pytest.approx([0.0962473, 0.0819994, 0.03514425], abs=1e-7)


@pytest.mark.usefixtures("store")
def test_a_family_is_judged_by_its_tolerance_and_not_by_the_aim_below_it(monkeypatch):
    """No member can reach this aim, and the ends of the range are drawn many times."""
    monkeypatch.setattr(greedy, "FAMILY", replace(greedy.FAMILY, aim=1e-12))
    problem = {"mesh": {"shape": "interval"}, "diffusion": "1 + k*x", "source": 1}
    config = {"problem": problem | {"parameters": {"k": [0, 1]}}, "training": {"tolerance": 0.02}}
    result = vp.family(config).result
    assert result["tolerance_met"] and result["fresh_sample"]["worst"] <= 0.02
