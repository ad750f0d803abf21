"""Bodies of revolution, whose integrals have the factor 2 pi x."""

import numpy as np
import pytest

from tests.acceptance.physics.checks import (
    EXACT_FLUX,
    REVOLVED,
    SQUARE,
    check,
    check_foreign,
    exact_at,
    flux,
    point,
)
from tests.acceptance.physics.meshes import RIGHT, TOP, irregular
from tests.support import problem_of
from vpinn_lightning.errors import InputError


def test_a_heated_wire_needs_no_condition_on_its_axis():
    problem = {
        "mesh": {"shape": "interval", "bounds": [[0, 2]]},
        "diffusion": 3,
        "source": 6,
        "boundary": [{"group": "right", "robin": {"coefficient": 2, "value": 0}}],
    }
    known = (point(0), 5), (flux("right"), -24 * np.pi), ({"mean": {}}, 4)
    check(problem | REVOLVED, *known, steps=1)


@pytest.mark.long
def test_a_pipe_far_from_the_origin():
    problem = {"mesh": irregular(shift=[1e3, -7]), "exact": "1e3 * log(x/1e3)", "source": 0}
    check(problem | REVOLVED, (flux(RIGHT), 2e3 * np.pi), steps=1)


def test_a_cone_that_touches_the_axis_in_a_point():
    problem = {
        "mesh": irregular(cells=2, matrix=[[1, 0.5], [0, 1]]),
        "exact": "(1 + x^2) * exp(y)",
        "source": "-(5 + x^2) * exp(y)",
        "boundary": [{"group": TOP, "dirichlet": "exact"}, EXACT_FLUX],
    }
    check(problem | REVOLVED, exact_at(problem, 0, 0), width=1e-4)


def test_a_foreign_function():
    # The error is x^2, whose energy is the integral of 4 x^2 2 pi x.
    problem = {"mesh": SQUARE, "exact": "y", "source": 0} | REVOLVED
    check_foreign(problem, lambda p: p[:, 1] + p[:, 0] ** 2, (2 * np.pi) ** 0.5)


def test_an_axis_that_rounding_has_moved_is_put_back():
    mesh = problem_of({"mesh": irregular(shift=[-1e-15, 0])} | REVOLVED).mesh
    assert len(mesh.axis_facets) == 4
    assert mesh.measures.sum() == pytest.approx(np.pi)


@pytest.mark.parametrize("neumann", [0, "exact"])
def test_the_axis_may_be_called_insulated(neumann):
    boundary = [{"group": "left", "neumann": neumann}, {"dirichlet": 1}]
    problem = problem_of({"mesh": SQUARE, "exact": 1, "boundary": boundary} | REVOLVED)
    assert len(problem.dirichlet_facets) == 6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mesh": SQUARE | {"bounds": [[-0.25, 1], [0, 1]]}}, "radius, .* x = -0.25"),
        ({"mesh": {"shape": "cube", "cells": 1}}, "not 3D"),
        ({"boundary": [{"group": "left", "dirichlet": 1}]}, "on the axis"),
        ({"boundary": [{"group": "left", "neumann": 1}, {"dirichlet": 0}]}, "on the axis"),
        ({"boundary": [{"where": "x < 1e-9", "robin": {"coefficient": 1}}]}, "on the axis"),
        (
            {
                "mesh": SQUARE | {"bounds": [[1, 2], [0, 1]]},
                "boundary": [{"periodic": ["left", "right"]}],
            },
            "only along its axis",
        ),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        problem_of({"mesh": SQUARE} | REVOLVED | change)
