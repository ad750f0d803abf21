"""The CSV files that a family is asked about: its members, and measurements."""

from pathlib import Path

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, printable, warn
from vpinn_lightning.expressions.names import spelled
from vpinn_lightning.io.csv_columns import read_columns
from vpinn_lightning.reduced_basis.family import Family


def read_members(path: Path, family: Family) -> dict[str, Array]:
    """Return the parameters' columns of a CSV file. Any other column is left out."""
    columns, others = read_columns(path, family.ranges.names, spelled=spelled)
    constants = family.setting.parametric.config.problem.parameters or ()
    for heading in others:
        if spelled(heading) in map(spelled, constants):
            raise InputError(
                f"{path} has a column {printable(heading)}, but that parameter is a constant of "
                "this family. Remove the column, or build a family in which it has a range."
            )
    return columns


def read_measurements(path: Path, family: Family) -> tuple[Array, Array, Array | None]:
    """Return the points (n, d) of a CSV file, its values, and any standard deviations."""
    axes = "xyz"[: family.setting.mesh.dim]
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
