"""This module reads the JSON files of scikit-fem."""

import json

import meshio
import numpy as np

from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import SHAPES, Contents
from vpinn_lightning.mesh.formats.groups import contents_of
from vpinn_lightning.mesh.formats.refusals import CELL_REMEDY, damaged, unsupported

KINDS = {(1, 2): "line", (2, 3): "triangle", (2, 4): "quad", (3, 4): "tetra", (3, 8): "hexahedron"}
"""This gives the shape from the dimension and the number of corners."""
FACET_KINDS = {"line": "vertex", "tetra": "triangle", "hexahedron": "quad"}
HEXAHEDRON = [0, 3, 6, 2, 1, 5, 7, 4]
"""These are the places in which scikit-fem has the corners of VTK's hexahedron."""


def read_scikit_fem(data: bytes) -> Contents:
    """Return the contents of such a file, with its named subdomains and boundaries."""
    try:
        stored = json.loads(data)
        if not (isinstance(stored, dict) and {"p", "t"} <= stored.keys()):
            raise InputError("it is JSON, but no mesh of scikit-fem, which has the keys p and t.")
        points, cells = np.array(stored["p"], dtype=float), np.array(stored["t"], dtype=np.int64)
        if (kind := KINDS.get((points.shape[1], cells.shape[1]))) is None:
            raise unsupported(f"cells of {cells.shape[1]} nodes in JSON", CELL_REMEDY)
        cells = cells[:, HEXAHEDRON] if kind == "hexahedron" else cells
        # A boundary lists facets by their places among all of them, in the order of their vertices.
        faces = np.vstack([cells[:, face] for face in SHAPES[kind].faces])
        facets = faces[np.unique(np.sort(faces, axis=1), axis=0, return_index=True)[1]]
        inner, outer = (stored.get(key) or {} for key in ("subdomains", "boundaries"))
        mesh = meshio.Mesh(points, [(kind, cells), (FACET_KINDS.get(kind, "line"), facets)])
        mesh.cell_sets = {
            name: [np.array(each.get(name, []), dtype=np.int64) for each in (inner, outer)]
            for name in inner | outer
        }
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise damaged(f"read as scikit-fem's JSON: {error}") from None
    contents = contents_of(mesh)
    if len(points) > 3 * len(np.unique(cells)) / 2:
        contents.notes.append(
            "its JSON does not say where its midside nodes belong, so it is straight."
        )
    return contents
