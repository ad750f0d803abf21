"""This module names the array types that the numerics pass around, and holds shared NumPy tools."""

from contextlib import AbstractContextManager
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
"""An `Array` holds float64 values."""

Indices = NDArray[Any]
"""An array of `Indices` holds int64 values."""

Mask = NDArray[Any]
"""A `Mask` holds booleans."""


def scatter_sum(index: Indices, values: Array, size: int) -> Array:
    """Return the array (size, ...) whose entry i is the sum of the values whose index is i.

    The shape of `values` starts with that of `index`. Any further axes are kept in the result.
    """
    count, trailing = index.size, values.shape[index.ndim :]
    incidence = csr_array((np.ones(count), (index.ravel(), np.arange(count))), shape=(size, count))
    return (incidence @ values.reshape(count, prod(trailing))).reshape(size, *trailing)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Return a context in which the OpenBLAS of NumPy and SciPy uses one thread.

    Their idle threads spin, and would take the cores from torch's.
    """
    return ThreadpoolController().select(prefix="libscipy_openblas").limit(limits=1)


def cross(a: Array, b: Array) -> Array:
    """Return the cross product of plane vectors (..., 2), which is a number."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
