"""Find a family's parameters from measured values of the solution."""

import argparse
from pathlib import Path

from vpinn_lightning.errors import InputError, printable


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn fit` to `parser`."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="a folder of `vpinn family`")
    parser.add_argument("data", type=Path, metavar="DATA.csv", help="columns x, y, z, u and std")
    parser.add_argument("--out", metavar="DIR", help="where to write (default: a folder in out/)")
    parser.add_argument("--overwrite", action="store_true", help="replace a fit that is there")
    parser.add_argument(
        "--fix", action="append", default=[], metavar="NAME=VALUE", help="a parameter that is known"
    )


def run(args: argparse.Namespace) -> int:
    """Fit the parameters, write fit.json and fit.png, print a summary, and return 0."""
    fixed = dict(map(_name_and_value, args.fix))
    from vpinn_lightning.families.calibration import fit
    from vpinn_lightning.problem.measurements import read_measurements
    from vpinn_lightning.reporting.summary import summarize_fit
    from vpinn_lightning.runs.folder import new_folder
    from vpinn_lightning.runs.loading import load_family

    family = load_family(args.folder)
    measured = read_measurements(args.data, family.setting.mesh.dim)
    out = args.out or new_folder("fit", family.setting.parametric.config.tracking.name)
    try:
        found = fit(family, *measured, fixed=fixed, out=out, overwrite=args.overwrite)
    except InputError:
        if not args.out:
            Path(out).rmdir()
        raise
    print(summarize_fit(found, Path(out)))
    return 0


def _name_and_value(word: str) -> tuple[str, float]:
    name, _, value = word.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(
            f"--fix takes NAME=VALUE, as in k=45, got {printable(word)[:60]}."
        ) from None
