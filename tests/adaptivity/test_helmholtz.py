"""A negative reaction: the defaults resolve its wavelength, and the estimate is honest."""

import math

import pytest

import vpinn_lightning as vp
from vpinn_lightning.cli import main
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.policies import HELMHOLTZ
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.problem.laws.wavenumbers import is_helmholtz, wavenumbers
from vpinn_lightning.reporting.summary import summarize

pytestmark = [
    pytest.mark.usefixtures("store", "no_plots"),
    pytest.mark.filterwarnings("ignore:sigma - div.*not known to be coercive"),
]

SMALL = {"width": 4, "depth": 1}


def line(k, cells=8, **sections):
    """The function sin(k x + 1) on the unit interval."""
    mesh = {"shape": "interval", "cells": cells}
    problem = {"mesh": mesh, "reaction": -(k**2), "exact": f"sin({k!r}*x + 1)"}
    return {"problem": problem, "model": SMALL} | sections


def assert_accurate_and_honest(result):
    assert result["bound"] is None and result["estimate"]["relative"] < 1e-4
    assert 0.5 < result["estimate"]["error"] / result["error"]["h1"] < 2


def test_the_wavenumber_comes_from_each_material():
    regions = [{"where": "x < 0.25", "diffusion": 4}, {"where": "x < 0.5", "reaction": 1}]
    source = {"mesh": {"shape": "interval", "cells": 4}, "reaction": -100, "regions": regions}
    problem = build_problem(vp.load_config({"problem": source}).problem)
    assert wavenumbers(problem) == pytest.approx([5, 0, 10, 10])
    assert not is_helmholtz(build_problem(vp.load_config("rod").problem))


def test_a_long_wavelength_keeps_the_usual_test_functions():
    sizes = [
        discretize(vp.load_config({"problem": {"mesh": {"shape": "square"}, "reaction": sigma}}))
        for sigma in (5, -5, -(80**2))
    ]
    assert sizes[0].numbers() == sizes[1].numbers()
    assert sizes[2].test_count > 3 * sizes[0].test_count


@pytest.mark.parametrize("k", [13.0, 158.0])
def test_a_line_is_resolved_and_its_nearest_resonance_is_found(k):
    result = vp.solve(line(k)).result
    assert_accurate_and_honest(result)
    detuning = min(abs((n * math.pi / k) ** 2 - 1) for n in range(1, 100))
    assert result["helmholtz"]["detuning"] == pytest.approx(detuning, rel=0.05)
    assert result["helmholtz"]["wavelengths"] == pytest.approx(k / (2 * math.pi))


def test_an_oblique_wave_with_robin_sides_is_resolved():
    boundary = [
        {"group": "left", "dirichlet": "exact"},
        {"robin": {"coefficient": 9, "value": "exact"}},
    ]
    problem = {
        "mesh": {"shape": "square", "bounds": [[0, 2], [0, 0.5]]},
        "reaction": -625,
        "exact": "sin(20*x + 15*y)",
        "boundary": boundary,
    }
    source = {"problem": problem, "model": SMALL, "training": {"max_epochs": 1}}
    assert_accurate_and_honest(vp.solve(source).result)


@pytest.mark.parametrize(("cells", "degree"), [(4, 1), (40, 1), (16, 3)])
def test_a_coarse_discretisation_that_is_fixed_does_not_hide_its_error(cells, degree):
    source = line(60.0, cells, discretization={"refine": 0, "test_degree": degree})
    with pytest.warns(vp.VpinnWarning, match="may be poor.*does not resolve the waves"):
        result = vp.solve(source).result
    assert result["stop_reason"] == "unresolved"
    assert result["estimate"]["error"] == pytest.approx(result["error"]["h1"], rel=0.05)


def test_near_a_resonance_the_user_is_told_how_near():
    with pytest.warns(vp.VpinnWarning, match=r"near a resonance.*2\.0e-06"):
        assert_accurate_and_honest(vp.solve(line(5 * math.pi * (1 + 1e-6))).result)


def test_at_a_resonance_the_error_is_unknown():
    with pytest.warns(vp.VpinnWarning, match="may be poor.*at a resonance"):
        result = vp.solve(line(5 * math.pi)).result
    assert result["stop_reason"] == "unresolved" and result["estimate"]["relative"] == 1


def test_a_wavelength_beyond_the_budgets_is_unresolved():
    with pytest.warns(vp.VpinnWarning, match="may be poor.*wavelength is too short"):
        solution = vp.solve(line(1e7))
    assert solution.result["stop_reason"] == "unresolved"
    assert solution.result["estimate"]["relative"] == 1
    assert "unknown" in summarize(solution.result, solution.folder)


@pytest.mark.long
def test_a_tolerance_is_pursued_by_the_estimate_but_is_never_met(tune):
    tune(HELMHOLTZ, most_tests={1: 0})  # which leaves the job to the levels and the correction
    with pytest.warns(vp.VpinnWarning, match="is below training.tolerance. Nothing is certified"):
        result = vp.solve(line(200.0, training={"tolerance": 1e-5})).result
    assert (result["stop_reason"], result["tolerance_met"]) == ("estimate", False)
    assert result["estimate"]["relative"] <= 1e-5
    assert_accurate_and_honest(result)


def test_a_tolerance_that_the_estimate_misses_names_the_budget():
    source = line(60.0, training={"tolerance": 1e-6}, adapt={"max_levels": 1})
    with pytest.warns(vp.VpinnWarning, match="not reached.*estimated at.*adapt.max_levels"):
        result = vp.solve(source | {"model": SMALL | {"waves": 0}}).result
    assert result["tolerance_met"] is False and result["estimate"]["relative"] > 1e-6


def test_outputs_get_a_value_and_a_reason():
    outputs = {"probe": {"point": [0.3]}, "mean": {"mean": {}}, "end": {"flux": "right"}}
    found = vp.solve(line(40.0, outputs=outputs)).result["outputs"]
    expected = math.sin(13), (math.cos(1) - math.cos(41)) / 40, 40 * math.cos(41)
    assert [found[name]["value"] for name in outputs] == pytest.approx(expected, rel=1e-6)
    assert all(own["lower"] is None and "coercive" in own["reason"] for own in found.values())


def test_a_checkpoint_keeps_its_waves_and_its_test_functions():
    solution = vp.solve(line(158.0))
    module = vp.VPINN.load_from_checkpoint(solution.folder / "checkpoint.ckpt")
    assert module.solution()([0.3]) == pytest.approx(math.sin(158 * 0.3 + 1), abs=1e-4)


@pytest.mark.long
@pytest.mark.filterwarnings("default::vpinn_lightning.VpinnWarning")
def test_the_command_ends_with_status_3_under_a_tolerance():
    assert main(["solve", "acoustics", "--training.tolerance", "1e-3"]) == 3


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The problem is near a resonance")
@pytest.mark.parametrize(
    ("mesh", "k", "exact"),
    [
        ({"shape": "square", "bounds": [[0, 4], [0, 1]]}, 39, "cos(39*x)"),
        ({"shape": "square"}, 65, "sin(39*x + 52*y)"),
        ({"shape": "cube", "cells": 3}, 12, "sin(8*x + 8*y + 4*z)"),
    ],
)
def test_the_defaults_resolve_many_wavelengths(mesh, k, exact):
    problem = {"mesh": mesh, "reaction": -(k**2), "exact": exact}
    assert_accurate_and_honest(vp.solve({"problem": problem}).result)
