"""Every kind of physics in the other optimisers and trial spaces, in storage, and in a search."""

from pathlib import Path

import numpy as np
import pytest
from lightning.pytorch import Trainer

import vpinn_lightning as vp
from tests.acceptance.physics.checks import EXACT, EXACT_FLUX, REVOLVED, SQUARE, check, point
from tests.acceptance.physics.meshes import INNER, irregular
from tests.runs.tiny import During, interrupt
from tests.support import config, points_in, trained
from vpinn_lightning.estimators.bounds.certification import certify_solution
from vpinn_lightning.models.solution_file import load_solution, save_solution
from vpinn_lightning.training import checkpoints

KINDS = {
    "tensor": {"exact": "exp(x) * sin(2*y)", "diffusion": [["2 + y", "x"], ["x", 3]]},
    "axisymmetric": {"exact": "cos(2*x) * exp(y)"} | REVOLVED,
    "periodic": {
        "exact": "sin(2*pi*x + 1) * exp(y)",
        "boundary": [{"periodic": ["left", "right"]}, EXACT],
    },
    "fluxes": {"exact": "cos(pi*x) * exp(y)", "boundary": [EXACT_FLUX]},
    "source": {
        "exact": "x*y - log((x - 0.5)^2 + (y - 0.5)^2) / (4*pi)",
        "source": 0,
        "point_sources": [point(0.5, 0.5)],
    },
    "jump": {"boundary": [{"group": "top", "dirichlet": 1}, {"dirichlet": 0}]},
    "electrode": {"source": 1, "boundary": [{"group": INNER, "dirichlet": "y"}]},
    "sheet": {"boundary": [{"group": INNER, "neumann": "y"}, {"dirichlet": 0}]},
}
QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


def of_kind(kind):
    if kind in ("electrode", "sheet"):
        return KINDS[kind] | {"mesh": irregular(cells=2, inner=lambda x, y: x == 0.5)}
    return KINDS[kind] | {"mesh": SQUARE}


def together(name):
    """Two problems that have all the kinds between them."""
    mesh = irregular(cells=2, inner=lambda x, y: y == 0.5)
    if name == "floating":
        boundary = [{"periodic": [3, 4]}, {"group": INNER, "neumann": -1}]
        sources = [point(0, 0.25) | {"strength": np.pi}]
        return {"mesh": mesh, "boundary": boundary, "point_sources": sources} | REVOLVED
    boundary = [{"group": 4, "where": "x < 0.5", "dirichlet": 1}, {"dirichlet": 0}]
    boundary.insert(0, {"group": INNER, "dirichlet": "x * (1 - x)"})
    return {"mesh": mesh, "boundary": boundary, "diffusion": [[2, 1], [1, 3]]}


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_solution_has_the_same_values_and_gradients(kind):
    solution = trained(config(of_kind(kind)), 1).solution()
    save_solution(solution, Path("solution.npz"))
    points = points_in(solution.mesh, 50)[0][:, 0]
    assert load_solution(Path("solution.npz")).jet(points) == pytest.approx(
        solution.jet(points), abs=1e-12
    )


@pytest.mark.parametrize(
    ("kind", "trial"),
    [
        (kind, trial)
        for kind in KINDS
        for trial in ("distance", "interpolated")
        if kind != "jump" and (kind, trial) != ("source", "interpolated")
    ],
)
def test_the_other_trial_spaces_are_certified(kind, trial):
    check(of_kind(kind), steps=1, model__trial=trial)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_adam_and_lbfgs_lower_the_error(kind):
    training = {"optimizer": "adam+lbfgs", "adam_epochs": 1, "steps_per_epoch": 60}
    own = config(of_kind(kind), degree=3, model__waves=0, training=training)
    module = vp.VPINN(own)
    problem = module.trial.discretization.problem
    before = certify_solution(problem, module.solution(), discard_above=0.01)
    Trainer(max_epochs=3, **QUIET).fit(module)
    assert certify_solution(problem, module.solution()).upper < before.lower / 2


@pytest.mark.long
@pytest.mark.parametrize("name", ["floating", "held"])
def test_a_broken_solve_resumes_and_its_folder_opens(name, store, monkeypatch):
    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    training = {"max_epochs": 3, "steps_per_epoch": 1}
    own = config(together(name), training=training, discretization__refine=0)
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        vp.solve(own, "broken", callbacks=[During(2, interrupt)])
    resumed, whole = vp.solve(own, "broken", resume=True), vp.solve(own, "whole")
    points = points_in(whole.mesh, 50)[0][:, 0]
    assert resumed(points).tolist() == whole(points).tolist()
    assert vp.load("broken")(points) == pytest.approx(whole(points), abs=1e-12)
    assert resumed.result["bound"] == whole.result["bound"] is not None
    assert {"solution.png", "indicators.png", "solution.vtu"} <= {
        path.name for path in Path("whole").iterdir()
    }


@pytest.mark.long
@pytest.mark.parametrize("name", ["floating", "held"])
def test_a_search_ends_on_a_config_that_runs(name, store, no_plots):
    training = {"max_epochs": 1, "steps_per_epoch": 2}
    own = config(together(name), training=training, discretization__refine=0, search__width=[3, 6])
    study = vp.search(own, trials=2, out="study")
    assert [trial["state"] for trial in study["trials"]] == ["COMPLETE"] * 2
    assert vp.VPINN("study/best.yaml").loss().isfinite()
