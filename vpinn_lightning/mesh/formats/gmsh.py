"""In a Gmsh file, meshio reads the nodes and elements, and this module the physical groups.

On its own meshio loses an entity's second tag and a name used in two dimensions, and fails on a
version 4 file in which only some entities are in a group, as `Mesh.SaveAll` writes.
"""

import io
import re
import warnings
from contextlib import redirect_stderr
from pathlib import Path

import meshio
import numpy as np

from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MAX_GROUPS, Contents
from vpinn_lightning.mesh.formats.gmsh_data import add_views
from vpinn_lightning.mesh.formats.gmsh_numbers import Numbers, audit
from vpinn_lightning.mesh.formats.groups import (
    Names,
    add_tag,
    contents_of,
    know_all_cell_types,
    limit_groups,
    rows_by_value,
)
from vpinn_lightning.mesh.formats.isolation import read_isolated
from vpinn_lightning.mesh.formats.refusals import damaged, meshio_refusal, unsupported
from vpinn_lightning.mesh.formats.text import decode

Entities = dict[tuple[int, int], list[int]]
"""This maps the dimension and the tag of each geometric entity to its physical tags."""

KINDS = ("Point", "Curve", "Surface", "Volume")
"""These are Gmsh's names for the entities of dimension 0 to 3."""

MESH_SECTIONS = ("Nodes", "Elements")
SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
"""This matches the line that opens a section, and captures the section's name."""


def read_gmsh(data: bytes, scratch: Path) -> Contents:
    """Return the contents of a Gmsh file of version 2 or 4, in text or binary, from its bytes.

    meshio is given a copy, in the folder `scratch`, that has only the nodes, the elements and
    scikit-fem's groups. Versions 2.2 and 4.1 are audited and then read in this process. Version 4.0
    is read in a process of its own.
    """
    sections = _sections(data)
    bodies = dict(sections)
    if missing := [name for name in ("MeshFormat", *MESH_SECTIONS) if name not in bodies]:
        raise damaged(f"it has no ${missing[0]} section, as when it is saved before meshing")
    if any(len({body for key, body in sections if key == name}) > 1 for name in MESH_SECTIONS):
        raise unsupported("several meshes in one file", "Open it in Gmsh, and save the mesh again.")
    header = re.match(rb"\s*(2|4)(\.\d)? +([01]) +([48])\s", bodies["MeshFormat"])
    if not header:
        raise InputError("its Gmsh version is not supported. Save it as version 2.2 or 4.1.")
    version = "2.2" if header[1] == b"2" else "4.1" if header[2] == b".1" else "4.0"
    binary, width = header[3] == b"1", int(header[4])
    copy = scratch / "mesh.msh"
    with copy.open("wb") as file:
        for name, body in dict.fromkeys(sections):  # An appended view repeats the mesh.
            if name == "MeshFormat":
                body = version.encode() + b" " + body[header.start(3) :]
            if name in ("MeshFormat", *MESH_SECTIONS) or _is_scikit_fem(name, body):
                file.write(b"$%b\n%b$End%b\n" % (name.encode(), body, name.encode()))
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            names = _names(bodies.get("PhysicalNames", b""))
            entities: Entities = {}
            if "Entities" in bodies:
                entities = _entities(Numbers(bodies["Entities"], binary, width), version)
            if version == "4.0":
                raw = read_isolated(copy, "gmsh", len(data), scratch)
            else:
                numbering = audit(bodies["Nodes"], bodies["Elements"], version, binary, width)
                know_all_cell_types()
                raw = meshio.gmsh.read(copy)
    except InputError:
        raise
    except Exception as error:
        raise meshio_refusal("Gmsh", f"{type(error).__name__}: {error}") from None
    contents = contents_of(raw, names)
    if version != "4.0":
        add_views(contents, sections, numbering, binary)
    if entities:
        _add_entity_groups(contents, raw, entities, names)
    _note_what_gmsh_left_out(contents, entities, "PartitionedEntities" in bodies)
    if not (names or any(block.groups for block in contents.blocks)):
        _offer_entities(contents, raw)
    return contents


