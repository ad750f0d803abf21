"""A finished result stays whole while it is continued, until the new one is complete."""

import shutil
import signal
from itertools import count
from pathlib import Path

import pytest

import vpinn_lightning as vp
from tests.families.cases import WALL
from tests.runs.tiny import POINTS, tiny
from vpinn_lightning.families import build as building
from vpinn_lightning.io.files import read_json
from vpinn_lightning.runs import drafts
from vpinn_lightning.runs import result_files as publishing
from vpinn_lightning.runs.folder import FILES, PROGRESS, claim
from vpinn_lightning.searches import outcome

pytestmark = pytest.mark.usefixtures("store", "numbered_plots")


@pytest.fixture
def numbered_plots(monkeypatch):
    """No plot is drawn, and no two are alike."""
    numbers = count()
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig",
        lambda _, path, **__: path.write_text(str(next(numbers))),
    )


def contents(command, folder="out"):
    paths = [Path(folder, name) for name in FILES[command] if name not in PROGRESS]
    return {path.name: path.read_bytes() for path in paths if path.exists()}


def terminate(*_, **__):
    signal.raise_signal(signal.SIGTERM)


def fail(*_, **__):
    raise ZeroDivisionError


@pytest.mark.parametrize(
    ("command", "stage", "mishap"),
    [
        ("solve", "save_solution", fail),
        ("solve", "write_pictures", terminate),
        ("adapt", "write_json", terminate),
    ],
)
@pytest.mark.filterwarnings("ignore:training.tolerance was not reached")
def test_a_solve(monkeypatch, command, stage, mishap):
    run = getattr(vp, command)
    first = run(tiny(training={"max_epochs": 1, "tolerance": 0.1}), "out")
    before, further = contents(command), tiny(training={"max_epochs": 2, "tolerance": 1e-5})
    with monkeypatch.context() as patch, pytest.raises((SystemExit, ZeroDivisionError)):
        patch.setattr(publishing, stage, mishap)
        run(further, "out", resume=True)
    assert contents(command) == before
    assert vp.load("out").result == first.result

    second = run(further, "out", resume=True)
    after = contents(command)
    assert all(after[name] != before[name] for name in before)
    assert vp.load("out").result == second.result
    assert not Path("out", drafts.DRAFT).exists()


def test_a_new_draft_clears_the_folders_of_an_earlier_one(tmp_path):
    (series := tmp_path / drafts.DRAFT / "series").mkdir(parents=True)
    (series / "0.vtu").touch()
    assert not list(drafts.new_draft(tmp_path).iterdir())


def test_a_kill_at_any_step_of_the_replacement_leaves_one_whole_result(monkeypatch):
    first = vp.solve(tiny(training={"max_epochs": 1}), "out")
    Path("out/adapt.png").write_text("of the first result alone")
    before, copies = contents("solve"), []

    def after_copying(change):
        def step(path, *arguments, **options):
            if Path("out", drafts.DRAFT, "result.json").exists():
                copies.append(shutil.copytree("out", f"killed {len(copies)}"))
            return change(path, *arguments, **options)

        return step

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, after_copying(getattr(Path, name)))
        second = vp.solve(tiny(), "out", resume=True)
    assert "adapt.png" not in contents("solve")

    identity, are_new = read_json(Path("out/run.json"))["identity"], []
    for copy in copies:
        opened = vp.load(copy)
        are_new.append(opened.result != first.result)
        solution, files = (second, contents("solve")) if are_new[-1] else (first, before)
        assert opened.result == solution.result
        assert opened(POINTS).tolist() == solution(POINTS).tolist()
        assert contents("solve", copy) in (before, files) or not Path(copy, "result.json").exists()
        with claim(copy, "solve", "", identity, resume=True):
            assert contents("solve", copy) == files
    assert are_new == sorted(are_new)
    assert 0 < sum(are_new) < len(copies)


def test_a_result_that_is_replaced_while_it_is_opened_is_read_again():
    vp.solve(tiny(training={"max_epochs": 1}), "out")

    def read(path):
        if (arrays := vp.load("out").result)["epochs"] == 1:
            vp.solve(tiny(), "out", resume=True)
        return arrays

    result, of_arrays = drafts.read_together(Path("out"), "result.json", "solution.npz", read)
    assert result["epochs"] == of_arrays["epochs"] == 4


@pytest.mark.long
def test_a_family_and_the_progress_of_its_continuation(monkeypatch):
    first = vp.family(vp.load_config(WALL, {"training.tolerance": 0.1}), "out")
    before = contents("family")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(building, "plot_family", terminate)
        vp.family(WALL, "out", resume=True)
    assert contents("family") == before
    assert vp.load("out").result == first.result

    drafted = vp.load(Path("out", drafts.DRAFT)).result
    second = vp.family(WALL, "out", resume=True).result
    assert second["tolerance_met"]
    assert second["seconds"] > drafted["seconds"]
    assert second["fresh_sample"] != drafted["fresh_sample"]  # it has counted that sample
    assert vp.load("out").result == second


def test_a_search(monkeypatch):
    config = tiny(training={"max_epochs": 1})
    vp.search(config, 1, "out")
    before = contents("search")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(outcome, "write_json", terminate)
        vp.search(config, 2, "out")
    assert contents("search") == before
    vp.search(config, 2, "out")
    assert len(read_json(Path("out/search.json"))["trials"]) == 2
