"""The nodes and elements of an Abaqus file are read as Abaqus reads them, or are refused."""

import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest

from tests.mesh.decks import GRID, QUADS, SQUARE, assembly, element, nodes, read, span, write
from tests.mesh.samples import mutate, refuse, refuse_as_unsupported, sizes
from tests.support import problem_of
from vpinn_lightning.errors import InputError, VpinnWarning
from vpinn_lightning.mesh.reading import read_mesh

TRIANGLE = "*Element, type=DC2D3\n1, 1, 2, 3\n"
TETRAHEDRON = element("DC3D4", [(0, 0, 0), (1, 0, 0), (0, 2, 0), (0, 0, 3)])


@pytest.mark.parametrize(
    "elements",
    [
        "*Element, type=DC2D4,\n elset=A\n" + QUADS,
        "*Element,\n** a comment\n type=DC2D4,\n\n elset=A\n" + QUADS,
        "*Element, type=DC2D4, elset=A,\n" + QUADS,
        '  * ele ment ,\tTy pe = dc2d4 , ELSET = "A"\n' + QUADS,
        "*Elem, typ=CPS4R, els=A\n" + QUADS.replace("\n", ",\n"),
        "*Element, type=S4R5, elset=A\n" + QUADS.replace(", 5, ", ",\n5, "),
        "*Element, type=DC2D4, elset=A, input=data/quads.txt\n",
        "*Element, type=DC2D4, elset=A\n* include,\n inp = data\\quads.txt\n",
        '*Include, input="data/a, b.inp"\n',
        "*Element, type=DC2D4\n" + QUADS + "*Elset, elset=A,\n gen\n1, 3, 2\n4, 2, -2\n",
        "*Elset, elset=A\n1, 2,, 3, 4,\n*Element, type=DC2D4\n" + QUADS,
    ],
)
def test_each_spelling_gives_the_same_mesh(elements):
    Path("data").mkdir()
    Path("data/quads.txt").write_text(QUADS.strip())
    Path("data/a, b.inp").write_text("*Element, type=DC2D4, elset=A, input=quads.txt\n")
    mesh = read(GRID + elements + "*Amplitude, input=absent.txt\n*Node Output\nNT\n*End Step\n")
    assert mesh.volumes.sum() == pytest.approx(1)
    assert sizes(mesh.cell_groups) == {"A": 8}


def test_nodes_and_sets_come_from_other_files():
    Path("nodes.txt").write_text(GRID.removeprefix("*Node\n"))
    Path("left.txt").write_text("1, 4, 7\n")
    mesh = read(
        f"*Node, nset=All, input=nodes.txt\n*Element, type=DC2D4\n{QUADS}"
        "*Nset, nset=Left, input=left.txt\n"
    )
    assert sizes(mesh.facet_groups) == {"All": 8, "Left": 2}


def test_coordinates_may_be_omitted_have_d_exponents_or_precede_a_normal():
    mesh = read("*Node\n1\n2, 2.5D-1\n3, , 4d0, 0., 0., 0., 1.\n" + TRIANGLE)
    assert mesh.points.tolist() == [[0, 0], [0.25, 0], [0, 4]]


def test_the_last_definition_of_a_node_holds():
    mesh = read(nodes([(0, 0), (1, 0), (0, 1)]) + "2, 4, 0\n" + TRIANGLE, "node 2 more than once")
    assert mesh.volumes.sum() == pytest.approx(2)


def test_cylindrical_coordinates():
    points = nodes([(1, 0), (2, 0), (2, 30), (1, 30)], ", system=C")
    mesh = read(points + "*Element, type=DC2D4\n1, 1, 2, 3, 4\n")
    assert mesh.volumes.sum() == pytest.approx(0.75)


