"""Bad files give a short `InputError` that names the file, and print nothing."""

import time
import warnings

import meshio
import numpy as np
import pytest

from tests.mesh.samples import (
    EXAMPLES,
    in_space,
    mutate,
    refuse,
    refuse_as_unsupported,
    rotation,
    side_by_side,
    unit,
    write_simplices,
)
from tests.support import problem_of
from vpinn_lightning.errors import InputError, VpinnWarning
from vpinn_lightning.mesh import reading
from vpinn_lightning.mesh.formats import isolation, text
from vpinn_lightning.mesh.reading import read_mesh
from vpinn_lightning.mesh.topology import Mesh

SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1]]
FACET = "facet normal 0 0 1\nouter loop\nvertex 0 0 0\nvertex 1 0 0\nvertex 0 1 0\nendloop\n"
DECK = "*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 1\n4, 1, 1\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3"
GMSH = (
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n1\n1 0 0 0\n$EndNodes\n"
    "$Elements\n1\n1 {}\n$EndElements\n"
)
NASTRAN = (
    "BEGIN BULK\nGRID,1,{0},1.,0.,0.\nGRID,2,{0},2.,0.,0.\nGRID,3,{0},1.,9.,0.\n{1}\nENDDATA\n"
)


def mirrored(mesh):
    """Return a 3D mesh reflected in the plane y = 1/2."""
    return Mesh(mesh.points * [1, -1, 1] + [0, 1, 0], mesh.cells)


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        ([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]], "point 2 .* finite"),
        ([[0, 0], [1e200, 0], [0, 1]], [[0, 1, 2]], "point 2 .* at most"),
        (SQUARE, [[0, 1, 4]], "node 5, which does not exist"),
        (SQUARE, [[0, 1, -1]], "node 0, which does not exist"),
        (SQUARE, [[0, 1, 2], [1, 3, 3]], "cell 2 .* degenerate"),
        ([*SQUARE, [0.5, -1e-13]], [[0, 1, 2], [0, 1, 4]], "cell 2 .* degenerate"),
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], "cell 1 .* degenerate"),
        ([[0], [1], [1]], [[0, 1], [1, 2]], "cell 2 .* degenerate"),
        ([*SQUARE, [0, -1]], [[0, 1, 2], [0, 1, 3], [0, 1, 4]], "3 cells share"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "folded"),
        ([[0], [2], [1], [3]], [[0, 1], [2, 3]], "overlap"),
        ([[0, 0], [9, 0], [9, 0.1], [1, -1], [1, 9], [1.1, 9]], [[0, 1, 2], [3, 4, 5]], "overlap"),
        (*side_by_side(unit(3), unit(3), [0.9, 0.05, 0.05]), "overlap"),
        ([*SQUARE, [0.5, 0.5]], [[0, 1, 2], [1, 3, 4], [2, 3, 4]], r"\(0.5, 0.5\): a hanging node"),
        ([*SQUARE, [0.333334, 0.666667]], [[0, 1, 2], [1, 3, 4], [2, 3, 4]], "hanging node"),
        (*side_by_side(unit(2, 2), unit(2, 3), [1, 0]), "not conforming"),
        (*side_by_side(unit(3, 1), mirrored(unit(3, 1)), [1, 0, 0]), "not conforming"),
        (in_space(SQUARE) @ rotation(3), [[0, 1, 2]], "tilted.* rotate it"),
        (SQUARE, [[0, 1], [1, 3]], "curve .* Physical Surface"),
        (SQUARE, [[0], [1]], "no cells"),
    ],
)
def test_bad_geometry(tmp_path, points, cells, cause):
    refuse(write_simplices(tmp_path, points, cells), cause)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", " \n", "empty"),
        ("a.msh", "hello", "neither as a Gmsh file"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", r"no \$Nodes"),
        ("a.txt", "hello", "suffix '.txt'"),
        ("a.geo", "Point(1) = {0, 0, 0};", "geometry"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.mesh", "MeshVersionFormatted 2\nDimension 2\nVertices\n99999999999\n0 0 0", "damaged"),
        ("a.vtu", "<VTKFile><Piece a='1'/><Piece a='2'/>", "several pieces"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 4\n", "triangle cell 1 .* does not exist"),
        ("a.stl", f"solid a\n{FACET}endfacet\n{FACET}endfacet\n", "endsolid"),
        ("a.inp", DECK, "truncated: it ends in mid-line"),
        ("a.inp", DECK + "\n*NSET, NSET=a, GENERATE\n1, 2000000000\n", "limit"),
        ("a.inp", DECK + "\n*ELSET, ELSET=a\n2\n", "'a' holds 2"),
        ("a.inp", DECK + "\n" + DECK, "flat input file"),
        ("a.inp", "*INCLUDE, INPUT=a.inp\n", "includes itself"),
    ],
)
def test_bad_files(tmp_path, capfd, name, content, cause):
    (tmp_path / name).write_text(content)
    refuse(tmp_path / name, cause)
    assert capfd.readouterr() == ("", "")


def test_what_is_not_a_file(tmp_path):
    refuse(tmp_path / "absent.msh", "no such file")
    refuse(tmp_path, "not a regular file")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("$Nodes\n4\n", "$Nodes\n99999999999\n", "declares more"),
        ("$Elements\n2\n", "$Elements\n1\n", "holds more"),
        ("\n4 1.0", "\n2000000000 1.0", "limits"),
        ("\n4 1.0", "\n3 1.0", "same number"),
        ("$EndElements", "", "not closed"),
        ("2.2 0 8", "3 0 8", "version"),
    ],
)
def test_gmsh_counts_are_not_trusted(tmp_path, old, new, cause):
    path = write_simplices(tmp_path, SQUARE, [[0, 1, 2], [1, 2, 3]])
    path.write_text(path.read_text().replace(old, new))
    refuse(path, cause)


