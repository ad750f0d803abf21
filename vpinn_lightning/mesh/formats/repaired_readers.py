"""meshio's readers, with the repairs that they need. These run in the process of `isolation`.

A repair may change meshio's own tables, since that process reads one file and ends.
"""

import gzip
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio._helpers import reader_map

from vpinn_lightning.mesh.blocks import format_names
from vpinn_lightning.mesh.formats.exodus import read_exodus
from vpinn_lightning.mesh.formats.groups import know_all_cell_types
from vpinn_lightning.mesh.formats.refusals import unsupported
from vpinn_lightning.mesh.formats.text import decode

NETGEN_NAMES = ("materials", "bcnames")
"""These sections name the indices of the cells, and those of the facets."""
NETGEN_MESH = re.compile(r"dimension|points|(point|surface|volume)elements\w*|edgesegments\w*")
KRATOS_SHAPES = {
    r"Elements \w*2D3N?": "Elements Triangle2D3",
    r"Elements \w*2D4N?": "Elements Quadrilateral2D4",
    r"Elements \w*2D6N?": "Elements Triangle2D6",
    r"Elements \w*2D8N?": "Elements Quadrilateral2D8",
    r"Elements (?!Quad|Shell|Membrane)\w*3D4N?": "Elements Tetrahedra3D4",
    r"Elements \w*3D6N": "Elements Prism3D6",
    r"Elements \w*3D8N": "Elements Hexahedra3D8",
    r"Conditions \w*3D3N": "Conditions Triangle3D3",
    r"Conditions \w*3D4N": "Conditions Quadrilateral3D4",
}
"""meshio guesses the shape of these from the number of their nodes alone."""


def read_repaired(file: str, file_format: str) -> meshio.Mesh:
    """Return the mesh in a file. It may have `notes`, and `tag_names` by dimension and tag."""
    know_all_cell_types()
    return READERS.get(file_format, reader_map[file_format])(file)


def _rewritten(file: str, change: Callable[[str], str]) -> str:
    """Change the text of the copy that is being read, and return its name."""
    Path(file).write_text(change(decode(Path(file).read_bytes())), encoding="utf-8")
    return file


def _vtk(file: str) -> meshio.Mesh:
    """Each version's reader lacks types of the other's, and that of 5.1 fails on a regular grid."""
    from meshio.vtk import _vtk_42, _vtk_51

    old, new = _vtk_42.vtk_to_numpy_dtype_name, _vtk_51.vtk_to_numpy_dtype_name
    for table in (new, old):
        table |= new | old | {"vtkidtype": "int32", "signed_char": "int8"}
    data = Path(file).read_bytes()
    if re.search(rb"(?i)DATASET\s+(STRUCTURED|RECTILINEAR)", data[:1000]):
        Path(file).write_bytes(data.replace(b"Version 5.1", b"Version 4.2", 1))
    return reader_map["vtk"](file)


def _med(file: str) -> meshio.Mesh:
    """A family may have no group, a field may leave out some cells, and nodes have groups too."""
    from meshio.med import _med

    def whole(points: Any, cells: Any, cell_data: dict[str, Any], **more: Any) -> meshio.Mesh:
        for name, parts in cell_data.items():
            shape = next(each.shape[1:] for each in parts if each is not None)
            cell_data[name] = [
                np.full((len(nodes), *shape), np.nan) if each is None else each
                for each, (_, nodes) in zip(parts, cells, strict=True)
            ]
        return meshio.Mesh(points, cells, cell_data=cell_data, **more)

    families, _med.Mesh = _med._read_families, whole
    _med._read_families = lambda found: families({k: v for k, v in found.items() if "GRO" in v})
    _med.med_to_meshio_type |= {
        "TR7": "triangle",
        "QU9": "quad",
        "P18": "wedge",
        "H27": "hexahedron",
    }
    mesh = _med.read(file)
    for name in {name for names in mesh.point_tags.values() for name in names}:
        tags = [tag for tag, names in mesh.point_tags.items() if name in names]
        mesh.point_sets[name] = np.flatnonzero(np.isin(mesh.point_data["point_tags"], tags))
    return mesh


def _netgen(file: str) -> meshio.Mesh:
    """Several indices may have one name, and newer files have sections that meshio stops at."""
    data = Path(file).read_bytes()
    text = decode(gzip.decompress(data) if file.endswith(".gz") else data)
    _, *parts = re.split(r"(?m)^([a-z]\w*)[ \t]*$", text.partition("\nendmesh")[0])
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if "edgesegmentsgi3" in sections:  # These have their points first, and count indices from 0.
        rows = re.findall(r"(?m)^ *(\d+) +(\d+) .* (\d+) *$", sections.pop("edgesegmentsgi3"))
        lines = (f"{int(index) + 1} 0 {first} {second}\n" for first, second, index in rows)
        sections["edgesegments"] = f"\n{len(rows)}\n{''.join(lines)}"
    kept = "".join(name + body for name, body in sections.items() if NETGEN_MESH.match(name))
    if "mesh3d" not in sections:
        return reader_map["netgen"](file)
    (plain := Path(file).with_name("plain.vol")).write_text(f"mesh3d\n{kept}", encoding="utf-8")
    mesh, dim = reader_map["netgen"](plain), int(sections["dimension"].split()[0])
    mesh.tag_names = {
        (dim - codimension, int(tag)): name
        for codimension, section in enumerate(NETGEN_NAMES)
        for tag, name in re.findall(r"(?m)^(\d+)[ \t]+(\S.*?)\s*$", sections.get(section, ""))
    }
    if "curvedelements" in sections:
        mesh.notes = ["its curved elements are read as straight. Set problem.smooth_boundary."]
    return mesh


