"""A trained function: the sum of a network, its lift and a piecewise polynomial."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.expressions.callables import is_recorded, is_transformed
from vpinn_lightning.fem.fields import Field, Sum
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.fem.quadrature import chunks
from vpinn_lightning.io.sheets import axes_of
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.differentiable.cells import (
    FLOAT32_ROUNDING,
    CellFunction,
    constant,
    locate,
    polynomial,
)
from vpinn_lightning.models.differentiable.core import core_values
from vpinn_lightning.models.differentiable.lift import lift_values
from vpinn_lightning.models.known_singularities import NO_SINGULARITIES, KnownSingularities
from vpinn_lightning.models.lift import Lift
from vpinn_lightning.models.model import ModelField

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Points = TypeVar("Points", Tensor, Array)


@dataclass(eq=False, repr=False)
class Solution:
    """A function on a mesh, which is called on points (n, d) for its values (n,).

    `solve`, `load` and `VPINN.solution` give one. The points are an array or a tensor, and the
    values are of the same kind. With several `unknowns` they are (n, m). A point outside the mesh
    gives NaN, with a warning. At a point source the value is infinite. On tensors it is an ordinary
    torch function with frozen weights, which can be differentiated to any order.

    Attributes:
        constraints: The mesh, with the Dirichlet data and the heads on it.
        config: The config's `model` section.
        core: The neural model, which is the network with its components.
        lift: What makes that continuous, and gives it its Dirichlet data.
        polynomial: The interpolant, or the finite-element correction.
        result: The contents of result.json, where there is one.
        folder: The folder that holds that file.
        origin: What `save` needs to know of the module that it came from, if it came from one.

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
    origin: Any = None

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
    def has_user_network(self) -> bool:
        """Whether its network is not our perceptron, and so is not known to be continuous."""
        return self.core is not None and not self.core.model.has_perceptron

    @property
    def coordinate_count(self) -> int:
        """How many coordinates its points have."""
        return self.mesh.dim

    @property
    def axes(self) -> str:
        """The names of those coordinates."""
        return axes_of(self.mesh.dim, self.coordinate_count)

    @property
    def instants(self) -> Array:
        """Some instants that follow its course over time, if it has one."""
        return np.empty(0)

    @property
    def unknowns(self) -> list[str]:
        """The names of its unknowns, in the order of its columns if it has several."""
        return list(self.constraints.names.unknowns)

    @property
    def carried(self) -> KnownSingularities | None:
        """The function's part of infinite energy, if it has one."""
        return self._known or None

    def __call__(self, points: Points) -> Points:
        if not isinstance(points, Tensor):
            return self.jet(points)[..., 0]
        if is_watched(points):
            return self.in_torch(self._values, points)
        return _like(points, self.jet(points)[..., 0])

    def gradient(self, points: Points) -> Points:
        """Return the gradients (n, d). On a facet between two cells, it is that in one of them."""
        if not isinstance(points, Tensor):
            return self.jet(points)[..., 1:]
        if is_recorded():
            raise InputError(
                "A gradient cannot be exported. Export the solution, and differentiate it."
            )
        if is_watched(points):
            return self._gradient_in_torch(points)
        return _like(points, self.jet(points)[..., 1:])

    def _gradient_in_torch(self, points: Tensor) -> Tensor:
        return gradient_in_torch(self, points)

    def learned(self, name: str, points: Points) -> Points:
        """Return the values (n,) of a learned field at points (n, d)."""
        field = self.constraints.names.learned_field(name)
        if isinstance(points, Tensor):
            return field(self._shaped(points).double().cpu()).to(_like(points, np.zeros(0)))
        return field(torch.tensor(self._checked(points)[0])).numpy()

    def plot(self, time: float | None = None) -> "Figure":
        """Return a Matplotlib figure of each unknown, which a notebook shows and `savefig` writes.

        Args:
            time: The instant, for a solution over time. By default a line shows several, and any
                other domain the last.
        """
        return _notebook().figure_of(self, time)

    def __repr__(self) -> str:
        return _notebook().headline(self)

    def _repr_html_(self) -> str:
        return _notebook().as_html(self)

    def as_module(self) -> nn.Module:
        """Return it as a module without weights, which torch can export or trace."""
        return SolutionModule(self)

    def in_torch(self, function: CellFunction, points: Tensor) -> Tensor:
        """Return a function that is given on this mesh's cells, at any points, and NaN outside."""
        device = self.core.model.center.device if self.core else points.device
        at = self._shaped(points).to(device, torch.float64)
        rounding = FLOAT32_ROUNDING if points.dtype == torch.float32 else 0.0
        cells = locate(self.mesh, partial(self._locate, rounding=rounding), at)
        is_inside = cells >= 0
        harmless = np.pad(self.mesh.centroids[0], (0, self.coordinate_count - self.mesh.dim))
        at = torch.where(is_inside[:, None], at, constant(harmless, at))
        values = function(at, cells.clamp(min=0))
        values = torch.where(is_inside.view(-1, *[1] * (values.ndim - 1)), values, torch.nan)
        return values.to(points.device, points.dtype if points.is_floating_point() else at.dtype)

    def _values(self, points: Tensor, cells: Tensor) -> Tensor:
        """Return the same values as `field`, in torch."""
        values = torch.zeros_like(points[:, 0])
        if self.core is not None:
            w = partial(core_values, self.mesh, self.core)
            values = w(points, cells)
            if self.lift is not None:
                nodal = constant(self.lift.nodal, points)
                values = values + lift_values(self.lift.bubbles, w, nodal, points, cells)
        if self.polynomial is not None:
            coefficients = constant(self.polynomial.coefficients, points)
            values = values + polynomial(self.polynomial.space, coefficients, points, cells)
        return values

    def jet(self, points: Any) -> Array:
        """Return the values and the gradients side by side, (n, 1 + d)."""
        at, rounding = self._checked(points)
        cells = self._locate(at, rounding)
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
        return jet

    def _locate(self, points: Array, rounding: float) -> Indices:
        """Return the points' cells, and warn of those that have none."""
        cells = self._locator(points)
        if rounding and (lost := np.flatnonzero(cells < 0)).size:
            cells[lost] = self._locate_rounded(points[lost], rounding)
        if outside := int((cells < 0).sum()):
            warn(f"{outside} of {len(points)} points are outside the mesh, and give NaN.")
        return cells

    def _checked(self, points: Any) -> tuple[Array, float]:
        """Return the points in float64, and the rounding that a narrower type gave them."""
        given = points.detach().cpu() if isinstance(points, Tensor) else points
        dim = self.coordinate_count
        try:
            at = np.asarray(given)
            rounding = FLOAT32_ROUNDING if at.dtype == np.float32 else 0.0
            at = at.astype(np.float64)
        except (TypeError, ValueError):
            raise InputError(f"Points must be numbers in an array of shape (n, {dim}).") from None
        return self._shaped(at), rounding

    def _shaped(self, points: Points) -> Points:
        """Return points as (n, d), or refuse them. On a line they may be given as (n,)."""
        dim = self.coordinate_count
        if points.ndim == 1 and dim == 1:
            return points[:, None]
        if points.ndim != 2 or points.shape[1] != dim:
            raise InputError(f"Points must have the shape (n, {dim}), got {tuple(points.shape)}.")
        return points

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


class SolutionModule(nn.Module):
    """A solution as a module."""

    def __init__(self, solution: Solution) -> None:
        super().__init__()
        self.solution = solution

    def forward(self, points: Tensor) -> Tensor:
        """Return the values (n,) at points (n, d)."""
        return self.solution(points)


def _notebook() -> ModuleType:
    """Return the module that shows a solution, which lies above this one and needs Matplotlib."""
    from vpinn_lightning.reporting import notebook

    return notebook


def is_watched(points: Tensor) -> bool:
    """Return whether torch follows what is done with some points, so that NumPy will not do."""
    has_graph = points.requires_grad and torch.is_grad_enabled()
    return has_graph or is_transformed(points) or unpack_dual(points).tangent is not None


def gradient_in_torch(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Return the gradients (n, k) of a function of single points, which are NaN wherever it is."""
    values, pull_back, *_ = torch.func.vjp(function, points)
    gradients = pull_back(torch.ones_like(values))[0].reshape(len(points), -1)
    return torch.where(values.isnan()[:, None], torch.nan, gradients)


def _like(points: Tensor, values: Array) -> Tensor:
    dtype = points.dtype if points.is_floating_point() else torch.float64
    return torch.tensor(values, dtype=dtype, device=points.device)
