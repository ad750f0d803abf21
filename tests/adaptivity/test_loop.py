"""A solve chooses its model, reaches a tolerance, keeps its budgets, and says what did the work."""

import json
from pathlib import Path

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.runs.tiny import POINTS, During, all_runs, history, interrupt
from tests.support import config
from tests.training.fitting import fit
from vpinn_lightning import clock
from vpinn_lightning.adaptivity import correction_rounds as correcting
from vpinn_lightning.policies import DESIGN
from vpinn_lightning.reporting.summary import summarize
from vpinn_lightning.training import checkpoints, stored_formulation

pytestmark = pytest.mark.usefixtures("store", "no_plots")

LINE = {"shape": "interval", "cells": 8}
SPIKE = {"mesh": LINE, "exact": "1 / (1 + 1e8*(x - 0.3137)^2) + x"}
LAYER = {"mesh": LINE, "advection": 300, "exact": "sin(150*x^2) - exp(300*(x - 1))"}
SMOOTH = {"mesh": LINE, "exact": "sin(9*x)"}


def small(problem, **overrides):
    return config(problem, 8, 2, "auto", **overrides)


def stubborn(**overrides):
    """A tiny plain network on a layer, which takes it several levels and never finishes."""
    return config(LAYER, 3, 1, 3, model__waves=0, training__tolerance=1e-6, **overrides)


def levels(solution):
    return json.loads((solution.folder / "adapt.json").read_text())["levels"]


def test_a_spike_gets_local_neurons_and_the_result_says_that_a_linear_solve_found_it():
    solution = vp.solve(small(SPIKE))
    result, work = solution.result, solution.result["work"]
    assert result["error"]["energy"] <= result["bound"]["upper"]
    assert result["bound"]["relative"] < 1e-3
    assert work["local_neurons"] > 0 and work["correction"] is result["network_bound"] is None
    assert abs(solution.mesh.centroids[solution.mesh.volumes.argmin(), 0] - 0.3137) < 1e-3
    assert (work["by"] == "linear solve") == (work["training_gain"] < 2)
    assert "local neurons" in " ".join(summarize(result, solution.folder).split())


def test_a_smooth_problem_is_trained_exactly_as_in_a_trainer_of_ones_own():
    solution, module = vp.solve(small(SMOOTH)), vp.VPINN(small(SMOOTH))
    fit(module, 60, vp.EstimatorCallback())
    assert solution.result["design"] == []
    np.testing.assert_array_equal(solution(POINTS), module.solution()(POINTS))


def test_the_exact_solution_steers_no_choice():
    source = "-(6e8*(x - 0.3)^2 - 2e4) / (1 + 1e4*(x - 0.3)^2)^3"
    exact = "1 / (1 + 1e4*(x - 0.3)^2)"
    problem = {"mesh": LINE, "source": source, "boundary": [{"dirichlet": exact}]}
    blind, told = (vp.solve(small(problem | more)) for more in ({}, {"exact": exact}))
    np.testing.assert_array_equal(blind(POINTS), told(POINTS))


@pytest.mark.parametrize(
    "given", [{"discretization__refine": 1}, {"discretization__test_degree": 3}]
)
def test_test_functions_that_the_config_fixes_are_kept(given):
    source = small(SPIKE, **given)
    result = vp.solve(source).result
    assert result["discretization"]["cells"] == len(vp.MeshDataModule(source).mesh)
    assert (result["work"]["local_neurons"], result["design"]) == (0, [])


def test_a_tolerance_corrects_on_a_mesh_that_the_config_fixes_but_does_not_refine_it():
    with pytest.warns(vp.VpinnWarning, match="not reached"):
        result = vp.solve(stubborn(discretization__refine=4)).result
    assert result["discretization"]["cells"] == 128
    assert result["bound"]["upper"] < result["network_bound"]["upper"]


@pytest.mark.parametrize("given", [{"model__waves": 0}, {"model__local_neurons": 0}])
def test_local_neurons_can_be_refused(given):
    work = vp.solve(small(SPIKE, training__max_epochs=2, **given)).result["work"]
    assert work["local_neurons"] == 0
    assert "model__waves" not in given or (work["waves"], work["by"]) == (0, "trained network")


@pytest.mark.long
def test_auto_never_corrects_without_a_tolerance_and_false_never_does():
    assert vp.solve(config(LAYER, 3, 1, 3)).result["work"]["correction"] is None
    with pytest.warns(vp.VpinnWarning, match=r"adapt\.max_levels"):
        result = vp.solve(stubborn(model__correction=False, adapt__max_levels=5)).result
    assert result["work"]["correction"] is result["network_bound"] is None


