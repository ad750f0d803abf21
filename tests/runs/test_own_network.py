"""`network=` and `module=` for the commands, and saving what a user's own Trainer has trained."""

import warnings

import mlflow
import numpy as np
import pytest
import torch
from torch import nn

import vpinn_lightning as vp
from experiments.hard.cases import load
from experiments.networks import FourierResNet, Siren
from tests.over_time.cases import DECAY, RATE
from tests.systems.cases import PULLED
from tests.training.fitting import fit
from vpinn_lightning.cli import main

pytestmark = pytest.mark.usefixtures("store", "no_plots")

BAR = {"mesh": {"shape": "interval"}, "exact": "sin(3*x)"}
PEAK = {"mesh": {"shape": "interval"}, "exact": "exp(-1e4*(x - 0.3)^2)"}
X = np.linspace(0, 1, 7)[:, None]


def small(inputs, outputs):
    return Siren(inputs, outputs, width=6, depth=2)


def quick(problem=BAR, **training):
    return {"problem": problem, "training": {"max_epochs": 3} | training}


def test_a_built_network_gets_inputs_a_certificate_a_folder_and_a_model(store):
    solution = vp.solve(
        quick(PEAK, tolerance=1e-2, max_epochs=20), "a", network=lambda *sizes: small(*sizes)
    )
    result, work = solution.result, solution.result["work"]
    assert result["tolerance_met"] and {each["shape"] for each in result["inputs"]} == {"peak"}
    assert (work["by"], work["network"], work["waves"]) == ("trained network", "Siren", 0)
    assert result["bound"]["lower"] <= result["error"]["energy"] <= result["bound"]["upper"]
    np.testing.assert_array_equal(vp.load("a", network=small)(X), solution(X))
    params = store.connect().get_run(result["run_id"]).data.params
    assert params["model.network"] == "Siren" and "model.activation" not in params
    path = store.connect().download_artifacts(result["run_id"], "model")
    np.testing.assert_array_equal(mlflow.pyfunc.load_model(path).predict(X), solution(X))
    with pytest.raises(vp.InputError, match="network=build"):
        vp.load("a")
    with pytest.raises(vp.InputError, match="do not fit this network"):
        vp.load("a", network=Siren)


def test_a_module_gets_the_coordinates_alone_and_is_left_as_it_was():
    torch.manual_seed(0)
    network = small(1, 1)
    first = {key: value.clone() for key, value in network.state_dict().items()}
    solution = vp.solve(quick(), "a", network=network)
    assert solution.result["bound"]["relative"] < 1e-3 and not solution.result["inputs"]
    torch.testing.assert_close(network.state_dict(), first)
    np.testing.assert_array_equal(vp.load("a", network=network)(X), solution(X))


@pytest.mark.long
def test_a_resumed_network_ends_as_one_that_was_never_stopped():
    whole = vp.solve(quick(PEAK, max_epochs=4), "a", network=small)
    vp.solve(quick(PEAK, max_epochs=2), "b", network=small)
    for other in (None, Siren):
        with pytest.raises(vp.InputError, match="different"):
            vp.solve(quick(PEAK, max_epochs=4), "b", network=other, resume=True)
    resumed = vp.solve(quick(PEAK, max_epochs=4), "b", network=small, resume=True)
    np.testing.assert_allclose(resumed(X), whole(X), atol=1e-10)


@pytest.mark.long
def test_each_material_gets_a_network_of_the_users():
    regions = [{"where": "x > 0.5", "diffusion": 5}]
    problem = {"mesh": {"shape": "interval"}, "source": PEAK["exact"], "regions": regions}
    result = vp.solve(quick(problem, max_epochs=6), network=small).result
    assert result["work"]["networks"] == 2 and result["bound"]["relative"] < 1e-2


