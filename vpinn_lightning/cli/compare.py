"""Train a grid of settings over several seeds, and tabulate and plot the results."""

import argparse

from vpinn_lightning.cli.options import (
    add_code_options,
    add_config_options,
    read_code,
    read_config,
    say_loading,
)
from vpinn_lightning.errors import InputError, printable


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn compare` to `parser`."""
    add_config_options(parser)
    add_code_options(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=A,B,C",
        help="may be given several times",
    )
    parser.add_argument(
        "--seeds", type=int, default=3, metavar="N", help="for each setting (default: 3)"
    )
    parser.add_argument(
        "--workers", type=int, default=1, metavar="W", help="processes on this machine"
    )


def run(args: argparse.Namespace) -> int:
    """Run the comparison, print its table and its verdict, and return 0."""
    from vpinn_lightning.config.syntax import parse_value

    config, vary = read_config(args), {}
    for word in args.vary:
        key, _, values = word.partition("=")
        if not values or key.strip() in vary:
            raise InputError(
                f"--vary takes KEY=A,B,C, once for each key, got {printable(word)[:80]!r}."
            )
        vary[key.strip()] = parse_value(f"[{values}]", key)
    say_loading(config)

    from vpinn_lightning.reporting.summary import summarize_comparison
    from vpinn_lightning.searches.comparison import compare

    code = read_code(args)
    options = {"workers": args.workers, "overwrite": args.overwrite, "progress": True, **code}
    print(summarize_comparison(compare(config, vary, args.seeds, args.out, **options)))
    return 0
