"""What meshio passes over in a file with no error. Each is refused by its name, or is warned of."""

import re
from pathlib import Path
from typing import NamedTuple

from vpinn_lightning.mesh.formats.refusals import unsupported


class Omission(NamedTuple):
    """A `pattern` that shows a feature, if it is found at least `least` times in a file."""

    pattern: bytes
    feature: str
    least: int = 1

    def is_in(self, data: bytes) -> bool:
        """Return whether a file has this feature."""
        return len(re.findall(self.pattern, data, re.MULTILINE | re.IGNORECASE)) >= self.least


REFUSED = {
    "ansys": [
        Omission(rb"^\s*\(\s*(20|30)?12\s*\(\s*[1-9a-f]\w*( \w+){3} [07]\)", "mixed Fluent cells"),
        Omission(
            rb"^\s*\(\s*(20|30)?12\s*\(\s*[1-9a-f][\w ]*\)\s*\)",
            "Fluent cells that have only faces",
        ),
    ],
    "mdpa": [
        Omission(rb"^\s*Begin Nodes", "several blocks of nodes", 2),
        Omission(rb"^\s*Begin Geometries", "Kratos's geometries"),
    ],
    "permas": [
        Omission(rb"^\s*\$COOR", "several blocks of coordinates", 2),
        Omission(rb"^\s*\$COOR.*\b(CYL|SPH|RSYS)", "a local coordinate system"),
        Omission(rb"^\s*\$INCL", "$INCLUDE"),
    ],
    "su2": [Omission(rb"^\s*NDIME", "several zones", 2)],
    "tecplot": [Omission(rb"^\s*ZONE\b", "several zones", 2)],
    "xdmf": [Omission(rb"BaseOffset\s*=\s*.[1-9]", "a BaseOffset")],
}
"""Without these, a part of the domain would be lost or misplaced."""
UNREAD_GROUPS = {
    "ansys": Omission(rb"^\s*\(\s*(39|45)\s", "its zones"),
    "cgns": Omission(rb"ZoneBC", "its boundary conditions"),
    "dolfin-xml": Omission(rb"<mesh_value_collection|<data_entry", "its markers"),
    "h5m": Omission(rb"(MATERIAL|DIRICHLET|NEUMANN)_SET", "its sets"),
    "mdpa": Omission(rb"^\s*Begin (SubModelPart|Mesh) ", "its sub-model parts"),
    "permas": Omission(rb"^\s*\$(NSET|ESET|SURF)", "its sets"),
    "stl": Omission(rb"^\s*solid\b", "the names of its solids", 2),
}
"""Without these, the domain is whole."""


def check_omissions(path: Path, data: bytes, file_format: str) -> list[str]:
    """Refuse a file whose domain meshio would misread, and return notes on any groups it loses."""
    for omission in REFUSED.get(file_format, ()):
        if omission.is_in(data):
            raise unsupported(omission.feature, "Save the whole mesh as .vtu or as Gmsh's .msh.")
    lost = [each.feature for each in [UNREAD_GROUPS.get(file_format)] if each and each.is_in(data)]
    if file_format == "tetgen" and path.with_suffix(".face").exists():
        lost.append("the markers of its .face file")
    return [f"{each} are not read. Select by `where`, or save it as Gmsh's .msh." for each in lost]