def test_a_solve_corrects_what_the_network_cannot_finish_as_one_story(store):
    solution = vp.solve(stubborn())
    result, found = solution.result, levels(solution)
    assert (result["stop_reason"], result["tolerance_met"]) == ("tolerance", True)
    assert result["bound"]["relative"] <= 1e-6 < result["network_bound"]["relative"]
    assert "finite elements" in result["work"]["by"]
    assert "finite elements" in " ".join(summarize(result, solution.folder).split())
    assert [level["corrected"] for level in found][-1] and not found[0]["corrected"]
    x = np.linspace(0, 1, 999)
    np.testing.assert_allclose(
        vp.load(solution.folder)(x), np.sin(150 * x**2) - np.exp(300 * (x - 1)), atol=1e-4
    )

    client = store.connect()
    (run,) = all_runs(client)
    assert [step for step, _ in history(client, run.info.run_id, "loss")] == [
        *range(result["epochs"])
    ]
    assert len(history(client, run.info.run_id, "level/bound")) == len(found) > 2
    assert run.data.tags["vpinn.solved_by"] == result["work"]["by"]


def test_epochs_that_the_user_wrote_are_the_total():
    with pytest.warns(vp.VpinnWarning, match=r"training\.max_epochs"):
        solution = vp.solve(stubborn(training__max_epochs=11, model__correction=False))
    assert solution.result["epochs"] == 11 and len(levels(solution)) > 1


def test_the_correction_stops_at_the_cells_that_it_is_allowed():
    with pytest.warns(vp.VpinnWarning, match=r"adapt\.max_cells"):
        result = vp.solve(stubborn(adapt__max_cells=20, training__max_epochs=2)).result
    assert result["discretization"]["cells"] <= 20


def test_a_tolerance_below_rounding_ends_and_says_so():
    with pytest.warns(vp.VpinnWarning, match="rounding"):
        result = vp.solve(small(SMOOTH, training__tolerance=1e-17, training__max_epochs=2)).result
    assert result["bound"]["relative"] < 1e-9 and result["discretization"]["cells"] < 1000


@pytest.mark.long
def test_a_reaction_layer_is_certified_tightly():
    problem = {"mesh": LINE, "diffusion": 1e-8, "reaction": 1, "exact": "exp(-1e4*x) + sin(x)"}
    result = vp.solve(small(problem, training__tolerance=1e-4)).result
    assert result["tolerance_met"]
    assert result["error"]["energy"] <= result["bound"]["upper"] <= 3 * result["error"]["energy"]


@pytest.mark.long
@pytest.mark.parametrize("command", [vp.solve, vp.adapt])
@pytest.mark.parametrize("where", ["a later level", "the correction"])
def test_a_loop_that_was_killed_ends_where_an_unbroken_one_does(command, where, monkeypatch):
    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    whole = command(stubborn(), "whole")
    saves, save = [], checkpoints.AtomicIO.save_checkpoint

    def save_and_die(*args, **kwargs):
        save(*args, **kwargs)
        saves.append(True)
        if len(saves) == levels(whole)[0]["epochs"] + 2:
            interrupt()

    with monkeypatch.context() as patch, pytest.raises((KeyboardInterrupt, SystemExit)):
        if where == "the correction":
            patch.setattr(correcting.Corrected, "refined", interrupt)
        else:
            patch.setattr(checkpoints.AtomicIO, "save_checkpoint", save_and_die)
        command(stubborn(), "broken")
    resumed = command(stubborn(), "broken", resume=True)
    assert resumed(POINTS).tolist() == whole(POINTS).tolist()
    assert resumed.result["epochs"] == whole.result["epochs"]
    assert [level["action"] for level in levels(resumed)] == [
        level["action"] for level in levels(whole)
    ]


@pytest.mark.long
def test_a_chosen_model_resumes_and_reloads_on_its_own_mesh(monkeypatch):
    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    whole = vp.solve(small(SPIKE), "whole")
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        vp.solve(small(SPIKE), "broken", callbacks=[During(1, interrupt)])
    resumed = vp.solve(small(SPIKE), "broken", resume=True)
    assert resumed(POINTS).tolist() == whole(POINTS).tolist()
    assert resumed.result["design"] == whole.result["design"]

    module = vp.VPINN.load_from_checkpoint(Path("whole/checkpoint.ckpt"))
    fit(module, 1, data=vp.MeshDataModule(small(SPIKE)))
    assert len(module.solution().mesh) == len(whole.mesh)
    assert vp.certify(small(SPIKE), module.solution()).relative < 1e-3


