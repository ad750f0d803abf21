"""Unknown parameters and fields, against closed forms and independent least squares."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

import vpinn_lightning as vp
from experiments.inverse import field_error, fin, measured, plate
from tests.training.fitting import fit
from vpinn_lightning.inverse.sensitivities import Response
from vpinn_lightning.inverse.unknowns import Unknowns
from vpinn_lightning.reporting.summary import summarize

pytestmark = pytest.mark.usefixtures("store")

HERE, X = Path(), np.linspace(0.05, 0.95, 30)
SMALL = {"model": {"width": 6, "depth": 1, "waves": 30}, "discretization": {"test_degree": 5}}


def bar(values, std=1e-3, **problem):
    data = measured(HERE / "bar.csv", X[:, None], values, std, 0)
    return {"problem": {"mesh": {"shape": "interval"}, "measurements": data} | problem, **SMALL}


def test_a_fin_gives_the_values_and_the_errors_of_least_squares_on_its_closed_form(store):
    solution = vp.solve(config := {"problem": fin(HERE, 3), **SMALL}, "a")
    x, u = np.loadtxt("fin.csv", delimiter=",", skiprows=1).T

    def closed_form(x, m, base):
        return base * np.cosh(m * (1 - x)) / np.cosh(m)

    best, covariance = curve_fit(closed_form, x, u, [1, 1], 0.002 + 0 * x, absolute_sigma=True)
    result = solution.result
    values, errors = np.array([list(entry.values()) for entry in result["learned"].values()]).T
    np.testing.assert_allclose(errors, covariance.diagonal() ** 0.5, rtol=1e-3)
    assert (abs(values - best) < 0.05 * errors).all() and not result["measurements"]["warnings"]
    assert result["misfit"] == pytest.approx(np.sqrt(np.mean((u - solution(x)) ** 2)) / 0.002)
    np.testing.assert_allclose(vp.load("a")(x), closed_form(x, *values), atol=1e-6)
    assert vp.certify(config, vp.load("a")).relative < 1e-5
    for key in ("misfit", "learned/m"):
        assert len(store.connect().get_metric_history(result["run_id"], key)) == result["epochs"]
    assert Path("a/measurements.png").stat().st_size > 10_000
    assert "m = 3.00" in summarize(result, HERE) or "m = 2.99" in summarize(result, HERE)


@pytest.mark.long
def test_a_folder_holds_its_measurements_and_resumes_with_what_was_learned(no_plots):
    config = {"problem": fin(HERE, 0), **SMALL}
    whole = vp.solve(config, "a").result
    with pytest.warns(vp.VpinnWarning, match="not yet those that fit best"):
        vp.solve(config | {"training": {"max_epochs": 1}}, "b")
    vp.solve(config | {"training": {"max_epochs": 2}}, "b", resume=True)
    with pytest.raises(vp.InputError, match="different `problem`"):
        vp.solve({"problem": fin(HERE, 1), **SMALL}, "b", resume=True)
    Path("fin.csv").unlink()
    shutil.move("b", "moved")
    longer = vp.load_config("moved/config.yaml", {"training.max_epochs": 60})
    resumed = vp.solve(longer, "moved", resume=True).result
    assert resumed["learned"]["m"] == pytest.approx(whole["learned"]["m"], rel=1e-5)
    module = vp.VPINN.load_from_checkpoint("moved/checkpoint.ckpt", config=longer)
    assert module.loss() < 1e-10 and module([[0.0]]) == pytest.approx(1.5, abs=0.01)


@pytest.mark.long
def test_a_source_field_of_any_size_is_learned_and_stored(no_plots):
    config = bar(1e6 * np.sin(np.pi * X), 1e3, fields={"Heat": {"learn": 0}}, source="heat")
    result = vp.solve(config, "a").result
    inside = X[3:-3, None]
    learned = vp.load("a").learned("Heat", inside)
    np.testing.assert_allclose(learned, 1e6 * np.pi**2 * np.sin(np.pi * inside[:, 0]), rtol=0.05)
    assert 0.6 < result["misfit"] < 1.2 and result["bound"]["relative"] < 1e-4
    assert vp.load("a").learned("heat", torch.tensor(inside)).numpy() == pytest.approx(learned)
    with pytest.raises(vp.InputError, match="heat"):
        vp.load("a").learned("k", inside)


def test_the_derivatives_of_the_sensors_are_those_of_differences():
    points = np.random.default_rng(0).random((9, 2))
    problem = {
        "mesh": {"shape": "square", "cells": 2},
        "parameters": {"h": {"learn": 2, "positive": True}, "q": {"learn": 0.5}},
        "fields": {"k": {"learn": 1, "positive": True}},
        "diffusion": "k",
        "source": "q - u^3",
        "boundary": [
            {"group": "left", "dirichlet": "q * k"},
            {"robin": {"coefficient": "h", "value": "k"}},
        ],
        "measurements": measured(HERE / "m.csv", points, points[:, 0], 0.1, 0),
    }
    data = vp.MeshDataModule({"problem": problem, "discretization": {"test_degree": 2}})
    response, unknowns = (
        Response(data.config, data.discretization),
        Unknowns(data.discretization.problem),
    )
    direction = np.random.default_rng(1).normal(size=unknowns.size)
    response = response.at(unknowns.moved(response.names, 0.02 * direction))
    ends = [
        response.at(unknowns.moved(response.names, h * direction)).values for h in (1e-3, -1e-3)
    ]
    slopes = response.jacobian(unknowns.all) @ direction
    np.testing.assert_allclose(slopes, (ends[0] - ends[1]) / 2e-3, atol=2e-3 * abs(slopes).max())


@pytest.mark.usefixtures("no_plots")
class TestDoubts:
    def test_two_numbers_of_which_only_the_ratio_counts(self):
        parameters = {"k": {"learn": 1, "positive": True}, "f": {"learn": 1}}
        with pytest.warns(vp.VpinnWarning, match="cannot determine k and f"):
            result = vp.solve(
                bar(X * (1 - X), parameters=parameters, diffusion="k", source="f")
            ).result
        k, f = result["learned"].values()
        assert f["value"] / k["value"] == pytest.approx(2, rel=1e-2) and k["std"] is None

    def test_a_diffusion_that_a_constant_solution_does_not_feel(self):
        for entry in ("parameters", "fields"):
            unknown = {entry: {"k": {"learn": 1, "positive": True}}}
            with pytest.warns(vp.VpinnWarning, match="cannot determine k"):
                vp.solve(bar(1 + 0 * X, diffusion="k", boundary=[{"dirichlet": 1}], **unknown))

    def test_a_model_that_is_less_accurate_than_the_sensors(self):
        config = {"problem": fin(HERE, 0, std=1e-7), "model": {"width": 1, "depth": 1, "waves": 0}}
        with pytest.warns(vp.VpinnWarning) as caught:
            vp.solve(config | {"training": {"max_epochs": 3}, "discretization": {"test_degree": 3}})
        assert any("not small beside the noise" in str(each.message) for each in caught)

    def test_a_law_that_cannot_explain_the_data(self):
        with pytest.warns(vp.VpinnWarning, match="times what `std` explains"):
            vp.solve(bar(np.sin(np.pi * X), parameters={"f": {"learn": 1}}, source="f"))

    def test_noise_that_is_not_given_is_estimated(self):
        config = bar(X * (1 - X), parameters={"f": {"learn": 1}}, source="f")
        given = vp.solve(config).result
        config["problem"]["measurements"] = "bar.csv"
        estimated = vp.solve(config).result["learned"]["f"]["std"]
        expected = given["learned"]["f"]["std"] * given["misfit"] * (30 / 29) ** 0.5
        assert estimated == pytest.approx(expected, rel=1e-3)


def test_a_users_network_learns_in_an_own_trainer():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    module = vp.VPINN({"problem": fin(HERE, 0), "discretization": {"test_degree": 4}}, network)
    assert fit(module, 8).callback_metrics["learned/m"] == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measurements": None}, "nothing to learn it from"),
        ({"reaction": 1}, "no expression uses it"),
        ({"regions": [{"where": "x > m / 4", "source": 1}]}, "cannot stand in a `where`"),
        ({"parameters": {"m": {"learn": 0, "positive": True}, "base": 1}}, "first guess above 0"),
        ({"measurements": "nowhere.csv"}, "problem.measurements"),
        ({"mesh": {"shape": "interval", "bounds": [[0, 0.5]]}}, "outside the mesh"),
        ({"measurements": "fin.csv", "fields": {"f": {"learn": 0}}, "source": "f"}, "needs `std`"),
    ],
)
def test_what_cannot_be_learned_is_refused(changes, message):
    with pytest.raises(vp.InputError, match=message):
        vp.solve({"problem": fin(HERE, 0) | changes})


def test_no_command_takes_a_first_guess_for_the_value():
    problem = fin(HERE, 0)
    for judge in (vp.certify, vp.estimate):
        with pytest.raises(vp.InputError, match="to be learned"):
            judge({"problem": problem}, lambda x: x)
    problem["parameters"]["base"] = [1, 2]
    with pytest.raises(vp.InputError, match="vpinn fit"):
        vp.family({"problem": problem})


@pytest.mark.long
def test_a_conductivity_is_learned_to_five_percent(no_plots):
    assert field_error(vp.solve({"problem": plate(HERE, "bump", 5)}), "bump") < 0.05


@pytest.mark.long
def test_a_model_that_suited_only_the_first_guess_is_chosen_again(no_plots):
    """Equal conductivities have no junction, and so get none of its singular functions."""
    problem = {
        "mesh": {"shape": "square", "cells": 2},
        "regions": [{"where": "x > 0.5 and y > 0.5", "diffusion": "k"}],
        "source": 1,
    }
    small = {"model": {"width": 8, "depth": 2, "local_neurons": 0}}
    truth = vp.solve({"problem": problem | {"parameters": {"k": 6}}, **small})
    points = np.random.default_rng(0).random((20, 2))
    problem["measurements"] = measured(HERE / "m.csv", points, truth(points), 5e-4, 0)
    config = {"problem": problem | {"parameters": {"k": {"learn": 1, "positive": True}}}, **small}
    result = vp.solve(config, "a").result
    assert result["work"]["singular_functions"] == truth.result["work"]["singular_functions"]
    assert result["bound"]["relative"] < 3 * truth.result["bound"]["relative"]
    assert abs(result["learned"]["k"]["value"] - 6) < 3 * result["learned"]["k"]["std"]
    longer = config | {"training": {"max_seconds": 600}}
    assert vp.solve(longer, "a", resume=True).result["learned"] == result["learned"]
