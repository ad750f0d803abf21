"""The guarantees for plane bodies, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.linalg import eigh

import vpinn_lightning as vp
from experiments.systems.__main__ import states
from experiments.systems.bodies import BODIES
from tests.systems.cases import PULLED, SQUARE, STEEL, system_of
from vpinn_lightning.estimators.elasticity.korn import korn_constants
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.quadrature import place_rule
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.mesh.topology import Mesh

COARSE = PULLED | {"mesh": SQUARE | {"cells": 1}}


def columns(*functions):
    return lambda points: torch.stack([each(*points.T) for each in functions], dim=1)


def holds(output, value):
    return output["lower"] <= value <= output["upper"]


@pytest.mark.parametrize("seed", range(3))
def test_korns_constant_is_above_that_of_any_polynomial(seed):
    corners = np.random.default_rng(seed).normal(size=(3, 2)) * [1, 10.0**-seed]
    mesh = Mesh(corners, np.array([[0, 1, 2]]))
    block = place_rule(mesh, np.arange(1), gauss_rule(2, 10))
    x, y = np.moveaxis(LagrangeSpace(mesh, 5).basis(block)[0, :, 1:, 1:], -1, 0)
    weights, zero = block.weights[0], 0 * x
    strains = np.hstack([x, zero]), np.hstack([zero, y]), np.hstack([y, x]) / 2**0.5
    rotation = np.hstack([-y, x]) / 2**0.5
    rotation -= weights @ rotation / weights.sum()
    values, vectors = eigh(sum(each.T * weights @ each for each in strains))
    deforming = vectors[:, 1:] / np.sqrt(values[1:])  # The first is the rigid rotation.
    found = 1 + np.linalg.norm(weights[:, None] ** 0.5 * rotation @ deforming, 2) ** 2
    assert found <= korn_constants(mesh)[0] <= 12 * found


@pytest.mark.parametrize(
    ("change", "square"),
    [
        (lambda x, y: x**2, 200 / (1 - 1 / 16) * 4 / 3),
        (lambda x, y: 1e-7 * x**2, 1e-14 * 200 / (1 - 1 / 16) * 4 / 3),
        (lambda x, y: y, 80),  # which misses the support
        pytest.param(
            lambda x, y: torch.relu(x - 0.3), 0.7 * 200 / (1 - 1 / 16), marks=pytest.mark.long
        ),
    ],
)
def test_the_bounds_of_any_function(change, square):
    function = columns(lambda x, y: x / 50 + change(x, y), lambda x, y: -y / 200)
    found = vp.certify({"problem": COARSE}, function)
    assert 0.8 * square**0.5 <= found.lower <= square**0.5 <= found.upper <= 1.2 * square**0.5


def test_intervals_hold_for_a_poor_function():
    outputs = {
        "work": {"compliance": {}},
        "stretch": {"mean": "right", "of": "ux"},
        "narrowing": {"integral": {"weight": "x"}, "of": "uy"},
        "stress": {"mean": {"where": "y < 0.5"}, "of": "stress_xx"},
        "hold": {"flux": "left", "of": "ux"},
        "load": {"flux": "right", "of": "ux"},
        "spot": {"point": [0.5, 0.5], "of": "von_mises"},
        "square": {"mean": {}, "of": "von_mises"},
    }
    function = columns(lambda x, y: torch.sin(x + y) / 30, lambda x, y: 0 * y)
    found = vp.certify({"problem": COARSE, "outputs": outputs}, function).outputs
    truths = {
        "work": 0.08,
        "stretch": 0.02,
        "narrowing": -1 / 800,
        "stress": 4,
        "hold": -4,
        "load": 4,
    }
    for name, truth in truths.items():
        assert holds(found[name], truth) and found[name]["value"] == pytest.approx(truth, rel=1e-5)
    for name in ("spot", "square"):
        assert found[name]["lower"] is None and found[name]["value"] == pytest.approx(4, rel=1e-3)
        assert found[name]["error"] == pytest.approx(abs(found[name]["own_value"] - 4), rel=1e-2)


def test_a_function_that_jumps_gets_no_bound():
    function = columns(lambda x, y: x / 50 + (x + y > 1.2) / 100, lambda x, y: -y / 200)
    with pytest.warns(vp.VpinnWarning, match="do not match its gradient"):
        assert vp.certify({"problem": COARSE}, function).upper == np.inf


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_load_between_all_quadrature_points_is_found():
    force = ["exp(-((x - 0.62)^2 + (y - 0.31)^2) / 1e-6) / (pi * 1e-6)", 0]
    body = COARSE | {"elasticity": STEEL | {"force": force}}
    config = {"problem": body, "outputs": {"hold": {"flux": "left", "of": "ux"}}}
    found = vp.certify(config, columns(lambda x, y: x / 50, lambda x, y: -y / 200))
    assert (
        holds(found.outputs["hold"], -5) and 0.05 < found.lower <= found.upper < 1.3 * found.lower
    )


def test_reactions_that_touch_get_no_interval():
    clamped = COARSE | {"boundary": [{"displacement": ["x / 50", "-y / 200"]}]}
    config = {"problem": clamped, "outputs": {"hold": {"flux": "left", "of": "ux"}}}
    found = vp.certify(config, columns(lambda x, y: x / 50, lambda x, y: -y / 200)).outputs["hold"]
    assert "touches another" in found["reason"] and found["value"] == pytest.approx(-4)


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ({"elasticity": STEEL | {"force": ["-ux", 0]}}, "only plane linear elasticity"),
        ({"elasticity": STEEL | {"young": "1 + ux_x^2"}}, "only plane linear elasticity"),
        ({"boundary": [{"periodic": ["left", "right"]}, {"displacement": 0}]}, "periodic"),
    ],
)
def test_what_the_theorem_does_not_cover(more, reason):
    assert reason in system_of(PULLED | more).failed_assumptions[0]


@pytest.mark.long
@pytest.mark.parametrize(("name", "nu"), list(zip(BODIES, [0.499, 0.3] * 3, strict=True)))
def test_the_bounds_of_a_network(name, nu):
    for state in states(name, nu, (0, 3)):
        assert state.error / 1.2 <= state.lower <= state.error <= state.upper <= 1.2 * state.error
