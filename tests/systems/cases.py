"""Small systems, and what the tests do with them."""

from torch import nn

import vpinn_lightning as vp
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.fem.systems.norms import SystemNorms
from vpinn_lightning.problem.builder import build_problem

LINE = {"shape": "interval", "cells": 4}
SQUARE = {"shape": "square", "cells": 2}
STEEL = {"young": 200, "poisson": 0.25, "plane": "stress"}
SMALL = {"model.width": 8, "model.depth": 2, "training.max_epochs": 3}

PAIR = {
    "mesh": LINE,
    "equations": {
        "A": {"reaction": "B", "exact": "1e-3 * sin(3*x)"},
        "B": {"diffusion": "1 + 1e3 * A", "exact": "2 + x^3"},
    },
}
PULLED = {
    "mesh": SQUARE,
    "elasticity": STEEL,
    "boundary": [
        {"group": "left", "displacement": [0, None]},
        {"group": "bottom", "displacement": [None, 0]},
        {"group": "right", "traction": [4, 0]},
    ],
}
"""This has the displacement (x / 50, -y / 200)."""


def flow(u, v, mesh=SQUARE, p=None, **shared):
    """Stokes' equations, or with `advection` those of Navier and Stokes."""
    equations = {
        "u": {"flux": ["-p", 0], **shared, **u},
        "v": {"flux": [0, "-p"], **shared, **v},
        "p": {"constraint": "u_x + v_y", **(p or {})},
    }
    return {"mesh": mesh, "equations": equations}


def system_of(problem, outputs=None):
    config = vp.load_config({"problem": problem, "outputs": outputs or {}})
    return build_problem(config.problem, config.outputs)


def norms_of(problem):
    return SystemNorms.of(system_of(problem))


def discretization_of(problem, degree=4):
    return discretize(vp.load_config({"problem": problem}, {"discretization.test_degree": degree}))


def small(problem, outputs=None, **overrides):
    dotted = {key.replace("__", "."): value for key, value in overrides.items()}
    return vp.load_config({"problem": problem, "outputs": outputs or {}}, SMALL | dotted)


def build(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 12), nn.Tanh(), nn.Linear(12, outputs))
