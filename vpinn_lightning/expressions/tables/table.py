"""What every kind of table provides."""

import hashlib
from abc import ABC, abstractmethod

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask

Axes = tuple[int, ...]
"""A derivative is named by the distinct axes that it is taken along. The value has none."""


class Table(ABC):
    """A function of position that is linear in each coordinate on each of some convex pieces."""

    dim: int
    values: Array
    is_continuous: bool
    is_stepped: bool
    """Whether it is constant on each piece."""
    overshoots: Array = np.zeros(1)
    """How far it can go beyond its values on each piece, as it does in a curved cell's bulge."""

    @abstractmethod
    def locate(self, points: Array) -> Indices:
        """Return the piece (n,) that holds each of the points (n, d), or else one near it."""

    @abstractmethod
    def polynomial(self, pieces: Indices, points: Array, axes: Axes = ()) -> Array:
        """Return a derivative (n,) of the polynomials of pieces (n,), at points (n, d)."""

    @abstractmethod
    def spans(self, corners: Array) -> tuple[Array, Array]:
        """Return bounds (n, 1 + d) below and above the value and the gradient on simplices."""

    @abstractmethod
    def covers(self, points: Array, margin: float) -> Mask:
        """Return which of the points (n, d) are within `margin` of where the table has data."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Return the keyword arguments from which its class makes it again."""

    def digest(self) -> str:
        """Return a hash of the contents, which does not depend on how a file spelt them."""
        parts = (np.asarray(array, dtype=np.float64) + 0.0 for array in self.arrays().values())
        content = b"".join(str(part.shape).encode() + part.tobytes() for part in parts)
        return hashlib.sha256(content).hexdigest()[:16]

    def piece_of(self, corners: Array, inset: Array | float) -> Indices:
        """Return the one piece that holds each simplex (n, k, d), or -1 if there is none.

        The corners are first drawn towards the centroid by the fraction `inset`.
        """
        centres = corners.mean(axis=1, keepdims=True)
        inner = corners + np.reshape(inset, (-1, 1, 1)) * (centres - corners)
        pieces = self.locate(inner.reshape(-1, self.dim)).reshape(corners.shape[:2])
        return np.where((pieces == pieces[:, :1]).all(axis=1), pieces[:, 0], -1)