@pytest.mark.parametrize(
    "build", [small, FourierResNet, lambda i, o: nn.Sequential(small(i, o), nn.Tanh())]
)
def test_the_jacobian_and_the_linear_system_of_a_network_are_autograds(build):
    problem = {"mesh": {"shape": "square", "cells": 1}, "exact": "x*y"}
    loss = vp.VPINN({"problem": problem, "discretization": {"test_degree": 3}}, build).residual
    rho, theta = loss(), nn.utils.parameters_to_vector(loss.parameters).detach()
    rows = [torch.autograd.grad(row, loss.parameters, retain_graph=True) for row in rho]
    expected = -torch.stack([nn.utils.parameters_to_vector(row) for row in rows])
    torch.testing.assert_close(loss.jacobian(), expected)
    system, linear = loss.linear_system(), theta[len(theta) - loss.linear_count :]
    torch.testing.assert_close(system[:, -1] - system[:, :-1] @ linear, rho.detach())


@pytest.mark.long
def test_a_subclass_is_trained_by_a_solve_and_by_a_study():
    k = nn.Parameter(torch.tensor(1.0))

    class Calibrated(vp.VPINN):
        def __init__(self, config):
            super().__init__(config)
            self.k = k

        def extra_residuals(self):
            return 10 * (self(torch.tensor([[0.5]])) - 0.125)

    problem = {"mesh": {"shape": "interval"}, "source": 2, "diffusion": lambda x: k + 0 * x}
    solution = vp.solve(quick(problem, max_epochs=5), module=Calibrated)
    assert k.item() == pytest.approx(2, rel=1e-3) and solution.result["bound"]["relative"] < 1e-3
    assert len(vp.convergence(quick(), [4, 8], network=small)["rows"]) == 2


def test_the_command_line_imports_a_network(capsys, tmp_path):
    network = ["--network", "experiments.networks:Siren"]
    assert main(["adapt", "rod", "--out", "a", *network]) == 0
    assert "(your Siren)" in " ".join(capsys.readouterr().out.split())
    (tmp_path / "p.csv").write_text("x\n0.5\n")
    assert main(["eval", "a", "p.csv", *network]) == 0
    assert main(["solve", "rod", "--network", "experiments.networks:Sirens"]) == 2
    assert "Check its spelling" in capsys.readouterr().err


class Detached(nn.Linear):
    def forward(self, x):
        return super().forward(x) + x.detach().sin()


class Stepped(nn.Linear):
    def forward(self, x):
        return super().forward(x) + (x > 0.123).double()


class SteppedInSpace(nn.Linear):
    def forward(self, x):
        return super().forward(x) + (x[..., :1] > 0.123).double()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"network": lambda i, o: nn.Sequential(nn.Linear(i, 8), nn.Dropout(), nn.Linear(8, o))},
            "dropout",
        ),
        ({"network": Detached(1, 1)}, "gradient is not that of the values"),
        ({"network": lambda: nn.Linear(1, 1)}, r"build\(inputs, outputs\)"),
        ({"network": lambda i, o: nn.Linear(i, 3)}, "second argument"),
        ({"network": lambda i, o: nn.Linear(2, o)}, "must accept points"),
        ({"network": nn.Linear(1, 1).requires_grad_(False)}, "no weights to train"),
        ({"module": nn.Linear(1, 1)}, "subclass of VPINN"),
    ],
)
def test_code_that_cannot_be_trained_is_refused_before_there_is_a_folder(
    arguments, message, tmp_path
):
    with pytest.raises(vp.InputError, match=message):
        vp.solve(quick(), "a", **arguments)
    assert not (tmp_path / "a").exists()


def test_a_network_that_jumps_gets_no_bound():
    with pytest.warns(vp.VpinnWarning, match="no bound"):
        solution = vp.solve(quick(max_epochs=1), network=Stepped(1, 1))
    assert solution.result["bound"] is None and "jumps" in solution.result["no_bound_reason"]
    with pytest.warns(vp.VpinnWarning, match="it jumps"):
        vp.certify(quick(), solution)


def test_the_interval_of_an_output_does_not_rest_on_a_network_that_jumps():
    config = quick({"mesh": {"shape": "interval"}, "source": 2}, max_epochs=1)
    with pytest.warns(vp.VpinnWarning, match="no bound"):
        solution = vp.solve(config | {"outputs": {"p": {"point": [0.3]}}}, network=Stepped(1, 1))
    found = solution.result["outputs"]["p"]
    assert found["lower"] <= 0.21 <= found["upper"]
    assert found["own_value"] == pytest.approx(solution(np.array([[0.3]]))[0])


