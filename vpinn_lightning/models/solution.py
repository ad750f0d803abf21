"""A trained function: the sum of a network, its lift and a piecewise polynomial."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.fem.fields import Field, Sum
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.fem.quadrature import chunks
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.known_singularities import NO_SINGULARITIES, KnownSingularities
from vpinn_lightning.models.lift import Lift
from vpinn_lightning.models.model import ModelField

FLOAT32_ROUNDING = 1e-7
"""A coordinate in float32 can be wrong by this fraction."""

Points = TypeVar("Points", Tensor, Array)


@dataclass(eq=False, repr=False)
class Solution:
    """A function on a mesh, which is called on points (n, d) for its values (n,).

    `solve`, `load` and `VPINN.solution` give one. The points are an array or a tensor, and the
    values are of the same kind. A point outside the mesh gives NaN, with a warning. At a point
    source the value is infinite.

    Attributes:
        constraints: The mesh, with the Dirichlet data and the heads on it.
        config: The config's `model` section.
        core: The neural model, which is the network with its components.
        lift: What makes that continuous, and gives it its Dirichlet data.
        polynomial: The interpolant, or the finite-element correction.
        result: The contents of result.json, where there is one.
        folder: The folder that holds that file.

    Example:
        >>> import vpinn_lightning as vp
        >>> bar = {"problem": {"mesh": {"shape": "interval"}, "source": 2}}  # solved by x (1 - x)
        >>> solution = vp.solve(bar)
        >>> solution([[0.25]]).round(6), solution.gradient([[0.25]]).round(6)
        (array([0.1875]), array([[0.5]]))
    """

    constraints: Constraints
    config: ModelConfig
    core: ModelField | None = None
    lift: Lift | None = None
    polynomial: Polynomial | None = None
    result: dict[str, Any] | None = None
    folder: Path | None = None

    @property
    def mesh(self) -> Mesh:
        """The test mesh, on which the lift and the polynomial are defined."""
        return self.constraints.mesh

    @property
    def field(self) -> Field:
        """The function as a field, for points whose cells are known."""
        parts = (self.core, self.lift, self.polynomial)
        return Sum(tuple(part for part in parts if part is not None))

    @property
    def carried(self) -> KnownSingularities | None:
        """The function's part of infinite energy, if it has one."""
        return self._known or None

    def __call__(self, points: Points) -> Points:
        jet = self.jet(points)
        if not isinstance(points, Tensor):
            return jet[:, 0]
        values = _like(points, jet[:, 0])
        if points.requires_grad:  # a term that is zero, and gives autograd the gradient
            moved = (points - points.detach()).reshape(len(values), -1)
            values = values + (moved * _like(points, jet[:, 1:])).sum(dim=1)
        return values

    def gradient(self, points: Points) -> Points:
        """Return the gradients (n, d). On a facet between two cells, it is that in one of them."""
        gradient = self.jet(points)[:, 1:]
        return _like(points, gradient) if isinstance(points, Tensor) else gradient

    def jet(self, points: Any) -> Array:
        """Return the values and the gradients side by side, (n, 1 + d)."""
        at, rounding = self._checked(points)
        cells = self._locator(at)
        if rounding and (lost := np.flatnonzero(cells < 0)).size:
            cells[lost] = self._locate_rounded(at[lost], rounding)
        jet = np.full((len(at), 1 + self.mesh.dim), np.nan)
        for rows in chunks(np.flatnonzero(cells >= 0), 1):
            sample = self.field(at[rows, None], cells[rows])
            jet[rows] = np.column_stack([sample.value, sample.gradient[:, 0]])
        for pole in self._known.poles:
            if pole.dimension > 1:
                jet[(at == pole.center).all(axis=1)] = [
                    pole.amplitude * np.inf,
                    *[np.nan] * self.mesh.dim,
                ]
        if outside := int((cells < 0).sum()):
            warn(f"{outside} of {len(at)} points are outside the mesh, and give NaN.")
        return jet

    def _checked(self, points: Any) -> tuple[Array, float]:
        """Return the points in float64, and the rounding that a narrower type gave them."""
        given = points.detach().cpu() if isinstance(points, Tensor) else points
        dim = self.mesh.dim
        try:
            at = np.asarray(given)
            rounding = FLOAT32_ROUNDING if at.dtype == np.float32 else 0.0
            at = at.astype(np.float64)
        except (TypeError, ValueError):
            raise InputError(f"Points must be numbers in an array of shape (n, {dim}).") from None
        if at.ndim == 1 and dim == 1:
            at = at[:, None]
        if at.ndim != 2 or at.shape[1] != dim:
            raise InputError(f"Points must have the shape (n, {dim}), got {at.shape}.")
        return at, rounding

    def _locate_rounded(self, points: Array, rounding: float) -> Array:
        """Return a cell within rounding of each boundary point that float32 has moved outside."""
        steps = rounding * np.vstack([np.eye(self.mesh.dim), -np.eye(self.mesh.dim)])
        signs = np.indices((2,) * self.mesh.dim).reshape(self.mesh.dim, -1).T * 2 - 1
        shifts = np.vstack([steps, rounding * signs])
        return np.max([self._locator(points * (1 + shift)) for shift in shifts], axis=0)

    @property
    def _known(self) -> KnownSingularities:
        return NO_SINGULARITIES if self.core is None else self.core.known

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh)


def _like(points: Tensor, values: Array) -> Tensor:
    dtype = points.dtype if points.is_floating_point() else torch.float64
    return torch.tensor(values, dtype=dtype, device=points.device)
