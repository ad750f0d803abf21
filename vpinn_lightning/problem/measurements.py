"""Measured values of a solution at points, checked and located on a problem's mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.names import MeasurementsConfig
from vpinn_lightning.errors import InputError, describe_point, printable, warn
from vpinn_lightning.io.csv_columns import read_columns
from vpinn_lightning.io.sheets import axes_of, with_time_apart
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import OUTPUTS
from vpinn_lightning.problem.laws.linear import Jet
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.selection import describe_span
from vpinn_lightning.problem.time.evolution import Evolution


@dataclass(frozen=True)
class Measurements:
    """Values (n,) at points (n, d) in cells (n,), with the noise's standard deviations if known."""

    points: Array
    cells: Indices
    values: Array
    std: Array | None
    columns: Mapping[str, int] = field(default_factory=lambda: {"u": 0})
    """The measured unknowns with their places. Each has a run of values, at the same points."""

    axes: str = ""
    """The names of the points' coordinates, of which the last may be the time."""

    @classmethod
    def of(cls, problem: Problem, points: Any, values: Any, std: Any) -> "Measurements":
        """Return a user's measurements, or refuse them."""
        mesh = problem.mesh
        points, values = _finite("points", points), _finite("values", values)
        points = points[:, None] if points.ndim == 1 and mesh.dim == 1 else points
        count = problem.coordinate_count
        if points.ndim != 2 or points.shape[1] != count:
            raise InputError(f"`points` must have the shape (n, {count}), got {points.shape}.")
        if values.shape not in ((len(points),), (len(points), 1)):
            raise InputError(f"`values` needs one number for each of the {len(points)} points.")
        if std is not None:
            std = _finite("std", std).ravel()
            if len(std) not in (1, len(points)) or not (std > 0).all():
                raise InputError("`std` must be one positive number, or one for each measurement.")
            std = np.broadcast_to(std, len(points))
        cells = sensor_cells(mesh, points)
        if isinstance(problem, Evolution):
            (start, end), times = problem.span, points[:, -1]
            if len(rows := np.flatnonzero((times < start) | (times > end))):
                raise InputError(
                    f"Measurement {rows[0] + 1}, at t = {times[rows[0]]:g}, is outside "
                    "problem.time. Extend that."
                )
        for point in points[:, : mesh.dim] if len(problem.infinite_vertices) else ():
            if problem.is_infinite_at(point):
                raise InputError(
                    f"The solution has no finite value at {describe_point(point)}, which is a "
                    "point source or a jump. Leave that measurement out."
                )
        return cls(points, cells, values.ravel(), std, axes=axes_of(mesh.dim, count))

    @property
    def scales(self) -> Array:
        """What each misfit is divided by."""
        return np.ones(len(self.values)) if self.std is None else self.std

    @property
    def unknowns(self) -> Indices:
        """The unknown that each value is of."""
        return np.repeat(list(self.columns.values()), len(self.values) // len(self.columns))

    def of_field(self, mesh: Mesh, field: Callable[[Array, Indices], Jet]) -> Array:
        """Return the values at the sensors of a field on any mesh of the domain."""
        values = field(self.points[:, None], sensor_cells(mesh, self.points)).value
        return values.reshape(len(values), -1)[np.arange(len(values)), self.unknowns]

    @classmethod
    def read(cls, problem: Problem, entry: MeasurementsConfig) -> "Measurements":
        """Return those of a config. Its `std` takes the place of any column of that name."""
        try:
            names = problem.names.unknowns
            axes = axes_of(problem.mesh.dim, problem.coordinate_count)
            points, measured = read_measured_unknowns(entry.file, axes, names)
            stds = [
                std if entry.std is None else np.full(len(points), entry.std)
                for _, std in measured.values()
            ]
            if (is_unknown := any(std is None for std in stds)) and len(stds) > 1:
                raise InputError(
                    "several unknowns are measured, and only their noise can weigh them against "
                    f"each other. Give `std`, or a column for each, as std_{next(iter(measured))}."
                )
            values = np.concatenate([values for values, _ in measured.values()])
            std: Array | None = None if is_unknown else np.concatenate(stds)  # type: ignore[arg-type]
            found = cls.of(problem, np.tile(points, (len(measured), 1)), values, std)
            return replace(found, columns={name: names.index(name) for name in measured})
        except InputError as error:
            raise InputError(f"problem.measurements: {error}") from None

    def as_csv(self) -> str:
        """Return the text of a file that reads back to the very same numbers."""
        count = len(self.columns)
        names = [*self.axes, *self.columns]
        columns = [*np.split(self.points, count)[0].T, *np.split(self.values, count)]
        if self.std is not None:
            names += [f"std_{name}" for name in self.columns] if count > 1 else ["std"]
            columns += np.split(self.std, count)
        rows = np.column_stack(columns).tolist()
        return "\n".join([",".join(names), *(",".join(map(repr, row)) for row in rows), ""])


def sensor_cells(mesh: Mesh, points: Array) -> Indices:
    """Return the cells that hold some sensors, or refuse one that is outside the mesh."""
    points = points[:, : mesh.dim]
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
    """Return the points (n, d) of a CSV file, its values of u, and any standard deviations."""
    points, measured = read_measured_unknowns(path, "xyz"[:dim], ("u",))
    return points, *measured["u"]


def read_measured_unknowns(
    path: Path, axes: str, unknowns: Sequence[str]
) -> tuple[Array, dict[str, tuple[Array, Array | None]]]:
    """Return the points of a CSV file, and the values and any noise of each unknown that it has."""
    required, optional = ([*unknowns], []) if len(unknowns) == 1 else ([], [*unknowns])
    noises = ["std", *(f"std_{name}" for name in optional)]
    spelling = with_time_apart if "t" in axes else str.lower
    columns, others = read_columns(path, [*axes, *required], [*optional, *noises], spelling)
    if not columns.keys() & set(unknowns):
        raise InputError(f"{path}: the header needs a column for one of {', '.join(unknowns)}.")
    if not columns.keys() & set(noises) and (alike := list(filter(_is_about_noise, others))):
        warn(
            f"{path}: the column {printable(alike[0])} is not used. Call it std if it is the noise."
        )
    measured = {
        name: (columns[name], columns.get(f"std_{name}", columns.get("std")))
        for name in unknowns
        if name in columns
    }
    return np.column_stack([columns[axis] for axis in axes]), measured


def _is_about_noise(heading: str) -> bool:
    return any(word in heading.lower() for word in ("std", "sigma", "err", "noise", "uncert"))