def test_spherical_coordinates():
    points = nodes([(0, 0, 0), (1, 0, 0), (2, 90, 0), (4, 180, 30)], ", system=S")
    mesh = read(points + "*Element, type=DC3D4\n1, 1, 2, 3, 4\n")
    np.testing.assert_allclose(mesh.points[1:], [[1, 0, 0], [0, 2, 0], [-np.sqrt(12), 0, 2]])


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("5, 6, 7\n", [[5, 6, 7], [6, 6, 7], [5, 8, 7], [5, 6, 10]]),
        ("1, 0, 0, 1, 9, 4\n", [[1, 0, 0], [1, 1, 0], [-1, 0, 0], [1, 0, 3]]),
        ("1, 0, 0, 1, 9, 0\n1, 5, 2\n", [[1, 0, 0], [1, 1, 0], [1, 0, 2], [4, 0, 0]]),
        ("5, 6, 7\n*System\n", [[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]]),
    ],
)
def test_a_local_system(system, expected):
    np.testing.assert_allclose(read("*System\n" + system + TETRAHEDRON).points, expected)


def test_cylindrical_coordinates_within_a_local_system_within_an_instance():
    part = "*System\n10, 0, 0\n" + nodes([(0, 0), (1, 0), (1, 90)], ", system=C") + TRIANGLE
    mesh = read(assembly(part, A="0, 0, 0\n0, 0, 0, 0, 0, 1, 90\n"))
    assert mesh.points.tolist() == [[0, 10], [0, 11], [-1, 10]]


@pytest.mark.parametrize(
    ("placement", "expected"),
    [
        ("1, 2, 3\n", [[1, 2, 3], [2, 2, 3], [1, 4, 3], [1, 2, 6]]),
        ("5, 0, 0\n1, 0, 0, 1, 0, 7, 90\n", [[1, 4, 0], [1, 5, 0], [-1, 4, 0], [1, 4, 3]]),
        ("\n0, 0, 0, 1, 1, 1, 120\n", [[0, 0, 0], [0, 1, 0], [0, 0, 2], [3, 0, 0]]),
    ],
)
def test_an_instance_is_translated_and_then_rotated(placement, expected):
    mesh = read(assembly(TETRAHEDRON, A=placement))
    np.testing.assert_allclose(mesh.points, expected, atol=1e-15)


def test_an_instance_may_hold_its_own_mesh_and_a_part_without_an_instance_is_left_out():
    spare = "*Part, name=Spare\n" + element("CAX3", [(5, 5), (6, 5), (5, 6)]) + "*End Part\n"
    mesh = read(spare + assembly("", "*Node\n1, 9, 9, 0\n", A="2, 0, 0\n" + SQUARE))
    assert mesh.bounds.tolist() == [[2, 0], [3, 1]]


@pytest.mark.parametrize("kind", ["DC1D3", "T2D3", "T3D3H", "B22", "B32"])
def test_a_line_of_three_nodes_has_its_middle_second(kind):
    rod = nodes([(x / 4, 0) for x in range(5)]) + f"*Element, type={kind}\n1,1,2,3\n2,3,4,5\n"
    assert read(rod).points.ravel().tolist() == [0, 0.5, 1]


def test_quadratic_boundary_elements_keep_their_groups():
    points = [(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1)]
    edge = "*ELEMENT, type=T3D3, ELSET=Line2\n2, 3, 6, 1\n*ELSET,ELSET=hot\n2, \n"
    mesh = read(element("CPS6", points) + edge)
    assert span(mesh, "hot") == [[0, 0], [0, 2]]


def test_the_quadrilaterals_that_meshio_writes_are_plane():
    meshio.Mesh([[0, 0], [2, 0], [2, 1], [0, 1]], [("quad", [[0, 1, 2, 3]])]).write("a.inp")
    assert "CAX4P" in Path("a.inp").read_text()
    assert read_mesh(Path("a.inp")).volumes.sum() == pytest.approx(2)


@pytest.mark.parametrize("kind", ["DCAX4", "CAX4R", "CAX4P", "CGAX4", "DCCAX4"])
def test_axisymmetric_elements_need_axisymmetric_coordinates(kind):
    problem = {"mesh": str(write(SQUARE.replace("DC2D4", kind)))}
    with pytest.raises(InputError, match="Add `coordinates: axisymmetric`"):
        problem_of(problem)
    assert problem_of(problem | {"coordinates": "axisymmetric"}).mesh.is_revolved


@pytest.mark.parametrize("kind", ["CAXA41", "SAX1"])
def test_axisymmetric_shells_and_fourier_elements_are_refused(kind):
    refuse_as_unsupported(write(SQUARE.replace("DC2D4", kind)), "axisymmetric")


