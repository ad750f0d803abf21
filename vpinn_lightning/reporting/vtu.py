"""This module writes solution.vtu, which ParaView opens."""

from collections.abc import Mapping
from pathlib import Path

import meshio
import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.io.files import atomic
from vpinn_lightning.reporting.display import Display
from vpinn_lightning.reporting.systems import SystemDisplay

CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}
"""These are meshio's names for the simplex of each dimension."""


def write_vtu(
    path: Path,
    display: Display | SystemDisplay,
    indicators: Mapping[str, Array],
    materials: Indices,
) -> None:
    """Write the sampled solution `display` to `path`, with the cells' `indicators` and `materials`.

    Both are given by cell of the original mesh. A cell's indicator is shared out among its pieces,
    so that the sum of squares is kept.
    """
    dim = display.points.shape[1]

    def pad_to_3d(vectors: Array) -> Array:
        return np.pad(vectors, ((0, 0), (0, 3 - dim)))

    arrays = display.point_data().items()
    point_data = {name: pad_to_3d(each) if each.ndim == 2 else each for name, each in arrays}
    share = np.sqrt(len(materials) / len(display.cells))
    cell_data = {name: [share * values[display.parents]] for name, values in indicators.items()}
    cell_data |= {"material": [materials[display.parents]], "cell": [display.parents]}
    grid = meshio.Mesh(
        pad_to_3d(display.points), [(CELL_TYPES[dim], display.cells)], point_data, cell_data
    )
    with atomic(path) as temporary:
        meshio.vtu.write(temporary, grid)
