"""Refine the mesh and grow the network until the error bound meets training.tolerance."""

import argparse

from vpinn_lightning.cli.options import add_config_options, solve_and_summarize


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn adapt` to `parser`."""
    add_config_options(parser)
    parser.add_argument("--resume", action="store_true", help="continue from the last checkpoint")


def run(args: argparse.Namespace) -> int:
    """Run the adaptive solve, print its summary, and return the exit status."""
    return solve_and_summarize(args)
