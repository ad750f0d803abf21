"""Trials that run the real solver, any key or knob to search, a target, and the verdict."""

from functools import partial
from pathlib import Path

import optuna
import pytest
import torch
import yaml
from optuna.distributions import CategoricalDistribution, IntDistribution

import vpinn_lightning as vp
from experiments.networks import Siren
from tests.runs.tiny import POINTS, history, tiny
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.reporting.summary import summarize_search
from vpinn_lightning.runs.identity import identify_python
from vpinn_lightning.searches.sampler import FreshSampler

pytestmark = pytest.mark.usefixtures("store", "no_plots")

PEAK = {"mesh": {"shape": "interval"}, "source": "exp(-1e5*(x - 0.3)^2)"}


@pytest.mark.parametrize("model", [{}, {"waves": 0}])
@pytest.mark.long
def test_the_first_trial_is_the_plain_solve_and_all_share_its_mesh_and_inputs(model):
    config = {"problem": PEAK, "model": model, "training": {"max_epochs": 2}}
    plain, study = vp.solve(config), vp.search(config, 3, "out")
    first, *others = (vp.load(Path("out", trial["path"])) for trial in study["trials"])
    assert study["default"] == 0 and study["trials"][0]["params"] == {"depth": 3, "width": 18}
    assert study["trials"][0]["bound_relative"] == pytest.approx(
        plain.result["bound"]["relative"], rel=1e-2
    )
    for trial in (first, *others):
        for key in ("discretization", "inputs"):
            assert trial.result[key] == plain.result[key]
        assert trial.result["work"]["local_neurons"] == plain.result["work"]["local_neurons"]
    assert ("model.waves: 0" in study["verdict"][-1]) == (
        study["best"]["solved_by"] == "linear solve"
    )
    best = yaml.safe_load(Path("out/best.yaml").read_text())
    assert set(best["discretization"].values()) == {None} and best["model"]["waves"] == model.get(
        "waves"
    )


def test_any_key_can_be_searched():
    space = {"training.optimizer": ["gauss-newton", "lbfgs"], "model.waves": {"range": [0, 6]}}
    study = vp.search(tiny(search={"space": space}), 4, "out")
    for trial in study["trials"]:
        folder, params = Path("out", trial["path"]), trial["params"]
        assert (
            vp.load_config(folder / "config.yaml").training.optimizer
            == params["training.optimizer"]
        )
        assert vp.load(folder).result["work"]["waves"] == min(params["model.waves"], 5)  # resolved
    assert study["default"] is None and "optimizer" in summarize_search(study)


def test_the_knobs_of_a_users_network_are_searched():
    def build(trial, inputs, outputs):
        return Siren(inputs, outputs, width=trial.suggest_int("neurons", 2, 6), depth=1)

    best = vp.search(tiny(), 3, "out", network=build)["best"]
    assert (
        list(best["params"]) == ["neurons"]
        and best["parameters"] == 3 * best["params"]["neurons"] + 1
    )
    solution = vp.load(
        Path("out", best["path"]), partial(build, optuna.trial.FixedTrial(best["params"]))
    )
    assert vp.certify(tiny(), solution).relative == pytest.approx(best["bound_relative"], rel=0.1)
    with pytest.raises(vp.InputError, match="different `network`"):
        vp.search(tiny(), 3, "out")


@pytest.mark.long
def test_a_target_chooses_the_cheapest_network_that_certifies_it():
    config = tiny(
        search={"target": 3e-2, "width": [1, 9]},
        model={"waves": 0},
        discretization={"test_degree": 4},
    )
    study = vp.search(config, 8, "out")
    met = [trial for trial in study["trials"] if trial["bound_relative"] <= 3e-2]
    assert 0 < len(met) < 8 and study["best"]["parameters"] == min(
        trial["parameters"] for trial in met
    )
    assert "cheapest" in study["verdict"][0]
    beyond = vp.search(tiny(search={"target": 1e-15}), 1, "other")
    assert beyond["verdict"][0].startswith("No trial certifies")


def test_a_pareto_front_is_called_that():
    assert "Pareto front" in summarize_search(vp.search(tiny(search={"cost": "parameters"}), 2))


