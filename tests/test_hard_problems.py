"""Peaks, fronts, corners and layers, as they are published and as variations."""

import numpy as np
import pytest

import vpinn_lightning as vp
from experiments.hard.cases import HEAT_FLOWS, POINT_VALUES, Variation, load

pytestmark = [
    pytest.mark.long,
    pytest.mark.usefixtures("store", "no_plots"),
    pytest.mark.filterwarnings("ignore:.*form a slit"),
]


def assert_bounds_hold(result):
    assert result["bound"]["lower"] <= result["error"]["energy"] <= result["bound"]["upper"]


@pytest.mark.parametrize(
    ("name", "accuracy"),
    [
        pytest.param("sharp_peak", 1e-3, marks=pytest.mark.exhaustive),
        ("front", 1e-3),
        ("checkerboard", 1e-3),
        ("slit", 1e-3),
    ],
)
def test_the_defaults_solve_a_variation_with_no_finite_elements(name, accuracy, tmp_path):
    result = vp.solve(Variation(name, 11).config(tmp_path)).result
    assert result["bound"]["relative"] <= accuracy
    assert result["work"]["correction"] is None
    assert_bounds_hold(result)


def test_the_defaults_give_the_heat_flow_of_a_varied_plate(tmp_path):
    """The reference was not computed by this package, and no variation changes it."""
    result = vp.solve(Variation("plate", 11).config(tmp_path)).result
    assert result["bound"]["relative"] <= 1e-2 and result["work"]["correction"] is None
    inflow = max(result["fluxes"], key=result["fluxes"].get)
    assert result["fluxes"][inflow] == pytest.approx(HEAT_FLOWS["plate"], rel=1e-4)
    lower, upper = result["flux_intervals"][inflow]
    assert lower - 5e-4 <= HEAT_FLOWS["plate"] <= upper + 5e-4  # It is given to three decimals.


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("laser_spot", 1e-3),
        ("cooled_plate", 1e-3),
        pytest.param("roof", 1e-3, marks=pytest.mark.exhaustive),
        pytest.param("transport", 1e-2, marks=pytest.mark.exhaustive),
    ],
)
def test_a_tolerance_is_reached_and_the_published_values_are_met(name, tolerance):
    solution = vp.solve(load(name, {"training.tolerance": tolerance}))
    assert solution.result["tolerance_met"]
    points, values = zip(*POINT_VALUES[name].items(), strict=True)
    spread = np.ptp(solution(solution.mesh.points))
    assert solution(np.array(points, dtype=float)) == pytest.approx(values, abs=tolerance * spread)


@pytest.mark.parametrize("name", ["transport", "boundary_layer"])
def test_by_default_a_trained_network_solves_a_varied_layer(name, tmp_path):
    result = vp.solve(Variation(name, 11).config(tmp_path, {"training.tolerance": 1e-2})).result
    assert result["tolerance_met"] and result["work"]["by"] == "trained network"
    assert result["work"]["training_gain"] > 10
    if name == "boundary_layer":
        assert_bounds_hold(result)


@pytest.mark.exhaustive
def test_a_thin_outflow_layer_is_certified_within_three_times_its_error():
    result = vp.solve(load("boundary_layer", {"training.tolerance": 5e-2})).result
    assert_bounds_hold(result)
    assert result["tolerance_met"] and result["bound"]["upper"] <= 3 * result["error"]["energy"]


@pytest.mark.exhaustive
def test_the_edges_of_a_solid_are_left_to_finite_elements_and_the_result_says_so():
    result = vp.solve(load("fichera", {"training.tolerance": 8e-2})).result
    assert result["bound"]["relative"] <= 8e-2 < result["network_bound"]["relative"]
    assert "finite elements" in result["work"]["by"]
