"""The sets and surfaces of an Abaqus file become groups that lie where Abaqus puts them."""

import numpy as np
import pytest

from tests.mesh.decks import SQUARE, assembly, corners, element, nodes, read, span, write
from tests.mesh.samples import refuse, sizes

LEFT, RIGHT, BOTTOM = [[0, 0], [0, 1]], [[1, 0], [1, 1]], [[0, 0], [1, 0]]
TRIANGLE = [(0, 0), (1, 0), (0, 1)]
QUAD = [(0, 0), (1, 0), (1, 1), (0, 1)]

# The manual's tables, with nodes from 1: the corners, the faces, and the edges with midside nodes.
SHAPES = {
    "triangle": (TRIANGLE, "12 23 31", "12 23 31"),
    "quad": (QUAD, "12 23 34 41", "12 23 34 41"),
    "tetra": ([(*p, 0) for p in TRIANGLE] + [(0, 0, 1)], "123 142 243 341", "12 23 31 14 24 34"),
    "pyramid": ([(*p, 0) for p in QUAD] + [(0.5, 0.5, 1)], "1234 152 253 354 451", ""),
    "wedge": (
        [(*p, z) for z in (0, 1) for p in TRIANGLE],
        "123 465 1452 2563 3641",
        "12 23 31 45 56 64 14 25 36",
    ),
    "hexahedron": (
        [(*p, z) for z in (0, 1) for p in QUAD],
        "1234 5876 1562 2673 3784 4851",
        "12 23 34 41 56 67 78 85 15 26 37 48",
    ),
}


def picked(points, digits):
    """Return the points whose numbers, from 1, are the digits."""
    return [points[int(digit) - 1] for digit in digits]


def quadratic(shape):
    """Return the corners and then the midside nodes of a shape."""
    points, _, edges = SHAPES[shape]
    return points + [tuple(np.mean(picked(points, edge), axis=0)) for edge in edges.split()]


@pytest.mark.parametrize(
    ("kind", "shape", "label", "is_quadratic"),
    [
        ("DC2D3", "triangle", "S", False),
        ("CPE6MH", "triangle", "S", True),
        ("STRI65", "triangle", "E", True),
        ("CPS4R", "quad", "S", False),
        ("DC2D8", "quad", "S", True),
        ("DS4", "quad", "E", False),
        ("C3D4", "tetra", "S", False),
        ("DC3D10", "tetra", "S", True),
        ("C3D5", "pyramid", "S", False),
        ("DC3D6", "wedge", "S", False),
        ("DC3D15", "wedge", "S", True),
        ("C3D8RT", "hexahedron", "S", False),
        ("DC3D20", "hexahedron", "S", True),
    ],
)
def test_every_face_by_its_label_and_by_its_nodes(kind, shape, label, is_quadratic):
    points, faces, edges = SHAPES[shape]
    text = element(kind, quadratic(shape) if is_quadratic else points)
    for number, face in enumerate(faces.split(), 1):
        midside = [
            str(node)
            for node, edge in enumerate(edges.split(), len(points) + 1)
            if is_quadratic and set(edge) <= set(face)
        ]
        text += f"*Surface, name=F{number}\nAll, {label}{number}\n"
        text += f"*Nset, nset=N{number}\n{', '.join([*face, *midside])}\n"
    mesh = read(text)
    for number, face in enumerate(faces.split(), 1):
        for name in (f"F{number}", f"N{number}"):
            assert corners(mesh, name) == set(picked(points, face))
            assert len(mesh.facet_groups[name]) == len(face) - mesh.dim + 1


@pytest.mark.parametrize(("kind", "label"), [("DC1D3", "S"), ("T2D3", "END"), ("B22", "END")])
def test_the_ends_of_a_line(kind, label):
    surfaces = f"*Surface, name=A\n1, {label}1\n*Surface, name=B\n1, {label}2\n"
    mesh = read(element(kind, [(0,), (1,), (2,)]) + surfaces)
    assert (corners(mesh, "A"), corners(mesh, "B")) == ({(0,)}, {(2,)})


def test_a_surface_as_abaqus_cae_writes_it():
    cards = (
        "*Elset, elset=_Surf-1_S4, internal, instance=Plate-1, generate\n1, 3, 2\n"
        "*Surface, type=ELEMENT, name=Surf-1\n_Surf-1_S4, S4\n"
    )
    mesh = read(assembly(cards=cards))
    assert sizes(mesh.facet_groups) == {"Surf-1": 2}
    assert span(mesh, "Surf-1") == LEFT


def test_without_a_label_a_surface_has_the_free_faces():
    mesh = read(SQUARE + "*Surface, name=Corner\n1,\n*Surface, name=Whole\n,\n")
    assert sizes(mesh.facet_groups) == {"Corner": 2, "Whole": 8}
    assert corners(mesh, "Corner") == {(0, 0.5), (0, 0), (0.5, 0)}


