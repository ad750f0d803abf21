"""Pairs of groups that a translation maps onto each other."""

import meshio
import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from tests.acceptance.physics.checks import SQUARE, check, check_foreign, exact_at, flux, point
from tests.acceptance.physics.meshes import (
    BACK,
    BOTTOM,
    FRONT,
    INNER,
    LEFT,
    RIGHT,
    TOP,
    irregular,
    rotation,
)
from tests.support import config, problem_of
from vpinn_lightning.errors import InputError, VpinnWarning
from vpinn_lightning.mesh.refine import bisect, refine_uniformly

PAIRS = [{"periodic": pair} for pair in ([LEFT, RIGHT], [TOP, BOTTOM], [FRONT, BACK])]
ACROSS = {"periodic": ["left", "right"]}


def assert_matched(mesh, areas):
    """Each seam has the area of its side, and each facet is a translate of its twin."""
    for seam, area in zip(mesh.seams, areas, strict=True):
        shifts = np.diff(mesh.points[seam], axis=1).reshape(-1, mesh.dim)
        assert np.ptp(shifts, axis=0).max() < 1e-12
        for side in (0, 1):
            facets = np.unique(mesh.find_facets(seam[:, side]))
            assert np.isin(facets, mesh.boundary).all()
            assert mesh.facet_areas[mesh.facet_sides][facets].sum() == pytest.approx(area)


def bisected_at_random(mesh, rounds):
    random = np.random.default_rng(0)
    for _ in range(rounds):
        mesh = bisect(mesh, random.random(len(mesh)) < 0.2, 2).mesh
        yield mesh
    yield refine_uniformly(mesh).mesh


@pytest.mark.parametrize(("dim", "cells", "rounds"), [(2, 4, 4), (3, 3, 2)])
def test_refinement_keeps_the_seams_matched(dim, cells, rounds):
    turn = np.eye(dim)
    turn[:2, :2] = rotation(0.7)
    path = irregular(dim, cells, matrix=turn, shift=3)
    mesh = problem_of({"mesh": path, "boundary": PAIRS[:dim]}).mesh
    for finer in bisected_at_random(mesh, rounds):
        assert len(finer) > len(mesh)
        assert_matched(finer, [1] * dim)


@pytest.mark.parametrize("reach", [(0, 1), (0, 0.5), (0.5, 1)])
def test_refinement_keeps_a_seam_matched_that_an_electrode_meets(reach):
    path = irregular(inner=lambda x, y: (y == 0.5) & (reach[0] <= x) & (x <= reach[1]))
    boundary = [PAIRS[0], {"group": INNER, "dirichlet": 0}]
    for finer in bisected_at_random(problem_of({"mesh": path, "boundary": boundary}).mesh, 4):
        assert_matched(finer, [1])


def test_a_region_that_cuts_one_side_cuts_the_other_too():
    regions = [{"where": "x + y < 0.3", "diffusion": 5}]
    mesh = problem_of({"mesh": SQUARE, "regions": regions, "boundary": [ACROSS]}).mesh
    assert np.abs(mesh.points - [1, 0.3]).max(axis=1).min() < 1e-9
    assert_matched(mesh, [1])


def test_an_untrained_network_is_periodic_already():
    problem = {"mesh": irregular(), "source": "x + y", "reaction": 1, "boundary": PAIRS[:2]}
    solution = vp.VPINN(config(problem)).solution()
    t, zero = np.linspace(0, 1, 17), np.zeros(17)
    for side, shift in ((np.c_[zero, t], [1, 0]), (np.c_[t, zero], [0, 1])):
        assert np.ptp(solution(side)) > 0
        assert solution(side) == pytest.approx(solution(side + shift), abs=1e-12)


def test_a_ring_of_one_cell():
    problem = {
        "mesh": {"shape": "interval", "cells": 1, "bounds": [[10, 12]]},
        "exact": "sin(pi*x + 1)",
        "source": "(1 + pi^2) * sin(pi*x + 1)",
        "reaction": 1,
        "boundary": [ACROSS],
    }
    check(problem, exact_at(problem, 12), exact_at(problem, 11.3))


@pytest.mark.long
def test_two_materials_that_meet_across_the_seam():
    wave = "sin(2*pi*x) * exp(y)"
    problem = {
        "mesh": irregular(),
        "exact": wave,
        "regions": [{"where": "x > 0.5", "diffusion": 100, "exact": f"{wave} / 100"}],
        "boundary": [PAIRS[0], {"group": BOTTOM, "dirichlet": "exact"}, {"neumann": "exact"}],
    }
    check(problem, (point(1, 1), 0))


@pytest.mark.long
def test_three_directions_at_once():
    exact = "sin(2*pi*(x + y) + 1) + cos(2*pi*z)"
    check({"mesh": irregular(3, 3), "exact": exact, "boundary": PAIRS}, steps=2)


def test_a_foreign_function_that_is_not_periodic():
    problem = {"mesh": SQUARE, "exact": "y", "boundary": [ACROSS, {"dirichlet": "exact"}]}

    def function(p):
        return p[:, 1] + p[:, 0] * torch.sin(np.pi * p[:, 1])

    check_foreign(problem, function, (1 / 2 + np.pi**2 / 6) ** 0.5)


def test_the_flux_across_a_seam_has_a_value_and_no_interval():
    problem = {
        "mesh": {"shape": "interval"},
        "source": "4 * pi^2 * sin(2*pi*x)",
        "boundary": [ACROSS],
    }
    content = {"problem": problem, "outputs": {"q": flux("right")}}
    output = vp.certify(content, lambda p: torch.sin(2 * np.pi * p[:, 0])).outputs["q"]
    assert output["lower"] is None and "periodic side" in output["reason"]
    assert output["value"] == pytest.approx(2 * np.pi, rel=1e-6)


def test_sides_that_do_not_match_are_refused_with_the_place():
    raw = meshio.read(path := irregular(), "gmsh")
    (moved,) = np.flatnonzero((raw.points[:, :2] == [1, 0.5]).all(axis=1))
    raw.points[moved, 1] = 0.51
    meshio.write(path, raw, "gmsh22")
    with pytest.raises(InputError, match=r"vertex at \(0, 0.5\), .* none at \(1, 0.5\)"):
        problem_of({"mesh": path, "boundary": PAIRS[:1]})


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ([{"periodic": ["left", "top"]}], "do not match"),
        ([{"periodic": ["left", "left"]}], "two different groups"),
        ([{"periodic": ["left"]}], "names two groups"),
        ([{"periodic": ["left", "rihgt"]}], "rihgt"),
        ([{"group": "left", "dirichlet": 0}, ACROSS], "earlier entry"),
    ],
)
def test_refusals(boundary, message):
    with pytest.raises(InputError, match=message):
        problem_of({"mesh": SQUARE, "boundary": boundary})


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"advection": ["1 - x", 0]}, "beta.n differs"),
        ({"boundary": [ACROSS, {"dirichlet": "x"}]}, "data jump"),
    ],
)
def test_data_that_are_not_periodic_get_no_bound(change, reason):
    with pytest.warns(VpinnWarning, match=reason):
        problem = problem_of({"mesh": SQUARE, "boundary": [ACROSS, {"dirichlet": 0}]} | change)
    assert reason in problem.failed_assumptions[0]
