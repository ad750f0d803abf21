"""The kinds of physics in pairs."""

import numpy as np
import pytest

from tests.acceptance.physics.checks import (
    EXACT,
    EXACT_FLUX,
    REVOLVED,
    SQUARE,
    check,
    exact_at,
    flux,
    point,
)
from tests.acceptance.physics.meshes import BOTTOM, INNER, LEFT, RIGHT, TOP, irregular

ACROSS, UP = {"periodic": [LEFT, RIGHT]}, {"periodic": [BOTTOM, TOP]}


def test_an_axisymmetric_tensor():
    problem = {
        "mesh": irregular(cells=2),
        "diffusion": [[2, "x"], ["x", 3]],
        "exact": "x^2 * exp(y)",
        "source": "-(8 + 9*x^2) * exp(y)",
    }
    check(problem | REVOLVED, exact_at(problem, 0, 0.5), exact_at(problem, 0.4, 0.3), width=1e-4)


@pytest.mark.long
def test_periodic_advection_on_a_slanted_torus():
    problem = {
        "mesh": irregular(matrix=[[1, 0.5], [0, 1]], shift=[3, -2]),
        "exact": "sin(2*pi*(x - y/2) + 1) * cos(2*pi*y)",
        "advection": [3, 1],
        "boundary": [ACROSS, UP],
    }
    check(problem, exact_at(problem, 3, -2), steps=6)


@pytest.mark.long
def test_an_electrode_across_a_periodic_cell():
    boundary = [ACROSS, UP, {"group": INNER, "dirichlet": "sin(2*pi*x)"}]
    problem = {"mesh": irregular(inner=lambda x, y: y == 0.5), "boundary": boundary}
    check(problem, (point(0.25, 0), 1 / np.cosh(np.pi)))


@pytest.mark.long
def test_a_sheet_with_advection():
    boundary = [{"group": INNER, "neumann": 1}, {"group": [LEFT, RIGHT], "dirichlet": 0}]
    mesh = irregular(cells=2, inner=lambda x, y: x == 0.5)
    problem = {"mesh": mesh, "advection": [2, 0], "boundary": boundary}
    check(problem, (point(0.5, 0.5), np.tanh(0.5) / 2))


@pytest.mark.long
def test_two_materials_in_an_insulated_cylinder():
    problem = {
        "mesh": SQUARE,
        "regions": [{"where": "y > 0.5", "diffusion": 1e4}],
        "boundary": [{"group": "bottom", "neumann": 1}, {"group": "top", "neumann": -1}],
    }
    check(problem | REVOLVED, (point(0, 0), 0.375 + 0.125e-4), (flux("bottom"), np.pi))


@pytest.mark.long
def test_only_fluxes_with_a_swirl():
    swirl = ["5 * sin(pi*x) * cos(pi*y)", "-5 * cos(pi*x) * sin(pi*y)"]
    problem = {"mesh": irregular(), "advection": swirl, "exact": "cos(pi*x) * exp(y)"}
    check(problem | {"boundary": [EXACT_FLUX]}, exact_at(problem, 0.3, 0.3))


@pytest.mark.long
def test_a_periodic_pipe_with_a_flow():
    problem = {
        "mesh": irregular(),
        "exact": "cos(2*x) * sin(2*pi*y + 1)",
        "advection": [0, "1 - x^2"],
        "boundary": [UP, EXACT],
    }
    check(problem | REVOLVED, exact_at(problem, 0, 0), exact_at(problem, 0.4, 1))


@pytest.mark.long
def test_a_lattice_of_point_sources_in_a_uniform_sink():
    problem = {"mesh": irregular(), "source": -1, "point_sources": [point(0.2, 0.4)]}
    check(problem | {"boundary": [ACROSS, UP]}, (point(0.7, 0.9), -np.log(2) / (4 * np.pi)))


@pytest.mark.long
def test_a_source_on_the_axis_under_a_tensor():
    problem = {
        "mesh": irregular(),
        "diffusion": [4, 1],
        "exact": "1 / (16*pi*sqrt(x^2/4 + (y - 0.4)^2))",
        "source": 0,
        "point_sources": [point(0, 0.4)],
    }
    check(problem | REVOLVED, (flux(RIGHT, BOTTOM, TOP), -1), steps=1)


@pytest.mark.long
def test_a_periodic_row_of_hot_strips():
    strip = {"group": BOTTOM, "where": "0.25 < x < 0.75", "dirichlet": 1}
    problem = {"mesh": irregular(), "boundary": [ACROSS, strip, {"dirichlet": 0}]}
    check(problem, ({"mean": {}}, 0.25), (flux(TOP), -0.5))


@pytest.mark.long
def test_a_disc_electrode_in_a_cylinder():
    mesh = irregular(inner=lambda x, y: (y == 0.5) & (x <= 0.5))
    problem = {"mesh": mesh, "source": 1, "boundary": [{"group": INNER, "dirichlet": 0}]}
    check(problem | REVOLVED, (flux(INNER), -np.pi))
