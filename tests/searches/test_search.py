import json
import signal
from pathlib import Path

import optuna
import pytest

import vpinn_lightning as vp
from tests.runs.tiny import POINTS, all_runs, history, tiny
from vpinn_lightning.io.files import FORMAT
from vpinn_lightning.runs.job import OpenJob
from vpinn_lightning.searches import trials
from vpinn_lightning.searches.space import Space

pytestmark = pytest.mark.usefixtures("store", "no_plots")


def on_training(monkeypatch, number, action):
    """`action` is called in place of the training of trial `number`."""
    train = OpenJob.train

    def replaced(job, *args):
        return action() if job.folder.path.name == str(number) else train(job, *args)

    monkeypatch.setattr(OpenJob, "train", replaced)


def states(study):
    return {trial["number"]: trial["state"] for trial in study["trials"]}


def test_a_study_is_continued_pruned_and_tracked(store, capfd):
    config = tiny(model={"waves": 0}, training={"max_epochs": 6, "steps_per_epoch": 1})
    first = vp.search(config, 2, "out")
    study = vp.search(config, 12, "out")
    assert capfd.readouterr() == ("", "")
    stored = json.loads(Path("out/search.json").read_text())
    assert stored | {"folder": Path("out")} == study | {"format": FORMAT}
    assert (study["run_id"], study["trials"][:2]) == (first["run_id"], first["trials"])
    assert list(states(study)) == list(range(12))
    assert set(states(study).values()) == {"COMPLETE", "PRUNED"}
    assert len({str(trial["params"]) for trial in study["trials"]}) == 12
    assert vp.search(config, 3, "out")["trials"] == study["trials"]

    client = store.connect()
    for trial in study["trials"]:
        result, run = vp.load(Path("out", trial["path"])).result, client.get_run(trial["run_id"])
        assert run.data.tags["mlflow.parentRunId"] == study["run_id"]
        assert run.data.tags["vpinn.state"] == trial["state"]
        assert run.data.params["width"] == str(trial["params"]["width"])
        assert len(history(client, trial["run_id"], "eta/total")) == result["epochs"]
        assert (result["stop_reason"] == "pruned") == (trial["state"] == "PRUNED")
    complete = [record for record in study["trials"] if record["state"] == "COMPLETE"]
    assert study["best"]["bound_relative"] == min(record["bound_relative"] for record in complete)
    assert sum(study["importances"].values()) == pytest.approx(1)
    held = {artifact.path for artifact in client.list_artifacts(study["run_id"])}
    assert held >= {"best.yaml", "search.json"}
    best = vp.load(Path("out", study["best"]["path"]))
    assert vp.solve("out/best.yaml")(POINTS).tolist() == best(POINTS).tolist()


@pytest.mark.parametrize(
    "named", [{}, {"test_degree": [2, 5]}, {"quadrature": [5, 12]}, {"activation": ["sin"]}]
)
@pytest.mark.parametrize("cells", [4, 40])
def test_trials_differ_only_in_what_the_search_names(named, cells):
    problem = {"mesh": {"shape": "square", "cells": cells}, "source": 1}
    space = Space(vp.load_config({"problem": problem, "search": {"width": [4, 12], **named}}))
    space.keep_in(Path())
    sizes = []
    for end, (width, depth) in enumerate([(4, 1), (12, 3)]):
        params = {name: choices[-end] for name, choices in named.items()}
        module = space.job(params | {"width": width, "depth": depth}).level.module
        fixed = module.trial.discretization.numbers() | {
            "waves": sorted(module.model.waves.orders.tolist())
        }
        sizes.append({key: fixed[key] for key in fixed.keys() - {*named, "tests"}})
    assert sizes[0] == sizes[1]


@pytest.mark.long
def test_trials_with_waves_have_the_same_ones_and_are_pruned_by_their_networks():
    front = {"exact": "tanh(12*x - 5)", "mesh": {"shape": "interval", "cells": 20}}
    training = {"max_epochs": 6, "steps_per_epoch": 2, "patience": 6}
    study = vp.search(tiny(problem=front, training=training), 9, "out")
    solutions = [vp.load(Path("out", trial["path"])) for trial in study["trials"]]
    assert len({len(solution.core.model.waves) for solution in solutions}) == 1
    pruned = [one.result["epochs"] for one in solutions if one.result["stop_reason"] == "pruned"]
    assert pruned and min(pruned) >= 4