def test_the_free_faces_of_a_collapsed_element():
    lower = [(*point, z) for z in (0, 1, 2) for point in TRIANGLE]
    mesh = read(
        nodes(lower) + "*Element, type=C3D8\n1, 1, 2, 3, 3, 4, 5, 6, 6\n"
        "*Element, type=C3D6\n2, 4, 5, 6, 7, 8, 9\n*Surface, name=Skin\n1\n2\n"
    )
    np.testing.assert_array_equal(mesh.find_facets(mesh.facet_groups["Skin"]), mesh.boundary)


def test_a_labelled_face_may_lie_inside():
    assert span(read(SQUARE + "*Surface, name=Cut\n1, s2\n3, s2\n"), "Cut") == [[0.5, 0], [0.5, 1]]


@pytest.mark.parametrize("label", ["SPOS", "SNEG", ""])
def test_the_side_of_a_shell_is_the_shell(label):
    surface = f"*Surface, name=Side\n2, {label}\n"
    plane = read(SQUARE.replace("DC2D4", "DS4") + surface)
    assert (sizes(plane.cell_groups), sizes(plane.facet_groups)) == ({"Side": 2}, {})
    skin = "*Element, type=DS4\n2, 5, 6, 7, 8\n"
    solid = read(element("DC3D8", SHAPES["hexahedron"][0]) + skin + surface)
    assert span(solid, "Side") == [[0, 0, 1], [1, 1, 1]]


def test_surfaces_of_nodes_and_combinations():
    mesh = read(
        SQUARE + "*Nset, nset=Low\n3, 6\n*Surface, name=Right, type=NODE\nLow, 1.\n9,\n"
        "*Surface, name=A\n1, S4\n3, S4\n1, S1\n*Surface, name=B\n1, S1\n2, S1\n"
        "*Surface, name=Either, combine=UNION\nA, B\n"
        "*Surface, name=Both, combine=INTERSECTION\nA, B\n"
        "*Surface, name=Only, combine=difference\na, b\n"
    )
    assert span(mesh, "Right") == RIGHT
    assert len(mesh.facet_groups["Either"]) == 4
    assert span(mesh, "Both") == [[0, 0], [0.5, 0]]
    assert span(mesh, "Only") == LEFT


@pytest.mark.parametrize(
    ("surface", "feature"),
    [
        ("type=SEGMENTS\nSTART, 0, 0\nLINE, 1, 0\n", "TYPE=SEGMENTS"),
        ("type=CUTTING SURFACE\n0, 0, 0, 1, 0, 0\n", "TYPE=CUTTING SURFACE"),
        ("crop\nOther\n0, 0, 0, 1, 1, 1\n", "CROP"),
        ("type=ELEMENT\n1, S1\n2, INTERIOR\n", "the label INTERIOR"),
    ],
)
def test_an_unsupported_surface_is_left_out_with_what_it_is_part_of(surface, feature):
    union = "*Surface, name=Good\n1, S1\n*Surface, name=Sum, combine=union\nOdd, Good\n"
    mesh = read(f"{SQUARE}*Surface, name=Odd, {surface}{union}", f"'Odd': it uses {feature}")
    assert sizes(mesh.facet_groups) == {"Good": 1}


def test_a_node_set_takes_no_half_of_a_quadrilateral():
    cube = element("DC3D8", SHAPES["hexahedron"][0])
    for sides in ("1, 2, 3, 4, 5, 6", "1, 2, 3, 4, 7, 8"):
        assert sizes(read(f"{cube}*Nset, nset=Two\n{sides}\n").facet_groups) == {"Two": 4}


def test_a_node_set_with_midside_nodes_takes_no_edge_without_its_own():
    sets = "*Nset, nset=Legs\n1, 2, 3, 4, 6\n*Nset, nset=Corners\n1, 2\n"
    mesh = read(element("DC2D6", quadratic("triangle")) + sets)
    assert sizes(mesh.facet_groups) == {"Legs": 2, "Corners": 1}


def test_sets_of_sets_of_elements_and_with_odd_names():
    mesh = read(
        SQUARE + '*Elset, elset="Row, no. 1"\n1, 2\n*Elset, elset=Most\n"ROW, NO. 1", 3\n'
        "*Nset, nset=Low edge\n1, 2\n*Nset, nset=Floor\nlowedge, 3\n"
        '*Nset, nset=Rim, elset="Row, no. 1"\n'
    )
    assert sizes(mesh.cell_groups) == {"Row, no. 1": 4, "Most": 6}
    assert sizes(mesh.facet_groups) == {"Low edge": 1, "Floor": 2, "Rim": 4}


