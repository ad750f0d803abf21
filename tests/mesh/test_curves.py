"""Curved cells: their maps, their bounds, and the files and meshes that they come from."""

import meshio
import numpy as np
import pytest

import vpinn_lightning as vp
from tests.support import points_in, problem_of
from vpinn_lightning.fem.quadrature import cell_blocks, facet_blocks
from vpinn_lightning.mesh.curves.bends import lattice_nodes
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.refine import bisect, refine_uniformly
from vpinn_lightning.mesh.shapes import box, unit_ball
from vpinn_lightning.mesh.topology import Mesh

NO_VERTICES = np.empty(0, dtype=int)
MIDSIDES = {
    "triangle6": [(0, 1), (1, 2), (2, 0)],
    "tetra10": [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
}


def sheared(points):
    """A quadratic map that keeps volumes, so that cells of the second order hold it exactly."""
    return points + 0.3 * points[..., -1:] ** 2 * np.eye(points.shape[-1])[0]


def of_second_order(dim, bend=sheared, cells=2):
    mesh, kind = box([[0, 1]] * dim, cells), ("triangle6", "tetra10")[dim - 2]
    corners = mesh.points[mesh.cells]
    nodes = np.concatenate([corners, corners[:, MIDSIDES[kind]].mean(axis=2)], axis=1)
    points, numbers = np.unique(nodes.reshape(-1, dim), axis=0, return_inverse=True)
    return meshio.Mesh(bend(points), [(kind, numbers.reshape(len(mesh), -1))])


def mesh_of(given, **keys):
    return problem_of({"mesh": given, **keys}).mesh


def polygon(mesh, move=lambda points: points):
    return {"points": move(mesh.points), "cells": mesh.cells}


def curved_meshes():
    yield from (unit_ball(2, 1), unit_ball(3, 4), mesh_of(of_second_order(3)))
    disc = unit_ball(2, 4)
    yield bisect(disc, np.random.default_rng(0).random(len(disc)) < 0.3, 5).mesh


CURVED = pytest.mark.parametrize(
    "mesh", list(curved_meshes()), ids=["disc", "ball", "quadratic", "bisected"]
)


@pytest.mark.parametrize(("dim", "volume"), [(2, np.pi), (3, 4 * np.pi / 3)])
@pytest.mark.parametrize("cells", [1, 5])
def test_the_disc_and_the_ball_are_exact_however_they_are_refined(dim, volume, cells):
    mesh = refine_uniformly(unit_ball(dim, cells)).mesh
    on_rim = mesh.place(mesh.facets[mesh.boundary], lattice_nodes(dim - 1, 7))
    np.testing.assert_allclose(np.linalg.norm(on_rim, axis=2), 1, rtol=0, atol=1e-15)
    assert mesh.measures.sum() == pytest.approx(volume, rel=1e-13)
    assert mesh.true_measures(mesh.facets[mesh.boundary]).sum() == pytest.approx(
        dim * volume, rel=1e-13
    )
    np.testing.assert_allclose(mesh.bounds, [[-1] * dim, [1] * dim], rtol=1e-11)


@CURVED
def test_weights_and_normals_satisfy_the_divergence_theorem_on_each_cell(mesh):
    gaps = np.zeros(len(mesh))
    for block in cell_blocks(mesh, 15, NO_VERTICES, parts=2):
        gaps[block.cells] += block.integrate(np.exp(block.points).sum(axis=2))
    for block in facet_blocks(mesh, np.arange(len(mesh.facets)), gauss_rule(mesh.dim - 1, 20)):
        gaps[block.cells] -= block.integrate((np.exp(block.points) * block.normals).sum(axis=2))
    assert np.abs(gaps).max() < 1e-9


@CURVED
def test_points_are_found_where_they_were_placed(mesh):
    points, cells = points_in(mesh, 300)
    np.testing.assert_array_equal(Locator(mesh)(points[:, 0]), cells)
    again = mesh.cell_simplices(cells).place(mesh.barycentric(points, cells))
    np.testing.assert_allclose(again, points, rtol=0, atol=1e-14)
    (block, *_) = facet_blocks(mesh, mesh.boundary, gauss_rule(mesh.dim - 1, 5))
    inside, outside = (block.points + sign * 1e-9 * block.normals for sign in (-1e-6, 1))
    assert (Locator(mesh)(inside.reshape(-1, mesh.dim)) >= 0).all()
    assert (Locator(mesh)(outside.reshape(-1, mesh.dim)) < 0).all()


@CURVED
def test_the_bounds_of_the_map_hold_at_random_points(mesh):
    shares = np.random.default_rng(1).dirichlet(np.full(mesh.dim + 1, 0.4), 400)
    shapes, bounds = mesh.cell_simplices(), mesh.stretch_bounds
    points, stretch = shapes.chart(shares)
    singular = np.linalg.svd(stretch.matrices, compute_uv=False)
    assert (bounds.least > 0.2).all() and (singular.min(axis=(1, 2)) >= bounds.least).all()
    assert (singular.max(axis=(1, 2)) <= bounds.greatest).all()
    assert (stretch.volume_ratios.min(axis=1) >= bounds.least_volume).all()
    assert (stretch.volume_ratios.max(axis=1) <= bounds.greatest_volume).all()
    gaps = np.linalg.norm(points - shares @ shapes.corners, axis=2).max(axis=1)
    assert (gaps <= shapes.bulges + 1e-15).all()


@CURVED
def test_curves_are_stored_as_plain_arrays(mesh):
    again = Mesh.from_stored({name: np.array(array) for name, array in mesh.stored().items()})
    np.testing.assert_array_equal(again.centroids, mesh.centroids)


@pytest.mark.parametrize("dim", [2, 3])
def test_cells_of_the_second_order_keep_their_shape_from_a_file(dim, tmp_path):
    given = of_second_order(dim)
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(np.pad(given.points, [(0, 0), (0, 3 - dim)]), given.cells)
    )
    mesh = mesh_of(str(tmp_path / "a.vtu"))
    sides = mesh.place(mesh.facets[mesh.boundary], lattice_nodes(dim - 1, 5))
    unsheared = 2 * sides - sheared(sides)
    np.testing.assert_allclose(np.abs(unsheared - 0.5).max(axis=2), 0.5, atol=1e-15)
    assert mesh_of(str(tmp_path / "a.vtu"), curves=False).curving is None