def _offer_entities(contents: Contents, raw: meshio.Mesh) -> None:
    """Make a group of each entity, such as `curve3`. A bare tag would pass for a physical one."""
    owners = [tags for tags in raw.cell_data.get("gmsh:geometrical", []) if len(tags)]
    found = [
        (block, f"{KINDS[block.shape.dim].lower()}{tag}", rows)
        for block, tags in zip(contents.blocks, owners, strict=False)
        if block.shape.dim >= contents.dim - 1 and len(np.unique(tags)) <= MAX_GROUPS
        for tag, rows in rows_by_value(tags)
        if tag > 0
    ]
    if 1 < len({name for _, name, _ in found}) <= MAX_GROUPS:
        for block, name, rows in found:
            block.groups[name] = rows


def _sections(data: bytes) -> list[tuple[str, bytes]]:
    """Return the name and the body of each section, in the file's order."""
    sections, offset = [], 0
    while start := SECTION.match(data, offset):
        name, mark = start[1].decode(), b"$End" + start[1]
        end = data.find(mark, start.end())
        if end < 0:
            raise damaged(f"${name} is not closed by $End{name}")
        sections.append((name, data[start.end() : end]))
        offset = end + len(mark)
    if data[offset:].strip():
        raise damaged(f"what follows byte {offset} is not a whole section")
    return sections


def _is_scikit_fem(name: str, body: bytes) -> bool:
    """Return whether a section holds a subdomain or a boundary that scikit-fem saved."""
    return name == "ElementData" and b'"skfem:' in body[:40]


def _names(body: bytes) -> Names:
    """Return the names in the body of $PhysicalNames, by dimension and tag."""
    lines = re.findall(r'^[ \t]*(\d) +(\d{1,18}) +"?(.*?)"?[ \t\r]*$', decode(body), re.MULTILINE)
    return {(int(dim), int(tag)): name for dim, tag, name in lines if name}


def _entities(numbers: Numbers, version: str) -> Entities:
    """Return the physical tags of each entity, from the numbers of the $Entities section."""
    entities = {}
    for dim, count in enumerate([numbers.count() for _ in KINDS]):
        for _ in range(count):
            tag = int(numbers.integers(1)[0])
            numbers.reals(3 if dim == 0 and version == "4.1" else 6)  # its position or its box
            # A negative physical tag only reverses the orientation.
            physical_tags = numbers.integers(numbers.count())
            entities[dim, tag] = [abs(int(physical)) for physical in physical_tags]
            if dim:
                numbers.integers(numbers.count())  # the entities that bound it
    limit_groups(len({tag for tags in entities.values() for tag in tags}))
    return entities


def _add_entity_groups(
    contents: Contents, raw: meshio.Mesh, entities: Entities, names: Names
) -> None:
    """Put each block in all the physical groups of its entity.

    In version 4 a block is the elements of one type in one entity.
    """
    owners = [int(tags[0]) for tags in raw.cell_data.get("gmsh:geometrical", []) if len(tags)]
    for block, owner in zip(contents.blocks, owners, strict=False):
        for tag in entities.get((block.shape.dim, owner), []):
            add_tag(block, tag, np.arange(len(block.vertices)), names)


def _note_what_gmsh_left_out(contents: Contents, entities: Entities, partitioned: bool) -> None:
    """Add a note if the domain's cells or the physical groups seem to have been lost in saving."""
    if any(dim > contents.dim for dim, _ in entities):
        kind = KINDS[contents.dim + 1]
        contents.notes.append(
            f"it is read as a {contents.dim}D mesh, but the {kind.lower()} of its geometry may be"
            f" missing. Gmsh saves only physical groups: add a Physical {kind}."
        )
    if contents.names and not any(block.groups for block in contents.blocks):
        contents.notes.append(
            "its physical groups were lost in saving. Save it again without "
            + ("partitions." if partitioned else "Mesh.SaveAll (-save_all), or as version 4.1.")
        )
