"""Solve a problem with the neural model, and bound its error."""

import argparse
from typing import TYPE_CHECKING

from vpinn_lightning.cli.options import (
    add_code_options,
    add_config_options,
    read_code,
    read_config,
    say_loading,
)

if TYPE_CHECKING:
    from vpinn_lightning.models.solution import Solution


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn solve` to `parser`."""
    add_config_options(parser)
    add_code_options(parser)
    parser.add_argument("--resume", action="store_true", help="continue from the last checkpoint")


def run(args: argparse.Namespace) -> int:
    """Run `solve` or `adapt`, print the summary ahead of the plots, and return the exit status.

    The status is 1 if the training diverged, 3 if it missed its tolerance, and 0 otherwise.
    """
    config = read_config(args)
    say_loading(config)
    from vpinn_lightning.tracking.background import tracking_in_background

    with tracking_in_background():
        from vpinn_lightning.adaptivity.user_code import UserCode
        from vpinn_lightning.reporting.summary import summarize
        from vpinn_lightning.runs.solve import run_command

        unprinted: list[OSError] = []

        def announce(solution: "Solution") -> None:
            assert solution.result is not None and solution.folder is not None
            try:
                print(summarize(solution.result, solution.folder), flush=True)
            except OSError as error:  # a reader that has gone must not cost the result
                unprinted.append(error)

        options = {"resume": args.resume, "overwrite": args.overwrite, "announce": announce}
        options["code"] = UserCode.of(**read_code(args))
        result = run_command(args.command, config, args.out, progress=True, **options).result or {}
    if unprinted:
        raise unprinted[0]
    if result["stop_reason"] == "diverged":
        return 1
    return 3 if result["tolerance_met"] is False else 0