def test_a_quadrilateral_of_the_second_order_has_its_area():
    corners = np.array([[0, 0], [2, 0], [1.5, 1], [0, 1]])
    points = np.vstack([corners, (corners + np.roll(corners, -1, axis=0)) / 2])
    points[4, 1] = -0.15
    mesh = mesh_of({"points": points, "cells": [range(8)]})
    assert mesh.measures.sum() == pytest.approx(1.75 + 2 / 3 * 2 * 0.15, rel=1e-13)


def test_a_curve_that_would_fold_its_cell_is_left_straight_and_named():
    points = [[0, 0], [1, 0], [0, 1], [0.5, 0], [0.1, 0.1], [0, 0.5]]
    with pytest.warns(vp.VpinnWarning, match="would fold"):
        assert mesh_of({"points": points, "cells": [range(6)]}).curving is None


def wavy(points):
    return points * (1 + 0.1 * np.cos(3 * np.arctan2(points[:, 1:], points[:, :1])))


@pytest.mark.parametrize(
    ("dim", "move", "measure", "tolerance"),
    [
        (2, lambda p: np.round(p + 3, 7), np.pi, 1e-7),
        (2, lambda p: p @ [[1.2, 0.3], [0, 1]], 1.2 * np.pi, 1e-13),
        (2, wavy, 1.005 * np.pi, 1e-5),
        (3, lambda p: 2 * p, 32 * np.pi / 3, 1e-13),
        (3, lambda p: p * [1.1, 1, 0.9], 0.99 * 4 * np.pi / 3, 3e-4),
    ],
    ids=["rounded circle", "ellipse", "waves", "sphere", "ellipsoid"],
)
def test_smoothing_finds_the_shape_that_a_mesh_stands_for(dim, move, measure, tolerance):
    given = polygon(unit_ball(dim, 12), move)
    assert mesh_of(given).measures.sum() < 0.997 * measure
    assert mesh_of(given, smooth_boundary=True).measures.sum() == pytest.approx(
        measure, rel=tolerance
    )


def test_smoothing_leaves_corners_and_says_if_it_has_nothing_to_do():
    with pytest.warns(vp.VpinnWarning, match="no effect"):
        assert mesh_of({"shape": "lshape"}, smooth_boundary=True).curving is None


def test_arrays_give_a_mesh_with_groups():
    square = box([[0, 1]] * 2, 2)
    given = polygon(square) | {"cell_groups": {"left half": square.centroids[:, 0] < 0.5}}
    given["facet_groups"] = {"top": square.facet_groups["top"]}
    config = vp.load_config({"problem": {"mesh": given}})
    assert vp.load_config(config.plain()).problem == config.problem
    mesh = mesh_of(given)
    assert mesh.volumes[mesh.cell_groups["left half"]].sum() == 0.5
    assert (mesh.points[mesh.facet_groups["top"], 1] == 1).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"points": [[0, 0], [1, 0], [0, 1]], "cells": [[1, 2, 3]]}, "from 0 to 2"),
        ({"points": [[0, 0], [1, 0], [0, 1]]}, "`cells` must be an array"),
        ({"points": [[0, 0], [1, 0], [0]], "cells": [[0, 1, 2]]}, "rows of one length"),
        ({"points": [[0, 0], [1, 0], [0, 1]], "cells": [[0, 1, 2, 0, 1]]}, "no 2D cell has 5"),
        ({"points": [[0, 0], [1, 0], [0, np.nan]], "cells": [[0, 1, 2]]}, "must be finite"),
        ({"points": [[0, 0], [1, 0], [0, 1]], "cell": [[0, 1, 2]]}, "'cells'"),
        (
            {"shape": "interval", "bounds": [[0, ".inf"]]},
            "unbounded domain .`.inf`. is not supported",
        ),
        ({"shapes": [{"disc": {"radius": np.inf}}]}, "unbounded"),
        ({"shape": "disc", "bounds": [[0, 1], [0, 1]]}, "fixed size"),
    ],
)
def test_a_bad_mesh_is_refused(given, message):
    with pytest.raises(vp.InputError, match=message):
        mesh_of(given)


def test_smoothing_splits_a_triangle_that_has_two_sides_on_the_curve():
    angles = np.arange(20) * np.pi / 10
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells = [[0, 1, 2], [0, 2, 20], *([n, (n + 1) % 20, 20] for n in range(2, 20))]
    mesh = mesh_of({"points": points, "cells": cells}, smooth_boundary=True)
    assert len(mesh) == len(cells) + 2
    assert mesh.measures.sum() == pytest.approx(np.pi, rel=1e-12)
