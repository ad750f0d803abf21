"""What meshio would skip or misplace in each format is read, warned of, or refused by name."""

import subprocess
import sys
import warnings
from dataclasses import replace
from importlib.util import find_spec

import h5py
import meshio
import numpy as np
import pytest
import skfem
from scipy.io import netcdf_file
from skfem.io import json as skfem_json

from tests.mesh.samples import bricks, in_space, refuse, refuse_as_unsupported, sizes
from tests.support import SHARED, needs_shared
from vpinn_lightning.errors import VpinnWarning
from vpinn_lightning.fem.quadrature import place_rule
from vpinn_lightning.mesh.blocks import MIDSIDE_EDGES
from vpinn_lightning.mesh.formats.groups import contents_of
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.mesh.reading import read_mesh

POINTS = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [2, 1]])
QUADS = np.array([[0, 1, 2, 3], [1, 4, 5, 2]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3], [1, 4, 5], [1, 5, 2]])
GRIDS = "".join(f"GRID,{n},,{x},{y},0.\n" for n, (x, y) in enumerate(POINTS, 1))
CUBE = np.array([[i, j, k] for k in (0.0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))])


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        (path := tmp_path / name).write_text(text)
        return path

    return save


def centres(mesh, group):
    """The mean position of a group of facets."""
    return mesh.points[mesh.facet_groups[group]].mean(axis=(0, 1)).tolist()


@needs_shared
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*several steps")
def test_each_of_the_acceptance_files_has_the_measure_two():
    for path in (SHARED / "problems/traps/files").iterdir():
        assert path.suffix == ".inc" or read_mesh(path).volumes.sum() == pytest.approx(2), path


@pytest.mark.parametrize(
    "second",
    [
        "CQUAD4,2,7,2,5,6,3,30.,0.1\n,,,1.,1.,1.,1.",
        "cquad4,2,7,2,5,6,3 $ a comment",
        "CQUAD4\t2\t7\t2\t5\t6\t3\t12",
        "CQUAD4         2       7       2       5       6       3     45.",
        f"CQUAD4* {2:16}{7:16}{2:16}{5:16}*A\n*A      {6:16}{3:16}",
        "CQUAD4*,2,7,2,5,*B\n*B,6,3",
        "CQUAD8,2,7,2,5,6,3,,,+C\n+C,,,0.1,0.1",
        "CPLSTN4,2,7,2,5,6,3",
        "INCLUDE 'parts/\n   second.inc'",
    ],
)
def test_nastran_has_many_ways_to_write_one_card(tmp_path, saved, second):
    (tmp_path / "parts").mkdir()
    saved("parts/second.inc", "include 'third.inc'\n")
    saved("parts/third.inc", "CQUAD4,2,7,2,5,6,3")
    deck = f"SOL 101\nCEND\nBEGIN BULK\n{GRIDS}CQUAD4,1,1,1,2,3,4\n{second}\nMAT1,1,2.+5\nENDDATA"
    mesh = read_mesh(saved("a.bdf", deck))
    assert mesh.volumes.sum() == pytest.approx(2) and sizes(mesh.cell_groups) == {1: 2, 7: 2}


def test_nastrans_numbers_need_no_e(saved):
    deck = "GRID,1\nGRID,2,,2.-3\nGRID,3,,-.1+1,1.5D2\nCTRIA3,1,,1,2,3\nENDDATA"
    assert read_mesh(saved("a.dat", deck)).points.tolist() == [[0, 0], [2e-3, 0], [-1, 150]]


@pytest.mark.parametrize(
    ("cards", "feature"),
    [
        ("CQUAD4,1,1,1,2,3,4\nCQAXI,2,1,2,5,6,3", "CQAXI"),
        ("CQUAD4,1,1,1,2,3,4\n=,*1,=,2,5,6,3", "replication"),
        ("GRDSET,,4\nCORD2C,4\nCQUAD4,1,1,1,2,3,4", "local coordinate system"),
        ("CQUAD4,1,1,1,2,3,4\nBEGIN SUPER=1", "BEGIN SUPER"),
    ],
)
def test_nastrans_other_cards_are_refused_by_name(saved, cards, feature):
    refuse_as_unsupported(saved("a.bdf", f"{GRIDS}{cards}\nENDDATA"), feature)


