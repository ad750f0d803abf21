"""The CSV file of the members that a family is asked about."""

from pathlib import Path

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, printable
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
