"""Point sources, whose poles are carried exactly."""

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from tests.acceptance.physics.checks import (
    EXACT,
    REVOLVED,
    SQUARE,
    check,
    check_foreign,
    exact_at,
    flux,
    point,
)
from tests.acceptance.physics.meshes import BOTTOM, RIGHT, TOP, irregular, rotation
from tests.support import config, problem_of
from vpinn_lightning.errors import InputError, VpinnWarning

LOG = "-log((x - 0.5)^2 + (y - 0.5)^2) / (4*pi)"
CENTRAL = {"mesh": SQUARE, "exact": LOG, "source": 0, "point_sources": [point(0.5, 0.5)]}


def green(points):
    return -torch.log(((points - 0.5) ** 2).sum(dim=1)) / (4 * np.pi)


def test_loads_on_a_rod_and_at_its_end():
    problem = {
        "mesh": {"shape": "interval"},
        "diffusion": 2,
        "point_sources": [point(0.33), point(1) | {"strength": 2}],
        "boundary": [{"group": "left", "dirichlet": 0}],
    }
    check(problem, (point(0.33), 0.495), (point(1), 1.165), (flux("left"), -3), steps=0)


def test_a_line_and_a_shell_in_a_wire():
    sources = [point(0), point(0.45) | {"strength": 2}]
    problem = {"mesh": {"shape": "interval"}, "point_sources": sources} | REVOLVED
    check(problem, (point(0.45), -3 * np.log(0.45) / (2 * np.pi)), (flux("right"), -3))


def test_a_source_on_an_insulated_side_is_twice_as_strong():
    problem = {
        "mesh": irregular(cells=2),
        "exact": "x - log((x - 0.3)^2 + y^2) / (2*pi)",
        "source": 0,
        "point_sources": [point(0.3, 0)],
        "boundary": [{"group": BOTTOM, "neumann": 0}, EXACT],
    }
    check(problem, exact_at(problem, 0.5, 0), steps=1)


@pytest.mark.long
def test_a_source_on_an_interface():
    regions = [{"where": "x > 0.5", "diffusion": 9}]
    check(CENTRAL | {"exact": f"{LOG} / 5", "regions": regions}, (flux(), -1), steps=1)


@pytest.mark.long
def test_a_source_in_a_small_sheared_plate_far_from_the_origin():
    x, y = "(x - 5)", "(y - 7.0005)"
    problem = {
        "mesh": irregular(matrix=1e-3 * rotation(0.4), shift=[5, 7]),
        "diffusion": [[2, 1], [1, 3]],
        "exact": f"-log(3*{x}^2 - 2*{x}*{y} + 2*{y}^2) / (4*pi*sqrt(5))",
        "source": 0,
        "point_sources": [point(5, 7.0005)],
    }
    check(problem, exact_at(problem, 5.0002, 7.0005), (flux(), -1), steps=1)


@pytest.mark.long
def test_a_source_in_space():
    problem = {
        "mesh": irregular(3, 2),
        "exact": "exp(x) * sin(y) + 1 / (4*pi*sqrt((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2))",
        "source": 0,
        "point_sources": [point(0.5, 0.5, 0.5)],
    }
    check(problem, (flux(), -1), steps=1, width=1e-3)


@pytest.mark.long
def test_a_ring_near_the_axis():
    problem = {"mesh": irregular(), "point_sources": [point(0.1, 0.4)]} | REVOLVED
    check(problem, (flux(RIGHT, BOTTOM, TOP), -1))


def test_the_value_at_a_source_is_infinite():
    assert vp.VPINN(config(CENTRAL)).solution()([[0.5, 0.5]]) == np.inf
    found = vp.certify({"problem": CENTRAL, "outputs": {"q": point(0.5, 0.5)}}, green).outputs["q"]
    assert found["value"] is None and "no finite value" in found["reason"]


def test_a_foreign_function_with_the_pole_is_certified():
    check_foreign(CENTRAL, lambda p: green(p) + p[:, 0], 1, (flux(), -1))


@pytest.mark.parametrize("share", [0, 0.999])
def test_one_without_all_of_it_gets_the_reason_and_still_its_outputs(share):
    content = {"problem": CENTRAL, "outputs": {"q": flux()}}
    with pytest.warns(VpinnWarning, match=r"lacks the pole of the point source at \(0.5, 0.5\)"):
        found = vp.certify(content, lambda p: share * green(p) + p[:, 0])
    assert found.upper == np.inf
    assert -1.001 < found.outputs["q"]["lower"] <= -1 <= found.outputs["q"]["upper"] < -0.999


def test_a_source_on_a_dirichlet_side_is_dropped_with_a_warning():
    with pytest.warns(VpinnWarning, match="has no effect"):
        assert not problem_of({"mesh": SQUARE, "point_sources": [point(0, 0.3)]}).point_sources


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"point_sources": [point(2, 0.5)]}, "outside the mesh"),
        ({"point_sources": [point(0.5)]}, "mesh is 2D"),
        ({"regions": [{"where": "x > 0.5", "diffusion": [1, 4]}]}, "different shapes"),
        (
            {"point_sources": [point(0, 0.5)], "boundary": [{"periodic": ["left", "right"]}]},
            "on a periodic side",
        ),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        problem_of({"mesh": SQUARE, "point_sources": [point(0.5, 0.5)]} | change)


def test_an_interpolant_is_refused():
    with pytest.raises(InputError, match="no interpolant has the pole"):
        vp.VPINN(config(CENTRAL, model__trial="interpolated"))