def test_a_nastran_deck_that_lacks_something(saved):
    refuse(saved("a.bdf", f"{GRIDS}INCLUDE 'gone.inc'\nENDDATA"), "includes 'gone.inc'")
    refuse(saved("a.bdf", "INCLUDE 'a.bdf'"), "includes itself")
    refuse(saved("a.bdf", f"{GRIDS}CQUAD4,1,1,1,2,3,4"), "ENDDATA")
    refuse(saved("a.bdf", f"{GRIDS}CQUAD4,1,1,1,2,3,9\nENDDATA"), "GRID 9")
    with pytest.warns(VpinnWarning, match="RBE2"):
        read_mesh(saved("a.bdf", f"{GRIDS}CQUAD4,1,1,1,2,3,4\nRBE2,9,1,123,5\nENDDATA"))


@pytest.mark.parametrize("card", ["CTRIA6,1,1,1,2,4,,7,", "CTRIAX6,1,1,1,,2,7,4"])
def test_a_nastran_element_may_have_some_of_its_midside_nodes(saved, card):
    mesh = read_mesh(saved("a.bdf", f"{GRIDS}GRID,7,,.6,.6,0.\n{card}\nENDDATA"))
    assert mesh.is_curved.all() and len(mesh.points) == 3
    area = mesh.flat.volumes.sum() + 2 / 3 * 0.2
    assert place_rule(
        replace(mesh, is_revolved=False), np.arange(1), gauss_rule(2, 6)
    ).weights.sum() == pytest.approx(area)


@pytest.mark.parametrize("fields", ["fixed-small", "fixed-large"])
def test_nastran_as_meshio_writes_it(tmp_path, fields):
    points, cells = bricks(2)
    meshio.nastran.write(
        tmp_path / "a.nas", meshio.Mesh(points, [("hexahedron", cells)]), fields, fields
    )
    assert read_mesh(tmp_path / "a.nas").volumes.sum() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("kind", "corners"), [("hexahedron", range(8)), ("wedge", [0, 1, 3, 4, 5, 7])]
)
def test_midside_nodes_are_found_in_any_order(seed, kind, corners):
    random, corners, edges = np.random.default_rng(seed), CUBE[corners], MIDSIDE_EDGES[kind]
    middles = corners[np.array(edges)].mean(axis=1) + random.uniform(-0.1, 0.1, (len(edges), 3))
    nodes = [*range(len(corners)), *len(corners) + random.permutation(len(edges))]
    (block,) = contents_of(meshio.Mesh(np.vstack([corners, middles]), [(kind, [nodes])])).blocks
    assert [block.midside_nodes[edge][0] for edge in edges] == sorted(nodes)[len(corners) :]


def write_exodus(path, points, types, **variables):
    """Write the variables as netCDF 3, or as HDF5 if the suffix is .exo. Strings become rows."""
    variables = {"coord": points.T, **variables}
    with (h5py.File if path.suffix == ".exo" else netcdf_file)(path, "w") as file:
        for key, value in variables.items():
            value = np.array(value)
            if value.dtype.kind == "U":
                value = value.astype("S33").view("S1").reshape(-1, 33)
            value = value.astype(np.int32) if value.dtype.kind == "i" else value
            if path.suffix == ".exo":
                file[key] = value
                file[key].attrs["elem_type"] = types.get(key, "")
                continue
            for size in set(value.shape) - set(file.dimensions.values()):
                file.createDimension(f"n{size}", size)
            variable = file.createVariable(key, value.dtype, [f"n{n}" for n in value.shape])
            variable[:], variable.elem_type = value, types.get(key, "none")
    return path


