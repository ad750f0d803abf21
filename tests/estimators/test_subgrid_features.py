"""A feature of the data between the quadrature points is never certified away."""

import numpy as np
import pytest

import vpinn_lightning as vp
from vpinn_lightning.policies import CERTIFICATE

LINE, SQUARE = {"shape": "interval"}, {"shape": "square", "cells": 2}
BUMP = "exp(-1e12*(x - 0.3137)^2)"
MASS = np.sqrt(np.pi) * 1e-6
ENDS = [{"group": "left", "dirichlet": 0}, {"group": "right", "dirichlet": 1}]
RADIUS = "sqrt((x - 0.3137)^2 + (y - 0.4219)^2)"
SPOT = "exp(-1e10*((x - 0.3137)^2 + (y - 0.4219)^2))"


def zero(x):
    return 0 * x[:, 0]


def ramp(x):
    return x[:, 0]


POINT_LOAD = np.sqrt(0.3137 * 0.6863)
"""The energy norm of the solution for a unit mass at 0.3137, on the unit interval."""


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "function", "error"),
    [
        ({"mesh": SQUARE, "exact": SPOT}, zero, np.sqrt(np.pi)),
        # A spot with a flat top and an edge of width w has the energy 2 pi r (4 / 3) / w.
        (
            {"mesh": SQUARE, "exact": f"1 - tanh(({RADIUS} - 1e-4) / 2e-5)"},
            zero,
            np.sqrt(40 * np.pi / 3),
        ),
        ({"mesh": LINE, "source": f"0.3137 * {BUMP} / x"}, zero, MASS * POINT_LOAD),
        ({"mesh": LINE, "source": BUMP}, zero, MASS * POINT_LOAD),
        (
            {"mesh": LINE, "source": "1e-12 / (1e-12 + (x - 0.3137)^2)"},
            zero,
            np.pi * 1e-6 * POINT_LOAD,
        ),
        ({"mesh": LINE, "source": "max(0, 1 - 1e6*abs(x - 0.3137))"}, zero, 1e-6 * POINT_LOAD),
        ({"mesh": LINE, "reaction": BUMP, "boundary": ENDS}, ramp, 0.3137 * MASS * POINT_LOAD),
        # The flux is 1 / (1 + 1e3 MASS), and nearly all the error's energy is in the resistance.
        ({"mesh": LINE, "diffusion": f"1 / (1 + 1e3*{BUMP})", "boundary": ENDS}, ramp, 0.04205),
    ],
)
def test_the_bounds_are_tight_about_the_closed_form(problem, function, error):
    certificate = vp.certify({"problem": problem}, function)
    assert 0.7 * error < certificate.lower <= 1.001 * error
    assert 0.999 * error <= certificate.upper < 1.3 * error


@pytest.mark.parametrize("kind", ["neumann", "dirichlet"])
def test_a_narrow_spot_on_the_boundary_is_seen(kind):
    """The error is at least the residual of x (1 - x) y, or that of the bump in a half-plane."""
    boundary = [{"group": "top", kind: "exp(-1e8*(x - 0.3137)^2)"}, {"dirichlet": 0}]
    certificate = vp.certify({"problem": {"mesh": SQUARE, "boundary": boundary}}, zero)
    least = {"neumann": 100 * MASS * 0.3137 * 0.6863 / np.sqrt(1 / 9 + 1 / 30), "dirichlet": 1}[
        kind
    ]
    assert least <= certificate.upper < 10 * least and certificate.lower > 0


def test_a_feature_that_is_beyond_the_budget_widens_the_bound(monkeypatch):
    monkeypatch.setitem(vars(CERTIFICATE), "spare_cells", {2: 30})
    certificate = vp.certify({"problem": {"mesh": SQUARE, "exact": SPOT}}, zero)
    assert certificate.lower <= np.sqrt(np.pi) <= certificate.upper < np.inf