@pytest.fixture
def fast_clock(monkeypatch):
    """A clock on which each reading takes a given time, so that no test depends on the machine."""

    def install(tick):
        now = [0.0]

        def read():
            now[0] += tick
            return now[0]

        monkeypatch.setattr(clock.time, "perf_counter", read)
        return now

    return install


@pytest.mark.parametrize("correction", ["auto", True, False])
def test_a_run_returns_within_its_time_with_a_bound(fast_clock, correction):
    source = stubborn(training__max_seconds=20, model__correction=correction)
    now = fast_clock(0.1)
    with pytest.warns(vp.VpinnWarning, match=r"training\.max_seconds"):
        result = vp.solve(source).result
    assert result["stop_reason"] == "max_seconds" and result["bound"] is not None
    assert now[0] <= 1.2 * 20 + 10


def test_a_certificate_that_cannot_finish_in_time_is_given_up_and_the_solution_kept(fast_clock):
    fast_clock(1.0)
    with pytest.warns(vp.VpinnWarning, match=r"may be poor.*training\.max_seconds"):
        solution = vp.solve(config(SMOOTH, training__max_seconds=1))
    assert "training.max_seconds" in solution.result["no_bound_reason"]
    assert np.isfinite(vp.load(solution.folder)(POINTS)).all()


@pytest.mark.parametrize("value", [0, 300])
def test_a_constant_solution_needs_no_design(value):
    result = vp.solve(small({"mesh": LINE, "boundary": [{"dirichlet": value}]})).result
    assert result["design"] == [] and result["work"]["local_neurons"] == 0


def test_waves_and_a_rule_that_the_config_gives_outlive_a_change_of_model(monkeypatch):
    monkeypatch.setitem(vars(DESIGN), "most_tests", 140)
    monkeypatch.setitem(vars(DESIGN), "most_plain_tests", 140)
    source = small(SPIKE, model__waves=20, discretization__quadrature=11, training__max_epochs=2)
    result = vp.solve(source).result
    assert result["work"]["local_neurons"] == 0 and result["work"]["waves"] > 0
    assert result["discretization"]["quadrature"] == 11


def test_a_limit_on_the_neurons_ends_their_growth_and_keeps_the_waves():
    work = vp.solve(small(SPIKE, model__local_neurons=12, training__max_epochs=1)).result["work"]
    assert 0 < work["local_neurons"] <= 12 and work["waves"] > 0


def test_a_linear_solve_is_named_even_if_no_epoch_was_set_aside_for_it():
    work = vp.solve(small(SPIKE, training__coarse_start=False, training__max_epochs=1)).result[
        "work"
    ]
    assert work["by"] == "linear solve" and work["training_gain"] < 2


def test_the_last_of_few_levels_is_left_to_the_correction():
    assert vp.solve(stubborn(adapt__max_levels=3)).result["tolerance_met"]


def test_adapt_gives_every_level_the_epochs_that_the_config_names():
    with pytest.warns(vp.VpinnWarning, match=r"adapt\.max_levels"):
        solution = vp.adapt(
            stubborn(training__max_epochs=2, adapt__max_levels=3, model__correction=False)
        )
    assert [level["epochs"] for level in levels(solution)] == [2, 2, 2]


def test_amplitudes_follow_their_functions_whatever_order_a_checkpoint_has_them_in():
    inclusion = {"where": "0.25 < x < 0.75 and 0.25 < y < 0.75", "diffusion": 10}
    source = small({"mesh": {"shape": "square", "cells": 4}, "source": 1, "regions": [inclusion]})
    module = vp.VPINN(source)
    state = stored_formulation.formulation_state(module.formulation)
    uses = state["singular"]["uses"]
    uses[:, 0] = uses[:, 0].max() - uses[:, 0]
    restored, _ = stored_formulation.restore_formulation(module.formulation, module.model, state)
    assert (
        restored.trial.singular.vertices.tolist() == module.trial.singular.vertices[::-1].tolist()
    )


def test_limits_that_end_out_of_order_leave_none_behind():
    first, second = clock.Clock().limits(soft=-1), clock.Clock().limits(soft=1e9)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert not clock.is_time_up()
