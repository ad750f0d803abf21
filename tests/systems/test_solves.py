"""Whole solves of systems, with everything that works for one equation."""

import json
from dataclasses import replace

import meshio
import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from torch import nn

import vpinn_lightning as vp
from experiments.systems.known import HERE, KNOWN
from tests.systems.cases import LINE, PAIR, PULLED, SQUARE, STEEL, build, flow, small
from vpinn_lightning.cli import main
from vpinn_lightning.estimators.methods import assess
from vpinn_lightning.estimators.systems.hierarchical import estimate_system
from vpinn_lightning.loss.autograd_jacobian import autograd_jacobian
from vpinn_lightning.reporting.intervals import describe_output
from vpinn_lightning.reporting.summary import summarize

pytestmark = [pytest.mark.usefixtures("store", "no_plots")]
long = pytest.mark.long
X = np.array([[0.2], [0.7]])
PAIR_AT_X = np.hstack([1e-3 * np.sin(3 * X), 2 + X**3])


def trained(config, epochs=2):
    module = vp.VPINN(config)
    (optimizer,) = module.configure_optimizers()
    for _ in range(epochs):
        optimizer.step()
    return module, assess(module.solution(), module.trial.discretization)


def test_a_solve_of_two_unknowns(store, tmp_path, capsys):
    solution = vp.solve(small(PAIR, {"slope": {"point": [0.5], "of": "B_x"}}), "out")
    result = solution.result
    assert solution.unknowns == result["unknowns"] == ["A", "B"]
    assert solution(X) == pytest.approx(PAIR_AT_X, rel=1e-4)
    assert solution.gradient(X)[:, 1] == pytest.approx(3 * X**2, abs=1e-3)
    assert result["bound"] is None and result["work"]["by"] == "trained network"
    for name, estimate in result["estimate"]["unknowns"].items():
        assert estimate["error"] == pytest.approx(
            result["error"]["unknowns"][name]["energy"], rel=0.05
        )
    assert result["outputs"]["slope"]["value"] == pytest.approx(0.75, rel=1e-7)
    assert result["fluxes"]["A/left"] == pytest.approx(-3e-3)
    assert "NOT guaranteed" in summarize(result, solution.folder)
    history = store.connect().get_metric_history(result["run_id"], "eta/B/total")
    assert len(history) == result["epochs"]

    loaded = vp.load("out")
    assert np.array_equal(loaded(X), solution(X)) and loaded.unknowns == ["A", "B"]
    points = torch.tensor(X, requires_grad=True)
    assert loaded(points).detach().numpy() == pytest.approx(solution(X), rel=1e-12)
    assert loaded.gradient(points).detach().numpy() == pytest.approx(solution.gradient(X))
    assert {"A", "B_flux", "B_error"} <= meshio.read("out/solution.vtu").point_data.keys()
    assert vp.estimate(small(PAIR), loaded).unknowns["A"].total == pytest.approx(
        result["eta"]["unknowns"]["A"]["total"]
    )
    (tmp_path / "points.csv").write_text("0.2\n")
    assert main(["eval", "out", "points.csv"]) == 0
    header, row = capsys.readouterr().out.split()
    assert header == "x,A,dA_dx,B,dB_dx" and float(row.split(",")[3]) == solution(X)[0, 1]


def test_one_named_equation_is_the_scalar_one():
    equation = {"diffusion": "1 + T", "source": "T_x", "boundary": [{"dirichlet": "x"}]}
    plain = json.loads(json.dumps(equation).replace("T", "u")) | {"mesh": LINE}
    named = {"mesh": LINE, "equations": {"T": equation}}
    with pytest.warns(vp.VpinnWarning, match="estimate"):
        first, second = (trained(small(each), 1)[0].solution() for each in (plain, named))
    assert np.array_equal(first(X), second(X)) and second.unknowns == ["T"]


def test_the_jacobian_of_a_system_is_that_of_autograd():
    layer = {"regions": [{"where": "y > 0.5", "diffusion": 3}], "advection": [1, "x"]}
    problem = flow({"boundary": [{"dirichlet": "y"}]}, {}, **layer)
    residual = vp.VPINN(small(problem, model__width=3, discretization__test_degree=3)).residual
    expected = -autograd_jacobian(residual(), residual.parameters)
    assert residual.jacobian().numpy() == pytest.approx(expected.numpy(), abs=1e-10)


def test_the_loss_of_a_body_is_its_squared_energy_error():
    body = PULLED | {"elasticity": STEEL | {"exact": ["x / 50", "-y / 200"], "force": 0}}
    module, found = trained(small(body, discretization__test_degree=5), 1)
    assert found.eta.loss == pytest.approx(found.error.energy, rel=0.05)
    assert module.present_loss() ** 0.5 == pytest.approx(found.error.energy, rel=0.5)


PERIODIC = [{"periodic": ["left", "right"]}, {"dirichlet": "exact"}]
WAVY = (
    {"exact": "sin(2*pi*x) * y", "boundary": PERIODIC},
    {"exact": "-pi * cos(2*pi*x) * y^2", "boundary": PERIODIC},
)
LAYERED = {"regions": [{"where": "y > 0.5", "diffusion": 10}], "source": 0}