@pytest.mark.parametrize("name", ["a.e", pytest.param("a.exo", marks=pytest.mark.long)])
def test_exodus_has_its_blocks_its_sets_and_its_last_step(tmp_path, name):
    path = write_exodus(
        tmp_path / name, POINTS, {"connect1": "QUAD4", "connect2": "tri3"},
        connect1=QUADS[:1] + 1, connect2=TRIANGLES[2:] + 1,
        eb_prop1=[10, 20], eb_names=["steel", ""],
        ss_prop1=[1], ss_names=["floor"], elem_ss1=[1, 2], side_ss1=[1, 1],
        ns_prop1=[1, 2], node_ns1=[1, 4], node_ns2=[5, 6],
        time_whole=[0.0, 1.0], name_nod_var=["heat"], vals_nod_var1=[[0.0] * 6, [5.0] * 6],
        name_elem_var=["k"], vals_elem_var1eb1=[[0.0], [3.0]], vals_elem_var1eb2=[[0.0, 0], [4, 4]],
    )  # fmt: skip
    with pytest.warns(VpinnWarning) as caught:
        mesh = read_mesh(path)
    assert "nodeset1" in str(caught[0].message) and "the last is kept" in str(caught[1].message)
    assert sizes(mesh.cell_groups) == {"steel": 2, 10: 2, 20: 2}
    found = {name: centres(mesh, name) for name in mesh.facet_groups}
    assert found == {"floor": [1, 0], 1: [1, 0], "nodeset1": [0, 0.5], 2: [2, 0.5]}
    assert (mesh.arrays["heat"] == 5).all() and mesh.arrays["k"].ravel().tolist() == [3, 3, 4, 4]


@pytest.mark.long
def test_exodus_numbers_the_sides_of_a_brick(tmp_path):
    sets = {
        f"{key}_ss{n}": [value] for n in range(1, 7) for key, value in (("elem", 1), ("side", n))
    }
    brick = {"connect1": [range(1, 9)], "eb_prop1": [1], "ss_prop1": range(1, 7), **sets}
    mesh = read_mesh(write_exodus(tmp_path / "a.g", CUBE, {"connect1": "HEX8"}, **brick))
    normals = [np.round(2 * np.array(centres(mesh, n)) - 1).tolist() for n in range(1, 7)]
    assert normals == [[0, -1, 0], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, 0, -1], [0, 0, 1]]


@pytest.mark.parametrize("kind", ["MeshLine", "MeshTri", "MeshQuad", "MeshTet", "MeshHex"])
def test_scikit_fems_json(tmp_path, kind):
    source = getattr(skfem, kind)().refined(2).with_boundaries({"end": lambda x: x[0] == 1})
    skfem_json.to_file(source.with_subdomains({"half": lambda x: x[0] < 0.5}), tmp_path / "a.json")
    mesh = read_mesh(tmp_path / "a.json")
    assert mesh.volumes.sum() == pytest.approx(1)
    assert mesh.volumes[mesh.cell_groups["half"]].sum() == pytest.approx(0.5, abs=0.1)
    assert centres(mesh, "end") == pytest.approx([1, 0.5, 0.5][: mesh.dim], abs=0.05)
    assert (mesh.points[mesh.facet_groups["end"]][..., 0] == 1).all()


GMSH = (
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n"
    + "".join(f"{n} {x} {y} 0\n" for n, (x, y) in enumerate(POINTS, 1))
    + "$EndNodes\n$Elements\n3\n1 1 2 0 4 1 4\n2 3 2 0 1 1 2 3 4\n3 3 2 0 2 2 5 6 3\n$EndElements\n"
)


def test_gmsh_with_no_physical_group_offers_its_entities(saved):
    mesh = read_mesh(saved("a.msh", GMSH))
    assert sizes(mesh.cell_groups) == {"surface1": 2, "surface2": 2}
    assert centres(mesh, "curve4") == [0, 0.5]


