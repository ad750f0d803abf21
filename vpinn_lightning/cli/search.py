"""Find the best network for a problem with Optuna, by the estimator."""

import argparse

from vpinn_lightning.cli.options import (
    add_code_options,
    add_config_options,
    imported,
    read_config,
    say_loading,
)
from vpinn_lightning.errors import VpinnError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn search` to `parser`."""
    add_config_options(parser)
    add_code_options(parser, takes_module=False)
    parser.add_argument("--trials", type=int, default=20, metavar="N", help="in all (default: 20)")
    parser.add_argument(
        "--workers", type=int, default=1, metavar="W", help="processes on this machine"
    )
    parser.add_argument(
        "--storage", metavar="URL", help="a database that machines share: postgresql://..."
    )
    parser.add_argument(
        "--study", metavar="NAME", help="in that database (default: the config's name)"
    )


def run(args: argparse.Namespace) -> int:
    """Run the search, print its summary and return 0. Raise VpinnError if no trial finished."""
    config = read_config(args)
    say_loading(config)
    from vpinn_lightning.reporting.summary import summarize_search
    from vpinn_lightning.searches.search import search

    options = {name: getattr(args, name) for name in ("workers", "storage", "study", "overwrite")}
    options["network"] = imported(args.network, "--network")
    study = search(config, args.trials, args.out, progress=True, **options)
    if study["best"] is None:
        raise VpinnError(
            f"No trial finished. The last one failed: {study['trials'][-1]['failure']}"
        )
    print(summarize_search(study))
    return 0