@long
@pytest.mark.parametrize(
    "problem",
    [
        flow(*WAVY, p={"exact": "cos(2*pi*x)"}),
        flow(
            {"exact": "y * (1 - y)"},
            {"exact": 0},
            p={"exact": "-2*x"},
            source=0,
            advection=["u", "v"],
        ),
        flow({"exact": "y"}, {"exact": 0}, p={"exact": 0}, source=0),
        {
            "mesh": SQUARE,
            "coordinates": "axisymmetric",
            "equations": {
                "a": {"reaction": "b", "exact": "cos(x) * exp(y)"},
                "b": {"exact": "x^2 + y^3", "reaction": 1, "boundary": [{"neumann": "exact"}]},
            },
        },
        KNOWN["three species of sizes 1e-9 to 1e6"],
        KNOWN["stokes in a disc"],
    ],
    ids=["periodic", "poiseuille", "couette", "revolved", "sizes", "curved"],
)
def test_the_estimate_of_each_unknown_is_its_error(problem):
    _, found = trained(small(problem, model__width=12), 3)
    assert found.estimate.relative < 0.05
    assert found.error.energy / 3 < found.eta.total < 30 * found.error.energy
    # What the estimate's polynomials miss of the velocity's error spills into a cross flow's.
    errors = {name: each["energy"] for name, each in found.error.unknowns.items()}
    for name, estimate in found.estimate.unknowns.items():
        spill = errors["u"] / 100 if name == "v" else 0
        assert errors[name] / 2 < estimate["error"] < 2 * errors[name] + spill


@long
def test_a_network_has_a_pressure_for_each_material():
    problem = flow({"exact": "x", **LAYERED}, {"exact": "-y", **LAYERED})
    solution = trained(small(problem), 3)[0].solution()
    assert solution([[0.3, 0.49], [0.3, 0.51]])[:, 2] == pytest.approx([4.5, -4.5], abs=1e-2)


@long
def test_a_tolerance_is_pursued_with_the_estimate():
    config = vp.load_config(
        {"problem": PAIR}, {"model.width": 2, "model.depth": 1, "training.tolerance": 1e-6}
    )
    with pytest.warns(vp.VpinnWarning, match="Nothing is certified"):
        result = vp.solve(config).result
    assert result["stop_reason"] == "estimate" and result["tolerance_met"] is False
    assert result["error"]["unknowns"]["B"]["energy"] < 3e-6 and result["parameters"] > 10


@long
def test_the_tolerance_of_an_output_is_pursued_with_its_estimate():
    outputs = {"end": {"point": [0.5], "of": "B", "tolerance": 1e-7}}
    config = vp.load_config(
        {"problem": PAIR, "outputs": outputs}, {"model.width": 2, "model.depth": 1}
    )
    with pytest.warns(vp.VpinnWarning, match="no interval"):
        solution = vp.solve(config)
    assert solution.result["stop_reason"] == "estimate"
    assert solution([[0.5]])[0, 1] == pytest.approx(2.125, abs=1e-7)


@long
@pytest.mark.parametrize("network", [build, build(1, 2)], ids=["builder", "module"])
def test_your_own_network(network):
    solution = vp.solve(small(PAIR), "out", network=network)
    assert solution(X) == pytest.approx(PAIR_AT_X, rel=1e-3)
    assert np.array_equal(vp.load("out", network=network)(X), solution(X))


def test_a_network_needs_an_output_for_each_unknown():
    with pytest.raises(vp.InputError, match="Give it 2"):
        vp.VPINN(small(PAIR), build(1, 1))


@long
@pytest.mark.filterwarnings("ignore:The answer may be poor")
@pytest.mark.parametrize("optimizer", ["gauss-newton", "lbfgs"])
def test_your_own_terms_and_data(optimizer):
    class Learning(vp.VPINN):
        def __init__(self, config):
            strength = nn.Parameter(torch.ones((), dtype=torch.float64))
            equations = {"a": {"source": lambda x: strength + 0 * x[:, 0]}, "b": {"source": "a"}}
            super().__init__(
                small({"mesh": LINE, "equations": equations}, training__optimizer=optimizer)
            )
            self.strength = strength

        def extra_residuals(self):
            return 100 * (self(torch.tensor([[0.5]], dtype=torch.float64))[:, 1] - 3 * 5 / 384)

    module = Learning(None)
    Trainer(max_epochs=4, logger=False, enable_progress_bar=False, enable_model_summary=False).fit(
        module
    )
    assert float(module.strength.detach()) == pytest.approx(3, rel=0.02)


