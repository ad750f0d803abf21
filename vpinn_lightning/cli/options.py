"""The commands that train share these options, and this reading of their config."""

import argparse
import importlib
import operator
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vpinn_lightning.errors import InputError, printable

if TYPE_CHECKING:
    from vpinn_lightning.config import Config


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


def add_code_options(parser: argparse.ArgumentParser, *, takes_module: bool = True) -> None:
    """Add --network to `parser`, and --module if the command takes one."""
    parser.add_argument(
        "--network",
        metavar="MODULE:NAME",
        help="your own torch module, or a function build(inputs, outputs) that returns one",
    )
    if takes_module:
        parser.add_argument("--module", metavar="MODULE:NAME", help="your own subclass of VPINN")


def read_code(args: argparse.Namespace) -> dict[str, Any]:
    """Return the `network` and the `module` that the options name, as keyword arguments."""
    return {name: imported(getattr(args, name), f"--{name}") for name in ("network", "module")}


def imported(reference: str | None, option: str) -> Any:
    """Return the object that an option names as package.module:name, or None if it is not given.

    The module may be in the working directory, or be named by the path of its file.
    """
    if reference is None:
        return None
    source, _, name = reference.rpartition(":")
    if not (source and name):
        raise InputError(f"{option} takes package.module:name, got {printable(reference)[:80]!r}.")
    folder = Path(source).parent if source.endswith(".py") else Path()
    source = Path(source).stem if source.endswith(".py") else source
    sys.path.append(str(folder.absolute()))
    try:
        return operator.attrgetter(name)(importlib.import_module(source))
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(f"{option} {reference}: {error}. Check its spelling and folder.") from None
