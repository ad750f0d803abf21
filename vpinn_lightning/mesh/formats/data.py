"""This module keeps a file's arrays of one number for each cell or point, which may be fields."""

import re
from collections.abc import Mapping

import numpy as np

from vpinn_lightning.arrays import Array

BOOKKEEPING = re.compile(r"gmsh:|skfem:|obj:|vtk")
"""This matches the names of arrays that a format keeps for itself."""


def scalar_arrays(data: Mapping[str, Array], count: int) -> dict[str, Array]:
    """Return those of a file's arrays that hold one real number for each of `count` items."""
    arrays = {str(name): np.asarray(values) for name, values in data.items()}
    with np.errstate(invalid="ignore"):
        return {
            name: values.astype(np.float64).ravel()
            for name, values in arrays.items()
            if values.dtype.kind in "fiub" and values.size == count and not BOOKKEEPING.match(name)
        }
