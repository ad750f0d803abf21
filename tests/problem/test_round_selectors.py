"""A circle or a sphere in a `where` is followed as a curve, and a curved mesh is cut exactly."""

import numpy as np
import pytest

from tests.support import problem_of
from vpinn_lightning.problem.singularities.corners import find_corners
from vpinn_lightning.problem.singularities.junctions import find_junctions

SQUARE, CUBE = {"shape": "square", "cells": 4}, {"shape": "cube", "cells": 3}
DISC, BALL = {"shape": "disc", "cells": 4}, {"shape": "ball", "cells": 4}


def cap(height):
    return np.arccos(height) - height * np.sqrt(1 - height**2)


@pytest.mark.parametrize(
    ("mesh", "where", "volume", "whole"),
    [
        (SQUARE, "(x - 0.51)^2 + (y - 0.47)^2 < 0.09", 0.09 * np.pi, 1),
        (SQUARE, "sqrt((x - 0.4)^2 + 4 * (y - 0.5)^2) <= 0.3", 0.045 * np.pi, 1),
        (SQUARE, "(x - 0.51)^2 + (y - 0.47)^2 < 1e-8", 1e-8 * np.pi, 1),
        (SQUARE, "(x - 0.5)^2 + (y - 0.5)^2 < 0.16 and x > 0.62", 0.16 * cap(0.3), 1),
        (DISC, "x > 0.3", cap(0.3), np.pi),
        (DISC, "0.6 * x + 0.8 * y > 0.999", cap(0.999), np.pi),
        (DISC, "(x - 1)^2 + y^2 < 1", 2 * cap(0.5), np.pi),
        (CUBE, "x^2 + y^2 + z^2 < 0.4", np.pi / 6 * 0.4**1.5, 1),
        pytest.param(
            CUBE,
            "(x - 0.51)^2 + (y - 0.47)^2 + (z - 0.5)^2 < 0.09",
            0.036 * np.pi,
            1,
            marks=pytest.mark.long,
        ),
        pytest.param(
            BALL, "x^2 + y^2 + z^2 < 0.36", 0.288 * np.pi, 4 * np.pi / 3, marks=pytest.mark.long
        ),
        pytest.param(
            BALL, "x > 0.3", 0.49 * 2.3 * np.pi / 3, 4 * np.pi / 3, marks=pytest.mark.long
        ),
    ],
)
def test_a_region_has_its_true_volume(mesh, where, volume, whole):
    problem = problem_of({"mesh": mesh, "regions": [{"where": where, "diffusion": 2}]})
    measures, distance = problem.mesh.measures, problem.mesh.curving.map.distance
    assert problem.geometry.closeness <= distance < 1e-7
    assert measures[problem.cell_materials == 1].sum() == pytest.approx(
        volume, rel=1e-10 + distance
    )
    assert measures.sum() == pytest.approx(whole, rel=1e-12 + distance)


@pytest.mark.parametrize(
    "rim", ["x^2 + y^2 == 1", "x^2 + y^2 > 0.99", "sqrt(x^2 + y^2) > 1 - 1e-9"]
)
def test_a_curved_boundary_is_selected_by_its_own_equation(rim):
    boundary = [{"where": f"{rim} and y > 0.1", "dirichlet": 0}]
    problem = problem_of({"mesh": DISC, "boundary": boundary})
    mesh = problem.mesh
    length = mesh.true_measures(mesh.facets[problem.dirichlet_facets]).sum()
    assert length == pytest.approx(2 * np.arccos(0.1), rel=1e-13) and len(mesh) < 40


def test_a_round_patch_on_a_face_has_its_true_area():
    boundary = [{"where": "z == 1 and (x - 0.5)^2 + (y - 0.5)^2 < 0.09", "dirichlet": 0}]
    problem = problem_of({"mesh": CUBE, "boundary": boundary})
    area = problem.mesh.true_measures(problem.mesh.facets[problem.dirichlet_facets]).sum()
    assert area == pytest.approx(0.09 * np.pi, rel=1e-12) and problem.geometry.closeness == 0


def test_a_circle_has_no_corners_and_a_real_one_has_its_angle():
    ring = {"mesh": DISC, "regions": [{"where": "x^2 + y^2 < 0.2", "diffusion": 100}]}
    assert not find_corners(problem := problem_of(ring)) and not find_junctions(problem)
    halves = problem_of({"mesh": DISC, "boundary": [{"where": "y > 0.2", "dirichlet": 0}]})
    assert list(halves.singular_exponents.values()) == pytest.approx([0.5, 0.5], rel=1e-12)
