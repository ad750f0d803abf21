import numpy as np
import pytest
import torch
from torch import nn

import vpinn_lightning as vp
from tests.support import config, full_operator
from tests.training.fitting import POINTS, fit, stopping
from vpinn_lightning.training.callbacks.early_stopping import Stopping


@pytest.mark.parametrize(
    "problem",
    [
        {"mesh": {"shape": "interval"}, "exact": "sin(40*x^2)"},
        {"mesh": {"shape": "square"}, "exact": "sin(5*pi*x) * cos(9*y)"},
        full_operator(2, 8),
        full_operator(3, 3),
    ],
)
def test_the_first_epoch_is_a_linear_solve_that_gives_five_digits(problem):
    module = vp.VPINN({"problem": problem})
    hidden = [layer.clone() for layer in module.model.network.layers[:-1]]
    trainer = fit(module, 1, vp.EstimatorCallback())
    assert trainer.callback_metrics["error/h1"] < 1e-5
    assert all(map(torch.equal, hidden, module.model.network.layers))


def test_the_network_learns_what_the_waves_cannot():
    peak = {"mesh": {"shape": "square", "cells": 6}, "exact": "1 / (1 + 30*((x - 0.4)^2 + y^2))"}
    trainer = fit(vp.VPINN(config(peak, 10, 2, 4)), 6, vp.EstimatorCallback())
    errors = [epoch["error/h1"] for epoch in stopping(trainer).history]
    assert errors[-1] < errors[0] / 30


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_waves_that_are_asked_for_help_any_optimiser_and_network(optimizer):
    def error(waves):
        options = {"training__optimizer": optimizer, "training__steps_per_epoch": 5}
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1))
        module = vp.VPINN(
            config(full_operator(2, 4), 6, 1, 4, model__waves=waves, **options), network
        )
        return fit(module, 2, vp.EstimatorCallback()).callback_metrics["error/h1"]

    assert error(90) < error(0) / 100


def test_a_tolerance_that_the_waves_meet_takes_one_epoch():
    source = config(full_operator(2, 3), 10, 2, 4, training__tolerance=1e-4)
    module = vp.VPINN(source)
    ended = stopping(fit(module, 100, vp.EstimatorCallback()))
    assert (ended.reason, len(ended.history)) == ("tolerance", 1)
    assert vp.certify(source, module.solution()).relative <= 1e-4


def test_a_checkpoint_brings_its_own_waves():
    module = vp.VPINN(config(full_operator(2, 4), 8, 2, 3))
    fit(module, 2)
    for waves in (0, 10):
        other = vp.VPINN(config(full_operator(2, 4), 8, 2, 3, model__waves=waves))
        assert other.loss() > module.loss()
        other.load_state_dict(module.state_dict())
        np.testing.assert_array_equal(other.solution()(POINTS), module.solution()(POINTS))
        assert other.loss() == module.loss()


def verdict(epochs, **training):
    """On a history of (residual, eta_res, eta_loss), from a first residual of 1."""
    module = vp.VPINN(
        vp.load_config("rod", {f"training.{k}": value for k, value in training.items()})
    )
    callback = Stopping(module.config.training)
    history = [{"loss": r**2, "eta/res": res, "eta/loss": loss} for r, res, loss in epochs]
    callback.load_state_dict({"history": history, "seconds": 0.0, "first_loss": 1.0})
    fit(module, 0, callback)
    return callback.reason


def test_training_stops_when_the_loss_falls_but_eta_rises():
    overfitted = [(1e-2 / 2**k, 1 + k, 0.9) for k in range(5)]
    assert verdict(overfitted) == "converged"
    assert verdict(overfitted, tolerance=1e-9) == "max_epochs"
    assert verdict([(r, res, 100.0) for r, res, _ in overfitted]) == "max_epochs"


def test_nine_digits_are_enough_unless_more_are_asked_for():
    falling = [(10.0**-k, 10.0**-k, 10.0**-k) for k in range(7, 11)]
    assert verdict(falling) == "converged"
    assert verdict(falling, tolerance=1e-12) == "max_epochs"


def test_the_linear_epoch_sets_no_mark_for_progress():
    recovering = [(size, size, size) for size in (1.0, 8.0, 4.0, 2.0, 1.0)]
    assert verdict(recovering) == "max_epochs"
    assert verdict(recovering, coarse_start=False) == "stalled"


def test_six_digits_are_enough_once_the_tests_are_met():
    met = [(10.0**-k, 10.0**-k, 0.05 * 10.0**-k) for k in range(4, 8)]
    assert verdict(met) == "converged"
    assert verdict([(r, res, res) for r, res, _ in met]) == "max_epochs"
    assert verdict(met, tolerance=1e-12) == "max_epochs"


SMOOTH = {"mesh": {"shape": "square", "cells": 4}, "exact": "sin(3*x) * exp(y)"}


def small(**overrides):
    return config(SMOOTH, degree="auto", **overrides)


@pytest.mark.parametrize(
    "given", [small(), small().plain(), {"problem": SMOOTH, "model": {"width": 6, "depth": 2}}]
)
def test_a_checkpoint_loads_with_a_config_beside_it(given):
    module = vp.VPINN(small())
    fit(module, 1).save_checkpoint("a.ckpt")
    assert vp.VPINN.load_from_checkpoint("a.ckpt", config=given).loss() == module.loss()


def test_a_users_network_has_the_tests_of_a_network_alone():
    data = vp.MeshDataModule(small())
    module = vp.VPINN(data, nn.Linear(2, 1))
    fit(module, 1, data=vp.MeshDataModule(small()))
    alone = vp.MeshDataModule(small(model__waves=0)).discretization
    assert module.trial.discretization.degree == alone.degree != data.discretization.degree


def test_untrained_waves_are_chosen_again_for_the_trainers_tests():
    module = vp.VPINN(small(model__waves=500))
    coarse = config(SMOOTH, degree=2, model__waves=500)
    assert len(module.model.waves) > 300
    fit(module, 1, data=vp.MeshDataModule(coarse))
    assert len(module.model.waves) == len(vp.VPINN(coarse).model.waves) < 30


def test_a_part_of_a_state_leaves_the_waves():
    module = vp.VPINN(small())
    fit(module, 1)
    loss = module.loss()
    part = {key: value for key, value in module.state_dict().items() if "network" in key}
    module.load_state_dict(part, strict=False)
    assert module.loss() == loss


def test_a_handful_of_tests_gets_no_waves():
    assert vp.VPINN(config(SMOOTH, degree=1)).model.waves is None
