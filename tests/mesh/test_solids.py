"""Meshes of shapes and of STEP files."""

import importlib.util
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import vpinn_lightning as vp
from tests.support import problem_of, step_file
from vpinn_lightning.cli import main
from vpinn_lightning.mesh.solids.step import _unit

PLATE = """
- {name: plate, rectangle: [[0, 2], [0, 1]]}
- {name: insert, disc: {center: [0.5, 0.5], radius: 0.2}}
- {name: bore, ellipse: {centre: [1.5, 0.25], radii: [0.1, 0.15]}, cut: true}
- {name: part, polygon: [[0, 0], [0, 1], [1, 1], [2, 0.5], [2, 0]], keep: true}
"""


def mesh_of(shapes, **keys):
    return problem_of({"mesh": {"shapes": yaml.safe_load(shapes)}, **keys}).mesh


def measure(mesh, name):
    groups = {
        name: mesh.cells[cells] for name, cells in mesh.cell_groups.items()
    } | mesh.facet_groups
    return mesh.true_measures(groups[name]).sum()


def test_shapes_name_their_cells_and_what_is_left_of_their_sides():
    mesh = mesh_of(PLATE)
    expected = {
        "insert": 0.04 * np.pi,
        "plate": 1.75 - 0.055 * np.pi,
        "insert.border": 0.4 * np.pi,
        "plate.top": 1,
        "plate.right": 0.5,
        "plate.border": 4.5,
        "part": 4.5 + 1.25**0.5,
    }
    assert {name: measure(mesh, name) for name in expected} == pytest.approx(expected, rel=1e-13)
    assert measure(mesh, "bore") == measure(mesh, "bore.border")
    assert set(mesh.cell_groups) == {"plate", "insert"} and mesh.curving.map.distance == 0
    assert (mesh.points[mesh.facet_groups["plate.left"], 0] == 0).all()
    assert "netgen" not in sys.modules


@pytest.mark.long
@pytest.mark.parametrize(
    ("shapes", "volume", "distance"),
    [
        ("[{disc: {centre: [1000, 2000], radius: 0.5}}]", np.pi / 4, 0),
        ("[{disc: {radius: 1.0e-6}}, {disc: {radius: 0.99e-6}, cut: true}]", 0.0199e-12 * np.pi, 0),
        ("[{rectangle: [[0, 2], [-1, 1]]}, {disc: {radius: 1}}]", 4 + np.pi / 2, 0),
        ("[{cylinder: {from: [0, 0, 0], to: [1, 2, 2], radius: 1}}]", 3 * np.pi, 0),
        ("[{ball: {radius: 1}}, {box: [[0, 1], [0, 1], [-1, 1]], keep: true}]", np.pi / 3, 0),
        (
            "[{ball: {radius: 1}}, {box: [[-2, 2], [-2, 2], [0.3, 2]], keep: true}]",
            0.49 * 2.3 * np.pi / 3,
            1e-7,
        ),
    ],
    ids=["far away", "thin", "tangent", "oblique", "quarter ball", "cap"],
)
def test_shapes_are_exact_where_they_allow_and_else_say_how_near(shapes, volume, distance):
    mesh = mesh_of(shapes)
    assert mesh.measures.sum() == pytest.approx(volume, rel=1e-12 + distance)
    assert distance / 100 <= mesh.curving.map.distance <= distance