def test_a_continued_trial_is_a_new_run_and_the_study_stays_as_it_was(store):
    trial = vp.search(tiny(training={"max_epochs": 2}), 1, "out")["best"]
    folder = Path("out", trial["path"])
    before = {path: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    longer = vp.load_config(folder / "config.yaml", {"training.max_epochs": 4})
    with pytest.warns(vp.VpinnWarning, match="belongs to a study"):
        solution = vp.solve(longer, folder, resume=True)
    assert solution.result["epochs"] == 4 and solution.result["run_id"] != trial["run_id"]
    assert {path: path.read_bytes() for path in before} == before
    assert len(history(store.connect(), trial["run_id"], "loss")) == 2
    assert vp.load(solution.folder)(POINTS).tolist() == solution(POINTS).tolist()


@pytest.mark.parametrize(
    ("search", "network", "message"),
    [
        ({"space": {"problem.source": [1, 2]}}, None, "cannot be searched"),
        ({"space": {"model.wave": [1, 2]}}, None, "waves"),
        ({"space": {"model.waves": {"range": [0.5, 2.5]}}}, None, "model.waves"),
        ({"activation": ["sin"]}, Siren, "no effect on a network of your own"),
        ({}, Siren, "nothing to search"),
    ],
)
def test_what_cannot_be_searched_is_refused(search, network, message):
    with pytest.raises(vp.InputError, match=message):
        vp.search(tiny(search=search), 1, "out", network=network)
    assert not Path("out").exists()


def layers(inputs, outputs, width=4, activation=torch.nn.Tanh):
    linear = torch.nn.Linear
    return torch.nn.Sequential(linear(inputs, width), activation(), linear(width, outputs))


def test_a_study_does_not_go_on_with_another_callable():
    def config(size):
        problem = {"mesh": {"shape": "interval"}, "source": lambda x: size + 0 * x[:, 0]}
        return {"problem": problem, "training": {"max_epochs": 1}}

    assert vp.search(config(1), 1)["run_id"] == vp.search(config(1), 1)["run_id"]
    with pytest.raises(vp.InputError, match="different `Python callable"):
        vp.search(config(2), 1)
    first, again, other = (
        vp.compare(config(size), {"model.width": [4]}, seeds=1)["folder"] for size in (1, 1, 2)
    )
    assert first == again != other


def test_a_study_does_not_go_on_with_other_layers():
    def build(trial, inputs, outputs, activation):
        return layers(inputs, outputs, trial.suggest_int("n", 3, 5), activation)

    def with_activation(activation):
        return lambda trial, inputs, outputs: build(trial, inputs, outputs, activation)

    vp.search(tiny(), 1, "out", network=with_activation(torch.nn.Tanh))
    with pytest.raises(vp.InputError, match="or network`"):
        vp.search(tiny(), 1, "out", network=with_activation(torch.nn.SiLU))


@pytest.mark.parametrize(
    "widths", [CategoricalDistribution([8, 16]), IntDistribution(8, 16, step=8)], ids=repr
)
def test_a_builders_width_keeps_to_its_own_values(widths):
    study = optuna.create_study(sampler=FreshSampler(0))
    for _ in range(12):
        trial = study.ask({"width": widths})
        study.tell(trial, trial.params["width"])
    assert {trial.params["width"] for trial in study.trials} == {8, 16}


def test_a_trial_is_not_corrected_though_the_config_asks_for_it():
    study = vp.search(tiny(model={"correction": True}), 1, "out")
    assert "finite elements" not in study["best"]["solved_by"]
    assert yaml.safe_load(Path("out/best.yaml").read_text())["model"]["correction"] is True


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [("training.threads", [1, 2], "whole study"), ("training.learning_rate", [0.1, 1], "adam")],
)
def test_a_key_that_would_change_nothing_is_refused(key, values, message):
    with pytest.raises(vp.InputError, match=message):
        vp.search(tiny(search={"space": {key: values}}), 2)
    with pytest.raises(vp.InputError, match=message):
        vp.compare(tiny(), {key: values})


def test_a_key_cannot_be_searched_in_two_places():
    with pytest.raises(vp.InputError, match="one place"):
        vp.search(tiny(search={"activation": ["sin"], "space": {"model.activation": ["tanh"]}}), 2)


def test_a_callable_over_time_is_known_by_its_whole_span_and_no_more():
    def identity(size):
        def source(x):
            assert x[:, 1].max() <= 100
            return 1 + size * (x[:, 1] - 10).clamp(min=0)

        problem = {"mesh": {"shape": "interval", "bounds": [[0, 1e3]]}, "time": 100, "initial": 0}
        config = vp.load_config({"problem": problem | {"source": source}})
        return identify_python(build_problem(config.problem), None)

    assert identity(1) == identity(1) != identity(2)


def test_a_builder_may_reject_its_least_knobs():
    def build(trial, inputs, outputs):
        if (width := trial.suggest_int("n", 1, 30)) == 1:
            raise optuna.TrialPruned
        return layers(inputs, outputs, width)

    assert vp.search(tiny(), 1, network=build)["best"]["params"]["n"] > 1
