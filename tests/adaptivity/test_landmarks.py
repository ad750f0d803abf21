"""What a solve finds of layers, peaks and edges, against closed forms, and its use of them."""

import meshio
import numpy as np
import pytest

import vpinn_lightning as vp
from experiments.hard.cases import load
from tests.runs.tiny import During, interrupt
from vpinn_lightning.adaptivity.inputs.edges import edges_parted
from vpinn_lightning.adaptivity.inputs.grading import graded, landmarks_of
from vpinn_lightning.adaptivity.inputs.landmark import named
from vpinn_lightning.adaptivity.inputs.layers import find_layers, is_faint
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.model_selection import ModelSelection
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.problem.singularities.corners import find_corners
from vpinn_lightning.problem.singularities.edges import find_edges
from vpinn_lightning.reporting.summary import summarize
from vpinn_lightning.training import checkpoints

SQUARE = {"shape": "square", "cells": 4}
OUTFLOW = {
    "mesh": {"shape": "interval"},
    "diffusion": 1e-5,
    "advection": 1,
    "exact": "sin(2*x) * (1 - exp((x - 1) / 1e-5))",
}
BENT = {"mesh": {"shape": "lshape", "cells": 1}, "diffusion": 1e-4, "reaction": 1, "source": 1}


def problem_of(section):
    return build_problem(vp.load_config({"problem": section}).problem)


def inputs_of(section, **model):
    selection = ModelSelection(1e-3, 10_000, False, print)
    config = vp.load_config({"problem": section, "model": {"waves": 0, **model}})
    return selection.inputs_of(selection.choose(Level.of(config)))


@pytest.mark.parametrize(
    ("law", "widths"),
    [
        ({"diffusion": 1e-4, "advection": [2, -1]}, [5e-5, 1e-4]),
        ({"diffusion": 1e-6, "reaction": 4}, [5e-4] * 4),
        ({"diffusion": [[1e-6, 0], [0, 1]], "reaction": 1}, [1e-3] * 2),
        ({"advection": [3, 1], "reaction": 5}, []),
    ],
)
def test_the_widths_of_layers(law, widths):
    layers = find_layers(problem_of({"mesh": SQUARE, "source": 1, **law}))
    assert sorted(layer.width for layer in layers) == pytest.approx(widths, rel=1e-3)


@pytest.mark.parametrize(
    ("outlet", "faint"),
    [({"neumann": 0}, True), ({"neumann": 1}, False), ({"dirichlet": 0}, False)],
)
def test_only_the_layer_at_an_insulated_wall_is_faint(outlet, faint):
    problem = problem_of(
        {
            "mesh": SQUARE,
            "source": 1,
            "diffusion": 1e-4,
            "advection": [1, 0],
            "boundary": [{"where": "x > 0.999", **outlet}, {"dirichlet": 0}],
        }
    )
    at_outlet = min(find_layers(problem), key=lambda layer: layer.width)
    assert is_faint(problem, at_outlet) == faint


@pytest.mark.parametrize("seed", range(3))
def test_the_places_and_the_widths_of_peaks(seed):
    random = np.random.default_rng(seed)
    places = np.array([[0.25, 0.3], [0.7, 0.75]]) + random.uniform(-0.1, 0.1, (2, 2))
    widths = 10 ** random.uniform(-2.5, -1.7, 2)
    bumps = [
        f"2^(-((x - {a})^2 + (y - {b})^2) / {w}^2) / {w}^2"
        for (a, b), w in zip(places, widths, strict=True)
    ]
    found = sorted(
        inputs_of({"mesh": SQUARE, "source": " - ".join(bumps)}), key=lambda peak: peak["at"]
    )
    np.testing.assert_allclose([peak["at"] for peak in found], places, atol=1e-5)
    np.testing.assert_allclose([peak["width"] for peak in found], widths, rtol=0.06)


@pytest.mark.parametrize("source", ["sin(3*x) * y", "exp(-2000 * (x - 0.4)^2)"])
def test_a_smooth_source_and_a_ridge_have_no_peak(source):
    assert inputs_of({"mesh": SQUARE, "source": source}) == []


def test_inputs_can_be_switched_off():
    assert inputs_of(OUTFLOW) and not inputs_of(OUTFLOW, derived_inputs=False)


def test_the_exponents_of_edges():
    fichera = build_problem(vp.load_config("fichera").problem)
    assert [edge.exponent for edge in find_edges(fichera)] == pytest.approx([2 / 3] * 3)
    cube = {"mesh": {"shape": "cube", "cells": 2}, "source": 1}
    assert find_edges(problem_of(cube)) == []
    half = problem_of(cube | {"boundary": [{"group": "left", "where": "y < 0.5", "dirichlet": 0}]})
    (edge,) = find_edges(half)
    assert edge.exponent == pytest.approx(0.5)
    assert sorted(half.mesh.points[edge.vertices[[0, -1]]].tolist()) == [[0, 0.5, 0], [0, 0.5, 1]]


@pytest.mark.long
def test_a_trained_network_solves_a_thin_layer(store, no_plots):
    solution = vp.solve(
        {"problem": OUTFLOW, "model": {"waves": 0}, "training": {"tolerance": 1e-4}}
    )
    result = solution.result
    assert result["tolerance_met"] and result["work"]["by"] == "trained network"
    assert result["work"]["training_gain"] > 10
    assert result["bound"]["lower"] <= result["error"]["energy"] <= result["bound"]["upper"]
    assert "the shapes of 1 layer" in " ".join(summarize(result, solution.folder).split())


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The answer may be poor")
def test_a_model_in_parts_is_stored_resumed_and_loaded(store, no_plots, monkeypatch):
    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    config = {"problem": BENT, "model": {"width": 6, "depth": 1}, "training": {"max_epochs": 2}}
    whole = vp.solve(config, "whole")
    assert whole.result["work"]["networks"] == 3
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        vp.solve(config, "broken", callbacks=[During(1, interrupt)])
    resumed = vp.solve(config, "broken", resume=True)
    assert resumed.result["inputs"] == whole.result["inputs"]
    points = whole.mesh.centroids
    for other in (
        resumed,
        vp.load("whole"),
        vp.VPINN.load_from_checkpoint("whole/checkpoint.ckpt").solution(),
    ):
        np.testing.assert_allclose(other(points), whole(points), atol=1e-9)


def test_the_slight_corners_of_a_round_hole_get_no_inputs(tmp_path):
    angles, ring = np.arange(32) * np.pi / 16, np.arange(32)
    circle, following = (
        np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]),
        (ring + 1) % 32,
    )
    cells = np.vstack(
        [np.c_[ring, following, ring + 32], np.c_[following, following + 32, ring + 32]]
    )
    meshio.write(
        tmp_path / "ring.vtu", meshio.Mesh(np.vstack([circle, 2 * circle]), [("triangle", cells)])
    )
    problem = build_problem(vp.load_config({"problem": {"mesh": "ring.vtu", "source": 1}}).problem)
    assert sum(corner.is_strong for corner in find_corners(problem)) == 32
    assert landmarks_of(problem) == []


def test_no_edge_of_a_graded_mesh_joins_two_singular_edges():
    tests = vp.MeshDataModule(load("iron_bar")).discretization
    edges = named("edge", landmarks_of(tests.problem))
    for mesh, has_bridges in ((tests.mesh, True), (graded(tests, edges, 10_000).mesh, False)):
        assert (edges_parted(mesh, edges) is not None) == has_bridges
