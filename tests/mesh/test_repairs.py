"""Cells are split into simplices, and other faults are repaired on the way."""

import numpy as np
import pytest

from tests.mesh.samples import bricks, rotation, side_by_side, unit, write_gmsh, write_simplices
from vpinn_lightning.errors import VpinnWarning
from vpinn_lightning.mesh.reading import read_mesh
from vpinn_lightning.mesh.shapes import box


def boundary_area(mesh):
    """Return the measure of the mesh's boundary."""
    return mesh.facet_areas[mesh.facet_sides][mesh.boundary].sum()


@pytest.mark.parametrize("jitter", [0, 0.08])
def test_mixed_solids_split_conformingly(tmp_path, jitter):
    points, hexahedra = bricks(4)
    inner = ((points > 0) & (points < 1)).all(axis=1)
    floor = hexahedra[points[hexahedra[:, 0], 2] == 0, :4]
    points[inner] += np.random.default_rng(0).uniform(-jitter, jitter, (inner.sum(), 3))
    column, starred, rest = hexahedra[-4:], hexahedra[0], hexahedra[1:-4]
    wedges = column[:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
    faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    pyramids = np.insert(starred[faces], 4, len(points), axis=1)
    points = np.vstack([points, points[starred].mean(axis=0)])
    blocks = [("hexahedron", rest), ("wedge", wedges), ("pyramid", pyramids, 2)]
    mesh = read_mesh(write_gmsh(tmp_path, points, ("quad", floor[:-1], 1), *blocks))
    assert mesh.volumes.sum() == pytest.approx(1)
    assert boundary_area(mesh) == pytest.approx(6)
    assert len(mesh.cell_groups[2]) == 12
    assert len(mesh.facet_groups[1]) == 30
    assert (mesh.points[mesh.facet_groups[1], 2] == 0).all()
    assert len(mesh.points) == len(points)


def test_a_warped_hexahedron_gains_a_centre(tmp_path):
    floor = [[-0.3, 0.3, -0.1], [1.2, 0.4, 0.2], [1.3, 0.6, 0.1], [-0.3, 1.3, 0.4]]
    roof = [[-0.4, -0.3, 1.3], [1.1, 0.4, 1.2], [1.1, 1.0, 0.6], [0.2, 0.9, 0.7]]
    mesh = read_mesh(write_gmsh(tmp_path, floor + roof, ("hexahedron", [range(8)])))
    assert (len(mesh), len(mesh.points), len(mesh.boundary)) == (12, 9, 12)


@pytest.mark.parametrize("turn", range(4))
def test_a_dart_is_cut_from_its_reflex_corner(tmp_path, turn):
    points = np.roll([[0, 0], [2, 1], [0, 2], [1, 1]], turn, axis=0)
    mesh = read_mesh(write_gmsh(tmp_path, points, ("quad", [range(4)])))
    np.testing.assert_allclose(mesh.volumes, [0.5, 0.5])


def test_a_collapsed_hexahedron_is_a_wedge(tmp_path):
    points, hexahedra = bricks(1)
    collapsed = hexahedra[:, [0, 1, 2, 2, 4, 5, 6, 6]]
    mesh = read_mesh(write_gmsh(tmp_path, points, ("hexahedron", collapsed)))
    np.testing.assert_allclose(mesh.volumes, [1 / 6] * 3)


def test_a_cell_of_the_second_order_keeps_its_parabola(tmp_path):
    points = [[0, 0], [1, 0], [0, 1], [0.5, 0], [0.7, 0.7], [0, 0.5], [np.nan, 9]]
    mesh = read_mesh(write_gmsh(tmp_path, points, ("triangle6", [range(6)])))
    np.testing.assert_array_equal(mesh.points, points[:3])
    assert mesh.measures.sum() == pytest.approx(1 / 2 + 2 / 3 * 2 * 0.2, rel=1e-14)


def test_a_cell_of_a_higher_order_keeps_its_corners_only(tmp_path):
    points = [[0, 0], [1, 0], [0, 1], *np.full((7, 2), 0.3)]
    with pytest.warns(VpinnWarning, match="corners"):
        assert read_mesh(write_gmsh(tmp_path, points, ("triangle10", [range(10)]))).curving is None


def test_a_mesh_in_another_coordinate_plane_is_renamed(tmp_path):
    made = box([[0, 2], [0, 1]], 2)
    with pytest.warns(VpinnWarning, match="x, z became x, y"):
        mesh = read_mesh(
            write_simplices(tmp_path, np.insert(made.points, 1, 5, axis=1), made.cells)
        )
    np.testing.assert_array_equal(mesh.points, made.points)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("gap", [0, 1e-9, -1e-9])
def test_nodes_that_split_the_domain_are_merged(tmp_path, dim, gap):
    points, cells = side_by_side(unit(dim), unit(dim), np.eye(dim)[0] * (1 + gap))
    with pytest.warns(VpinnWarning, match=f"merged {4 ** (dim - 1)} duplicated nodes"):
        mesh = read_mesh(write_simplices(tmp_path, points, cells))
    assert mesh.components.max() == 0
    assert boundary_area(mesh) == pytest.approx(4 * dim - 2)


def test_hexahedra_that_share_no_node_still_fit(tmp_path):
    points, hexahedra = bricks(2)
    order = np.random.default_rng(0).permutation(64)
    loose = ("hexahedron", order.argsort().reshape(8, 8))
    with pytest.warns(VpinnWarning, match="merged 37"):
        mesh = read_mesh(write_gmsh(tmp_path, points[hexahedra.ravel()][order], loose))
    assert boundary_area(mesh) == pytest.approx(6)


def test_a_slit_is_kept(tmp_path):
    made = unit(2, 2)
    mouth = np.flatnonzero((made.points == [0, 0.5]).all(axis=1))
    cells = np.where((made.cells == mouth) & (made.centroids[:, 1:] > 0.5), 9, made.cells)
    with pytest.warns(VpinnWarning, match=r"slit, the first at \(0, 0.5\)"):
        mesh = read_mesh(write_simplices(tmp_path, [*made.points, [0, 0.5]], cells))
    assert boundary_area(mesh) == pytest.approx(5)


def test_parts_that_are_apart_stay_so(tmp_path):
    mesh = read_mesh(write_simplices(tmp_path, *side_by_side(unit(2), unit(2), [1.001, 0.1])))
    assert mesh.components.max() == 1


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("thin_axes", [1, 2])
@pytest.mark.parametrize(
    ("scale", "aspect", "origin"), [(1e-9, 1e6, 0), (1e9, 1e6, 0), (1, 1e4, 5e6), (1e-3, 1, 1e6)]
)
def test_stretched_tiny_and_distant_meshes_pass(tmp_path, dim, thin_axes, scale, aspect, origin):
    made = unit(dim)
    sides = np.where(np.arange(dim) < thin_axes, scale / aspect, scale)
    points = made.points * sides @ rotation(dim) + origin
    mesh = read_mesh(write_simplices(tmp_path, points, made.cells))
    assert mesh.volumes.sum() == pytest.approx(sides.prod(), rel=1e-4, abs=0)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_strongly_graded_mesh_passes(tmp_path, dim):
    made = unit(dim, 4)
    points = np.array([0, 1e-8, 1e-7, 1e-2, 1])[np.rint(made.points * 4).astype(int)]
    assert len(read_mesh(write_simplices(tmp_path, points, made.cells))) == len(made)