def test_gmsh_may_repeat_its_mesh_but_not_have_another(saved):
    assert len(read_mesh(saved("a.msh", 2 * GMSH))) == 4
    refuse_as_unsupported(saved("a.msh", GMSH + GMSH.replace("2.0", "3.0")), "several meshes")


def test_gmshs_wedges_of_the_second_order(saved):
    edges = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 4), (2, 5), (3, 4), (3, 5), (4, 5)]
    corners = CUBE[[0, 1, 3, 4, 5, 7]]
    faces = corners[np.array([[0, 1, 4, 3], [0, 2, 5, 3], [1, 2, 5, 4]])].mean(axis=1)
    points = np.vstack([corners, corners[np.array(edges)].mean(axis=1), faces])
    nodes = "".join(f"{n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(points, 1))
    for kind, count in ((18, 15), (13, 18)):
        element = f"1 {kind} 0 " + " ".join(map(str, range(1, count + 1)))
        text = f"$Nodes\n18\n{nodes}$EndNodes\n$Elements\n1\n{element}\n$EndElements\n"
        mesh = read_mesh(saved("a.msh", GMSH.partition("$Nodes")[0] + text))
        assert mesh.volumes.sum() == pytest.approx(0.5) and not mesh.is_curved.any()


def test_calculix_ignores_the_surplus_of_an_element(saved):
    nodes = "*NODE\n" + "".join(f"{n},{x},{y}\n" for n, (x, y) in enumerate(POINTS, 1))
    with pytest.warns(VpinnWarning, match="As in CalculiX"):
        deck = f"{nodes}*ELEMENT,TYPE=CPS4\n1,1,2,3,4,0,0\n2,2,5,6,3,7,8,9,10\n"
        assert read_mesh(saved("a.inp", deck)).volumes.sum() == pytest.approx(2)
    refuse(saved("a.inp", f"{nodes}*ELEMENT,TYPE=CPS4\n1,1,2,3\n2,2,5,6,3\n"), "4 nodes")


def test_obj_has_groups_lines_textures_and_relative_numbers(saved):
    points = "".join(f"v {x} {y} 0 1 0 0\n" for x, y in POINTS)
    text = (
        f"{points}vt 0 0\ng steel\nf 1/1 2/1 3/1 4/1\ng copper\nf -5 -2 -1 -4\ng floor\nl 1 2 5\n"
    )
    mesh = read_mesh(saved("a.obj", text))
    assert sizes(mesh.cell_groups) == {"steel": 2, "copper": 2} and centres(mesh, "floor") == [1, 0]


def plain(**more):
    return meshio.Mesh(in_space(POINTS), [("triangle", TRIANGLES)], **more)


@pytest.mark.long
def test_binary_vtk_with_an_array_of_ints(tmp_path):
    plain(cell_data={"material": [np.array([1, 1, 2, 2], np.int32)]}).write(
        path := tmp_path / "a.vtk"
    )
    path.write_bytes(path.read_bytes().replace(b"4 vtktypeint32", b"4 int"))
    assert sizes(read_mesh(path).cell_groups) == {1: 2, 2: 2}


@pytest.mark.long
def test_a_regular_grid_of_vtk_5(saved):
    grid = "DATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nORIGIN 0 0 0\nSPACING 1 1 1\n"
    path = saved("a.vtk", f"# vtk DataFile Version 5.1\na\nASCII\n{grid}")
    assert read_mesh(path).volumes.sum() == pytest.approx(2)


@pytest.mark.long
def test_med_with_a_family_of_no_group_and_a_group_of_nodes(tmp_path):
    source = plain(
        cell_data={"cell_tags": [[-1, -1, -2, -2]]}, point_data={"point_tags": [3, 0, 0, 3, 0, 0]}
    )
    source.cell_tags, source.point_tags = {-1: ["steel"], -2: ["gone"]}, {3: ["inlet"]}
    source.write(path := tmp_path / "a.med")
    with h5py.File(path, "a") as file:
        del file["FAS/mesh/ELEME/FAM_-2_gone/GRO"]
    mesh = read_mesh(path)
    assert len(mesh.cell_groups["steel"]) == 2 and centres(mesh, "inlet") == [0, 0.5]


@pytest.mark.long
def test_su2_keeps_the_names_of_its_markers(saved):
    points = "".join(f"{x} {y}\n" for x, y in POINTS)
    markers = (
        "MARKER_TAG= inlet\nMARKER_ELEMS= 1\n3 0 3\nMARKER_TAG= outlet\nMARKER_ELEMS= 1\n3 4 5\n"
    )
    text = f"NDIME= 2\nNELEM= 2\n9 0 1 2 3\n9 1 4 5 2\nNPOIN= 6\n{points}NMARK= 2\n{markers}"
    mesh = read_mesh(saved("a.su2", text))
    assert (centres(mesh, "inlet"), centres(mesh, "outlet")) == ([0, 0.5], [2, 0.5])


@pytest.mark.long
def test_netgen_gives_one_name_to_several_sides(tmp_path):
    if not find_spec("netgen"):
        pytest.skip("the extra `geometry` is absent")
    script = (
        "from netgen.occ import *; shape = Rectangle(2, 1).Face(); shape.name = 'steel';"
        "shape.edges.name = 'outer wall'; shape.edges.Min(X).name = 'inlet';"
        "OCCGeometry(shape, dim=2).GenerateMesh(maxh=0.6).Save('a.vol')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    mesh = read_mesh(tmp_path / "a.vol")
    lengths = {
        name: np.ptp(mesh.points[own], axis=1).sum() for name, own in mesh.facet_groups.items()
    }
    assert (lengths["outer wall"], lengths["inlet"]) == pytest.approx((5, 1))
    assert len(mesh.cell_groups["steel"]) == len(mesh)


@pytest.mark.long
def test_flac3d_with_long_keywords_and_a_group_in_its_second_block(saved):
    points = np.vstack([CUBE[[0, 1, 3, 4, 5, 7]], [0, 0, 2]])
    text = "".join(f"GRIDPOINT {n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(points, 1))
    text += 'ZONE W6 1 1 2 4 3 5 6\nZ T4 2 4 5 6 7\nZGROUP "roof" SLOT 1\n 2\n'
    mesh = read_mesh(saved("a.f3grid", text))
    assert mesh.volumes[mesh.cell_groups["zone:roof:1"]].sum() == pytest.approx(1 / 6)
    assert mesh.volumes.sum() == pytest.approx(2 / 3)


KRATOS = (
    "Begin Nodes\n"
    + "".join(f"{n} {x} {y} 0\n" for n, (x, y) in enumerate(POINTS, 1))
    + "End Nodes\nBegin Elements Element2D4N\n1 0 1 2 3 4\n2 0 2 5 6 3\nEnd Elements\n"
)


@pytest.mark.long
def test_kratos(saved):
    with pytest.warns(VpinnWarning, match="sub-model parts are not read"):
        path = saved("a.mdpa", KRATOS + "Begin SubModelPart inlet\nEnd SubModelPart\n")
        assert read_mesh(path).volumes.sum() == pytest.approx(2)
    refuse_as_unsupported(saved("a.mdpa", KRATOS.replace("\n6 2", "\n7 2")), "not numbered")


@pytest.mark.long
def test_dolfin_with_markers_of_its_facets(tmp_path, saved):
    with warnings.catch_warnings(action="ignore"):
        meshio.Mesh(POINTS, [("triangle", TRIANGLES)]).write(tmp_path / "a.xml")
    saved("a_facet_region.xml", '<dolfin><mesh_function type="uint" dim="1" size="9"/></dolfin>')
    with pytest.warns(VpinnWarning, match="left out 'facet_region'"):
        assert len(read_mesh(tmp_path / "a.xml")) == 4


@pytest.mark.long
def test_cgns_with_a_second_zone(tmp_path):
    meshio.Mesh(CUBE, [("tetra", [[0, 1, 3, 4]])]).write(path := tmp_path / "a.cgns")
    assert len(read_mesh(path)) == 1
    with h5py.File(path, "a") as file:
        file.copy("Base/Zone1", "Base/Zone2")
    refuse_as_unsupported(path, "beyond one zone")


@pytest.mark.parametrize(
    ("name", "text", "feature"),
    [
        ("a.tec", "VARIABLES = X Y\nZONE N=3 E=1\n1\nzone N=3 E=1\n", "several zones"),
        ("a.su2", "NZONE= 2\nNDIME= 2\nNDIME= 2\n", "several zones"),
        ("a.post", "$COOR\n1 0 0 0\n  $COOR\n2 1 0 0\n", "several blocks"),
        ("a.post", "$COOR CYL\n1 0 0 0\n", "local coordinate system"),
        ("a.mdpa", 2 * KRATOS, "several blocks"),
        ("a.msh", "(2 2)\n(12 (0 1 4 0))\n(12 (2 1 4 1 3))\n", "only faces"),
        ("a.msh", "(2 2)\n(12 (2 1 2 1 0)(\n1 3\n))\n", "mixed Fluent cells"),
        ("a.xdmf", '<Xdmf><Topology BaseOffset="1"/></Xdmf>', "BaseOffset"),
    ],
)
def test_what_would_lose_a_part_of_the_domain_is_refused(saved, name, text, feature):
    refuse_as_unsupported(saved(name, text), feature)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.bdf", f"{GRIDS}CTRIA3,1,1,1,2,3\nCQUAD4,2,1,2,5,6,3\nCTRIA3,3,1,1,3,4\nENDDATA"),
        ("a.obj", "".join(f"v {x} {y} 0\n" for x, y in POINTS) + "f 1 2 3\nf 2 5 6 3\nf 1 3 4\n"),
    ],
)
def test_mixed_cells_keep_the_order_of_the_file_by_which_stored_work_knows_them(saved, name, text):
    assert read_mesh(saved(name, text)).cells[[0, -1]].tolist() == [[0, 1, 2], [0, 2, 3]]


def test_nastran_keeps_or_names_every_part(saved):
    left, right = "CQUAD4,1,1,1,2,3,4\n", "CQUAD4,2,1,2,5,6,3\n"
    saved("right.inc", f"BEGIN BULK\n{right}")
    deck = f"BEGIN BULK\n{GRIDS}{left}INCLUDE 'right.inc'\nENDDATA"
    assert read_mesh(saved("a.bdf", deck)).volumes.sum() == pytest.approx(2)
    saved("left.inc", f"{GRIDS}{left}ENDDATA")
    with pytest.warns(VpinnWarning, match="ENDDATA of left.inc"):
        read_mesh(saved("b.bdf", f"INCLUDE 'left.inc'\n{right}ENDDATA"))
    refuse(saved("c.bdf", f"{GRIDS}{left}GRID,1,,5.,0.,0.\nENDDATA"), "GRID 1 at two places")
    assert len(read_mesh(saved("d.bdf", f"{GRIDS}{GRIDS}{left}ENDDATA"))) == 2


def test_nastran_gives_no_other_coordinates_in_silence(saved):
    grids = "GRID*,1,,0.,0.,-1.\nGRID*,2,,1.,0.,0.\nGRID*,3,,0.,1.,0.\nGRID*,4,,0.,0.,1.\n"
    mesh = read_mesh(saved("a.bdf", f"{grids}CTETRA,1,1,1,2,3,4\nENDDATA"))
    assert mesh.volumes.sum() == pytest.approx(1 / 3)
    with pytest.warns(VpinnWarning, match="does not define"):
        read_mesh(saved("b.bdf", f"{GRIDS}GRID,7,5,2.,45.\nCTRIA3,1,1,1,2,7\nENDDATA"))


def test_exodus_counts_a_triangles_sides_whatever_a_quadrilateral_has(tmp_path):
    path = write_exodus(
        tmp_path / "a.e", np.pad(POINTS[:5], ((0, 0), (0, 1))),
        {"connect1": "QUAD4", "connect2": "TRI3"},
        connect1=[[1, 2, 3, 4]], connect2=[[5, 3, 2]], eb_prop1=[1, 2],
        ss_prop1=[10, 20], elem_ss1=[1], side_ss1=[4], elem_ss2=[2], side_ss2=[3],
    )  # fmt: skip
    assert centres(read_mesh(path), 20) == [1.5, 0]


def test_exodus_keeps_a_block_of_edges_apart_from_the_side_set_with_its_id(tmp_path):
    path = write_exodus(
        tmp_path / "a.e", POINTS[:4], {"connect1": "QUAD4", "connect2": "BAR2"},
        connect1=[[1, 2, 3, 4]], connect2=[[1, 2]], eb_prop1=[1, 2],
        ss_prop1=[2], elem_ss1=[1], side_ss1=[3],
    )  # fmt: skip
    with pytest.warns(VpinnWarning, match="block2"):
        mesh = read_mesh(path)
    assert (centres(mesh, 2), centres(mesh, "block2")) == ([0.5, 1], [0.5, 0])


def test_a_collapsed_quadrilateral_has_the_sides_of_its_triangle(saved):
    nodes = "*NODE\n1,1,0\n2,0,1\n3,0,0\n4,.7,.7\n5,0,.5\n6,.5,0\n"
    mesh = read_mesh(saved("a.inp", f"{nodes}*ELEMENT,TYPE=CPS8\n1,1,2,3,3,4,5,3,6\n"))
    middles = mesh.place(mesh.facets, np.array([[0.5, 0.5]]))[:, 0]
    assert sorted(middles.round(12).tolist()) == [[0, 0.5], [0.5, 0], [0.7, 0.7]]


@pytest.mark.parametrize("height", [1.0, 1.1])
def test_the_face_of_a_brick_of_27_nodes_passes_through_its_middle_node(tmp_path, height):
    middles = CUBE[np.array(MIDSIDE_EDGES["hexahedron"])].mean(axis=1)
    inner = 0.5 + np.vstack([np.kron(np.eye(3), [[-0.5], [0.5]]), np.zeros(3)])
    inner[5, 2] = height
    brick = meshio.Mesh(np.vstack([CUBE, middles, inner]), [("hexahedron27", [range(27)])])
    brick.write(tmp_path / "a.vtu")
    mesh = read_mesh(tmp_path / "a.vtu")
    assert mesh.is_curved.any() == (height > 1)
    found = mesh.place(mesh.entities(2)[0], np.array([[0.5, 0.5]]))
    assert found[..., 2].max() == pytest.approx(height)


def test_a_thin_brick_of_27_nodes_on_a_sphere_keeps_its_faces_apart():
    middles = CUBE[np.array(MIDSIDE_EDGES["hexahedron"])].mean(axis=1)
    inner = 0.5 + np.vstack([np.zeros(3), np.kron(np.eye(3), [[0.5], [-0.5]])])
    x, y, z = np.vstack([CUBE, middles, inner]).T
    rays = np.column_stack([x - 0.5, y - 0.5, 1 + 0 * z])
    points = rays * ((1 + 0.01 * z) / np.linalg.norm(rays, axis=1))[:, None]
    (block,) = contents_of(meshio.Mesh(points, [("hexahedron27", [range(27)])])).blocks
    assert len(block.face_nodes) == 6
    for face, (node,) in block.face_nodes.items():
        assert z[node] == z[list(face)].mean() and x[node] == x[list(face)].mean()
