"""Parameters are found from measurements, with honest standard errors and warnings."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

import vpinn_lightning as vp
from tests.families.cases import case, small_family, wall_temperature
from vpinn_lightning.policies import CALIBRATION

X = np.linspace(0.02, 1, 30)
TRUTH = {"k": 2.0, "T": 1.5, "h": 3.0}
EXACT = wall_temperature(X, **TRUTH)


def measured(seed):
    return EXACT * (1 + 0.005 * np.random.default_rng(seed).normal(size=len(X)))


def line(parameters, trained=3, **problem):
    mesh = {"shape": "interval", "cells": 4}
    return small_family(case("", parameters, {}, mesh, **problem)[1], trained, noise=0)


def test_the_values_and_their_errors_are_those_of_fitting_the_closed_form(wall):
    found = vp.fit(wall, X, measured(0), 0.005 * EXACT)
    values, covariance = curve_fit(
        wall_temperature, X, measured(0), [2, 2, 2], 0.005 * EXACT, absolute_sigma=True
    )
    for own, value, variance in zip(
        found["parameters"].values(), values, covariance.diagonal(), strict=True
    ):
        assert own == pytest.approx({"value": value, "std": variance**0.5}, rel=1e-4)
    assert found["rms"] == pytest.approx(np.std(measured(0) - wall_temperature(X, *values)), 0.01)
    assert found["bound"]["relative"] < 1e-6
    assert found["starts"] > 1


def test_two_estimated_standard_errors_cover_the_truth(wall, tune):
    tune(CALIBRATION, starts=1)
    fits = [vp.fit(wall, X, measured(seed))["parameters"] for seed in range(60)]
    scores = [[(own["value"] - TRUTH[k]) / own["std"] for k, own in fit.items()] for fit in fits]
    assert np.mean(np.abs(scores) <= 2) > 0.9
    assert 0.7 < np.std(scores) < 1.2


def test_parameters_that_act_only_together_are_named():
    family = line(
        {"k": [1, 5], "q": [1, 5], "T": [0, 1]},
        diffusion="k",
        source="q",
        boundary=[{"dirichlet": "T"}],
    )
    values = 0.5 + X * (1 - X) + 1e-3 * np.random.default_rng(0).normal(size=30)
    with pytest.warns(vp.VpinnWarning, match="cannot tell k and q apart"):
        found = vp.fit(family, X, values)
    assert found["parameters"]["T"]["value"] == pytest.approx(0.5, abs=2e-3)
    assert found["parameters"]["k"]["std"] > 1
    known = vp.fit(family, X, values, fixed={"k": 2})
    assert known["parameters"]["q"]["value"] == pytest.approx(4, rel=0.01)


def test_a_second_minimum_is_reported():
    values = 2 * X * (1 - X) + 1e-3 * np.random.default_rng(0).normal(size=30)
    with pytest.warns(vp.VpinnWarning, match="apart from another"):
        found = vp.fit(line({"a": [-3, 3]}, source="a^2"), X, values)
    both = sorted([found["parameters"]["a"]["value"], found["other_fits"][0]["a"]])
    assert both == pytest.approx([-2, 2], rel=0.01)


def test_a_surrogate_that_is_rough_beside_the_noise_is_warned_of():
    family = line({"s": [1, 100]}, trained=1, reaction="s", source="s")
    values = 1 - np.cosh(3 * (X - 0.5)) / np.cosh(1.5)
    with pytest.warns(vp.VpinnWarning) as caught:
        vp.fit(family, X, values, 1e-4)
    assert any("not small beside the noise" in str(own.message) for own in caught)


def test_a_truth_beyond_the_range_and_a_wrong_noise_are_warned_of(wall):
    with pytest.warns(vp.VpinnWarning, match="T is at an end of its range"):
        vp.fit(wall, X, wall_temperature(X, 2, 3.05, 3))
    with pytest.warns(vp.VpinnWarning, match="times what `std` explains"):
        vp.fit(wall, X, measured(0), 1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X + 1, EXACT), "Measurement 1, .* is outside the mesh"),
        ((X, EXACT[1:]), "one number for each"),
        ((X[:3], EXACT[:3]), "cannot give 3 parameter"),
        ((X, EXACT * np.nan), "NaN"),
        ((X, EXACT, 0), "positive"),
    ],
)
def test_bad_measurements_are_refused(wall, arguments, message):
    with pytest.raises(vp.InputError, match=message):
        vp.fit(wall, *arguments)


def test_a_fit_is_written_once(wall):
    found = vp.fit(wall, X, measured(1), out="fit")
    assert json.loads(Path("fit/fit.json").read_text()) == found
    assert Path("fit/fit.png").stat().st_size > 10_000
    with pytest.raises(vp.InputError, match="already holds a fit"):
        vp.fit(wall, X, measured(1), out="fit")
