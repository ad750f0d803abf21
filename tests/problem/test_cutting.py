"""A mesh is cut to follow its selectors. Measures are checked against closed forms."""

import meshio
import numpy as np
import pytest
from scipy.spatial import ConvexHull, HalfspaceIntersection

import vpinn_lightning as vp
from tests.problem.cases import build
from tests.support import write_mesh
from vpinn_lightning.expressions.predicates import Comparison
from vpinn_lightning.mesh import shapes
from vpinn_lightning.mesh.refine import bisect
from vpinn_lightning.mesh.validity import ValidityCheck
from vpinn_lightning.policies import CUTTING
from vpinn_lightning.problem.cutting.level_set_cutter import LevelSetCutter

LINE, SQUARE, CUBE = {"shape": "interval"}, {"shape": "square"}, {"shape": "cube", "cells": 3}


def with_region(mesh, where, **more):
    return build(mesh=mesh, regions=[{"where": where, "diffusion": 10}], **more)


def volume_of_region(problem):
    return problem.mesh.volumes[problem.cell_materials == problem.cell_materials.max()].sum()


def area(problem, facets):
    return problem.mesh.facet_areas[problem.mesh.facet_sides][facets].sum()


def assert_tiles_the_unit_box(problem):
    mesh = problem.mesh
    ValidityCheck(mesh, np.arange(len(mesh)), np.arange(len(mesh.points))).run()
    assert mesh.volumes.sum() == pytest.approx(1, rel=1e-12)
    assert area(problem, mesh.boundary) == pytest.approx(2 * mesh.dim, rel=1e-12)
    for name in ("left", "right"):
        assert area(problem, problem.boundary_parts[name]) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("mesh", "where", "volume"),
    [
        (LINE, "0.534 < x < 0.5341", 1e-4),
        (LINE, "sin(30*x) > 0.5", (2 * np.pi / 3 * 5) / 30),
        (SQUARE, "0.1 < x < 0.3 and 0.2 < y < 0.25", 0.01),
        (SQUARE, "not (x < 0.3 or y >= 0.45)", 0.7 * 0.45),
        (SQUARE, "abs(x - 0.5) + abs(y - 0.45) < 0.3", 0.18),
        (SQUARE, "max(abs(x - 0.5), abs(y - 0.45)) < 0.21", 0.42**2),
        (SQUARE, "max(x - 0.3, 0) > 0", 0.7),
        (SQUARE, "(x - 0.3)*(y - 0.4) > 0", 0.54),
        (SQUARE, "(x - 0.3)^2 < 1e-10", 2e-5),
        (SQUARE, "(x - 0.5)^2 > 4*(y - 0.45)^2", 0.25),
        (SQUARE, "y/(x + 0.1) < 1", 0.595),
        (SQUARE, "0 < atan2(y - 0.3, x - 0.4) < pi/4", 0.18),
        (SQUARE, lambda x: x[:, 0] + 2 * x[:, 1] < 0.77, 0.77**2 / 4),
        (CUBE, "0.1 < x < 0.3 and 0.2 < y < 0.7 and z > 0.33", 0.067),
        (CUBE, "0.4 < z < 0.4001", 1e-4),
    ],
)
def test_a_straight_interface_is_followed_exactly_however_it_is_written(mesh, where, volume):
    problem = with_region(mesh, where)
    assert volume_of_region(problem) == pytest.approx(volume, rel=1e-9)
    assert problem.geometry.closeness == 0 and problem.geometry.is_cut
    assert len(problem.mesh) < 5 * (problem.geometry.given_cells.max() + 1)
    assert_tiles_the_unit_box(problem)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_a_random_polytope_on_a_random_mesh_has_the_volume_that_qhull_gives(dim, seed, tmp_path):
    random = np.random.default_rng(seed)
    mesh = shapes.box([(0, 1)] * dim, 3)
    mesh = bisect(mesh, random.random(len(mesh)) < 0.3).mesh
    is_inner = (np.abs(mesh.points - 0.5) < 0.49).all(axis=1, keepdims=True)
    points = mesh.points + is_inner * random.uniform(-0.02, 0.02, mesh.points.shape)
    normals, centre = random.normal(size=(4, dim)), random.uniform(0.3, 0.7, dim)
    limits = normals @ centre + random.uniform(0.05, 0.4, 4)
    sides = [
        " + ".join(f"{a:.17g}*{x}" for a, x in zip(row, "xyz", strict=False)) for row in normals
    ]
    where = " and ".join(
        f"{side} < {limit:.17g}" for side, limit in zip(sides, limits, strict=True)
    )
    cells = [("triangle" if dim == 2 else "tetra", mesh.cells)]
    meshio.write(tmp_path / "mesh.vtu", meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - dim))), cells))
    problem = with_region(tmp_path / "mesh.vtu", where)

    box = np.column_stack([np.vstack([np.eye(dim), -np.eye(dim)]), -np.repeat([1, 0], dim)])
    halfspaces = np.vstack([box, np.column_stack([normals, -limits])])
    expected = ConvexHull(HalfspaceIntersection(halfspaces, centre).intersections).volume
    assert volume_of_region(problem) == pytest.approx(expected, rel=1e-9)
    assert problem.mesh.volumes.sum() == pytest.approx(1, rel=1e-12)
    assert area(problem, problem.mesh.boundary) == pytest.approx(2 * dim, rel=1e-12)


