"""This module reads the scalar views in a Gmsh file's $NodeData and $ElementData.

Their entries name their nodes and elements, and may come in any order or leave some out. meshio
takes them to be complete and in the order of the mesh.
"""

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.blocks import Contents, format_names
from vpinn_lightning.mesh.formats.data import BOOKKEEPING
from vpinn_lightning.mesh.formats.gmsh_numbers import GmshNumbers
from vpinn_lightning.mesh.formats.text import decode


def add_views(
    contents: Contents, sections: list[tuple[str, bytes]], numbering: GmshNumbers, binary: bool
) -> None:
    """Give the contents an array for each scalar view, with NaN where it has no value.

    Sections with one name add up to one view, in which a later value replaces an earlier one.
    """
    found: dict[str, dict[str, Array]] = {"NodeData": {}, "ElementData": {}}
    repeated, damaged = {}, 0
    for kind, body in sections:
        if kind not in found:
            continue
        try:
            name, tags, values = _view(body, binary)
        except (ValueError, IndexError):
            damaged += 1
            continue
        if len(tags) and not BOOKKEEPING.match(name):
            known = numbering.nodes if kind == "NodeData" else numbering.elements
            order = np.argsort(tags, kind="stable")
            rows = order[np.searchsorted(tags, known, sorter=order).clip(max=len(tags) - 1)]
            array = found[kind].setdefault(name, np.full(len(known), np.nan))
            is_given = tags[rows] == known
            if (is_given & ~np.isnan(array) & (array != values[rows])).any():
                repeated[name] = True
            array[is_given] = values[rows[is_given]]
    if damaged:
        contents.notes.append(f"left out {damaged} section(s) of data that could not be read.")
    if repeated:
        contents.notes.append(f"{format_names(repeated)} has several steps, and the last is kept.")
    contents.point_data, start = found["NodeData"], 0
    for block in contents.blocks:
        if not block.is_derived:
            of_block = slice(start, start := start + len(block.vertices))
            block.data = {name: array[of_block] for name, array in found["ElementData"].items()}


def _view(body: bytes, binary: bool) -> tuple[str, Indices, Array]:
    """Return a section's name, its tags and its values. A view that is no scalar has none."""
    headers = []
    for _ in ("strings", "reals", "integers"):
        count, body = body.split(b"\n", 1)
        *lines, body = body.split(b"\n", int(count))
        headers.append(lines)
    name = decode(headers[0][0]).strip().strip('"')
    components, entries = map(int, headers[2][1:3])
    if components != 1:
        return name, np.empty(0, dtype=np.int64), np.empty(0)
    if binary:
        records = np.frombuffer(body, [("tag", "i4"), ("value", "f8")], entries)
        return name, records["tag"], records["value"]
    # Some versions of meshio write each value as NumPy prints it.
    words = body.replace(b"np.float64(", b"").replace(b"np.int64(", b"").replace(b")", b"").split()
    tags, values = np.array(words, dtype=np.float64).reshape(entries, 2).T
    return name, tags.astype(np.int64), values
