"""This package is the `vpinn` command. A subcommand imports what is heavy only once it runs."""

import argparse
import atexit
import gc
import os
import shutil
import signal
import sys
import textwrap
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from vpinn_lightning import __version__
from vpinn_lightning.errors import (
    InputError,
    PoorAnswerWarning,
    VpinnError,
    VpinnWarning,
    printable,
)
from vpinn_lightning.signals import handling
from vpinn_lightning.tracking.secrets import redact

COMMANDS = (
    "solve",
    "convergence",
    "search",
    "compare",
    "adapt",
    "family",
    "sweep",
    "fit",
    "mesh",
    "eval",
    "runs",
    "ui",
)
"""Each subcommand is a module with `configure` and `run`, whose docstring is its help text."""

RESUME_HINTS = {
    "solve": " Add --resume to continue.",
    "adapt": " Add --resume to continue.",
    "family": " Add --resume to continue.",
    "search": " Run it again to continue.",
    "compare": " Run it again to continue.",
}
"""After an interrupt, these hints tell the user how to continue each command."""

_BROKEN_PIPE_STATUS = 141
"""A shell reports this status after SIGPIPE, which Windows does not have."""

_GC_THRESHOLD = 100_000
"""Collections are made this rare because importing torch and MLflow makes many objects.

None of those objects is garbage.
"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, by default the process's own, and return its exit status.

    The status is 0 on success, 2 for bad input, 3 for a missed tolerance, 128 plus the signal's
    number after a signal, and 1 for any other failure.
    """
    with handling(_exit_at_once):
        return _run(sys.argv[1:] if arguments is None else arguments)


def _exit_at_once(number: int, frame: Any) -> None:
    """End the process on the signal `number`, without raising an exception.

    An exception inside torch's import can abort the process or be lost. Work that has something to
    save or to stop takes the signals itself, with `interruptible`.
    """
    os._exit(128 + number)


def _run(arguments: Sequence[str]) -> int:
    """Parse `arguments`, run the subcommand, and turn its errors into a message and a status."""
    parser = _parser()
    args, rest = parser.parse_known_args(_join_overrides(arguments))
    if rest and "config" not in args:
        parser.error(f"unrecognized arguments: {printable(redact(' '.join(rest)))}")
    args.overrides = rest
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)
    with warnings.catch_warnings():
        _show_only_our_warnings()
        try:
            return args.run(args)
        except VpinnError as error:
            _print_message("error", error)
            return 2 if isinstance(error, InputError) else 1
        except MemoryError:
            _print_message("error", "Out of memory. Use a smaller network or a coarser mesh.")
            return 1
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _BROKEN_PIPE_STATUS
        except (KeyboardInterrupt, SystemExit) as stop:
            if "config" in args:
                hint = RESUME_HINTS.get(args.command, "")
                _print_message("interrupted", "what was saved is whole." + hint)
            return int(stop.code or 0) if isinstance(stop, SystemExit) else 128 + signal.SIGINT


def _show_only_our_warnings() -> None:
    """Print each distinct VpinnWarning once, as one line, and ignore all other warnings.

    That of a poor answer stands beside the summary, and is wrapped as that is.
    """
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            if not isinstance(message, PoorAnswerWarning):
                return _print_message("warning", message)
            width = max(shutil.get_terminal_size().columns, 40)
            text = f"vpinn: warning: {printable(message)}"
            print(textwrap.fill(text, width, subsequent_indent="  "), file=sys.stderr)

    warnings.simplefilter("ignore")
    warnings.simplefilter("always", VpinnWarning)
    warnings.showwarning = show


def _parser() -> argparse.ArgumentParser:
    """Return the argument parser, with a subparser for each of `COMMANDS`."""
    parser = argparse.ArgumentParser(
        prog="vpinn", description="Solve PDEs with variational PINNs, and bound the error."
    )
    parser.add_argument("--version", action="version", version=f"vpinn-lightning {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"{__name__}.{name}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.configure(command)
        command.set_defaults(run=module.run)
    return parser


def _join_overrides(arguments: Sequence[str]) -> list[str]:
    """Return `arguments` with each override `--a.b value` joined into the one word `--a.b=value`.

    Otherwise argparse could take the value for a flag or for CONFIG. Spaces in an override become
    NUL characters, which `read_config` turns back.
    """
    joined, words = [], iter(arguments)
    for word in words:
        if word.startswith("--") and "." in word.partition("=")[0]:
            word = word if "=" in word else f"{word}={next(words, '')}"
            word = word.replace(" ", "\0")  # argparse takes a word with a space for a positional
        joined.append(word)
    return joined


def _print_message(kind: str, message: object) -> None:
    """Print `vpinn: kind: message` on standard error, as one line with no password."""
    print(f"vpinn: {kind}: {printable(redact(str(message)))}", file=sys.stderr)
