"""Tables are read from CSV files and from mesh files, and bad ones are refused with a remedy."""

import json
import pickle
from pathlib import Path

import meshio
import numpy as np
import pytest

import vpinn_lightning as vp
from tests.expressions.tables.samples import KINDS, SQUARE, nodes, values, write_csv
from tests.support import points_in, problem_of
from vpinn_lightning.cli import main
from vpinn_lightning.errors import InputError, VpinnWarning
from vpinn_lightning.mesh.reading import read_mesh
from vpinn_lightning.mesh.refine import refine_uniformly

PLAIN = "x,y,k\n0,0,1.5\n1,0,2.5\n0,1,3.5\n1,1,4.5\n"


def with_table(text, encoding="utf-8", mesh=SQUARE, **entry):
    Path("k.csv").write_bytes(text.encode(encoding))
    return problem_of({"mesh": mesh, "fields": {"k": {"file": "k.csv", **entry}}, "diffusion": "k"})


def assert_has_diffusion(problem, reference):
    points, cells = points_in(problem.mesh, 200)
    found = problem.law(points, cells).diffusion.mean_eigenvalue[:, 0]
    assert found == pytest.approx(reference(points[:, 0]), rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_values_survive_cutting_refinement_and_pickling(kind, tmp_path):
    mesh, entry, reference = kind(tmp_path)
    regions = {"where": "x + 2*y < 1.27", "reaction": 1}
    problem = problem_of(
        {"mesh": mesh, "fields": {"K": entry}, "diffusion": "k", "regions": regions}
    )
    assert problem.names.fields["k"].is_followed
    problem = pickle.loads(pickle.dumps(problem.refined(refine_uniformly(problem.mesh))))
    assert_has_diffusion(problem, reference)

    corners, cells = problem.mesh.points[problem.mesh.cells], np.arange(len(problem.mesh))
    near = corners + 1e-7 * (problem.mesh.centroids[:, None] - corners)
    limits = problem.diffusion(corners, cells).mean_eigenvalue.ravel()
    assert limits == pytest.approx(reference(near.reshape(-1, 2)), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN.replace("\n", "\r\n"), "utf-8-sig"),
        (PLAIN.replace(",", "\t"), "utf-16"),
        (PLAIN.replace(",", ";").replace(".", ","), "utf-8"),
        ("Survey\n\n# x and y in m\n" + PLAIN.replace("\n1,0", "\n\n# more\n1,0"), "utf-8"),
        ('"K (mD)","Y","X"\n"1.5",0,0\n2.5,0,1\n3.5,1,0\n4.5,1,1\n4.5,1,1\n', "utf-8"),
        (",x,y,z,id,k\n0,0,0,0,a,1.5\n1,1,0,0,b,2.5\n2,0,1,0,c,3.5\n3,1,1,0,d,4.5\n", "utf-8"),
        (PLAIN.replace("k", "perm,remark").replace("2.5", "2.5,checked"), "utf-8"),
        ("# " + PLAIN.replace(",", " "), "utf-8"),
    ],
)
def test_files_are_read_as_people_save_them(text, encoding):
    problem = with_table(text, encoding)
    assert_has_diffusion(problem, lambda at: 1.5 + at[:, 0] + 2 * at[:, 1])
    assert problem.names.digests == with_table(PLAIN).names.digests


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("2.5", "NaN"), "line 3: 'NaN' is not a number"),
        (PLAIN.replace("2.5", ""), "line 3: 2 value"),
        (PLAIN + "1,0,7\n", r"lines 3 and 6: the point \(1, 0\) is given twice"),
        (PLAIN.replace("\n1,", "\n0.4,"), "does not cover the mesh"),
        (PLAIN.replace("1,1,", "0.9,0.9,"), "does not cover the mesh.*nearest"),
        ("x,k\n0,1\n1,2\n", "has the coordinates x, but the mesh is 2D"),
        ("x,y,z,k\n0,0,0,1\n1,1,1,2\n", "x, y, z, but the mesh is 2D"),
        ("x,y,k\n0,0,1\n0.5,0.5,1\n1,1,2\n", "lie on a line"),
        ("x,y,a,b\n0,0,1,2\n", "any of a, b could hold the values"),
        ("x,y\n0,0\n", "coordinates only"),
        (PLAIN.replace("x,y", "lon,lat"), "no column is named x, y or z"),
        (PLAIN.removeprefix("x,y,k\n"), "Add the header x,y,value"),
        ("1,2\n3\n", "line 2: 1 value"),
        ("nan,2\n3,4\n", "line 1: 'nan'"),
        ("x,y,k\n", "holds no numbers"),
        (PLAIN.replace("2.5", "-2.5"), "must be positive"),
    ],
)
def test_a_bad_table_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        with_table(text)


def test_scattered_points_on_half_of_the_mesh_do_not_cover_it():
    points = np.random.default_rng(0).random((20, 2)) * [0.5, 1]
    text = Path(write_csv("k.csv", "x,y,k", points, values(20))).read_text()
    with pytest.raises(InputError, match="does not cover the mesh"):
        with_table(text, interpolation="nearest")


