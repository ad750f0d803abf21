"""solution.vtu, for ParaView."""

from collections.abc import Mapping
from pathlib import Path

import meshio
import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.files import atomic
from vpinn_lightning.reporting.display import Display

CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}


def write_vtu(path: Path, it: Display, indicators: Mapping[str, Array], materials: Indices) -> None:
    """A cell's indicator is shared out among its pieces, so that the sum of squares is kept."""
    dim = it.points.shape[1]

    def spatial(vectors: Array) -> Array:
        return np.pad(vectors, ((0, 0), (0, 3 - dim)))

    point_data = {"u": it.values, "gradient": spatial(it.gradient), "flux": spatial(it.flux)}
    if it.exact is not None:
        point_data |= {"exact": it.exact, "error": it.exact - it.values}
    share = np.sqrt(len(materials) / len(it.cells))
    cell_data = {name: [share * values[it.parents]] for name, values in indicators.items()}
    cell_data |= {"material": [materials[it.parents]], "cell": [it.parents]}
    grid = meshio.Mesh(spatial(it.points), [(CELL_TYPES[dim], it.cells)], point_data, cell_data)
    with atomic(path) as temporary:
        meshio.vtu.write(temporary, grid)
