"""The commands that train share these options, and this handling of configs and results."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from vpinn_lightning.errors import InputError, printable

if TYPE_CHECKING:
    from vpinn_lightning.config import Config
    from vpinn_lightning.trial.solution import Solution


def add_config_options(parser: argparse.ArgumentParser) -> None:
    """Add CONFIG, --out and --overwrite to `parser`, with a note on overriding config keys."""
    parser.add_argument("config", metavar="CONFIG", help="a YAML file, or an example such as tanh")
    parser.add_argument(
        "--out", metavar="DIR", help="where to write (default: a folder under out/)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a result that is in DIR")
    parser.epilog = "Any config key can be overridden, as in --training.max_epochs 50."


def read_config(args: argparse.Namespace) -> "Config":
    """Return the config that `args` names, with its `--section.key=value` overrides applied.

    An argument that is not such an override, or that has no value, raises InputError.
    """
    from vpinn_lightning.config import load_config
    from vpinn_lightning.config.syntax import parse_value

    overrides: dict[str, Any] = {}
    for word in args.overrides:
        key, _, value = word.replace("\0", " ").partition("=")
        if not key.startswith("--") or "." not in key:
            raise InputError(f"Unknown argument {key!r}. See `vpinn {args.command} --help`.")
        if not value:
            raise InputError(f"{key} needs a value. Give `null` for its default.")
        overrides[key[2:]] = parse_value(value, key)
    return load_config(args.config, overrides)


def say_loading(config: "Config") -> None:
    """Say on standard error that the libraries are being imported, which takes some seconds."""
    if "lightning" not in sys.modules:
        print(f"{printable(config.tracking.name)}: loading PyTorch and Lightning", file=sys.stderr)


def solve_and_summarize(args: argparse.Namespace) -> int:
    """Run `solve` or `adapt`, print the summary ahead of the plots, and return the exit status.

    The status is 1 if the training diverged, 3 if it missed its tolerance, and 0 otherwise.
    """
    config = read_config(args)
    say_loading(config)
    from vpinn_lightning.tracking.background import tracking_in_background

    with tracking_in_background():
        from vpinn_lightning.reporting.summary import summarize
        from vpinn_lightning.studies.loop.running import run_loop

        unprinted: list[OSError] = []

        def announce(solution: "Solution") -> None:
            assert solution.result is not None and solution.folder is not None
            try:
                print(summarize(solution.result, solution.folder), flush=True)
            except OSError as error:  # a reader that has gone must not cost the result
                unprinted.append(error)

        options = {"resume": args.resume, "overwrite": args.overwrite, "announce": announce}
        result = run_loop(args.command, config, args.out, progress=True, **options).result or {}
    if unprinted:
        raise unprinted[0]
    if result["stop_reason"] == "diverged":
        return 1
    return 3 if result["tolerance_met"] is False else 0