@pytest.mark.parametrize(
    ("mesh", "where", "radius", "share"),
    [
        (SQUARE, "(x - 0.51)^2 + (y - 0.47)^2 < 0.09", 0.3, 1e-3),
        (SQUARE, "(x - 0.51)^2 + (y - 0.47)^2 < 1e-8", 1e-4, 1e-3),
        (SQUARE, lambda x: (x[:, 0] - 0.51) ** 2 + (x[:, 1] - 0.47) ** 2 < 0.09, 0.3, 2e-3),
        (CUBE, "sqrt((x - 0.51)^2 + (y - 0.47)^2 + (z - 0.5)^2) < 0.3", 0.3, 3e-2),
    ],
)
@pytest.mark.long
def test_straight_cells_follow_a_ball_as_closely_as_is_reported(mesh, where, radius, share):
    problem = with_region(mesh, where, curves=False)
    fine, closeness = problem.mesh, problem.geometry.closeness
    weights = np.random.default_rng(0).dirichlet(np.ones(fine.dim), 50)
    points = fine.place(fine.facets[problem.interfaces], weights)
    distances = np.abs(np.linalg.norm(points - [0.51, 0.47, 0.5][: fine.dim], axis=-1) - radius)
    assert closeness / 3 < distances.max() <= closeness <= share * radius
    volume = (np.pi if fine.dim == 2 else 4 * np.pi / 3) * radius**fine.dim
    assert volume_of_region(problem) == pytest.approx(volume, rel=fine.dim * share)
    assert (fine.diameters / fine.heights.min(axis=1)).max() < 30
    assert_tiles_the_unit_box(problem)


@pytest.mark.long
def test_the_closeness_can_be_chosen_and_one_that_is_too_dear_gives_a_warning(monkeypatch):
    disc = "(x - 0.5)^4 + (y - 0.45)^4 < 0.0081"
    assert 1e-5 < with_region(SQUARE, disc, closeness=1e-4).geometry.closeness <= 1e-4
    monkeypatch.setitem(vars(CUTTING), "spare_cells", {2: 300})
    with pytest.warns(vp.VpinnWarning, match="followed only to within"):
        assert with_region(SQUARE, disc, closeness=1e-6).geometry.closeness > 1e-6


def test_two_entries_that_share_a_curve_leave_nothing_between_them():
    radius = "sqrt((x - 0.5)^2 + (y - 0.45)^2)"
    regions = [
        {"where": f"{radius} < 0.3", "diffusion": 2},
        {"where": f"{radius} > 0.3", "diffusion": 3},
    ]
    assert len(build(mesh=SQUARE, regions=regions).materials) == 2


def test_a_mesh_that_follows_its_selectors_is_left_as_it_is(tmp_path):
    where = "0.1 < x < 0.3 and 0.2 < y < 0.27"
    mesh = with_region(SQUARE, where).mesh
    again = with_region(str(write_mesh(tmp_path / "cut.vtu", mesh.points, mesh.cells)), where)
    assert not again.geometry.is_cut and len(again.mesh) == len(mesh)


def test_an_interface_next_to_a_mesh_line_leaves_no_sliver():
    problem = with_region(SQUARE, "x < 0.3751")
    assert len(problem.mesh) == 128 and volume_of_region(problem) == pytest.approx(
        0.3751, rel=1e-12
    )


def test_a_side_in_single_precision_leaves_no_sliver():
    mesh = {"shape": "square", "bounds": [[0, float(np.float32(0.3))], [0, 1]]}
    problem = with_region(mesh, "x <= 0.3 and y < 0.45")
    assert (problem.mesh.diameters / problem.mesh.heights.min(axis=1)).max() < 30


