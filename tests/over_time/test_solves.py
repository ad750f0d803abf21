"""Whole solves over time, with everything that works for a steady problem."""

import json
from dataclasses import replace
from pathlib import Path

import lightning
import meshio
import numpy as np
import pytest
import torch
from lightning import Callback
from PIL import Image

import vpinn_lightning as vp
from experiments.over_time.references import HERE, relative_error
from tests.over_time.cases import DECAY, LINE, POINTS, RATE, SWITCHED, decayed, switched
from tests.systems.cases import SQUARE, build, flow, small
from vpinn_lightning.adaptivity.plans import Plan
from vpinn_lightning.cli import main
from vpinn_lightning.clock import Clock
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.loss.autograd_jacobian import autograd_jacobian
from vpinn_lightning.loss.terms import Probe
from vpinn_lightning.policies import WINDOWS
from vpinn_lightning.reporting.summary import summarize
from vpinn_lightning.training.callbacks.tolerance import ToleranceCallback

pytestmark = [
    pytest.mark.usefixtures("store"),
    pytest.mark.filterwarnings("ignore:The answer may be poor"),
]
long, without_plots = pytest.mark.long, pytest.mark.usefixtures("no_plots")


@without_plots
def test_a_solve_in_two_windows(store, tmp_path, capsys):
    solution = vp.solve(small(SWITCHED, {"middle": {"point": [0.3], "time": 0.05}}), "out")
    result, truth = solution.result, switched(POINTS)
    assert solution(POINTS) == pytest.approx(truth, abs=1e-3)
    assert result["time"]["windows"] == [[0, 0.1], [0.1, 0.2]]
    assert result["work"]["by"] == "trained network" and result["bound"]["relative"] < 1e-2
    assert result["time"]["bound"]["upper"][-1] == result["bound"]["upper"]
    assert result["outputs"]["middle"]["lower"] <= truth[0] <= result["outputs"]["middle"]["upper"]
    assert "2 windows" in summarize(result, solution.folder)
    for term in ("total", "initial", "time"):
        logged = store.connect().get_metric_history(result["run_id"], f"eta/{term}")
        assert len(logged) == result["epochs"]
    times, values = np.loadtxt("out/history.csv", delimiter=",", skiprows=1).T
    assert values == pytest.approx(switched(np.column_stack([0 * times + 0.3, times])), abs=1e-4)
    assert 'timestep="0.2"' in Path("out/series/solution.pvd").read_text()
    assert "u" in meshio.read(max(Path("out/series").glob("*.vtu"))).point_data

    loaded, points = vp.load("out"), torch.tensor(POINTS, requires_grad=True)
    assert np.array_equal(loaded(POINTS), solution(POINTS))
    assert loaded(points).detach().numpy() == pytest.approx(solution(POINTS), rel=1e-10)
    (slopes,) = torch.autograd.grad(loaded(points).sum(), points)
    assert slopes[:, :1].numpy() == pytest.approx(loaded.gradient(POINTS))
    assert loaded.gradient(points).detach().numpy() == pytest.approx(loaded.gradient(POINTS))
    with pytest.warns(vp.VpinnWarning, match="times are outside"):
        assert np.isnan(loaded([[0.5, 0.3]])).all()
    (tmp_path / "points.csv").write_text("t,x\n0.05,0.3\n")
    assert main(["eval", "out", "points.csv"]) == 0
    header, row = capsys.readouterr().out.split()
    assert header == "x,t,u,du_dx" and float(row.split(",")[2]) == pytest.approx(loaded(POINTS)[0])


def test_the_jacobian_over_time_is_that_of_autograd():
    problem = DECAY | {"regions": [{"where": "x > 0.5", "capacity": 3}], "advection": ["t"]}
    residual = vp.VPINN(small(problem, model__width=3, discretization__test_degree=2)).residual
    expected = -autograd_jacobian(residual(), residual.parameters)
    assert residual.jacobian().numpy() == pytest.approx(expected.numpy(), abs=1e-10)


@long
@without_plots
def test_a_solve_resumes_from_its_window_as_if_never_stopped():
    class Interruption(Callback):
        is_armed, epochs = True, 0

        def on_train_epoch_start(self, trainer, module):
            self.epochs += 1
            if self.is_armed and self.epochs == 5:
                raise RuntimeError("stop")

    config, callback = small(SWITCHED), Interruption()
    with pytest.raises(RuntimeError, match="stop"):
        vp.solve(config, "out", callbacks=[callback])
    callback.is_armed, callback.epochs = False, 0
    resumed = vp.solve(config, "out", resume=True, callbacks=[callback])
    assert callback.epochs <= 3
    whole = vp.solve(config, "whole")
    assert resumed(POINTS) == pytest.approx(whole(POINTS), rel=1e-9)
    assert resumed.result["epochs"] == whole.result["epochs"]
    assert vp.certify(config, vp.load("out")).upper == pytest.approx(
        whole.result["bound"]["upper"], rel=0.3
    )