def test_a_table_need_only_cover_its_region():
    Path("k.csv").write_text(PLAIN.replace("\n1,", "\n0.4,"))
    region = {"where": "x < 0.4", "diffusion": "k"}
    assert problem_of({"mesh": SQUARE, "fields": {"k": "k.csv"}, "regions": region}).names.fields


def test_centres_of_boxes_are_continued_with_a_warning():
    write_csv("k.csv", "x,k", [0.25, 0.75], [1, 2])
    with pytest.warns(VpinnWarning, match="0.25 short of the mesh in x"):
        problem = with_table(Path("k.csv").read_text(), mesh={"shape": "interval"})
    assert_has_diffusion(problem, lambda at: np.interp(at[:, 0], [0.25, 0.75], [1, 2]))


def test_printed_coordinates_do_not_cut_slivers():
    centres = np.round((np.arange(3) + 0.5) / 3, 6)
    text = Path(write_csv("k.csv", "x,y,k", nodes(centres, centres), values(9))).read_text()
    assert not with_table(text, interpolation="nearest").geometry.is_cut


def test_paths_start_at_the_config_unless_they_are_overridden():
    Path("case").mkdir()
    Path("case/a.yaml").write_text("problem: {mesh: m.msh, fields: {a: a.csv, B: {file: b.csv}}}")
    problem = vp.load_config("case/a.yaml", {"problem.fields.b.file": "c.csv"}).problem
    assert problem.fields["a"].file == Path("case/a.csv").absolute()
    assert problem.fields["B"].file == Path("c.csv").absolute()
    assert (
        vp.load_config("case/a.yaml", {"problem.mesh": "n.msh"})
        .problem.fields["a"]
        .file.parent.name
        == "case"
    )


def test_arrays_survive_splitting_and_renumbering(capsys):
    """Two hexahedra, with shuffled points of which one is unused, and a face that is a cell too."""
    points = np.vstack([nodes([0, 1, 2], [0, 1], [0, 1]), [9, 9, 9]]).astype(float)
    cubes = np.array([0, 4, 6, 2, 1, 5, 7, 3]) + np.array([[0], [4]])
    order = np.random.default_rng(0).permutation(len(points))
    place = np.argsort(order)
    cells = [("quad", place[[[0, 2, 3, 1]]]), ("hexahedron", place[cubes])]
    data = {"cell_data": {"power": [[-1.0], [3.0, 5.0]]}}
    data["point_data"] = {"T": 1 + points[order] @ [1, 2, 3], "velocity": points}
    meshio.write("a.vtu", meshio.Mesh(points[order], cells, **data))
    fields = {"p": {"array": "power"}, "t": {"array": "T"}}
    problem = problem_of({"mesh": "a.vtu", "fields": fields, "diffusion": "p * t"})
    assert_has_diffusion(problem, lambda at: np.where(at[:, 0] < 1, 3, 5) * (1 + at @ [1, 2, 3]))

    assert main(["mesh", "a.vtu", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["arrays"] == {
        "T": {"on": "points", "range": [1, 8]},
        "power": {"on": "cells", "range": [3, 5]},
    }


GMSH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Nodes\n4\n40 0 1 0\n10 0 0 0\n20 1 0 0\n30 1 1 0\n$EndNodes
$Elements\n3\n9 2 2 1 1 10 20 30\n5 1 2 2 1 10 20\n7 2 2 1 1 10 30 40\n$EndElements
$ElementData\n1\n"k"\n1\n0.0\n3\n0\n1\n2\n7 4.0\n9 2.0\n$EndElementData
$ElementData\n1\n"part"\n1\n0.0\n3\n0\n1\n1\n7 4.0\n$EndElementData
$NodeData\n1\n"k"\n1\n0.0\n3\n0\n1\n4\n10 1\n20 2\n30 4\n40 3\n$EndNodeData
"""


def test_gmsh_views_go_by_their_tags():
    Path("a.msh").write_text(GMSH)

    def using(array):
        return problem_of({"mesh": "a.msh", "fields": {"k": {"array": array}}, "diffusion": "k"})

    assert_has_diffusion(using("k"), lambda at: np.where(at[:, 0] > at[:, 1], 2, 4))
    assert_has_diffusion(using("point:k"), lambda at: 1 + at @ [1, 2])
    with pytest.raises(InputError, match="no finite value near"):
        using("part")
    with pytest.raises(InputError, match="Did you mean 'part'"):
        using("parts")


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_views_that_meshio_wrote(version, binary):
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
    data = {"point_data": {"T": points[:, 0] + 1}, "cell_data": {"k": [np.array([2.0, 4.0])]}}
    mesh = meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])], **data)
    meshio.gmsh.write("a.msh", mesh, version, binary=binary)
    read = read_mesh(Path("a.msh"))
    assert read.arrays["k"].ravel().tolist() == [2, 4]
    assert np.array_equal(read.arrays["T"], read.points[read.cells, 0] + 1)