def test_cells_that_meshio_skips_are_not_lost_silently(tmp_path):
    path = tmp_path / "a.vtu"
    blocks = [("triangle", [[0, 1, 2], [1, 2, 3]])]
    meshio.Mesh(in_space(SQUARE), blocks).write(path, binary=False)
    path.write_text(path.read_text().replace("5\n5\n", "5\n6\n"))
    refuse(path, "cannot handle")


@pytest.mark.parametrize(
    ("name", "content", "feature"),
    [
        ("a.msh", "$NOD\n1\n1 0 0 0\n$ENDNOD\n", "version 1"),
        ("a.msh", GMSH.format("140 0 1 1 1 1"), "element type 140"),
        ("a.vtk", "# vtk DataFile Version 3.0\na\nASCII\nDATASET POLYDATA\n", "POLYDATA"),
        ("a.mesh", "MeshVersionFormatted 2\nDimension 2\nTrianglesP2\n0\nEnd\n", "TrianglesP2"),
        ("a.off", "OFF\n4 1 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n4 0 1 2 3\n", "triangular faces"),
        ("a.xdmf", '<Xdmf Version="3.0"><Domain><Grid/><Grid/></Domain></Xdmf>', "one grid"),
        ("a.bdf", NASTRAN.format(7, "CORD2C,7\nCTRIA3,1,1,1,2,3"), "local coordinate system"),
    ],
)
def test_an_unsupported_feature_is_not_called_damage(tmp_path, name, content, feature):
    (tmp_path / name).write_text(content)
    refuse_as_unsupported(tmp_path / name, feature)


@pytest.mark.parametrize(
    ("module", "limit"), [(text, "MAX_BYTES"), (reading, "MAX_CELLS")], ids=["bytes", "cells"]
)
def test_size_limits(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 100)
    refuse(EXAMPLES / "plate.msh", "the limit")


@pytest.mark.parametrize(
    ("limit", "value", "cause"), [("BASE_SECONDS", 0.6, "of 1 s"), ("BASE_MEMORY", 1e7, "memory")]
)
def test_a_reader_that_never_returns_is_stopped(tmp_path, monkeypatch, limit, value, cause):
    monkeypatch.setattr(isolation, limit, value)
    (tmp_path / "a.off").write_text("OFF\n")
    refuse(tmp_path / "a.off", cause)


@pytest.mark.parametrize(
    ("name", "options", "rounds"),
    [
        *(
            ("a.msh", {"file_format": version, "binary": binary}, 25)
            for version in ("gmsh22", "gmsh")
            for binary in (False, True)
        ),
        ("a.vtk", {}, 1),
    ],
)
def test_any_damage_gives_a_mesh_or_a_refusal(tmp_path, capfd, name, options, rounds):
    path = tmp_path / name
    source = meshio.gmsh.read(EXAMPLES / "plate.msh")
    if name != "a.msh":
        source = meshio.Mesh(source.points, [("triangle", source.cells_dict["triangle"])])
    source.write(path, **options)
    whole, random = path.read_bytes(), np.random.default_rng(0)
    capfd.readouterr()
    for _ in range(rounds):
        start = time.process_time()
        path.write_bytes(whole[: random.integers(len(whole) // 2)])
        refuse(path, "truncated|empty")
        path.write_bytes(mutate(whole, random))
        with warnings.catch_warnings(action="ignore", category=VpinnWarning):
            try:
                assert read_mesh(path).volumes.min() > 0
            except InputError as error:
                assert str(error).isprintable()
        assert time.process_time() - start < 3
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore:.*would fold")
def test_an_axisymmetric_nastran_mesh_is_no_plane_domain(tmp_path):
    (path := tmp_path / "a.bdf").write_text(NASTRAN.format(0, "CTRIAX6,1,1,1,2,3,1,2,3"))
    with pytest.raises(InputError, match="Add `coordinates: axisymmetric`"):
        problem_of({"mesh": str(path)})