@long
@without_plots
def test_a_solve_that_is_stopped_claims_nothing_of_the_rest():
    class Hurry(Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop = True

    solution = vp.solve(small(SWITCHED, {"end": {"mean": {}}}), "out", callbacks=[Hurry()])
    assert (
        solution.result["bound"] is None and "end of the time" in solution.result["no_bound_reason"]
    )
    assert solution.result["outputs"]["end"]["value"] is None
    with pytest.warns(vp.VpinnWarning, match="1 of 2 times are outside"):
        assert np.isnan(solution(POINTS)).tolist() == [False, True]


@long
@without_plots
def test_a_loss_that_is_blind_between_its_instants_does_not_pass_as_converged(tune):
    tune(WINDOWS, least_instants=[None, 2], cell_instants=[None, 1], most_instants=0)
    result = vp.solve(small(DECAY, model__width=12, training__max_epochs=30)).result
    assert result["eta"]["time"] > 3 * result["loss"] ** 0.5
    assert result["stop_reason"] not in ("converged", "tolerance")


@long
@without_plots
def test_a_tolerance_is_certified():
    config = vp.load_config(
        {"problem": DECAY}, {"model.width": 3, "model.depth": 1, "training.tolerance": 1e-5}
    )
    solution = vp.solve(config)
    assert solution.result["tolerance_met"] and solution.result["bound"]["relative"] <= 1e-5
    assert solution(POINTS) == pytest.approx(decayed(torch.tensor(POINTS)).numpy(), abs=1e-5)


@long
@without_plots
@pytest.mark.parametrize("network", [build, build(2, 1)], ids=["builder", "module"])
def test_your_own_network_on_each_window(network):
    solution = vp.solve(small(SWITCHED), "out", network=network)
    assert solution(POINTS) == pytest.approx(switched(POINTS), abs=1e-2)
    assert np.array_equal(vp.load("out", network=network)(POINTS), solution(POINTS))


@long
@without_plots
def test_a_search_and_a_comparison():
    config = small(DECAY, training__max_epochs=1, search__width=[2, 8])
    study = vp.search(config, 2)
    assert study["best"]["value"] == min(trial["value"] for trial in study["trials"])
    groups = vp.compare(config, {"model.width": [2, 8]}, seeds=1)["groups"]
    assert groups[0]["median"]["eta"] > groups[1]["median"]["eta"]


VORTEX = flow(
    {"exact": "-cos(x) * sin(y) * exp(-2*t)"},
    {"exact": "sin(x) * cos(y) * exp(-2*t)"},
    p={"exact": "-(cos(2*x) + cos(2*y)) / 4 * exp(-4*t)"},
    advection=["u", "v"],
    source=0,
)


@long
@without_plots
@pytest.mark.filterwarnings("ignore:.*estimate")
@pytest.mark.parametrize(
    "problem",
    [
        {"mesh": LINE, "capacity": "1 + u^2", "advection": ["u"], "exact": "sin(2*x - t)"},
        pytest.param(VORTEX, marks=pytest.mark.exhaustive),
    ],
    ids=["nonlinear", "taylor and green"],
)
def test_with_no_theorem_the_estimate_is_the_error(problem):
    result = vp.solve(small(problem | {"time": [1, 1.5]}, model__width=12)).result
    assert result["bound"] is None and result["no_bound_reason"]
    assert result["estimate"]["relative"] < 0.05
    estimates, errors = (
        result[key].get("unknowns") or {"u": result[key]} for key in ("estimate", "error")
    )
    for name, estimate in estimates.items():
        assert 1 / 2 < estimate["error"] / errors[name]["energy"] < 2, name


@long
@without_plots
def test_measurements_over_time_give_a_diffusion_and_its_standard_error(tmp_path):
    random = np.random.default_rng(0)
    points = random.random((30, 2)) * [1, 0.5]
    clean = decayed(torch.tensor(points)).numpy()
    rows = np.column_stack([points, clean + 1e-2 * random.normal(size=30)])
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",", header="x,t,u", comments="")
    unknown = {"parameters": {"k": {"learn": 0.5, "positive": True}}, "diffusion": "k"}
    problem = DECAY | unknown | {"measurements": {"file": "data.csv", "std": 1e-2}}
    learned = vp.solve(small(problem, training__max_epochs=8), "out").result["learned"]["k"]
    slopes = RATE / 0.2 * points[:, 1] * clean
    assert learned["std"] == pytest.approx(1e-2 / np.linalg.norm(slopes), rel=0.05)
    assert learned["value"] == pytest.approx(0.2, abs=3 * learned["std"])


