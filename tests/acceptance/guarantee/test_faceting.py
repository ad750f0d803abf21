"""Which meshes are taken for curved parts, and how well the difference is estimated."""

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

import vpinn_lightning as vp
from tests.support import frame, write_mesh
from vpinn_lightning.estimators.heuristic.facet_error import estimate_faceting
from vpinn_lightning.problem.builder import build_problem


def faceting_of(mesh, **problem):
    config = vp.load_config({"problem": {"mesh": mesh} | problem, "outputs": {"m": {"mean": {}}}})
    return estimate_faceting(build_problem(config.problem, config.outputs))


def circle(sides, radius=1.0):
    angles = 2 * np.pi * np.arange(sides) / sides
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def convex(points):
    return write_mesh("part.vtu", points, Delaunay(points).simplices)


@pytest.mark.parametrize("sides", [12, 24, 48])
def test_the_distance_of_a_polygon_is_its_sagitta(sides):
    mesh = convex(np.vstack([circle(sides), circle(7, 0.5), [[0, 0]]]))
    found = faceting_of(mesh, source=4)
    assert found["distance"] == pytest.approx(1 - np.cos(np.pi / sides), rel=0.05)
    area = sides / 2 * np.sin(2 * np.pi / sides)
    assert found["fluxes"]["boundary"] == pytest.approx(-4 * (np.pi - area), rel=0.1)


def test_a_polyhedron_lacks_the_volume_that_is_estimated():
    number = np.arange(80) + 0.5
    z, angle = 1 - number / 40, np.pi * (1 + 5**0.5) * number
    shell = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
    points = np.vstack([shell, [[0, 0, 0]]])
    cells = Delaunay(points).simplices
    meshio.write("ball.vtu", meshio.Mesh(points, [("tetra", cells)]))
    volume = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])).sum() / 6
    (change,) = faceting_of("ball.vtu", source=1)["fluxes"].values()
    assert change == pytest.approx(volume - 4 * np.pi / 3, rel=0.25)


def test_flat_sides_and_a_chamfer_are_no_curves():
    chamfered = np.array([[0, 0], [1, 0], [1, 0.9], [0.9, 1], [0, 1], [0.5, 0.5]])
    for mesh in ({"shape": "square"}, {"shape": "cube"}, frame("frame.vtu"), convex(chamfered)):
        assert faceting_of(mesh, source=1) is None
