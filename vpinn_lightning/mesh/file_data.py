"""This module carries a file's cell and point data over to the simplices that are made of it."""

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.blocks import Contents


def simplex_arrays(
    contents: Contents, simplices: Indices, origins: Indices, cell_index: Indices
) -> dict[str, Array]:
    """Return each array on the mesh's n cells: as (n, 1), or at their vertices as (n, d + 1).

    `simplices` (m, d + 1) holds the file's points in the order of the mesh's vertices. `origins`
    (m,) is the file's cell of each, from 0, and `cell_index` (m,) is the mesh's cell, which several
    may share. A point array that has a cell array's name gets the prefix `point:`.
    """
    blocks, arrays = contents.of_dim(contents.dim), {}
    firsts = np.unique(cell_index, return_index=True)[1]
    for name in dict.fromkeys(name for block in blocks for name in block.data):
        parts = [block.data.get(name, np.full(len(block.vertices), np.nan)) for block in blocks]
        low, high = np.full((2, len(firsts)), np.nan)
        with np.errstate(invalid="ignore"):
            for extreme, kept in ((np.fmin, low), (np.fmax, high)):
                extreme.at(kept, cell_index, np.concatenate(parts)[origins])
        if not np.isnan(low).all():  # a repeated cell whose copies differ has no value
            arrays[name] = np.where(low == high, low, np.nan)[:, None]
    for name, values in contents.point_data.items():
        # A vertex that the file does not have is the centre of a warped solid.
        with np.errstate(all="ignore"):
            means = np.concatenate([values[block.vertices].mean(axis=1) for block in blocks])
        representatives = simplices[firsts]
        at_corners = values.take(representatives, mode="clip")
        at_corners = np.where(
            representatives < len(values), at_corners, means[origins[firsts], None]
        )
        arrays[f"point:{name}" if name in arrays else name] = at_corners
    return arrays