def test_trials_with_other_tests_are_scored_on_the_same_ones(store):
    options = {"test_degree": [1, 3], "activation": ["tanh", "sin"], "quadrature": [6, 8]}
    options["learning_rate"] = [1e-3, 1e-1]
    config = tiny(search=options, training={"optimizer": "adam"})
    study = vp.search(config, 3, "out")
    scoring = store.connect().get_run(study["run_id"]).data.params
    fixed = {key: int(scoring[f"scoring.{key}"]) for key in ("test_degree", "quadrature")}
    cells = {"shape": "interval", "cells": int(scoring["scoring.cells"])}
    judge = tiny(discretization=fixed, problem={"mesh": cells})
    for trial in study["trials"]:
        assert set(trial["params"]) == {"width", "depth", *options}
        solution = vp.load(Path("out", trial["path"]))
        assert trial["value"] == pytest.approx(vp.estimate(judge, solution).total, rel=1e-6)


@pytest.mark.long
def test_the_pareto_front_of_the_bound_with_no_exact_solution():
    search = {"objective": "bound", "cost": "parameters"}
    study = vp.search(tiny(search=search, problem={"exact": None, "source": "exp(3*x)"}), 5, "out")
    points = [(trial["value"], trial["parameters"]) for trial in study["trials"]]
    front = [a for a in points if not any(b != a and b[0] <= a[0] and b[1] <= a[1] for b in points)]
    assert [(trial["value"], trial["parameters"]) for trial in study["pareto"]] == sorted(front)
    best = study["best"]
    assert best["value"] == vp.load(Path("out", best["path"])).result["bound"]["upper"]
    assert best["error_h1"] is None


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_trial_is_tried_again(store, monkeypatch, number):
    on_training(monkeypatch, 1, lambda: signal.raise_signal(number))
    with pytest.raises(KeyboardInterrupt if number == signal.SIGINT else SystemExit):
        vp.search(tiny(), 2, "out")
    study = vp.search(tiny(), 2, "out")
    assert (states(study), study["cleared"]) == ({0: "COMPLETE", 2: "COMPLETE"}, [1])
    assert (
        Path("out/trials/1/config.yaml").read_text() == Path("out/trials/2/config.yaml").read_text()
    )
    runs = all_runs(store.connect())
    assert sorted(run.info.status for run in runs) == [*["FINISHED"] * 3, "KILLED"]


def test_a_study_that_was_killed_on_another_machine_is_continued(monkeypatch):
    """With a trial left running there, and half a line in the journal."""
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(trials, "owner_tags", lambda: {"vpinn.machine": "another"})
        patch.setattr(optuna.Study, "tell", lambda *args, **kwargs: None)
        on_training(patch, 0, lambda: signal.raise_signal(signal.SIGTERM))
        vp.search(tiny(), 1, "out")
    with Path("out/journal.log").open("a") as journal:
        journal.write('{"op_code": ')
    assert states(vp.search(tiny(), 1, "out")) == {1: "COMPLETE"}


def test_a_failed_trial_does_not_end_the_study(store, monkeypatch):
    on_training(monkeypatch, 0, lambda: 1 / 0)
    study = vp.search(tiny(), 2, "out")
    assert states(study) == {0: "FAIL", 1: "COMPLETE"}
    failed = study["trials"][0]
    assert (failed["value"], failed["failure"]) == (None, "division by zero")
    assert store.connect().get_run(failed["run_id"]).info.status == "FAILED"


def test_diverged_trials_fail(store):
    study = vp.search(tiny(training={"optimizer": "adam", "learning_rate": 1e9}), 2, "out")
    assert [(trial["state"], trial["failure"]) for trial in study["trials"]] == [
        ("FAIL", "diverged")
    ] * 2
    assert study["best"] is None
    assert {run.info.status for run in all_runs(store.connect())} == {"FAILED"}


def test_other_work_is_refused():
    vp.search(tiny(), 1, "out")
    with pytest.raises(vp.InputError, match="different `problem`"):
        vp.search(tiny(problem={"exact": "x^3"}), 2, "out")
    with pytest.raises(vp.InputError, match="different `--storage"):
        vp.search(tiny(), 2, "out", storage="sqlite:///study.db")
    again = vp.search(tiny(problem={"exact": "x^3"}), 1, "out", overwrite=True)
    assert states(again) == {0: "COMPLETE"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 0}, "--trials"),
        ({"workers": 0}, "--workers"),
        ({"storage": "ann:hunter2@db"}, "must be a URL"),
        ({"storage": "nothing://ann:hunter2@db/x"}, "The storage"),
        ({"storage": "sqlite:///study.db", "overwrite": True}, "shared study"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(vp.InputError, match=message) as caught:
        vp.search(tiny(), **options)
    assert "hunter2" not in str(caught.value)


@pytest.mark.long
def test_two_workers_continue_a_study_up_to_its_trials_exactly(store):
    config = tiny(search={"prune": False})
    vp.search(config, 1, "out")
    study = vp.search(config, 4, "out", workers=2)
    assert states(study) == dict.fromkeys(range(4), "COMPLETE")
    assert len({str(trial["params"]) for trial in study["trials"]}) == 4
    assert [run.info.status for run in all_runs(store.connect())] == ["FINISHED"] * 5
