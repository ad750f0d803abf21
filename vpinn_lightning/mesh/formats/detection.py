"""This module tells a file's format, and hands meshio a copy of the file that it can read."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio

from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import Contents
from vpinn_lightning.mesh.formats.abaqus.reader import read_abaqus
from vpinn_lightning.mesh.formats.gmsh import read_gmsh
from vpinn_lightning.mesh.formats.groups import contents_of
from vpinn_lightning.mesh.formats.isolation import read_isolated
from vpinn_lightning.mesh.formats.nastran import read_nastran
from vpinn_lightning.mesh.formats.obj import read_obj
from vpinn_lightning.mesh.formats.omissions import check_omissions
from vpinn_lightning.mesh.formats.refusals import damaged, unsupported
from vpinn_lightning.mesh.formats.scikit_fem import read_scikit_fem
from vpinn_lightning.mesh.formats.text import load
from vpinn_lightning.mesh.formats.vtu import plain_vtu

WITH_COMPANIONS = {"xdmf", "dolfin-xml", "tetgen"}
"""These formats keep data in further files beside the first, so they are read where they lie."""

STL_TAIL_BYTES = 1000
"""An STL file's `endsolid` is sought this far from its end, since the solid's name may follow."""


def open_mesh(path: Path) -> Contents:
    """Return the contents of a mesh file, or raise `InputError`.

    A Gmsh file is known by its first bytes, and any other by its suffix.
    """
    data = load(path)
    with TemporaryDirectory(prefix="vpinn-") as folder:
        scratch = Path(folder)
        if re.match(rb"\s*\$(MeshFormat|Comments)", data):
            return read_gmsh(data, scratch)
        file_format = _format(path, data)
        if file_format == "abaqus":
            return read_abaqus(path, data)
        if file_format == "nastran":
            return read_nastran(path, data)
        if file_format == "obj":
            return read_obj(data)
        if file_format == "json":
            return read_scikit_fem(data)
        notes = check_omissions(path, data, file_format)
        if file_format in WITH_COMPANIONS:
            stem = path.stem
            size = sum(file.stat().st_size for file in path.parent.iterdir() if file.stem == stem)
            source = path.absolute()
        else:
            source = scratch / ("mesh" + "".join(path.suffixes[-2:]).lower())
            size = source.write_bytes(_prepared(path, data, file_format))
        raw = read_isolated(source, file_format, size, scratch)
    contents = contents_of(raw)
    _refuse_a_short_read(raw, data, file_format)
    contents.notes += notes
    return contents


def _format(path: Path, data: bytes) -> str:
    """Return meshio's name for a file's format, and refuse files that are mistaken for meshes."""
    name = path.name.lower()
    if data.startswith(b"MFEM "):
        raise unsupported(
            "MFEM's own format in place of Medit's",
            "Save it as VTK (with MFEM's mesh-explorer), or use the file that it was made from.",
        )
    if data.startswith(b"$NOD"):
        raise unsupported("version 1 of Gmsh's format", "Save it as version 2.2 or 4.1.")
    if data.startswith(b"version https://git-lfs"):
        raise InputError("it is a Git LFS pointer, not the mesh. Run `git lfs pull`.")
    if name.endswith((".geo", ".step", ".stp", ".iges", ".igs", ".brep")):
        raise InputError(
            "it is a geometry, not a mesh. Give problem.mesh a STEP file, or mesh it first, as "
            "with `gmsh -3 FILE`."
        )
    if name.endswith(".msh") and not data.lstrip().startswith(b"("):
        raise damaged("it starts neither as a Gmsh file, with $MeshFormat, nor as an ANSYS one")
    if name.endswith(".json"):
        return "json"
    if name.endswith((".g", ".gen", ".exii")):
        return "exodus"
    if name.endswith(".dat") and re.search(rb"(?mi)^(BEGIN BULK|ENDDATA)", data):
        return "nastran"
    for suffix, formats in meshio.extension_to_filetypes.items():
        if name.endswith(suffix) and suffix != ".svg":
            return str(formats[0])
    raise InputError(
        f"the suffix '{path.suffix}' names no supported mesh format. Use .msh, .vtu, .vtk, .xdmf,"
        " .mesh, .inp or another that meshio reads."
    )


def _prepared(path: Path, data: bytes, file_format: str) -> bytes:
    """Return the file's bytes in a form that meshio reads correctly, or raise `InputError`."""
    if path.suffix.lower() == ".mesh":
        return _plain_medit(data)
    if file_format == "vtu":
        return plain_vtu(data)
    return data


def _plain_medit(data: bytes) -> bytes:
    """Return a Medit file that declares double precision, with each count on a line of its own."""
    if curved := re.search(rb"(?m)^[ \t]*([A-Za-z]+[PQ]\d)\b", data):
        raise unsupported(f"the cell type {curved[1].decode()}", "Save it with first-order cells.")
    data = re.sub(rb"(?m)^[ \t]*([A-Za-z]+)\s+(\d+)[ \t]*$", rb"\1\n\2", data)
    return re.sub(rb"MeshVersionFormatted\s+\d", b"MeshVersionFormatted 2", data, count=1)


def _refuse_a_short_read(raw: meshio.Mesh, data: bytes, file_format: str) -> None:
    """Refuse an STL or PLY file that is visibly cut off, where meshio returns the part before."""
    is_text = b"\0" not in data
    if file_format == "stl" and is_text and b"endsolid" not in data[-STL_TAIL_BYTES:].lower():
        raise damaged("it does not end with 'endsolid'")
    if file_format == "ply" and (declared := re.search(rb"element face (\d{1,18})", data)):
        count = sum(len(block) for block in raw.cells)
        if count < int(declared[1]):
            raise damaged(f"it declares {int(declared[1]):,} faces but holds {count:,}")
