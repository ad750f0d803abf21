"""Print a solution's values and gradients at the points of a CSV file."""

import argparse
from itertools import chain
from pathlib import Path

from vpinn_lightning.cli.options import add_code_options, imported
from vpinn_lightning.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn eval` to `parser`."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="a result folder")
    parser.add_argument(
        "points", type=Path, metavar="POINTS.csv", help="columns x, y, z and t, or no header"
    )
    add_code_options(parser, takes_module=False)


def run(args: argparse.Namespace) -> int:
    """Print each point with the solution's value and gradient there, as CSV, and return 0."""
    from vpinn_lightning.io.csv_points import read_points
    from vpinn_lightning.runs.loading import load

    if (args.folder / "family.npz").exists():
        raise InputError(
            f"{args.folder} holds a family, and not one solution. Use `vpinn sweep` with a `point` "
            "output, or call a member from Python."
        )
    solution = load(args.folder, imported(args.network, "--network"))
    axes, dim = solution.axes, solution.mesh.dim
    points = read_points(args.points, dim, has_time=len(axes) > dim)
    jets = solution.jet(points).reshape(len(points), -1)
    headings = ([name, *(f"d{name}_d{axis}" for axis in axes[:dim])] for name in solution.unknowns)
    print(",".join(chain(axes, *headings)))
    for point, jet in zip(points.tolist(), jets.tolist(), strict=True):
        print(",".join(map(repr, point + jet)))
    return 0
