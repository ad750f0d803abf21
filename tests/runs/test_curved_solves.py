"""Whole solves on curved domains: their headers' values, their folders, and their families."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
from scipy.special import i0

import vpinn_lightning as vp
from experiments.curved_problems import FOLDER, PLANE, REFERENCES, WITHOUT_ELEMENTS
from tests.mesh.test_curves import of_second_order
from tests.support import step_file

pytestmark = pytest.mark.long

SMALL = {"model": {"width": 6, "depth": 2}, "training": {"max_epochs": 1}}


def assert_holds(result, name, value):
    output = result["outputs"][name]
    assert output["lower"] <= value <= output["upper"]
    assert output["upper"] - output["lower"] <= 2 * (output["tolerance"] or np.inf)


@pytest.mark.parametrize("name", REFERENCES)
def test_a_curved_problem_meets_its_header(name):
    """The plane ones do so at 1e-6 with no finite elements."""
    overrides = WITHOUT_ELEMENTS if name in PLANE else {}
    result = vp.solve(vp.load_config(FOLDER / f"{name}.yaml", overrides)).result
    assert result["stop_reason"] == "tolerance" and result["faceting"] is None
    if overrides:
        assert result["bound"]["relative"] <= 1e-6 and result["work"]["correction"] is None
    for output, value in REFERENCES[name].items():
        assert_holds(result, output, value)


def test_a_step_part_with_a_bore_gets_a_certified_heat_flow():
    path = step_file(
        "bore = Cylinder((0, 0, -1), Z, r=4, h=10); bore.faces.name = 'bore'; "
        "part = Cylinder((0, 0, 0), Z, r=10, h=5) - bore"
    )
    boundary = [
        {"group": "bore", "dirichlet": 100},
        {"where": "x^2 + y^2 > 99.999", "dirichlet": 20},
    ]
    outputs = {"heat flow": {"flux": "bore", "tolerance": 0.1}}
    result = vp.solve(
        {"problem": {"mesh": str(path), "boundary": boundary}, "outputs": outputs}
    ).result
    assert_holds(result, "heat flow", 2 * np.pi * 5 * 80 / np.log(2.5))
    assert result["geometry"]["curves"] == {"from": "the STEP file", "distance": 0}


def test_a_folder_opens_without_the_mesher_and_goes_on_with_it(monkeypatch):
    shapes = [{"disc": {"radius": 1}}, {"disc": {"radius": 0.5}, "cut": True}]
    config = {
        "problem": {"mesh": {"shapes": shapes}, "exact": "log(x^2 + y^2) + sin(x*y)"},
        **SMALL,
    }
    first, points = vp.solve(config, "a"), np.array([[0.6, 0.8], [0.3, -0.4], [0.01, 0.99]])
    with monkeypatch.context() as patch:
        patch.setattr(importlib.util, "find_spec", lambda name: None)
        np.testing.assert_array_equal(vp.load("a")(points), first(points))
    result = vp.solve(
        vp.load_config("a/config.yaml", {"training.tolerance": 1e-8}), "a", resume=True
    ).result
    assert result["bound"]["lower"] <= result["error"]["energy"] <= result["bound"]["upper"]
    assert result["bound"]["relative"] <= 1e-8


def test_a_mesh_from_python_is_stored_with_its_result():
    solution = vp.solve({"problem": {"mesh": of_second_order(2), "source": 1}, **SMALL}, "a")
    assert "packed" not in Path("a/config.yaml").read_text()
    assert vp.certify("a/config.yaml", solution).upper == pytest.approx(
        solution.result["bound"]["upper"], rel=0.3
    )
    assert vp.VPINN.load_from_checkpoint(
        "a/checkpoint.ckpt"
    ).trial.discretization.mesh.is_curved.any()


def test_a_layer_along_a_round_wall_gets_its_input():
    problem = {"mesh": {"shape": "disc"}, "diffusion": 1e-4, "reaction": 1, "source": 1}
    solution = vp.solve({"problem": problem, "training": {"tolerance": 1e-2}})
    assert (
        solution.result["work"]["by"] == "trained network"
        and solution.result["inputs"][0]["shape"] == "layer"
    )
    assert solution([[0.594, 0.792]])[0] == pytest.approx(1 - i0(99) / i0(100), rel=1e-2)


def test_a_family_on_a_curved_domain_holds_its_closed_form():
    problem = {
        "mesh": {"shape": "disc", "cells": 4},
        "parameters": {"k": {"range": [0.5, 5]}, "h": {"range": [1, 10]}},
        "source": 4,
        "regions": [{"where": "x^2 + y^2 < 1/4", "diffusion": "k"}],
        "boundary": [{"robin": {"coefficient": "h"}}],
    }
    outputs = {"centre": {"point": [0, 0]}}
    vp.family({"problem": problem, "outputs": outputs, "training": {"tolerance": 1e-3}}, "a")
    family = vp.load("a")
    for k, h in np.random.default_rng(0).uniform([0.5, 1], [5, 10], (20, 2)):
        result = family(k=k, h=h).result
        assert_holds(result, "centre", 2 / h + 3 / 4 + 1 / (4 * k))
        assert result["bound"]["relative"] < 1e-3
