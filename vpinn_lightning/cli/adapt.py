"""Refine the mesh and grow the network until the error bound meets training.tolerance."""

import argparse

from vpinn_lightning.cli import solve


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn adapt` to `parser`."""
    solve.configure(parser)


def run(args: argparse.Namespace) -> int:
    """Run the adaptive solve, print its summary, and return the exit status."""
    return solve.run(args)
