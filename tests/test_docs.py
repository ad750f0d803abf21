"""The manual's examples run. `make docs` checks its links."""

import json
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

import vpinn_lightning as vp
from tests.support import ROOT
from vpinn_lightning.cli import main
from vpinn_lightning.config.loader import EXAMPLES, example_names

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def having(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.stem
    )


@having("yaml")
def test_configs_are_valid(page):
    shutil.copy(EXAMPLES / "plate.msh", ".")
    for text in blocks(page, "yaml"):
        Path("example.yaml").write_text(text)
        parameters = vp.load_config("example.yaml").problem.parameters or {}
        values = {
            f"problem.parameters.{name}": own.range[0]
            for name, own in parameters.items()
            if not isinstance(own, float)
        }
        assert len(vp.MeshDataModule(vp.load_config("example.yaml", values)).mesh) > 0


@pytest.mark.filterwarnings("ignore:.*not known to be coercive")
@pytest.mark.parametrize("name", example_names())
def test_examples_have_a_finite_loss(name):
    assert vp.VPINN(name).loss().isfinite()


@having("python")
def test_python_examples_run(page, store, no_plots, monkeypatch):
    import mlflow

    shutil.copy(EXAMPLES / "plate.msh", ".")
    monkeypatch.setattr(os, "environ", os.environ.copy())
    try:
        for code in blocks(page, "python"):
            exec(compile(code, page.name, "exec"), {"__name__": "example"})
    finally:
        mlflow.set_tracking_uri(None)


@pytest.mark.long
def test_the_example_of_the_readme_gives_what_it_shows(store, no_plots):
    page = ROOT / "README.md"
    Path("spot.yaml").write_text(blocks(page, "yaml")[0])
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("vpinn") and not line.startswith("vpinn ui"):
            assert main(shlex.split(line, comments=True)[1:]) == 0
    result, (summary,) = vp.load("out/spot").result, blocks(page, "text")
    assert result["work"]["by"] == "trained network"
    assert result["bound"]["relative"] < 2 * float(re.search(r"at most ([^)]+)", summary)[1])
    low, high = map(float, re.search(r"probe: between (\S+) and (\S+)", summary).groups())
    assert max(low, result["outputs"]["probe"]["lower"]) <= min(
        high, result["outputs"]["probe"]["upper"]
    )


@pytest.mark.long
def test_the_notebook(monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(ROOT / "docs/tutorials/notebook.ipynb", as_version=4)
    NotebookClient(notebook, timeout=900).execute()
    solve, plot, _, table, result = (c.outputs[-1] for c in notebook.cells if "outputs" in c)
    assert "a trained network" in solve.data["text/html"]
    assert "image/png" in plot.data
    assert table.data["text/html"].count("<tr>") == 6
    low, high = map(float, re.search(r"between (\S+) and (\S+)\.\n", result.text).groups())
    assert low < high < low + 1e-4


@pytest.mark.long
def test_the_tutorial(store, no_plots):
    page = ROOT / "docs/tutorials/plate.md"
    Path("plate.yaml").write_text(blocks(page, "yaml")[0])
    Path("points.csv").write_text(blocks(page, "csv")[0])
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line)[1:]
        if "flow" in words:
            Path("plate.yaml").write_text(blocks(page, "yaml")[0] + blocks(page, "yml")[0])
        shorter = ["--training.max_epochs", "2"] if words[0] in ("solve", "adapt") else []
        assert main(words + shorter) == 0
    result = vp.load("plate").result
    assert result["bound"]["relative"] <= 1e-3 < vp.load("first").result["bound"]["relative"] < 1e-2
    flow = vp.load("flow").result["outputs"]["heat_flow"]
    assert flow["lower"] <= 2326.223 <= flow["upper"] <= flow["lower"] + 0.1
    assert result["fluxes"]["steel.left"] == pytest.approx(-result["fluxes"]["window"], rel=1e-4)
    assert {"steel.border", "window.top"} < set(result["overlapping_groups"])
    assert not {"steel.left", "steel.top", "window"} & set(result["overlapping_groups"])
    assert Path("mesh.png").exists()


@pytest.mark.long
def test_the_tutorial_on_families(store, no_plots):
    page = ROOT / "docs/tutorials/family.md"
    shutil.copy(EXAMPLES / "plate.msh", ".")
    Path("plates.yaml").write_text(blocks(page, "yaml")[0])
    for name, text in zip(("designs.csv", "sensors.csv"), blocks(page, "csv"), strict=True):
        Path(name).write_text(text)
    for line in "".join(blocks(page, "sh")).splitlines():
        assert main(shlex.split(line)[1:]) == 0
    for code in blocks(page, "py"):
        exec(code, {})
    found = json.loads(Path("fitted/fit.json").read_text())["parameters"]
    for name, truth in (("k_steel", 38), ("h", 800)):
        assert abs(found[name]["value"] - truth) < 2 * found[name]["std"] < 0.5 * truth


def test_the_links_of_the_readme_resolve():
    page = ROOT / "README.md"
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_the_tutorial_for_researchers(store, no_plots):
    scope = {}
    for code in blocks(ROOT / "docs/tutorials/own_network.md", "py"):
        exec(code, scope)
    assert scope["result"]["bound"]["relative"] < 0.3
