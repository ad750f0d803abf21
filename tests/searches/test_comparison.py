"""A grid of settings over seeds."""

import csv
import json
import statistics
from pathlib import Path

import pytest

import vpinn_lightning as vp
from tests.over_time.cases import SWITCHED
from tests.runs.tiny import CONTENT, all_runs, interrupt, tiny
from tests.systems.cases import small
from vpinn_lightning.adaptivity.user_code import NO_CODE
from vpinn_lightning.cli import main
from vpinn_lightning.searches.comparison import FIGURES, _verdict
from vpinn_lightning.searches.grid import Grid, GridTrainer, Stopwatch

pytestmark = pytest.mark.usefixtures("store")


def test_one_command_gives_the_runs_the_tables_and_the_figure(store, capsys, no_plots):
    Path("bar.yaml").write_text(json.dumps({"problem": CONTENT["problem"], "model": {"width": 5}}))
    vary = [
        "--vary",
        "model.activation=tanh,sin",
        "--vary",
        "training.optimizer=gauss-newton,lbfgs",
    ]
    budget = ["--training.max_epochs", "1", "--training.steps_per_epoch", "2"]
    assert main(["compare", "bar.yaml", *vary, "--seeds", "2", "--out", "out", *budget]) == 0
    assert "verdict" in capsys.readouterr().out
    study = json.loads(Path("out/compare.json").read_text())
    results = [vp.load(Path("out", run["path"])).result for run in study["runs"]]
    assert (
        len(results) == 8
        and len({str([each["discretization"], each["work"]["waves"]]) for each in results}) == 1
    )
    assert [each["seed"] for each in results] == [run["seed"] for run in study["runs"]]
    with Path("out/compare.csv").open() as file:
        for group, row in zip(study["groups"], csv.DictReader(file), strict=True):
            bounds = [
                run["bound_relative"]
                for run in study["runs"]
                if run["settings"] == group["settings"]
            ]
            assert float(row["bound_relative_median"]) == statistics.median(bounds)
            assert group["least"]["bound_relative"] == min(bounds) and group["greatest"][
                "bound_relative"
            ] == max(bounds)
    assert (
        Path("out/compare.tex").read_text().count(r"\\")
        == 5
        == Path("out/compare.md").read_text().count("|\n") - 1
    )
    assert Path("out/compare.pdf").exists() and Path("out/compare.png").exists()
    names = {run.info.run_name for run in all_runs(store.connect())}
    assert len(names) == 9 and "bar activation=sin optimizer=lbfgs seed=1" in names
    assert main(["runs", "--parent", study["run_id"], "--filter", "seed=0"]) == 0


@pytest.mark.long
def test_an_interrupted_comparison_goes_on_and_may_get_more_seeds(monkeypatch, no_plots):
    vary = {"discretization.test_degree": [2, 3]}
    first = vp.compare(tiny(), vary, seeds=1)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Stopwatch, "on_train_start", interrupt)
        vp.compare(tiny(), vary, seeds=2)
    study = vp.compare(tiny(), vary, seeds=2)
    assert (study["folder"], study["runs"][:2]) == (first["folder"], first["runs"])
    degrees = [
        vp.load(study["folder"] / run["path"]).result["discretization"]["test_degree"]
        for run in study["runs"]
    ]
    assert degrees == [2, 3, 2, 3] and "One seed" in first["verdict"][1]
    with pytest.raises(vp.InputError, match="different `--vary`"):
        vp.compare(tiny(), {"model.width": [2, 3]}, out=study["folder"])


@pytest.mark.parametrize(
    ("least", "words"), [(1.9, "within the seeds' spread: width=2"), (2.1, "beats every seed")]
)
def test_the_verdict_says_whether_the_seeds_could_explain_a_difference(least, words):
    def group(width, *figures):
        names = "least", "median", "greatest"
        spread = {
            name: dict.fromkeys(FIGURES, each) for name, each in zip(names, figures, strict=True)
        }
        return {"settings": {"model.width": width}, **spread}

    first, second = _verdict([group(2, least, 3, 4), group(9, 1, 1.5, 2)], [], 3)
    assert first.startswith("width=9") and words in second


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({}, "needs --vary"),
        ({"training.seed": [1, 2]}, "--seeds"),
        ({"model.activation": "tanh"}, "list of different"),
        ({"model.width": [3, 3]}, "list of different"),
        ({"model.activation": ["tanh", "tan"]}, "model.activation"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_is_trained(vary, message):
    with pytest.raises(vp.InputError, match=message):
        vp.compare(tiny(), vary, out="out")
    assert not Path("out").exists()


@pytest.mark.long
def test_two_workers_give_what_one_does():
    studies = [vp.compare(tiny(), {"model.width": [3, 5]}, 2, f"out{n}", workers=n) for n in (1, 2)]
    one, two = ([run["bound_relative"] for run in study["runs"]] for study in studies)
    assert one == pytest.approx(two, rel=1e-6)
    assert Path("out2/compare.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.filterwarnings("ignore:.*relative")
def test_the_curves_span_all_windows_and_another_budget_is_warned_of(no_plots):
    config, vary = small(SWITCHED, training__max_epochs=2), {"model.activation": ["tanh"]}
    (run,) = vp.compare(config, vary, seeds=1, out="out")["runs"]
    trainer = GridTrainer(grid := Grid.of(config, vary, 1, NO_CODE), Path("out"), None)
    seconds = [epoch["seconds"] for epoch in trainer.history(grid.runs[0])]
    assert len(seconds) == run["epochs"] == 4 and seconds == sorted(seconds)
    with pytest.warns(vp.VpinnWarning, match="another training.max_epochs.*--overwrite"):
        vp.compare(small(SWITCHED, training__max_epochs=3), vary, seeds=1, out="out")
