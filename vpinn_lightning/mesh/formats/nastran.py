"""This module reads the grid points and the elements of Nastran's bulk data.

It takes the small, the large and the free fields, with continuations and included files.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np

from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MIDSIDE_EDGES, SHAPES, Contents, format_names
from vpinn_lightning.mesh.formats.groups import contents_of
from vpinn_lightning.mesh.formats.refusals import damaged, unsupported
from vpinn_lightning.mesh.formats.text import Includes, decode


class Element(NamedTuple):
    """The `places` of an element's corners and then of its midside nodes, among a card's fields."""

    shape: str
    places: tuple[int, ...]
    tag_place: int = 2


def _element(shape: str, count: int) -> Element:
    return Element(shape, tuple(range(3, 3 + count)))


ELEMENTS = {
    **dict.fromkeys(("CROD", "CTUBE", "CBAR", "CBEAM"), _element("line", 2)),
    "CONROD": Element("line", (2, 3), 4),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3", "CTRAX3"), _element("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6", "CTRAX6", "CTRIAX"), _element("triangle", 6)),
    "CTRIAX6": Element("triangle", (3, 5, 7, 4, 6, 8)),
    **dict.fromkeys(
        ("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4", "CQUADX4"), _element("quad", 4)
    ),
    **dict.fromkeys(
        ("CQUAD", "CQUAD8", "CQUAD9", "CPLSTN8", "CPLSTS8", "CQUADX", "CQUADX8"),
        _element("quad", 8),
    ),
    "CTETRA": _element("tetra", 10),
    **dict.fromkeys(("CPYRAM", "CPYRA"), _element("pyramid", 13)),
    # These two have the nodes of their upright edges before those of their tops.
    "CPENTA": Element("wedge", (*range(3, 12), *range(15, 18), *range(12, 15))),
    "CHEXA": Element("hexahedron", (*range(3, 15), *range(19, 23), *range(15, 19))),
}
AXISYMMETRIC = re.compile(r"CTRI?AX|CQUADX")
CONNECTIONS = re.compile(
    r"RB(E|AR)|RROD|RSPLINE|RTRPLT|MPC$|BG?C?T?SET$|BCONTACT|BCTABL|TIE$|CONTACT$"
    r"|C(ELAS|DAMP|VISC|BUSH|GAP|WELD|FAST|SEAM|INTC)"
)
"""This matches the cards that join parts of a mesh and have no volume."""
UNREAD = re.compile(
    r"C(TR|TA|QU|QD|QA|HEX|IHEX|PEN|PYR|TET|WEDGE|PLST|BEAM|BEND|CONEAX|IF|GASK|SUPER)|GRID[BFS]$"
)
"""This matches the other cards that hold a part of the mesh."""
WIDTH = 8
"""A small field has so many columns, and a line so many small fields of data."""
_EXPONENT = re.compile(r"D|(?<=[\d.])(?=[-+])")


def read_nastran(path: Path, data: bytes) -> Contents:
    """Return the contents of the file at `path`, whose bytes are `data`."""
    notes: list[str] = []
    in_order, cards = list(_cards(_bulk_lines(path, data, notes))), defaultdict(list)
    for card in in_order:
        cards[card[0]].append(card)
    if unread := [name for name in cards if name not in ELEMENTS and UNREAD.match(name)]:
        raise unsupported(
            f"the card {format_names(unread)}", "Use CTRIA3, CQUAD4, CTETRA or CHEXA."
        )
    systems = [card[2] for card in (*cards["GRID"], *cards["GRDSET"])]
    if any(each.strip("0") for each in systems):
        remedy = "Export them in the basic system."
        if any(name[:4] == "CORD" for name in cards):
            raise unsupported("a local coordinate system for GRID points", remedy)
        notes.append(
            "its GRID points name a coordinate system that it does not define, and are read as "
            f"they stand. {remedy}"
        )
    try:
        contents = contents_of(
            _mesh(cards["GRID"], [card for card in in_order if card[0] in ELEMENTS])
        )
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise damaged(f"a field is not a number: {error}") from None
    contents.notes += notes
    contents.ignored_connections = [name for name in cards if CONNECTIONS.match(name)]
    contents.axisymmetric_type = next(filter(AXISYMMETRIC.match, cards), None)
    return contents


def _mesh(grids: list[list[str]], elements: list[list[str]]) -> meshio.Mesh:
    """Return the mesh of some cards, in their order. An edge with no midside node gets one."""
    points = [[float(_EXPONENT.sub("E", each) or 0) for each in card[3:6]] for card in grids]
    indices = {int(card[1]): index for index, card in enumerate(grids)}
    for card, point in zip(grids, points, strict=True):
        if point != points[indices[int(card[1])]]:
            raise InputError(f"it has GRID {card[1]} at two places. Renumber its parts.")
    rows = []
    for card in elements:
        shape, places, tag_place = ELEMENTS[card[0]]
        corners = SHAPES[shape].corners
        numbers = [int(card[place] or 0) if place < len(card) else 0 for place in places]
        given = (*numbers[:corners], *filter(None, numbers[corners:]))
        if missing := [number for number in given if number not in indices]:
            raise damaged(f"{card[0]} {card[1]} refers to GRID {missing[0]}, which does not exist")
        nodes = [indices[number] for number in numbers[:corners]]
        edges = MIDSIDE_EDGES[shape] if len(given) > corners else ()
        for edge, number in zip(edges, numbers[corners:], strict=False):
            nodes.append(indices[number] if number else len(points))
            if not number:
                points.append(np.mean([points[nodes[end]] for end in edge], axis=0).tolist())
        rows.append((shape, nodes, int(card[tag_place] or 0)))
    cells, tags = [], []
    for (shape, _), run in groupby(rows, key=lambda row: (row[0], len(row[1]))):
        _, own_nodes, own_tags = zip(*run, strict=True)
        cells.append((shape, np.array(own_nodes)))
        tags.append(np.array(own_tags))
    tagged = {"nastran:ref": tags} if any(map(np.any, tags)) else {}
    return meshio.Mesh(np.array(points), cells, cell_data=tagged)


def _bulk_lines(path: Path, data: bytes, notes: list[str]) -> list[str]:
    """Return the lines of bulk data in upper case, with no comment and with what they include."""
    includes, found, is_in_bulk = Includes(path, len(data)), list[str](), False
    files = [(path, iter(decode(data).splitlines()))]
    while files:
        if (line := next(files[-1][1], None)) is None:
            files.pop()
        elif line.lstrip().upper().startswith("INCLUDE"):
            while line.count("'") == 1 and (more := next(files[-1][1], None)) is not None:
                line = line.rstrip() + more.strip()
            name = re.split("['\"]", line)[1:2] or line.split()[1:2] or [""]
            included, text = includes.load(name[0], files[-1][0])
            files.append((included, iter(decode(text).splitlines())))
        elif (text_line := line.partition("$")[0].upper().rstrip()).lstrip().startswith("ENDDATA"):
            unread = (each.strip().upper() for _, lines in files[:-1] for each in lines)
            if any(each.startswith(("INCLUDE", "GRID", *ELEMENTS)) for each in unread):
                notes.append(
                    f"the ENDDATA of {files[-1][0].name} ends it, so the cards after that INCLUDE "
                    "are not read. Remove that line if they are part of the mesh."
                )
            return found
        elif text_line.split()[:1] == ["BEGIN"]:
            if text_line.split()[1:] != ["BULK"]:
                raise unsupported(f"a section {text_line.strip()}", "Export one plain model.")
            if not is_in_bulk:  # An included file may begin its bulk data again.
                found.clear()
            is_in_bulk = True
        elif text_line and not text_line.startswith(("//", "#")):
            found.append(text_line)
    raise damaged("it does not end with ENDDATA")


def _cards(lines: list[str]) -> Iterator[list[str]]:
    """Yield each card's name and fields, of which there are at least eight."""
    card: list[str] = []
    for line in [*lines, "ENDDATA"]:
        name, *fields = _fields(line)
        is_of_mesh = name.startswith(("GRID", *ELEMENTS))
        if name[:1] == "=" or (is_of_mesh and any(each[:1] in ("=", "*") for each in fields)):
            raise unsupported("the replication of cards with = or *", "Write each card out.")
        if name[:1] not in "+*":
            if card:
                yield card + [""] * (1 + WIDTH - len(card))
            card = [name.rstrip("* ")]
        card += fields if card else []


def _fields(line: str) -> list[str]:
    """Return a line's first field and its data, without the mark of its continuation."""
    is_free = "," in line[: WIDTH + 2]
    line = line.expandtabs(WIDTH)
    name = (line.partition(",")[0] if is_free else line[:WIDTH]).strip()
    count = WIDTH // 2 if "*" in name else WIDTH
    if not is_free:
        size = WIDTH * WIDTH // count
        starts = range(WIDTH, WIDTH + count * size, size)
        return [name, *(line[start : start + size].strip() for start in starts)]
    fields = [each.strip() for each in line.split(",")[1:]]
    has_mark = re.match(r"\+(?![\d.])|\*(?![\d.(-])", fields[-1])
    is_number = re.match(r"\d|[-+]?\d*\.", fields[-1])
    if has_mark or (len(fields) == count + 1 and not is_number):
        fields.pop()
    return [name, *fields, *[""] * (-len(fields) % count if fields else count)]
