"""The array types that the numerics pass around, and what they all need of NumPy."""

from contextlib import AbstractContextManager
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
"""Of float64."""

Indices = NDArray[Any]
"""Of int64."""

Mask = NDArray[Any]
"""Of bool."""


def scatter_sum(index: Indices, values: Array, size: int) -> Array:
    """total[i] is the sum of the values whose index is i. They may have further axes."""
    count, trailing = index.size, values.shape[index.ndim :]
    incidence = csr_array((np.ones(count), (index.ravel(), np.arange(count))), shape=(size, count))
    return (incidence @ values.reshape(count, prod(trailing))).reshape(size, *trailing)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """NumPy's and SciPy's idle threads spin, and would take the cores from torch's."""
    return ThreadpoolController().select(prefix="libscipy_openblas").limit(limits=1)
