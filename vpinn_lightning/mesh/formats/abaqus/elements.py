"""This module knows the types of element: their shapes, the order of their nodes, and their faces.

Nodes are counted from 0 here, and from 1 in the Abaqus manual.
"""

import re
from typing import NamedTuple

from vpinn_lightning.mesh.blocks import MIDSIDE_EDGES, SHAPES, CellShape
from vpinn_lightning.mesh.formats.refusals import unsupported

FACES = {
    "line": ((0,), (1,)),
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quad": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetra": ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    "pyramid": ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    "wedge": ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    "hexahedron": (
        *((0, 1, 2, 3), (4, 7, 6, 5)),
        *((0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
    ),
}
"""This gives the corners of each shape's faces S1, S2 and so on."""


LINES = {2: "line", 3: "line"}
POLYGONS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
SOLIDS = {
    **{4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"},
    **{8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
}

FAMILIES = (
    (r"(?:C|DC|DCC|AC|EMC|Q)3D|SC|CSS", SOLIDS, "continuum"),
    (r"CPS|CPEG?|(?:DC|DCC|AC|EMC)2D", POLYGONS, "continuum"),
    (r"(?:C|CG|DC|DCC|AC)AX", POLYGONS, "axisymmetric"),
    (r"(?:DC|DCC|AC)1D", LINES, "continuum"),
    (r"D?S|STRI|(?:M|R|SFM)3D", POLYGONS, "structural"),
    (r"(?:T|R|RB)[23]D", LINES, "structural"),
)
"""Each family has a pattern for the start of its names, its shapes by node count, and its kind."""

BEAM = re.compile(r"(?:B|PIPE)[23]([123])[A-Z]*")
"""This matches the name of a beam. It gives the degree, and only a quadratic one has 3 nodes."""


class ElementType(NamedTuple):
    """This describes a type of element."""

    name: str
    shape_name: str
    node_count: int
    kind: str
    """This is "continuum", "axisymmetric", or "structural" for shells, trusses and the like."""
    has_node_between_ends: bool = False
    """A line of three nodes lists them as end, middle, end. Other shapes list the corners first."""

    @property
    def shape(self) -> CellShape:
        """Return the shape of the element's corners."""
        return SHAPES[self.shape_name]

    @property
    def corners(self) -> list[int]:
        """Return the positions of the corners among the element's nodes."""
        return [0, 2] if self.has_node_between_ends else list(range(self.shape.corners))

    @property
    def faces(self) -> tuple[tuple[int, ...], ...]:
        """Return each face as positions among the corners, in the order of the faces' labels."""
        return FACES[self.shape_name]

    @property
    def midside_nodes(self) -> dict[tuple[int, ...], int]:
        """Return the position among the nodes of the node on each edge, by the edge's corners."""
        positions = range(self.shape.corners, self.node_count)
        return dict(zip(MIDSIDE_EDGES.get(self.shape_name, ()), positions, strict=False))


MESHIO_TYPES = {
    "CAX4P": ElementType("CAX4P", "quad", 4, "continuum"),
    "B33H": ElementType("B33H", "line", 3, "structural"),
}
"""meshio writes every quadrilateral and every line of three nodes, ends first, under these names.
"""


def element_type(name: str, *, written_by_meshio: bool) -> ElementType:
    """Return the type of element with this name, or raise `InputError` if it is not supported."""
    name = "".join(name.upper().split())
    if written_by_meshio and name in MESHIO_TYPES:
        return MESHIO_TYPES[name]
    if beam := BEAM.fullmatch(name):
        is_quadratic = beam[1] == "2"
        return ElementType(name, "line", 2 + is_quadratic, "structural", is_quadratic)
    for prefix, shapes, kind in FAMILIES:
        # The letters after the count choose a formulation. V is a variable number of nodes, and
        # a final 5 is a shell's five degrees of freedom.
        counts = "|".join(map(str, shapes))
        if match := re.fullmatch(rf"(?:{prefix})({counts})[A-UW-Z]*5?", name):
            count = int(match[1])
            return ElementType(name, shapes[count], count, kind, shapes is LINES and count == 3)
    raise unsupported(
        f"the {'axisymmetric ' * ('AX' in name)}element type {name[:20]!r}",
        "Use continuum elements, such as DC2D3, DC2D4, DC3D4 or DC3D8.",
    )
