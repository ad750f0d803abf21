"""Train on several meshes, and measure the order of the error and of the estimator."""

import argparse

from vpinn_lightning.cli.options import (
    add_code_options,
    add_config_options,
    read_code,
    read_config,
    say_loading,
)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn convergence` to `parser`."""
    add_config_options(parser)
    add_code_options(parser)
    parser.add_argument(
        "--cells",
        type=int,
        nargs="+",
        default=[8, 16, 32],
        metavar="N",
        help="cells a side (default: 8 16 32)",
    )


def run(args: argparse.Namespace) -> int:
    """Run the study and print its table. Return 1 if any training diverged, and 0 otherwise."""
    config = read_config(args)
    say_loading(config)
    from vpinn_lightning.reporting.summary import summarize_convergence
    from vpinn_lightning.runs.convergence import convergence

    code = read_code(args)
    study = convergence(
        config, args.cells, args.out, overwrite=args.overwrite, progress=True, **code
    )
    print(summarize_convergence(study))
    return int(any(row["stop_reason"] == "diverged" for row in study["rows"]))
