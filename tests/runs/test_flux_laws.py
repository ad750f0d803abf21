"""Solves and certificates under laws of the gradient and tabulated laws, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import vpinn_lightning as vp
from tests.support import SHARED, needs_shared

pytestmark = pytest.mark.long

LINE = {"shape": "interval", "cells": 4}
ALONE = {"model.waves": 0, "model.correction": False}
ENDS = [{"group": "left", "dirichlet": 0}, {"group": "right", "dirichlet": 1}]


def iron_slope(flux):
    return brentq(lambda b: (100 + 10 * np.exp(1.8 * b**2)) * b - flux, 0, 3, xtol=1e-15)


def holds(output, value):
    return output["lower"] <= value <= output["upper"]


@needs_shared
@pytest.mark.parametrize(
    ("name", "tolerance", "point", "value"),
    [
        ("saturation", 1e-6, [0.01], 0.01 * iron_slope(1000)),
        ("iron_core", 1e-4, [0, 0], quad(lambda r: iron_slope(1e5 * r), 0, 0.01)[0]),
    ],
)
def test_a_trained_network_certifies_saturating_iron(name, tolerance, point, value):
    overrides = ALONE | {"training.tolerance": tolerance}
    solution = vp.solve(vp.load_config(SHARED / f"problems/laws/{name}.yaml", overrides))
    assert solution.result["tolerance_met"] and solution.result["work"]["by"] == "trained network"
    assert solution([point])[0] == pytest.approx(value, rel=tolerance)


@pytest.mark.filterwarnings("ignore:.*(only an estimate|Nothing is certified)")
def test_the_p_laplacian_is_solved_to_its_estimate():
    exact = "3/4 * (1 - (x^2 + y^2)^(2/3)) / 2^(1/3)"
    problem = {"mesh": {"shape": "disc"}, "diffusion": "u_x^2 + u_y^2", "source": 1, "exact": exact}
    config = vp.load_config({"problem": problem}, ALONE | {"training.tolerance": 1e-3})
    result = vp.solve(config).result
    assert result["bound"] is None and result["estimate"]["relative"] < 1e-3
    assert 1 / 3 < result["estimate"]["error"] / result["error"]["energy"] < 3


@pytest.mark.filterwarnings("ignore:.*only an estimate")
@pytest.mark.parametrize("keys", [{"advection": "u"}, {"flux": "-u^2 / 2"}], ids=str)
def test_a_steady_shock_of_burgers_equation(keys):
    problem = {"mesh": LINE, "diffusion": 0.05, "source": 0, "exact": "-tanh(10*x - 5)"} | keys
    assert vp.solve({"problem": problem}).result["error"]["h1"] < 1e-5


@pytest.mark.parametrize("size", [1e-5, 1, 5])
def test_anyones_function_is_bounded_however_far_its_flux_has_run_off(size):
    problem = {"mesh": LINE, "diffusion": "100 + 10 * exp(1.8 * u_x^2)", "boundary": ENDS}
    outputs = {"mean": {"mean": {}}, "flow": {"flux": "left"}}
    found = vp.certify(
        {"problem": problem, "outputs": outputs},
        lambda x: x[:, 0] + size * (np.pi * x[:, 0]).sin(),
    )
    error = size * np.pi * (109 / 2) ** 0.5
    assert 0.9 * error < found.lower <= error <= found.upper < 1.1 * error
    assert holds(found.outputs["mean"], 0.5)
    assert "nonlinear function of the gradient" in found.outputs["flow"]["reason"]


def test_an_added_flux_that_jumps_keeps_the_intervals_of_a_linear_problem():
    problem = {
        "mesh": {"shape": "square", "cells": 2},
        "diffusion": 2,
        "regions": [{"where": "x < 0.5", "flux": [3, 0]}],
        "boundary": ENDS,
    }
    outputs = {"flow": {"flux": "right"}, "inside": {"point": [0.25, 0.5]}}
    result = vp.solve({"problem": problem, "outputs": outputs}).result
    assert holds(result["outputs"]["flow"], 3.5) and holds(result["outputs"]["inside"], 1 / 16)
    assert result["outputs"]["flow"]["own_value"] == pytest.approx(3.5, rel=1e-5)
    assert result["bound"]["relative"] < 1e-6


def test_a_law_of_the_gradient_with_only_fluxes_has_mean_zero():
    boundary = [{"group": "left", "neumann": -10}, {"group": "right", "neumann": 10}]
    solution = vp.solve({"problem": {"mesh": LINE, "diffusion": "1 + u_x^2", "boundary": boundary}})
    np.testing.assert_allclose(solution([[0.0], [1.0]]), [-1, 1], rtol=1e-6)
    assert solution.result["bound"]["relative"] < 1e-6


def test_a_tabulated_conductivity_is_certified_and_stored():
    Path("k.csv").write_text("T,k\n0,1\n1,3\n2,2\n")
    boundary = [{"group": "left", "dirichlet": "k(x) - k(0)"}, {"group": "right", "neumann": 6.5}]
    problem = {"mesh": LINE, "fields": {"k": "k.csv"}, "diffusion": "k(u)", "boundary": boundary}
    config = {"problem": problem, "outputs": {"end": {"point": [1], "tolerance": 1e-5}}}
    with pytest.warns(vp.VpinnWarning, match="k runs from 0 to 2, but its argument runs .* to 3"):
        solution = vp.solve(config, "a")
    assert holds(solution.result["outputs"]["end"], 3) and solution.result["tolerance_met"]
    Path("k.csv").unlink()
    np.testing.assert_array_equal(vp.load("a")([[0.3]]), solution([[0.3]]))


def test_a_tabulated_reluctivity_is_strongly_monotone():
    Path("nu.csv").write_text("B,nu\n0,100\n1,120\n1.5,600\n2,9000\n")
    boundary = [{"group": "left", "dirichlet": 0}, {"group": "right", "neumann": 450}]
    problem = {
        "mesh": {"shape": "square", "cells": 2},
        "fields": {"nu": "nu.csv"},
        "diffusion": "nu(sqrt(u_x^2 + u_y^2))",
        "boundary": boundary,
    }
    result = vp.solve({"problem": problem, "outputs": {"end": {"mean": "right"}}}).result
    assert holds(result["outputs"]["end"], 1.25) and result["beyond_tables"] == []
