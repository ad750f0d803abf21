"""A trained function over space and time, which has one network for each window."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import warn
from vpinn_lightning.fem.fields import Field, Sample, Sum
from vpinn_lightning.fem.quadrature import chunks
from vpinn_lightning.fem.systems.spaces import Stack, jets_at
from vpinn_lightning.fem.time.forms import lobatto_rule
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.differentiable.cells import FLOAT32_ROUNDING, constant
from vpinn_lightning.models.differentiable.core import core_values
from vpinn_lightning.models.lift import Bubbles
from vpinn_lightning.models.model import ModelField
from vpinn_lightning.models.solution import Solution, gradient_in_torch
from vpinn_lightning.models.time.lift import LocalLift
from vpinn_lightning.policies.time import TIME_STEPS
from vpinn_lightning.problem.laws.linear import Curvature


@dataclass(frozen=True, eq=False)
class Window:
    """The function on one window, as a field whose gradient has the rate as its last entry."""

    knots: Array
    """The ends of its cells of time."""

    parts: tuple[Solution, ...]
    """Each unknown's constraints and its core, which the lift has yet to join."""

    means: Array
    """The Legendre series (terms, m) in time of what is taken from the unknowns that float."""

    @property
    def mesh(self) -> Mesh:
        """Its test mesh."""
        return self.parts[0].mesh

    @cached_property
    def lifts(self) -> list[LocalLift]:
        """The lift of each unknown."""
        return [LocalLift(Bubbles(part.constraints), cast(Field, part.core)) for part in self.parts]

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        u = Stack(tuple(Sum((lift.w, lift)) for lift in self.lifts))(points, cells)
        if self.means.any():  # It has no bearing on any rate that an equation has.
            u.value[:] -= np.moveaxis(
                legendre.legval(self._scaled(points[..., -1]), self.means), 0, -1
            )
        return u

    def in_torch(self, points: Tensor, cells: Tensor) -> Tensor:
        """Return its values (n, m) at points (n, d + 1), with a graph in any trained weights."""
        # Its inputs may have no value before it begins, and a NaN would spoil any gradient.
        times = points[:, -1:]
        times = times + (times.clamp(*self.knots[[0, -1]].tolist()) - times).detach()
        points, columns = torch.cat([points[:, :-1], times], dim=1), []
        for lift, series in zip(self.lifts, self.means.T, strict=True):
            w, mean = partial(core_values, self.mesh, cast(ModelField, lift.w)), 0.0
            for coefficient in legendre.leg2poly(series)[::-1]:
                mean = mean * self._scaled(points[:, -1]) + coefficient
            columns.append(w(points, cells) + lift.in_torch(w, points, cells) - mean)
        return torch.stack(columns, dim=1)

    def _scaled(self, times: Any) -> Any:
        return 2 * (times - self.knots[0]) / np.ptp(self.knots) - 1


class Windows:
    """Consecutive windows as one field on the last one's mesh. An end belongs to its own window."""

    def __init__(self, windows: Sequence[Window]) -> None:
        self.windows, mesh = windows, windows[-1].mesh
        self.ends = np.array([window.knots[-1] for window in windows[:-1]])
        self._parents: dict[int, Indices] = {len(mesh): np.arange(len(mesh))}

    def parents(self, window: Window) -> Indices:
        """Return the cell of a window's own mesh that holds each cell of the last."""
        if len(window.mesh) not in self._parents:
            finest = self.windows[-1].mesh
            self._parents[len(window.mesh)] = Locator(window.mesh.flat)(finest.flat.centroids)
        return self._parents[len(window.mesh)]

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        numbers, count = np.searchsorted(self.ends, points[:, 0, -1]), len(self.windows[0].parts)
        u = Sample(
            np.empty((*points.shape[:2], count)),
            np.empty((*points.shape[:2], count, points.shape[2])),
        )
        for number in np.unique(numbers):
            rows, window = numbers == number, self.windows[number]
            own = window(points[rows], self.parents(window)[cells[rows]])
            u.value[rows], u.gradient[rows] = own.value, own.gradient
        return u


@dataclass(eq=False, repr=False)
class EvolutionSolution(Solution):
    """A solution whose points are (n, d + 1), with the time last. Its gradient is in space only.

    A point outside the mesh or outside its span gives NaN, with a warning.
    """

    windows: tuple[Window, ...] = ()

    @classmethod
    def of(cls, windows: Sequence[Window]) -> "EvolutionSolution":
        """Return the solution that has these windows."""
        last = windows[-1].parts[0]
        return cls(last.constraints, last.config, last.core, windows=tuple(windows))

    @property
    def span(self) -> tuple[float, float]:
        """The times between which it is defined."""
        return float(self.windows[0].knots[0]), float(self.windows[-1].knots[-1])

    @property
    def coordinate_count(self) -> int:
        return self.mesh.dim + 1

    @property
    def instants(self) -> Array:
        knots = np.unique(np.concatenate([window.knots for window in self.windows]))
        return np.unique(lobatto_rule(knots, TIME_STEPS.snapshots)[0])

    @cached_property
    def field(self) -> Windows:
        return Windows(self.windows)

    def jet(self, points: Any) -> Array:
        """Return the values and the gradients side by side, (n, 1 + d) or (n, m, 1 + d)."""
        at, rounding = self._checked(points)
        cells = self._locate(at, rounding)
        jets = np.full((len(at), len(self.unknowns), 1 + self.mesh.dim), np.nan)
        for rows in chunks(np.flatnonzero(cells >= 0), 1):
            jets[rows] = jets_at(self.field, at[rows, None], cells[rows])[:, 0, :, :-1]
        return jets if len(self.unknowns) > 1 else jets[:, 0]

    def _values(self, points: Tensor, cells: Tensor) -> Tensor:
        values = None
        for window in self.windows:
            parents = constant(self.field.parents(window), points)[cells]
            own = window.in_torch(points, parents)
            values = (
                own
                if values is None
                else torch.where(points[:, -1:] > window.knots[0], own, values)
            )
        assert values is not None
        values = torch.where(self._is_in_span(points[:, -1:], FLOAT32_ROUNDING), values, torch.nan)
        return values if len(self.unknowns) > 1 else values[:, 0]

    def _gradient_in_torch(self, points: Tensor) -> Tensor:
        def values(number: int, at: Tensor) -> Tensor:
            return self(at).reshape(len(at), -1)[:, number]

        slopes = [
            gradient_in_torch(partial(values, number), points)
            for number in range(len(self.unknowns))
        ]
        return (torch.stack(slopes, dim=1) if slopes[1:] else slopes[0])[..., :-1]

    def _locate(self, points: Array, rounding: float) -> Indices:
        cells, (start, end) = super()._locate(points[:, :-1], rounding), self.span
        is_in_span = self._is_in_span(points[:, -1], rounding)
        if outside := int((~is_in_span).sum()):
            warn(
                f"{outside} of {len(points)} times are outside [{start:g}, {end:g}], and give NaN."
            )
        return np.where(is_in_span, cells, -1)

    def _is_in_span(self, times: Any, rounding: float) -> Any:
        start, end = self.span
        slack = max(rounding, TIME_STEPS.same_time) * max(abs(start), abs(end))
        return (times >= start - slack) & (times <= end + slack)
