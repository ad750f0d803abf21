"""Problems on which a guarantee is easily wrong or lost. Each file's header has its true values."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_bvp

import vpinn_lightning as vp
from vpinn_lightning.estimators.outputs import certification as intervals
from vpinn_lightning.reporting.summary import summarize

pytestmark = [
    pytest.mark.usefixtures("store", "no_plots"),
    pytest.mark.filterwarnings("ignore:The problem is poorly scaled"),
]

PROBLEMS = Path(__file__).parent / "problems"
SMALL = {"training.max_epochs": 1, "model.width": 8, "model.depth": 2, "model.waves": 60}
"""An interval does not rest on the model, so most of these tests spend little on that."""


def load(name, overrides=SMALL):
    """The file's time limit is lifted, so that no outcome depends on the machine."""
    unlimited = {"training.max_seconds": None}
    return vp.load_config(PROBLEMS / f"{name}.yaml", unlimited | overrides)


def solve(name, overrides=SMALL):
    return vp.solve(load(name, overrides)).result


def summary_of(result):
    return " ".join(summarize(result, Path("out")).split())


def assert_encloses(output, truth, relative_width):
    assert output["lower"] is not None, output["reason"]
    assert output["lower"] <= truth <= output["upper"]
    assert output["upper"] - output["lower"] <= relative_width * abs(truth)


def wire_temperature(r, bore=1e-7):
    return 1 - r**2 - (1 - bore**2) * np.log(r) / np.log(bore)


@pytest.mark.parametrize(
    ("name", "output", "truth", "width"),
    [
        ("liner", "q", 1 / (99.998 / 1e-4 + 0.002 / 1e-12) * 100, 1e-4),
        ("boundary_end", "q", -99.99, 1e-7),
        ("thin_wire", "p", wire_temperature(0.01), 1e-7),
        ("thin_region", "q", -1 / (2 - 1e-9), 1e-4),
        ("stiff_robin", "q", 20 / (0.3 / 0.04 + 1e-15), 2e-6),
    ],
)
@pytest.mark.long
def test_a_small_detail_or_a_huge_coefficient_keeps_its_effect(name, output, truth, width):
    result = solve(name)
    assert_encloses(result["outputs"][output], truth, width)
    assert result["geometry"]["closeness"] == 0


@pytest.mark.long
def test_a_spill_that_is_left_out_is_named_and_its_remedy_keeps_it():
    result = solve("spill")
    assert "round a corner" in summary_of(result) and "a length of 0.2" in summary_of(result)
    assert_encloses(result["outputs"]["q"], -1.0, 1e-6)

    apart = [{"group": side, "where": "y > 0.9", "neumann": 1} for side in ("top", "left", "right")]
    boundary = [*apart, {"group": "bottom", "dirichlet": 0}]
    result = solve("spill", SMALL | {"problem.boundary": boundary})
    assert result["geometry"]["changes"] == []
    assert_encloses(result["outputs"]["q"], -1.2, 1e-6)


@pytest.mark.long
def test_a_stiff_region_at_a_high_level_is_not_taken_for_a_constant_solution():
    with pytest.warns(vp.VpinnWarning, match="tolerance was not reached"):
        result = solve("relative_zero", {})
    bound = result["bound"]
    assert bound["lower"] <= result["error"]["energy"] <= bound["upper"]
    assert bound["upper"] * 24**0.5 * 0.999 <= bound["relative"] < 0.1
    assert not result["tolerance_met"]
    assert solve("relative_zero", {"training.tolerance": 0.1})["tolerance_met"]


@pytest.mark.long
def test_members_of_a_family_with_a_pole_in_its_source():
    family = vp.family(load("family_pole", {}))
    for n in (-0.45, -0.44, -0.4, -0.3, -0.1, 0.0, 0.5, 2.0):
        assert_encloses(family(n=n).result["outputs"]["q"], -1 / (n + 1), 1e-3)


@pytest.mark.long
def test_a_curved_selector_on_the_boundary_widens_the_interval():
    assert_encloses(solve("round_heater", {})["outputs"]["q"], -np.pi * 0.09, 0.05)


@pytest.mark.long
def test_a_polygon_is_named_and_its_distance_from_the_disc_is_estimated():
    result = solve("polygon")
    assert "the guarantee is for the mesh's flat facets" in summary_of(result)
    for name, on_disc in (("centre", 1.0), ("q", -4 * np.pi)):
        missing = on_disc - result["outputs"][name]["lower"]
        assert result["faceting"]["outputs"][name] == pytest.approx(missing, rel=0.1)


@pytest.mark.long
def test_a_flow_whose_divergence_cancels_is_coercive():
    result = solve("sphere_in_flow", {"training.max_epochs": 1})
    assert result["bound"]["relative"] < 0.1
    uptake = result["outputs"]["uptake"]
    assert 0 < uptake["upper"] - uptake["lower"] < 1e-2 * abs(uptake["lower"])


def test_a_flux_beside_a_monotone_source_has_an_interval():
    def slopes(r, y):
        return np.vstack([y[1] / r**2, r**2 * np.sinh(y[0]) / 4])

    r = np.geomspace(1, 21, 400)
    start = np.vstack([5 * np.exp(1 - r), -5 * np.exp(1 - r)])
    reference = solve_bvp(
        slopes, lambda a, b: [a[0] - 5, b[1]], r, start, tol=1e-10, max_nodes=10**5
    )
    assert reference.success
    assert_encloses(solve("colloid")["outputs"]["slope"], -reference.y[1, 0], 1e-5)


@pytest.mark.long
def test_a_contact_layer_has_intervals_on_both_sides():
    result = solve("contact_layer", {"training.max_epochs": 1})
    for name, truth in (("hot_end", 5.999995), ("before", 2.495), ("after", 3.504995)):
        assert_encloses(result["outputs"][name], truth, 1e-3)
    assert result["tolerance_met"]


@pytest.mark.long
def test_a_hundred_points_share_a_few_meshes(monkeypatch):
    meshes, build = [], intervals.OutputRounds
    monkeypatch.setattr(
        intervals, "OutputRounds", lambda *own, **more: meshes.append(0) or build(*own, **more)
    )
    config = load("hundred_points", SMALL)
    for name, output in vp.solve(config).result["outputs"].items():
        x, y = config.outputs[name].point
        assert_encloses(output, np.sin(3 * x) * np.exp(y), 1e-3)
    assert 0 < len(meshes) <= 25


@pytest.mark.long
def test_two_hundred_regions():
    config = load("many_regions", SMALL)
    resistances = [1 / float(region.diffusion) for region in config.problem.regions]
    resistances += [1.0] * (200 - len(resistances))
    (output,) = vp.solve(config).result["outputs"].values()
    assert_encloses(output, 1 / np.mean(resistances), 1e-6)


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "truths", "width"),
    [
        ("busbar", {"middle": 668.3460468, "average": 668.1958840}, 1e-6),
        ("circuit_board", {"chip": 323.587369}, 1e-4),
    ],
)
def test_a_slender_solid(name, truths, width):
    outputs = solve(name, {})["outputs"]
    for output, truth in truths.items():
        lower, upper = outputs[output]["lower"], outputs[output]["upper"]
        assert lower - 5e-8 <= truth <= upper + 5e-8  # the series is given to seven decimals
        assert upper - lower <= width * truth
