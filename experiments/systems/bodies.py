"""Plane elastic bodies whose displacements are known, for any Poisson's ratio."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

Body = dict[str, Any]
R2 = "(x^2 + y^2)"
ROLLERS = [
    {"group": "quarter.left", "displacement": [0, None]},
    {"group": "quarter.bottom", "displacement": [None, 0]},
]
QUARTER = {"name": "quarter", "rectangle": [[0, 3], [0, 3]], "keep": True}


def _material(nu: float, plane: str, exact: list[str], **more: Any) -> dict[str, Any]:
    return {"young": 1000, "poisson": nu, "plane": plane, "exact": exact, **more}


def _disc(name: str, radius: float, **more: Any) -> dict[str, Any]:
    return {"name": name, "disc": {"centre": [0, 0], "radius": radius}, **more}


def swirl(nu: float) -> Body:
    """A square of two cells, with a force, a varying modulus and every kind of support."""
    exact = [f"sin(2*x) * cos(2*y) + {1 - 2 * nu} * x^2", "-cos(2*x) * sin(2*y)"]
    return {
        "mesh": {"shape": "square", "cells": 1},
        "elasticity": _material(nu, "strain", exact) | {"young": "1000 * (1 + x*y)"},
        "boundary": [
            {"group": "left", "displacement": "exact"},
            {"group": "bottom", "displacement": [None, "exact"], "traction": "exact"},
            {"traction": "exact"},
        ],
    }


def cantilever(nu: float) -> Body:
    """Timoshenko's beam in plane stress, ten times as long as it is deep."""
    exact = [
        f"-y * ((60 - 3*x) * x + {2 + nu} * (y^2 - 1/4)) / 1e4",
        f"({3 * nu} * y^2 * (10 - x) + {(4 + 5 * nu) / 4} * x + (30 - x) * x^2) / 1e4",
    ]
    return {
        "mesh": {"shape": "square", "cells": 3, "bounds": [[0, 10], [-0.5, 0.5]]},
        "elasticity": _material(nu, "stress", exact, force=[0, 0]),
        "boundary": [
            {"group": "left", "displacement": "exact"},
            {"group": "right", "traction": "exact"},
        ],
    }


def pipe(nu: float) -> Body:
    """Lame's thick pipe between the radii 1 and 2, under a pressure of 1."""
    radial = f"{(1 + nu) / 3000} * ({1 - 2 * nu} + 4 / {R2})"
    return {
        "mesh": {"shapes": [_disc("wall", 2), _disc("bore", 1, cut=True), QUARTER], "size": 1},
        "elasticity": _material(nu, "strain", [f"x * {radial}", f"y * {radial}"], force=[0, 0]),
        "boundary": [*ROLLERS, {"group": "bore", "pressure": 1}],
    }


def hole(nu: float) -> Body:
    """Kirsch's plate with a hole of radius 1, pulled along x."""
    kappa, scale = (3 - nu) / (1 + nu), (1 + nu) / 4000
    cubics = f"(x^3 - 3*x*y^2) / {R2}^2", f"(3*x^2*y - y^3) / {R2}^2"
    linear = f"x * {kappa + 1} * (1 + 2 / {R2})", f"y * ({kappa - 3} + {2 * (1 - kappa)} / {R2})"
    exact = [
        f"{scale} * ({first} + 2 * {third} * (1 - 1 / {R2}))"
        for first, third in zip(linear, cubics, strict=True)
    ]
    plate = {"name": "plate", "rectangle": [[-3, 3], [-2, 2]]}
    return {
        "mesh": {"shapes": [plate, _disc("bore", 1, cut=True)], "size": 2},
        "elasticity": _material(nu, "stress", exact, force=[0, 0]),
        "boundary": [
            {"group": "plate.left", "displacement": "exact"},
            {"group": "bore", "traction": 0},
            {"traction": "exact"},
        ],
    }


def inclusion(nu: float) -> Body:
    """A heated round inclusion in plane strain, a hundred times as stiff as the body around it."""
    outer, bulk = 1000 / (1 + nu), 1e5 / (1.3 * 0.4)
    strain = 1e-3 * 1e5 / 0.4 / (bulk + outer)
    inside = {"young": 1e5, "poisson": 0.3, "thermal_strain": 1e-3}
    inside |= {"exact": [f"{strain} * x", f"{strain} * y"]}
    exact = [f"{strain} * x / {R2}", f"{strain} * y / {R2}"]
    return {
        "mesh": {"shapes": [_disc("matrix", 2.5), _disc("core", 1), QUARTER], "size": 1},
        "elasticity": _material(nu, "strain", exact, force=[0, 0]),
        "regions": [{"group": "core", "elasticity": inside}],
        "boundary": [*ROLLERS, {"displacement": "exact"}],
    }


def notch(nu: float) -> Body:
    """Williams' first mode at the free corner of an L, where the stress is infinite."""
    half = 3 * np.pi / 4
    power = brentq(lambda p: np.sin(2 * p * half) + p * np.sin(2 * half), 0.5, 0.6, xtol=1e-16)
    kappa = 3 - 4 * nu
    # The L lacks the quadrant x > 0 > y, so its bisector points along (-1, 1).
    angle, size = "atan2(-x - y, y - x)", f"{R2}^{power / 2}"
    factor = -(power * np.cos(2 * half) + np.cos(2 * power * half))
    along = f"({kappa - factor} * cos({power} * {angle}) - {power} * cos({power - 2} * {angle}))"
    across = f"({kappa + factor} * sin({power} * {angle}) + {power} * sin({power - 2} * {angle}))"
    exact = [f"{size} * (-{along} - {across}) / 1e3", f"{size} * ({along} - {across}) / 1e3"]
    return {
        "mesh": {"shape": "lshape", "cells": 1},
        "elasticity": _material(nu, "strain", exact, force=[0, 0]),
        "boundary": [
            {"where": "(x == 0 and y < 0) or (y == 0 and x > 0)", "traction": 0},
            {"where": "x == -1", "displacement": "exact"},
            {"traction": "exact"},
        ],
    }


BODIES = {each.__name__: each for each in (swirl, cantilever, pipe, hole, inclusion, notch)}
