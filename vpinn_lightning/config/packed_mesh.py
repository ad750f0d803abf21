"""A mesh that was given from Python, packed into one text.

A config has to be immutable, and must pass through JSON to checkpoints and to other processes. The
text is an archive of plain arrays in base64, and so opening it runs no code.
"""

import base64
import io
import json
import zipfile
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from pydantic import Field

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.fields import Section, normal_key
from vpinn_lightning.errors import unknown
from vpinn_lightning.io.files import FORMAT

PACKED_SUFFIX = ".npz"
"""A result folder holds the archive itself, in a file with this suffix."""

_KEYS = ("points", "cells", "cell_groups", "facet_groups")

_CELL_TYPES = {
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"},
    3: {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"},
}
"""This gives meshio's name of a cell, by its dimension and its number of nodes."""


class PackedMesh(Section):
    """A mesh from arrays, or from a `meshio.Mesh`."""

    packed: str = Field(repr=False)

    @property
    def name(self) -> str:
        """What it is, in a few words."""
        return "arrays from Python"

    @property
    def archive(self) -> bytes:
        """The archive, which `unpack` reads."""
        return base64.b64decode(self.packed)

    @staticmethod
    def keys_of(given: Any) -> Any:
        """Return the keys of the section that holds a user's mesh, or refuse that."""
        if isinstance(given, PackedMesh) or (isinstance(given, Mapping) and "packed" in given):
            return given
        arguments = _of_arrays(given) if isinstance(given, Mapping) else _of_meshio(given)
        return {"packed": base64.b64encode(_pack(arguments)).decode()}


def _of_meshio(mesh: Any) -> dict[str, Any]:
    names = "points", "point_data", "cell_data", "field_data", "point_sets", "cell_sets"
    cells = [[block.type, block.data] for block in mesh.cells]
    return {"cells": cells, **{name: getattr(mesh, name) for name in names}}


def _of_arrays(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a `meshio.Mesh` for points, cells and any groups."""
    given = {normal_key(key): value for key, value in given.items()}
    if strays := [key for key in given if key not in _KEYS]:
        raise ValueError(unknown("key", strays[0], _KEYS))
    points, cells = (_numbers(name, given.get(name)) for name in ("points", "cells"))
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or cells.ndim != 2:
        raise ValueError(
            "`points` needs a row of coordinates for each point and `cells` a row of point "
            f"numbers for each cell, but their shapes are {points.shape} and {cells.shape}"
        )
    dim = max(int((np.ptp(points, axis=0) != 0).sum()), 1) if len(points) else points.shape[1]
    kinds = {**_CELL_TYPES[1], **_CELL_TYPES[min(dim, 2)], **_CELL_TYPES[dim]}
    if cells.shape[1] not in kinds:
        raise ValueError(
            f"no {dim}D cell has {cells.shape[1]} nodes. Give `cells` a row for each cell"
        )
    blocks = [[kinds[cells.shape[1]], _point_numbers("cells", cells, len(points))]]
    sets: dict[str, dict[int, Array]] = {}
    for name, members in dict(given.get("cell_groups") or {}).items():
        members = _numbers(f"cell_groups.{name}", members)
        sets[str(name)] = {0: np.flatnonzero(members) if members.dtype == bool else members}
    for name, facets in dict(given.get("facet_groups") or {}).items():
        facets = _point_numbers(key := f"facet_groups.{name}", _numbers(key, facets), len(points))
        facets = facets.reshape(-1, 1) if dim == 1 else facets
        if facets.ndim != 2 or facets.shape[1] not in (dim, 4 if dim == 3 else dim):
            raise ValueError(f"`{key}` needs a row of {dim} point numbers for each facet")
        sets.setdefault(str(name), {})[len(blocks)] = np.arange(len(facets))
        blocks.append([("vertex", "line", "triangle", "quad")[facets.shape[1] - 1], facets])
    nothing = np.empty(0, dtype=np.int64)
    cell_sets = {
        name: [rows.get(n, nothing) for n in range(len(blocks))] for name, rows in sets.items()
    }
    return {"points": points, "cells": blocks, "cell_sets": cell_sets}


def _numbers(name: str, given: Any) -> Array:
    try:
        array = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"`{name}` must be an array of numbers, with rows of one length")
    return array


def _point_numbers(name: str, array: Array, count: int) -> Array:
    if not np.isin(array, np.arange(count)).all():
        raise ValueError(f"`{name}` must hold point numbers from 0 to {count - 1}")
    return array.astype(np.int64)


def _pack(arguments: Mapping[str, Any]) -> bytes:
    """Return nested dicts and lists of arrays as an archive, whose bytes depend on nothing else."""
    arrays: list[Array] = []

    def numbered(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): numbered(item) for key, item in value.items()}
        if isinstance(value, list | tuple) and not any(isinstance(item, Real) for item in value):
            return [numbered(item) for item in value]
        if value is None or isinstance(value, str):
            return value
        arrays.append(_numbers("an array of the mesh", value))
        return len(arrays) - 1

    header, content = {"format": FORMAT, "mesh": numbered(arguments)}, io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        named: dict[Any, Array] = {
            "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
            **dict(enumerate(arrays)),
        }
        for name, array in named.items():
            np.save(data := io.BytesIO(), array)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), data.getvalue(), zipfile.ZIP_DEFLATED)
    return content.getvalue()


def unpack(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Any:
    """Return the arguments of a `meshio.Mesh`, from such an archive's header and arrays."""

    def restored(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: restored(item) for key, item in value.items()}
        if isinstance(value, list):
            return [restored(item) for item in value]
        return arrays[str(value)] if isinstance(value, int) else value

    return restored(header["mesh"])
