"""Names for the array types that the numerics pass around."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
"""Of float64."""

Indices = NDArray[Any]
"""Of int64."""

Mask = NDArray[Any]
"""Of bool."""
