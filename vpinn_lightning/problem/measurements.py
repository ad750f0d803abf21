"""Measured values of a solution at points, checked and located on a family's mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.outputs.adjoints import is_infinite_at
from vpinn_lightning.expressions.functions import describe_point
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.policies import OUTPUTS
from vpinn_lightning.problem.selection import describe_span
from vpinn_lightning.reduced_basis.family import Family


@dataclass(frozen=True)
class Measurements:
    """Values (n,) at points (n, d) in cells (n,), with the noise's standard deviations if known."""

    points: Array
    cells: Indices
    values: Array
    std: Array | None

    @classmethod
    def of(cls, family: Family, points: Any, values: Any, std: Any) -> "Measurements":
        """Return a user's measurements, or refuse them."""
        setting = family.setting
        points, values = _finite("points", points), _finite("values", values)
        points = points[:, None] if points.ndim == 1 and setting.mesh.dim == 1 else points
        if points.ndim != 2 or points.shape[1] != setting.mesh.dim:
            raise InputError(
                f"`points` must have the shape (n, {setting.mesh.dim}), got {points.shape}."
            )
        if values.shape not in ((len(points),), (len(points), 1)):
            raise InputError(f"`values` needs one number for each of the {len(points)} points.")
        if std is not None:
            std = _finite("std", std).ravel()
            if len(std) not in (1, len(points)) or not (std > 0).all():
                raise InputError("`std` must be one positive number, or one for each measurement.")
            std = np.broadcast_to(std, len(points))
        cells = setting.locator(points)
        for row in np.flatnonzero(cells < 0):  # a sensor on the boundary may be off by its rounding
            if not len(near := holding_cells(setting.mesh, points[row], OUTPUTS.same_point)):
                raise InputError(
                    f"Measurement {row + 1}, at {describe_point(points[row])}, is outside the "
                    f"mesh. {describe_span(setting.mesh)} Check the units."
                )
            cells[row] = near[0]
        for point in points if len(setting.reference.infinite_vertices) else ():
            if is_infinite_at(setting.reference, point):
                raise InputError(
                    f"The solution has no finite value at {describe_point(point)}, which is a "
                    "point source or a jump. Leave that measurement out."
                )
        return cls(points, cells, values.ravel(), std)

    @property
    def scales(self) -> Array:
        """What each misfit is divided by."""
        return np.ones(len(self.values)) if self.std is None else self.std


def _finite(name: str, given: Any) -> Array:
    try:
        values = np.asarray(
            given.detach().cpu() if hasattr(given, "detach") else given, dtype=float
        )
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be an array of numbers.") from None
    if not np.isfinite(values).all():
        raise InputError(f"`{name}` has a NaN or an infinity. Leave that measurement out.")
    return values
