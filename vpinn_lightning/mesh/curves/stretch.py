"""The derivative F' of the map from a flat mesh to its curved domain, at some points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array


class NoStretch:
    """The derivative of the identity, which straight cells have. It leaves everything as it is."""

    def __bool__(self) -> bool:
        return False

    def __getitem__(self, index: Any) -> "NoStretch":
        return self

    @property
    def volume_ratios(self) -> Array | float:
        """The true volume over the flat one."""
        return 1.0

    def pushed(self, vectors: Array) -> Array:
        """Return the true images F' v of flat vectors (..., d)."""
        return vectors

    def pulled(self, vectors: Array) -> Array:
        """Return the flat vectors that have these true images."""
        return vectors

    def true_gradient(self, gradients: Array) -> Array:
        """Return a function's true gradients, from those in the flat coordinates."""
        return gradients

    def flat_gradient(self, gradients: Array) -> Array:
        """Return its gradients in the flat coordinates, from the true ones."""
        return gradients

    def pulled_tangent(self, tangent: Array) -> Array:
        """Return the matrices of a bilinear form in true jets, as those for flat jets."""
        return tangent

    def pulled_tensor(self, tensor: Array) -> Array:
        """Return the same for a bilinear form in gradients alone."""
        return tensor

    def facet_frame(self, normals: Array) -> tuple[Array, Array | float]:
        """Return the true unit normals, and the true areas over the flat, from the flat normals."""
        return normals, 1.0


NO_STRETCH = NoStretch()


@dataclass(frozen=True, eq=False)
class Stretch(NoStretch):
    """The matrices F' (..., d, d). Indexing it selects among its points."""

    matrices: Array

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Stretch":
        return Stretch(self.matrices[index])

    @cached_property
    def volume_ratios(self) -> Array:
        return self._inverted[1]

    @property
    def inverses(self) -> Array:
        """The inverse of each matrix."""
        return self._inverted[0]

    @cached_property
    def _inverted(self) -> tuple[Array, Array]:
        return inverted(self.matrices)

    def pushed(self, vectors: Array) -> Array:
        return np.einsum("...ij,...j->...i", self.matrices, vectors)

    def pulled(self, vectors: Array) -> Array:
        return np.einsum("...ij,...j->...i", self.inverses, vectors)

    def true_gradient(self, gradients: Array) -> Array:
        return np.einsum("...ij,...i->...j", self.inverses, gradients)

    def flat_gradient(self, gradients: Array) -> Array:
        return np.einsum("...ij,...i->...j", self.matrices, gradients)

    def pulled_tangent(self, tangent: Array) -> Array:
        on_jets = np.zeros(tangent.shape)
        on_jets[..., 0, 0], on_jets[..., 1:, 1:] = 1, self.inverses
        return on_jets @ tangent @ on_jets.mT

    def pulled_tensor(self, tensor: Array) -> Array:
        return self.inverses @ tensor @ self.inverses.mT

    def facet_frame(self, normals: Array) -> tuple[Array, Array]:
        """This is Nanson's formula."""
        conormals = self.true_gradient(normals)
        lengths = np.linalg.norm(conormals, axis=-1)
        return conormals / lengths[..., None], self.volume_ratios * lengths


def inverted(matrices: Any, xp: Any = np) -> tuple[Any, Any]:
    """Return the inverses and the determinants of matrices (..., d, d), for d of 2 or 3.

    Cramer's rule is several times as fast as LAPACK on so small a size. `xp` is NumPy or torch.
    """
    size = range(matrices.shape[-1])
    m = [[matrices[..., i, j] for j in size] for i in size]
    if len(size) == 2:
        adjugate = [m[1][1], -m[0][1], -m[1][0], m[0][0]]
    else:
        adjugate = [
            m[j - 2][i - 2] * m[j - 1][i - 1] - m[j - 2][i - 1] * m[j - 1][i - 2]
            for i in size
            for j in size
        ]
    determinants = sum(adjugate[j] * m[j][0] for j in size)
    inverses = xp.stack([entry / determinants for entry in adjugate], -1)
    return inverses.reshape(matrices.shape), determinants