@pytest.mark.parametrize(
    ("text", "feature"),
    [
        *(
            (f"{GRID}*{keyword}\n1, 2\n", rf"\*{keyword} \(line 11\)")
            for keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION")
        ),
        (SQUARE.replace("DC2D4", "COH2D4"), "COH2D4"),
        (element("C3D6", [(0, 0, 0)] * 18), "higher-order wedge"),
        (SQUARE.replace("DC2D4", "C3D15V"), "C3D15V"),
        (SQUARE.replace("*Node", "*Node, system=T"), "SYSTEM=T"),
        ("*Parameter\nw = 1\n" + SQUARE.replace("9, 1, 1", "9, <w>, 1"), "PARAMETER <w>"),
        ("*Include, input=b.inp, password=x\n", "encrypted"),
        ("*Instance, instance=A, library=old\n*End Instance\n", "imported"),
        ("*System\n1, 0, 0\n" + assembly(), "SYSTEM outside"),
        (assembly(cards="*Element, type=DC1D2\n1, Plate-1.1, Plate-1.9\n"), "nodes of an instance"),
    ],
)
def test_an_unsupported_feature_is_named(text, feature):
    refuse_as_unsupported(write(text), feature)


def test_a_parameter_outside_the_mesh_does_no_harm():
    assert len(read("*Parameter\nk = 1\n" + SQUARE + "*Conductivity\n<k>\n")) == 8


def test_an_unknown_parameter_is_reported():
    assert len(read(SQUARE.replace("DC2D4", "DC2D4, offset=100"), "OFFSET of *ELEMENT")) == 8


def test_a_tie_is_named_whether_or_not_the_nodes_match():
    tie = "*Tie, name=Joint\nA.Right, B.Left\n"
    joined = read(assembly(cards=tie, A="", B="1, 0, 0\n"), "not supported: *TIE")
    assert joined.components.max() == 0
    apart = read(assembly(cards=tie, A="", B="1.01, 0, 0\n"), "not supported: *TIE")
    assert apart.components.max() == 1
    with pytest.raises(InputError, match=r"not conforming.* Not supported: \*TIE"):
        read(assembly(cards=tie, A="", B="1, 0.2, 0\n"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SQUARE.replace("9, 1, 1", "9, one, 1"), "NODE on line 1: 'one' is not a number"),
        (SQUARE.replace("9, 1, 1", "9, nan, 1"), "not finite"),
        (SQUARE.replace("9, 8", "10, 8"), "element 4 refers to node 10"),
        (SQUARE.replace("DC2D4", "DC2D3"), "element 1 does not have the 3 nodes"),
        (SQUARE.replace(", type", " type"), "comma is missing"),
        (SQUARE.replace(", type=DC2D4", ""), "TYPE= is missing"),
        (SQUARE + "*Element, type=DC2D4, input=b.txt\n", "includes 'b.txt', but there is no such"),
        (assembly().removesuffix("*End Assembly\n"), "truncated.*END ASSEMBLY is missing"),
        (assembly().replace("part=Plate", "part=Rod"), "no part 'Rod'"),
        (assembly(A="0, 0, 0\n1, 1, 1, 1, 1, 1, 90\n"), "do not define an axis"),
        (GRID, "no cells"),
    ],
)
def test_a_fault_is_named(text, cause):
    refuse(write(text), cause)


def test_any_damage_gives_a_mesh_or_a_refusal():
    part = "*System\n0, 0, 0, 1, 0, 0\n0, 1, 0\n" + SQUARE + "*Elset, elset=E, generate\n1, 4, 1\n"
    cards = (
        "*Nset, nset=N, instance=A\n1, 4\n*Surface, name=S\nA.E, S1\nB.2\n"
        "*Surface, name=T, combine=union\nS\n*Nset, nset=M, elset=B.E\n"
    )
    whole = assembly(part, cards, A="", B="2, 0, 0\n0, 0, 0, 0, 0, 1, 90\n").encode()
    random, path, read_count = np.random.default_rng(0), Path("a.inp"), 0
    for _ in range(300):
        path.write_bytes(mutate(whole, random))
        with warnings.catch_warnings(action="ignore", category=VpinnWarning):
            try:
                assert read_mesh(path).volumes.min() > 0
                read_count += 1
            except InputError as error:
                assert str(error).isprintable()
    assert 0 < read_count < 300