@pytest.mark.parametrize(
    ("mesh", "where", "measure", "is_cut"),
    [
        (SQUARE, "y > 0.999", 1, False),
        (SQUARE, "y > 0.95", 1, False),
        (SQUARE, "x < 1e-9 or x > 1 - 1e-9", 2, False),
        (SQUARE, lambda x: x[:, 1] > 0.999, 1, False),
        (CUBE, "z > 0.999", 1, False),
        (SQUARE, "y > 0.999 and x < 0.3", 0.3, True),
        (SQUARE, "y > 0.9", 1.2, True),
        (SQUARE, "y == 1 and x < 0.05", 0.05, True),
        (SQUARE, "x + y < 0.05", 0.1, True),
        (SQUARE, "y == 1 or abs(y - 0.9) < 0.01", 1.04, True),
        (SQUARE, "(x - 0.4)^2 + y^2 < 1e-4", 0.02, True),
        (CUBE, "z == 1 and x < 0.3 and y > 0.45", 0.165, True),
        (CUBE, "z > 0.45", 3.2, True),
    ],
)
def test_a_boundary_selector_is_followed_but_does_not_spill(mesh, where, measure, is_cut):
    problem = build(mesh=mesh, boundary=[{"where": where, "dirichlet": 0}])
    assert area(problem, problem.dirichlet_facets) == pytest.approx(measure, rel=1e-9)
    assert problem.geometry.is_cut == is_cut
    assert_tiles_the_unit_box(problem)


@pytest.mark.parametrize("order", [1, -1])
def test_a_selector_and_its_complement_leave_nothing_between_them(order):
    entries = [{"where": "y > 0.999", "neumann": 1}, {"where": "y < 0.999", "dirichlet": 0}]
    problem = build(mesh=SQUARE, boundary=entries[::order])
    assert not problem.geometry.is_cut and not problem.unmatched_facets
    assert area(problem, problem.dirichlet_facets) == pytest.approx(3)


def test_a_selector_that_meets_a_meshed_circle_at_its_vertices_only_is_refused(tmp_path):
    rim = np.exp(2j * np.pi * np.arange(24) / 24)
    points = np.vstack([np.column_stack([rim.real, rim.imag]), [0, 0]])
    mesh = write_mesh(tmp_path / "disc.vtu", points, [[k, (k + 1) % 24, 24] for k in range(24)])
    with pytest.raises(vp.InputError, match="curved boundary"):
        build(mesh=mesh, boundary=[{"where": "x^2 + y^2 > 0.99", "dirichlet": 0}])
    assert not build(
        mesh=mesh, boundary=[{"where": "x^2 + y^2 > 0.9", "dirichlet": 0}]
    ).geometry.is_cut


def test_a_disc_on_a_face_is_round():
    where = "z > 0.999 and (x - 0.5)^2 + (y - 0.4)^2 < 0.04"
    problem = build(mesh=CUBE, boundary=[{"where": where, "dirichlet": 0}])
    assert area(problem, problem.dirichlet_facets) == pytest.approx(np.pi * 0.04, rel=1e-2)


def test_moving_vertices_keeps_the_groups_of_a_mesh_file():
    source = vp.load_config("plate").problem
    given, extra = build(mesh=source.mesh), {"where": "x + 0.3*y < 0.037", "diffusion": 2}
    cut = build(mesh=source.mesh, regions=[extra])
    assert cut.geometry.is_cut
    for name, cells in given.mesh.cell_groups.items():
        volume = cut.mesh.volumes[cut.mesh.cell_groups[name]].sum()
        assert volume == pytest.approx(given.mesh.volumes[cells].sum(), rel=1e-12)
    for name, facets in given.boundary_parts.items():
        assert area(cut, cut.boundary_parts[name]) == pytest.approx(area(given, facets), rel=1e-12)


def test_the_centroid_rule_can_be_asked_for_and_then_says_what_it_changes():
    with pytest.warns(vp.VpinnWarning, match="changed problem"):
        problem = with_region(SQUARE, "x < 0.4", cut_mesh=False)
    assert volume_of_region(problem) == pytest.approx(0.375)


def test_indicators_stay_on_the_cells_of_the_given_mesh():
    regions = [{"where": "x + y < 0.77", "diffusion": 2}]
    source = {"problem": {"mesh": {"shape": "square", "cells": 2}, "source": 1, "regions": regions}}
    for judge in (vp.certify, vp.estimate):
        assert len(judge(source, lambda x: 0 * x[:, 0]).cells) == 8


def test_the_work_of_cutting_grows_as_the_number_of_regions(monkeypatch):
    calls = []

    def counted(method):
        return lambda *arguments: calls.append(0) or method(*arguments)

    for owner, name in ((Comparison, "verdict"), (LevelSetCutter, "signs")):
        monkeypatch.setattr(owner, name, counted(getattr(owner, name)))

    def work(count):
        calls.clear()
        regions = [{"where": f"x < {(n + 1) / count}", "diffusion": n + 1} for n in range(count)]
        assert len(build(mesh=LINE | {"cells": 2}, regions=regions).mesh) == count
        return len(calls)

    assert work(80) < 6 * work(20)