@pytest.mark.parametrize("problem", [PULLED, DECAY], ids=["elastic", "over time"])
def test_a_network_that_jumps_gets_no_bound_of_any_kind(problem):
    config = quick(problem, max_epochs=1)
    with pytest.warns(vp.VpinnWarning, match="no bound"):
        solution = vp.solve(config, network=SteppedInSpace)
    assert solution.result["bound"] is None and "jumps" in solution.result["no_bound_reason"]
    with pytest.warns(vp.VpinnWarning, match="it jumps"):
        vp.certify(config, solution)


@pytest.mark.filterwarnings("ignore:.*relative")
@pytest.mark.parametrize("problem", [PULLED, DECAY], ids=["elastic", "over time"])
def test_a_smooth_network_keeps_its_bound_and_its_intervals(problem):
    output = {"mean": {}, "of": "ux"} if problem is PULLED else {"mean": {}}
    true = 0.01 if problem is PULLED else 2 / np.pi * np.exp(-RATE / 2)
    result = vp.solve(quick(problem) | {"outputs": {"mean": output}}, network=small).result
    found = result["outputs"]["mean"]
    assert result["bound"] and found["lower"] <= true <= found["upper"] < found["lower"] + 1e-3


def test_the_error_at_the_sensors_is_estimated_for_a_user_s_network():
    config = vp.load_config("fin", {"training.max_epochs": 4, "model.waves": 0})
    with warnings.catch_warnings(action="ignore"):
        result = vp.solve(config, network=small).result
    assert result["measurements"]["solution_error"] > 0


class WithOwnNetwork(vp.VPINN):
    def __init__(self, config):
        super().__init__(config, network=small)


@pytest.mark.filterwarnings("ignore:.*relative")
def test_a_subclass_keeps_its_network_over_time_and_in_a_comparison():
    solution = vp.solve(quick(DECAY, max_epochs=1), module=WithOwnNetwork)
    assert solution.result["work"]["network"] == "Siren"
    study = vp.compare(quick(max_epochs=1), {"training.loss": ["dual"]}, 1, module=WithOwnNetwork)
    run = vp.load(study["folder"] / study["runs"][0]["path"], network=small)
    assert run.result["work"]["network"] == "Siren"


@pytest.mark.filterwarnings("ignore:.*relative")
def test_a_builder_may_take_further_keywords():
    def plain(inputs, outputs, **_):
        return small(inputs, outputs)

    def with_knob(trial, inputs, outputs, **_):
        return Siren(inputs, outputs, width=trial.suggest_int("neurons", 4, 5), depth=1)

    config = quick(max_epochs=1) | {"search": {"space": {"training.steps_per_epoch": [1, 2]}}}
    for builder in plain, with_knob:
        study = vp.search(config, 1, builder.__name__, network=builder)
        assert ("neurons" in study["best"]["params"]) == (builder is with_knob)


def test_frozen_features_with_a_linear_layer_are_not_called_a_trained_network():
    torch.manual_seed(0)
    (network := small(1, 1)).layers.requires_grad_(False)
    assert vp.solve(quick(), network=network).result["work"]["by"] == "linear solve"


@pytest.mark.parametrize("network", [None, small, small(1, 1)])
def test_the_solution_of_an_own_trainer_is_saved_as_a_result_folder(network):
    fit(module := vp.VPINN(quick(), network), 2, vp.EstimatorCallback())
    solution = module.solution()
    fit(module, 1)
    result = vp.save(solution, "a").result
    assert result["epochs"] == 2 and result["bound"]["upper"] >= result["error"]["energy"]
    np.testing.assert_array_equal(vp.load("a", network)(X), solution(X))
    with pytest.raises(vp.InputError, match="already holds"):
        vp.save(module, "a")


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "build"),
    [("front", Siren), pytest.param("hot_spot", FourierResNet, marks=pytest.mark.exhaustive)],
)
def test_the_example_networks_certify_three_digits_alone(name, build):
    result = vp.solve(load(name, {"training.tolerance": 1e-3}), network=build).result
    assert result["tolerance_met"] and result["work"]["by"] == "trained network"
