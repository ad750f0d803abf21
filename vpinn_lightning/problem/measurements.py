"""Measured values of a solution at points, checked and located on a problem's mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.names import MeasurementsConfig
from vpinn_lightning.errors import InputError, describe_point, printable, warn
from vpinn_lightning.io.csv_columns import read_columns
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import OUTPUTS
from vpinn_lightning.problem.laws.linear import Jet
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.selection import describe_span


@dataclass(frozen=True)
class Measurements:
    """Values (n,) at points (n, d) in cells (n,), with the noise's standard deviations if known."""

    points: Array
    cells: Indices
    values: Array
    std: Array | None

    @classmethod
    def of(cls, problem: Problem, points: Any, values: Any, std: Any) -> "Measurements":
        """Return a user's measurements, or refuse them."""
        mesh = problem.mesh
        points, values = _finite("points", points), _finite("values", values)
        points = points[:, None] if points.ndim == 1 and mesh.dim == 1 else points
        if points.ndim != 2 or points.shape[1] != mesh.dim:
            raise InputError(f"`points` must have the shape (n, {mesh.dim}), got {points.shape}.")
        if values.shape not in ((len(points),), (len(points), 1)):
            raise InputError(f"`values` needs one number for each of the {len(points)} points.")
        if std is not None:
            std = _finite("std", std).ravel()
            if len(std) not in (1, len(points)) or not (std > 0).all():
                raise InputError("`std` must be one positive number, or one for each measurement.")
            std = np.broadcast_to(std, len(points))
        cells = sensor_cells(mesh, points)
        for point in points if len(problem.infinite_vertices) else ():
            if problem.is_infinite_at(point):
                raise InputError(
                    f"The solution has no finite value at {describe_point(point)}, which is a "
                    "point source or a jump. Leave that measurement out."
                )
        return cls(points, cells, values.ravel(), std)

    @property
    def scales(self) -> Array:
        """What each misfit is divided by."""
        return np.ones(len(self.values)) if self.std is None else self.std

    def of_field(self, mesh: Mesh, field: Callable[[Array, Indices], Jet]) -> Array:
        """Return the values at the sensors of a field on any mesh of the domain."""
        return field(self.points[:, None], sensor_cells(mesh, self.points)).value[:, 0]

    @classmethod
    def read(cls, problem: Problem, entry: MeasurementsConfig) -> "Measurements":
        """Return those of a config. Its `std` takes the place of any column of that name."""
        try:
            points, values, std = read_measurements(entry.file, problem.mesh.dim)
            return cls.of(problem, points, values, entry.std or std)
        except InputError as error:
            raise InputError(f"problem.measurements: {error}") from None

    def as_csv(self) -> str:
        """Return the text of a file that reads back to the very same numbers."""
        names = [*"xyz"[: self.points.shape[1]], "u", *(["std"] * (self.std is not None))]
        rows = np.column_stack([self.points, self.values, self.scales])[:, : len(names)]
        return "\n".join(
            [",".join(names), *(",".join(map(repr, row)) for row in rows.tolist()), ""]
        )


def sensor_cells(mesh: Mesh, points: Array) -> Indices:
    """Return the cells that hold some sensors, or refuse one that is outside the mesh."""
    cells = Locator(mesh)(points)
    for row in np.flatnonzero(cells < 0):  # a sensor on the boundary may be off by its rounding
        if not len(near := holding_cells(mesh, points[row], OUTPUTS.same_point)):
            raise InputError(
                f"Measurement {row + 1}, at {describe_point(points[row])}, is outside the "
                f"mesh. {describe_span(mesh)} Check the units."
            )
        cells[row] = near[0]
    return cells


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


def read_measurements(path: Path, dim: int) -> tuple[Array, Array, Array | None]:
    """Return the points (n, d) of a CSV file, its values, and any standard deviations."""
    axes = "xyz"[:dim]
    columns, others = read_columns(path, [*axes, "u"], ["std"])
    if "std" not in columns and (
        alike := [heading for heading in others if _is_about_noise(heading)]
    ):
        warn(
            f"{path}: the column {printable(alike[0])} is not used. Call it std if it is the noise."
        )
    return np.column_stack([columns[axis] for axis in axes]), columns["u"], columns.get("std")


def _is_about_noise(heading: str) -> bool:
    return any(word in heading.lower() for word in ("std", "sigma", "err", "noise", "uncert"))
