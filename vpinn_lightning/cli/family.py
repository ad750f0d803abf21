"""Build a certified surrogate over the ranges of a problem's parameters."""

import argparse

from vpinn_lightning.cli.options import add_config_options, read_config, say_loading


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn family` to `parser`."""
    add_config_options(parser)
    parser.add_argument("--resume", action="store_true", help="continue from what is stored")
    parser.add_argument(
        "--workers", type=int, default=1, metavar="W", help="processes that train at once"
    )


def run(args: argparse.Namespace) -> int:
    """Build the family and print its summary. The status is 3 if it missed its tolerance."""
    config = read_config(args)
    say_loading(config)
    from vpinn_lightning.families.build import family
    from vpinn_lightning.reporting.summary import summarize_family

    options = {name: getattr(args, name) for name in ("resume", "overwrite", "workers")}
    built = family(config, args.out, progress=True, **options)
    assert built.folder is not None
    print(summarize_family(built.result, built.folder))
    return 0 if built.result["tolerance_met"] else 3