@long
def test_the_pictures_of_a_plane():
    problem = {"mesh": SQUARE, "time": 0.3, "exact": "exp(-t) * (x + y^2)"}
    folder = vp.solve(small(problem, {"mean": {"mean": {}}}, training__max_epochs=1), "out").folder
    with Image.open(folder / "solution.gif") as animation:
        assert animation.n_frames > 10
    assert all((folder / f"{each}.png").stat().st_size for each in ("solution", "bound", "history"))
    assert json.loads((folder / "result.json").read_text())["time"]["windows"] == [[0, 0.3]]


@long
@without_plots
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*estimate")
@pytest.mark.parametrize(
    ("name", "accuracy"),
    [
        ("heat", 1e-6),
        ("two_species", 1e-5),
        ("wire", 1e-4),
        ("burgers", 1e-4),
        ("moving_spot", 1e-4),
        ("allen_cahn", 1e-3),
    ],
)
def test_the_default_network_meets_an_independent_solution(name, accuracy):
    solution = vp.solve(HERE / f"{name}.yaml")
    assert relative_error(name, solution) < accuracy
    assert solution.result["work"]["by"] == "trained network"


@long
@without_plots
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "truths"),
    [
        ("bar", {"probe": "36.603116"}),
        ("ball", {"core": "644.6704", "average": "435.3324"}),
        ("quench", {"middle": "0.7723116", "skin": "0.8861537", "lost": "-0.8874029"}),
        ("warm_up", {"far_end": "295.88589", "copper": "313.46208"}),
    ],
)
def test_the_intervals_hold_the_known_values_to_their_last_digit(name, truths):
    result = vp.solve(HERE / f"{name}.yaml").result
    assert result["tolerance_met"]
    for key, truth in truths.items():
        each, digit = result["outputs"][key], 10.0 ** -len(truth.partition(".")[2])
        assert each["lower"] - digit / 2 <= float(truth) <= each["upper"] + digit / 2


@pytest.mark.parametrize(("source", "is_shared"), [("-u^3", True), ("5 * (u - u^3)", False)])
def test_early_windows_share_a_tolerance_unless_their_errors_can_grow(source, is_shared):
    problem = {"mesh": {"shape": "interval"}, "time": 1, "initial": "0.01 * sin(pi*x)"}
    config = small(problem | {"source": source}, training__tolerance=0.1)
    tests = replace(discretize(config), planned=(np.array([0, 0.5]), np.array([0.5, 1])))
    tolerance = Plan(config, tests.problem, Clock()).for_window(tests).measure.tolerance
    assert tolerance == (0.05 if is_shared else None)


def test_an_early_window_is_not_stopped_by_the_tolerance_of_the_whole():
    config = small(SWITCHED, training__tolerance=0.1)
    tests = replace(discretize(config), planned=(np.array([0, 0.1]), np.array([0.1, 0.2])))
    module = vp.VPINN(vp.MeshDataModule(config, tests))
    module.trainer = lightning.Trainer(logger=False)
    assert not any(isinstance(each, ToleranceCallback) for each in module.configure_callbacks())


def test_a_probe_takes_points_with_their_times():
    module = vp.VPINN(small(DECAY))
    probe = Probe.of_values(module.trial, POINTS)
    mesh = module.trial.discretization.mesh
    ends = np.sort(mesh.points[mesh.cells[probe.cells], 0])
    assert np.array_equal(probe.points[:, 0], POINTS)
    assert ((ends[:, 0] <= POINTS[:, 0]) & (POINTS[:, 0] <= ends[:, 1])).all()


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.filterwarnings("ignore:.*relative")
def test_windows_with_a_table_in_their_data_are_stored_and_traced(store, no_plots):
    Path("g.csv").write_text("x,g\n0,1\n1,2\n")
    data = {"fields": {"g": "g.csv"}, "boundary": [{"dirichlet": "g * t"}]}
    solution = vp.solve(small(SWITCHED | data, training__max_epochs=1))
    assert len(solution.windows) == 2
    assert solution(np.array([[1, 0.15]])) == pytest.approx(0.3)

    solution = vp.solve(small(DECAY, training__max_epochs=1))
    points = torch.tensor([[0.9, 0.45], [0.1, 0.3], [0.5, 0.6]], dtype=torch.float64)
    traced = torch.jit.trace(solution.as_module(), points[:2])(points).numpy()
    assert traced[:2] == pytest.approx(solution(points[:2].numpy())) and np.isnan(traced[2])