def test_periodic_sides_are_meshed_alike():
    shapes = (
        "[{name: cell, rectangle: [[0, 1], [0, 1]]}, {disc: {centre: [0.2, 0.3], radius: 0.15}}]"
    )
    sides = [{"periodic": ["cell.left", "cell.right"]}, {"periodic": ["cell.bottom", "cell.top"]}]
    assert len(mesh_of(shapes, boundary=sides, reaction=1).seams) == 2


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        (
            "[{disc: {radius: 1}}, {name: a, disc: {radius: 2}, cut: true}]",
            "disc 'a' leaves nothing",
        ),
        ("[{name: a, polygon: [[0, 0], [1, 1], [1, 0], [0, 1]]}]", "'a' crosses .* near .0.5, 0.5"),
        ("[{name: a, polygon: [[0, 0], [1, 0], [2, 0]]}]", "'a' crosses or touches"),
        ("[{disc: {radius: 1}}, {name: a, disc: {radius: 1.0e-9}}]", "'a' .* too small to mesh"),
        (
            "[{rectangle: [[0, 1], [0, 1]]}, "
            "{name: a, rectangle: [[1.0e-6, 2], [0, 1]], cut: true}]",
            "'a' makes a detail",
        ),
        (
            "[{disc: {radius: 1}}, {name: a, disc: {centre: [0.5, 0], radius: 0.5}, cut: true}]",
            "'a' leaves a cusp",
        ),
        ("[{disc: {radius: 1}, cut: true}]", "nothing before it"),
        ("[{disc: {radius: 1}}, {ball: {radius: 1}}]", "2D and a ball is 3D"),
        ("[{disc: {centre: [0, 0, 0], radius: 1}}]", "2 coordinates"),
        ("[{rectangle: [[0, 0], [2, 1]]}]", "pairs .low, high"),
        ("[{cylinder: {to: [0, 0, 1], radius: 1}}]", "from: this is required"),
    ],
)
def test_a_bad_shape_is_named(shapes, message):
    with pytest.raises(vp.InputError, match=message):
        mesh_of(shapes)


def test_a_shape_without_effect_is_named():
    with pytest.warns(vp.VpinnWarning, match="'a' has no border"):
        mesh_of("[{disc: {radius: 1}}, {name: a, disc: {centre: [3, 0], radius: 1}, cut: true}]")


def test_without_the_mesher_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(vp.InputError, match=r"vpinn-lightning\[geometry\]"):
        mesh_of("[{disc: {radius: 1.25}}]")
    assert problem_of({"mesh": {"shape": "ball"}}).mesh.is_curved.any()


def test_the_command_describes_and_draws_a_config(capsys):
    Path("a.yaml").write_text(json.dumps({"problem": {"mesh": {"shapes": yaml.safe_load(PLATE)}}}))
    assert main(["mesh", "a.yaml", "--json", "--draw"]) == 0
    described = json.loads(capsys.readouterr().out)
    assert (
        described["measure"] == pytest.approx(1.75 - 0.015 * np.pi)
        and "bore" in described["groups"]
    )
    assert Path("mesh.png").stat().st_size > 10_000


@pytest.mark.long
def test_a_step_file_is_read_in_its_own_unit_and_a_fillet_is_approximated():
    path = step_file(
        "part = Cylinder((0, 0, 0), Z, r=5, h=10); "
        "part = part.MakeFillet(part.edges.Max(Z).edges, 1)"
    )
    path.write_text(path.read_text().replace("SI_UNIT(.MILLI.,.METRE.)", "SI_UNIT($,.METRE.)"))
    mesh = problem_of({"mesh": {"file": str(path), "size": 4}}).mesh
    assert 0 < mesh.curving.map.distance < 1e-5
    assert mesh.measures.sum() == pytest.approx(
        250 * np.pi - 2 * np.pi * (25 / 6 - np.pi), rel=1e-7
    )


def test_the_unit_of_a_step_file_is_the_one_that_its_geometry_uses():
    units = """#1=(LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT($,.METRE.));
    #2=(CONVERSION_BASED_UNIT('INCH',#9) LENGTH_UNIT() NAMED_UNIT(#8));
    #3=(LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.));
    #4=(NAMED_UNIT(*) PLANE_ANGLE_UNIT() SI_UNIT($,.RADIAN.));"""
    context = "#5=(GLOBAL_UNIT_ASSIGNED_CONTEXT((#4, #{})));".format
    assert [_unit(Path("a"), units + context(n)) for n in (1, 2, 3)] == [1000, 25.4, 1]
    with pytest.warns(vp.VpinnWarning, match="different units"):
        assert _unit(Path("a"), units + context(3) + context(2)) == 1


def test_a_damaged_step_file_is_refused():
    Path("a.step").write_text("ISO-10303-21;\nHEADER;")
    with pytest.raises(vp.InputError, match="cut short"):
        problem_of({"mesh": "a.step"})
    Path("a.step").write_text("ISO-10303-21;\nHEADER;\nEND-ISO-10303-21;")
    with pytest.raises(vp.InputError, match=r"a\.step: it "):
        problem_of({"mesh": "a.step"})
