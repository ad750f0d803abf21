"""The commands in this process: what they print, and their statuses."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml

import vpinn_lightning as vp
from tests.runs.tiny import CONTENT
from vpinn_lightning.cli import main

pytestmark = pytest.mark.usefixtures("store")


@pytest.fixture
def vpinn(capfd, monkeypatch):
    """Return a function that runs the command and gives its status, output and errors.

    The function's first argument is split at spaces.
    """
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr("gc.set_threshold", lambda _: None)
    Path("tiny.yaml").write_text(yaml.safe_dump(CONTENT))
    return lambda words, *more: (main([*words.split(), *more]), *capfd.readouterr())


@pytest.mark.usefixtures("no_plots")
def test_solve_with_overrides_then_eval(vpinn):
    solve = "solve --training.max_epochs 2 tiny.yaml --problem.mesh.shape=square"
    problem = "--problem.mesh.cells", "2", "--problem.exact", "-x + y"
    status, out, err = vpinn(f"{solve} --training.steps_per_epoch 1", *problem)
    assert status == 0
    assert "max_epochs, after 2 epochs" in out and "out/tiny" in out
    assert max(map(len, (out + err).splitlines())) <= 80
    progress, warning = err.split("vpinn: warning: The answer may be poor")
    assert "training.max_epochs" in warning
    (bar,) = progress.splitlines()
    assert "2/2" in bar and "loss" in bar and "eta" in bar

    assert vpinn(f"{solve} --out trained", *problem)[0] == 0
    Path("points.csv").write_text("x,y\n0.25,0.75\n")
    status, out, err = vpinn("eval trained points.csv")
    header, row = out.splitlines()
    assert (status, header, err) == (0, "x,y,u,du_dx,du_dy", "")
    assert list(map(float, row.split(","))) == pytest.approx([0.25, 0.75, 0.5, -1, 1], abs=1e-2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve absent.yaml", "no config file"),
        ("solve tiny.yaml --training.max_epoch 2", "max_epochs"),
        ("solve tiny.yaml --model.width", "needs a value"),
        ("solve tiny.yaml --resum", "Unknown argument"),
        ("solve tiny.yaml --resume --overwrite", "only one"),
        ("solve tiny.yaml --out tiny.yaml", "Cannot write"),
        ("convergence tiny.yaml --cells 4 4", "two different"),
        ("convergence plate", "built-in shape"),
        ("search postgresql://ann:hunter2@db/x", "ann:***@db"),
        ("eval . points.csv", "no solution.npz"),
    ],
)
def test_bad_input_is_one_line_and_status_2(vpinn, words, message):
    status, out, err = vpinn(words)
    (line,) = err.splitlines()
    assert (status, out) == (2, "")
    assert line.startswith("vpinn: error: ") and message in line
    assert not Path("out").exists()


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(
    ("words", "expected", "message"),
    [
        ("solve --training.tolerance 1e-14", 3, "tolerance was not reached"),
        ("solve --training.optimizer adam --training.learning_rate 1e9", 1, "diverged"),
        ("convergence --training.optimizer adam --training.learning_rate 1e9", 1, "diverged"),
        ("search --trials 1 --training.optimizer adam --training.learning_rate 1e9", 1, "diverged"),
    ],
)
def test_falling_short(vpinn, words, expected, message):
    status, _, err = vpinn(words, "tiny.yaml")
    assert status == expected
    assert message in err


def test_a_users_text_stays_text(vpinn):
    name = "[/b] $\\frac{$ \x1b[2J 板"
    Path("odd.yaml").write_text(yaml.safe_dump(CONTENT | {"tracking": {"name": name}}))
    status, out, err = vpinn("solve odd.yaml --out", "[red]\x1b[2J")
    assert status == 0
    assert "[red]\\x1b[2J" in out and "[/b] $\\frac{$" in err
    assert "\x1b" not in out + err


@pytest.mark.usefixtures("no_plots")
def test_convergence_finds_the_order(vpinn):
    status, out, _ = vpinn(
        "convergence tiny.yaml --cells 16 4 8 --out it --model.trial interpolated",
        *("--discretization.test_degree=1", "--discretization.quadrature=3"),
        *("--discretization.refine=null", "--model.width=12", "--training.steps_per_epoch=10"),
    )
    study = json.loads(Path("it/convergence.json").read_text())
    rows = study["rows"]
    assert status == 0
    assert [row["cells"] for row in rows] == [4, 8, 16]
    assert np.diff(np.log2([row["h"] for row in rows])) == pytest.approx(-1)
    assert min(study["slopes"].values()) > 3
    assert f"{study['slopes']['eta']:.2f}" in out
    for row in rows:
        assert vp.load(Path("it", row["path"])).result["error"]["h1"] == row["error_h1"]


@pytest.mark.usefixtures("no_plots")
def test_search_continues_in_its_own_folder_and_runs_lists_it(vpinn):
    assert vpinn("search tiny.yaml --trials 1")[0] == 0
    status, out, _ = vpinn("search tiny.yaml --trials 2")
    assert status == 0
    assert "2 complete" in out and "vpinn solve out/tiny-search/best.yaml" in out
    assert max(map(len, out.splitlines())) <= 80
    study = json.loads(Path("out/tiny-search/search.json").read_text())
    _, table, _ = vpinn(f"runs --parent {study['run_id'][:8]} --sort search/value")
    _, best, _ = table.splitlines()
    assert best.startswith(study["best"]["run_id"][:8])
