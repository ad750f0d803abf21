"""Train one network, and bound its error."""

import argparse

from vpinn_lightning.cli.options import add_config_options, solve_and_summarize


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn solve` to `parser`."""
    add_config_options(parser)
    parser.add_argument("--resume", action="store_true", help="continue from the last checkpoint")


def run(args: argparse.Namespace) -> int:
    """Solve the problem, print the summary, and return the exit status."""
    return solve_and_summarize(args)
