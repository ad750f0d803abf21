"""The bounds hold for networks with derived inputs, on stretched cells and in parts."""

import numpy as np
import pytest
from scipy.linalg import eigh

import vpinn_lightning as vp
from experiments.derived_inputs import PROBLEMS, states
from vpinn_lightning.estimators.bounds.inequalities import oscillation_constants, poincare_constants
from vpinn_lightning.fem.quadrature import place_rule
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.problem.builder import build_problem

QUICK = ("layer on a line", "periodic layer")


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] * (name not in QUICK)) for name in PROBLEMS],
)
def test_the_true_error_lies_between_the_bounds(name):
    (state,) = states(name, seed=7, steps=(3,))
    assert state.lower <= 1 <= state.upper < 3


@pytest.mark.parametrize("seed", range(3))
def test_friedrichs_constant_bounds_every_function_that_vanishes_on_the_wall(seed):
    """The best constant among quartic polynomials is an eigenvalue."""
    random = np.random.default_rng(seed)
    height = 10 ** random.uniform(-3, -1)
    mesh = {"shape": "square", "cells": 1, "bounds": [[0, 1], [0, height]]}
    section = {"mesh": mesh, "source": 1, "boundary": [{"group": "bottom", "dirichlet": 0}]}
    problem = build_problem(vp.load_config({"problem": section}).problem)
    (cell,) = problem.mesh.facet_sides[0][problem.dirichlet_facets]
    block = place_rule(problem.mesh, np.array([cell]), gauss_rule(2, 12))
    (x, y), weights = (block.points[0] / [1, height]).T[..., None], block.weights[0, :, None]
    i, j = np.array([(i, j) for j in range(1, 5) for i in range(5 - j)]).T
    values = x**i * y**j
    slopes = values * i / x, values * j / y / height
    stiffness = sum(slope.T @ (weights * slope) for slope in slopes)
    best = eigh(values.T @ (weights * values), stiffness, eigvals_only=True)[-1] ** 0.5
    ours = oscillation_constants(problem)[cell]
    assert best <= ours < 1.5 * best < poincare_constants(problem.mesh)[cell]
