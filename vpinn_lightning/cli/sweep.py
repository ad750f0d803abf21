"""Print the bounds and the outputs of a family's members, for the rows of a CSV file."""

import argparse
import sys
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn sweep` to `parser`."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="a folder of `vpinn family`")
    parser.add_argument(
        "table", type=Path, metavar="PARAMETERS.csv", help="a column for each parameter"
    )


def run(args: argparse.Namespace) -> int:
    """Print a row of CSV for each member, and return 0."""
    from vpinn_lightning.families.csv_inputs import read_members
    from vpinn_lightning.io.sheets import as_csv
    from vpinn_lightning.runs.loading import load_family

    family = load_family(args.folder)
    table = family.sweep(read_members(args.table, family))
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    sys.stdout.write(as_csv([table, *rows]))
    return 0