def _su2(file: str) -> meshio.Mesh:
    """meshio numbers the markers on from the last, and forgets their names."""
    mesh, tag = reader_map["su2"](file), 0
    mesh.tag_names = {}
    for name in re.findall(r"(?m)^\s*MARKER_TAG\s*=\s*(\S+)", decode(Path(file).read_bytes())):
        tag = int(name) if name.isdigit() else tag + 1
        if not name.isdigit():
            mesh.tag_names[mesh.points.shape[1] - 1, tag] = name
    return mesh


def _flac3d(file: str) -> meshio.Mesh:
    """The long keywords would be skipped, and a set counts its cells through all the blocks."""
    if b"\0" not in Path(file).read_bytes()[:8]:
        _rewritten(file, partial(re.sub, r"(?m)^\s*(?:(G)RIDPOINT|(Z)ONE|(F)ACE)\b", r"\1\2\3"))
    mesh = reader_map["flac3d"](file)
    starts = np.cumsum([0, *map(len, mesh.cells)])
    for name, parts in mesh.cell_sets.items():
        mesh.cell_sets[name] = [rows - start for rows, start in zip(parts, starts, strict=False)]
    return mesh


def _mdpa(file: str) -> meshio.Mesh:
    """The numbers of the nodes would be ignored."""

    def named(text: str) -> str:
        nodes = re.search(r"(?s)Begin Nodes(.*?)End Nodes", text)
        numbers = re.findall(r"(?m)^\s*(\d+)\s", nodes[1] if nodes else "")
        if numbers != list(map(str, range(1, len(numbers) + 1))):
            raise unsupported("nodes that are not numbered 1, 2, 3 and so on", "Renumber them.")
        for pattern, shape in KRATOS_SHAPES.items():
            text = re.sub(rf"Begin {pattern}\b", f"Begin {shape}", text)
        return text

    return reader_map["mdpa"](_rewritten(file, named))


def _permas(file: str) -> meshio.Mesh:
    """A keyword that is indented would be skipped with all of its data."""
    return reader_map["permas"](_rewritten(file, partial(re.sub, r"(?m)^[ \t]+(?=\$)", "")))


def _dolfin(file: str) -> meshio.Mesh:
    """A companion file may hold markers of facets, which meshio would take for those of cells."""
    from meshio.dolfin import _dolfin

    points, cells, _ = _dolfin._read_mesh(file)
    data = _dolfin._read_cell_data(file)
    kept = {name: parts for name, parts in data.items() if len(parts[0]) == len(cells[0][1])}
    mesh = meshio.Mesh(points, cells, cell_data=kept)
    if lost := data.keys() - kept.keys():
        mesh.notes = [f"left out {format_names(lost)}, whose markers are not of its cells."]
    return mesh


def _cgns(file: str) -> meshio.Mesh:
    """meshio reads one section of one zone, and takes any cell of four nodes for a tetrahedron."""
    from h5py import File

    found: list[str] = []
    with File(file) as stored:
        stored.visit(found.append)
        kind = stored.get("Base/Zone1/GridElements/ data", [10])[0]
    parts = [name for name in found if name.endswith(("/ElementRange", "/CoordinateX"))]
    if len(parts) > 2 or kind != 10:
        raise unsupported("CGNS beyond one zone of tetrahedra", "Save the mesh as .vtu.")
    return reader_map["cgns"](file)


def _h5m(file: str) -> meshio.Mesh:
    """The nodes need not be numbered from 1."""
    from h5py import File

    mesh = reader_map["h5m"](file)
    with File(file) as stored:
        first = int(stored["tstt/nodes/coordinates"].attrs.get("start_id", 1))
    for block in mesh.cells:
        block.data = block.data.astype(np.int64) + 1 - first
    return mesh


READERS: dict[str, Callable[[str], meshio.Mesh]] = {
    "cgns": _cgns,
    "dolfin-xml": _dolfin,
    "exodus": read_exodus,
    "flac3d": _flac3d,
    "h5m": _h5m,
    "mdpa": _mdpa,
    "med": _med,
    "netgen": _netgen,
    "permas": _permas,
    "su2": _su2,
    "vtk": _vtk,
}