@long
def test_a_body_with_a_corner_resumes_as_if_never_stopped():
    class Interruption(Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                raise RuntimeError("stop")

    outputs = {"root": {"point": [0, 1], "of": "stress_xx"}, "work": {"compliance": {}}}
    clamped = PULLED | {"boundary": [{"group": "left", "displacement": 0}, *PULLED["boundary"][2:]]}
    config = small(clamped, outputs)
    with pytest.raises(RuntimeError, match="stop"):
        vp.solve(config, "out", callbacks=[Interruption()])
    with pytest.warns(vp.VpinnWarning, match="outputs.root: the gradient is infinite"):
        resumed, whole = vp.solve(config, "out", resume=True), vp.solve(config, "whole")
    assert resumed([[1, 1]]) == pytest.approx(whole([[1, 1]]), rel=1e-7)
    assert [each["shape"] for each in resumed.result["inputs"]] == ["corner"] * 2
    assert vp.certify(config, vp.load("out")).upper == pytest.approx(
        whole.result["bound"]["upper"], rel=0.3
    )
    assert {"displacement", "von_mises", "stress_xy"} <= meshio.read(
        "out/solution.vtu"
    ).point_data.keys()


@long
def test_measurements_of_two_unknowns_give_a_parameter(tmp_path):
    x, random = np.linspace(0.1, 0.9, 9), np.random.default_rng(0)
    a, b = 3 * x * (1 - x) / 2, 3e3 * (x - 2 * x**3 + x**4) / 24
    rows = np.column_stack(
        [
            x,
            a + 1e-3 * random.normal(size=9),
            b + 0.1 * random.normal(size=9),
            0 * x + 1e-3,
            0 * x + 0.1,
        ]
    )
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",", header="x,a,b,std_a,std_b", comments="")
    problem = {
        "mesh": LINE,
        "parameters": {"s": {"learn": 1}},
        "equations": {"a": {"source": "s"}, "b": {"source": "1e3 * a"}},
        "measurements": {"file": "data.csv"},
    }
    learned = vp.solve(small(problem, training__max_epochs=10), "out").result["learned"]["s"]
    assert learned["std"] == pytest.approx(
        3 / np.hypot(np.linalg.norm(a) / 1e-3, np.linalg.norm(b) / 0.1), rel=1e-3
    )
    assert learned["value"] == pytest.approx(3, abs=3 * learned["std"])
    assert (
        vp.load_config("out/config.yaml")
        .problem.measurements.file.read_text()
        .startswith("x,a,b,std_a")
    )


@long
@pytest.mark.filterwarnings("ignore:The answer may be poor")
def test_a_search_and_a_comparison():
    config = small(PAIR, training__max_epochs=1, search__width=[2, 8])
    study = vp.search(config, 3)
    assert study["best"]["value"] == min(trial["value"] for trial in study["trials"])
    groups = vp.compare(config, {"model.width": [2, 8]}, seeds=1)["groups"]
    assert groups[0]["median"]["eta"] > groups[1]["median"]["eta"]


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "expected", "accuracy"),
    [
        ("block", {"stretch": 2.2e-3}, 1e-6),
        ("cook", {"work": 24.0416, "middle": 23.968}, 2e-4),
        ("joule", {"middle": 258.86812, "voltage": 0.06194373}, 1e-5),
        ("membrane", {"stress": 92.658e6, "shift": -1.022085e-4}, 2e-3),
        ("cylinder", {"force": -0.0111591, "front": 0.13228}, 1e-2),
        ("kovasznay", {}, 0),
    ],
)
def test_the_network_itself_meets_the_published_values(name, expected, accuracy):
    result = vp.solve(HERE / f"{name}.yaml").result
    own = {key: result["outputs"][key]["own_value"] for key in expected}
    assert (
        own == pytest.approx(expected, rel=accuracy) and result["work"]["by"] == "trained network"
    )
    assert result["error"] is None or result["error"]["l2"] < 1e-5


def test_outputs_of_a_failed_estimate_do_not_pass_for_exact(monkeypatch, store):
    def failed(system, function, degree):
        found = estimate_system(system, function, degree)
        found.error_field.phi.coefficients[:] = 0
        return replace(found, unresolved="the law is singular at this function")

    monkeypatch.setattr("vpinn_lightning.estimators.systems.assessment.estimate_system", failed)
    outputs = {"middle": {"point": [0.5], "of": "B", "tolerance": 1e-9}}
    with pytest.warns(vp.VpinnWarning):
        solution = vp.solve(small(PAIR, outputs))
    assert solution.result["outputs"]["middle"]["error"] is None
    assert solution.result["stop_reason"] != "estimate"
    assert "unknown amount" in describe_output(solution.result["outputs"]["middle"])
    assert summarize(solution.result, solution.folder)


def test_the_advice_names_the_tolerance_that_was_given(store, no_plots):
    outputs = {"middle": {"point": [0.5], "of": "B", "tolerance": 0.1}}
    with pytest.warns(vp.VpinnWarning):
        advice = vp.solve(small(PAIR, outputs)).result["advice"]
    assert advice.startswith("Each output's estimated error is below its tolerance")


def test_an_elastic_solution_is_certified_on_another_mesh(store, no_plots):
    solution = vp.solve(small(PULLED))
    bounds = vp.certify({"problem": PULLED | {"mesh": SQUARE | {"cells": 3}}}, solution)
    assert bounds.lower <= solution.result["bound"]["upper"] < np.inf
    assert solution.result["bound"]["lower"] <= bounds.upper < np.inf