def test_a_range_may_span_numbers_that_are_not_defined():
    mesh = read(SQUARE + "*Elset, elset=Top, generate\n3, 100\n", "the first being 5")
    assert sizes(mesh.cell_groups) == {"Top": 4}


def test_the_bare_name_is_the_assembly_s():
    part = SQUARE + "*Nset, nset=Set-1, generate\n1, 9, 1\n*Elset, elset=Set-1, generate\n1, 4\n"
    mesh = read(assembly(part, "*Nset, nset=SET-1, instance=Plate-1\n1, 4, 7\n"))
    assert sizes(mesh.facet_groups) == {"Set-1": 2, "Plate-1.Set-1": 8}
    assert span(mesh, "Set-1") == LEFT
    assert sizes(mesh.cell_groups) == {"Set-1": 8, "Plate-1.Set-1": 8}


def test_the_assembly_s_own_nodes_are_not_the_instance_s():
    part = element("DC1D2", [(0,), (1,)]) + "*Nset, nset=Tip\n2\n"
    mesh = read(assembly(part, "*Node\n1, 5\n*Nset, nset=Tip\n1\n"), "no cell or facet: 'Tip'")
    assert sizes(mesh.facet_groups) == {"Plate-1.Tip": 1}


def test_a_name_of_one_instance_needs_no_prefix():
    part = SQUARE + "*Nset, nset=Left\n1, 4, 7\n*Surface, name=Floor\n1, S1\n2, S1\n"
    mesh = read(assembly(part, "*Nset, nset=Right\n3, 6, 9\n"))
    expected = {"Left": LEFT, "Plate-1.Left": LEFT, "Floor": BOTTOM, "Plate-1.Floor": BOTTOM}
    assert {name: span(mesh, name) for name in mesh.facet_groups} == expected | {"Right": RIGHT}


def test_a_name_of_several_instances_needs_its_prefix():
    part = SQUARE + "*Nset, nset=Floor\n1, 2, 3\n*Elset, elset=Row\n1, 2\n"
    cards = (
        '*Nset, nset=Ground\nA.Floor, Assembly."B 2".Floor\n*Nset, nset=End\n"B 2".3, "b 2".6\n'
        '*Elset, elset=Pair, instance=A\n1\n*Elset, elset=Pair, instance="B 2"\n4\n'
        '*Surface, name=Under\n"B 2".Row, S1\n'
    )
    mesh = read(assembly(part, cards, **{"A": "", '"B 2"': "1, 0, 0\n"}), "merged 3")
    assert (mesh.volumes.sum(), mesh.components.max()) == (pytest.approx(2), 0)
    assert {name: span(mesh, name) for name in mesh.facet_groups} == {
        "A.Floor": BOTTOM,
        "B 2.Floor": [[1, 0], [2, 0]],
        "Under": [[1, 0], [2, 0]],
        "Ground": [[0, 0], [2, 0]],
        "End": [[2, 0], [2, 0.5]],
    }
    assert sizes(mesh.cell_groups) == {"A.Row": 4, "B 2.Row": 4, "Pair": 4}
    np.testing.assert_allclose(mesh.centroids[mesh.cell_groups["Pair"]].mean(axis=0), [1, 0.5])


def test_a_set_and_a_surface_of_one_name():
    surface = "*Surface, name=Wall\n1, S4\n3, S4\n"
    assert sizes(read(f"{SQUARE}*Nset, nset=Wall\n1, 4, 7\n{surface}").facet_groups) == {"Wall": 2}
    mesh = read(f"{SQUARE}*Nset, nset=Wall\n3, 6, 9\n{surface}", "write 'surface:Wall'")
    assert (span(mesh, "Wall"), span(mesh, "surface:Wall")) == (RIGHT, LEFT)
    mesh = read(f"{SQUARE}*Elset, elset=Wall\n1, 3\n{surface}")
    assert (sizes(mesh.cell_groups), sizes(mesh.facet_groups)) == ({"Wall": 4}, {"Wall": 2})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SQUARE + "*Surface, name=A\n1, S5\n", "DC2D4 element has no face 'S5'"),
        (SQUARE + "*Surface, name=A\nNone, S1\n", "no element set 'None'"),
        (SQUARE + "*Surface, name=A\n5, S1\n", "'A' holds 5"),
        (SQUARE + "*Surface, name=A, combine=union\nB\n", "no surface 'B'"),
        (SQUARE + "*Nset, nset=A, generate\n1\n", "GENERATE takes"),
        (assembly(cards="*Nset, nset=A, instance=Rod\n1\n"), "no instance 'Rod'"),
        (assembly(cards="*Nset, nset=N\n1\n", A="", B="2, 0, 0\n"), "'N' holds 1"),
    ],
)
def test_a_faulty_reference_is_named(text, cause):
    refuse(write(text), cause)
