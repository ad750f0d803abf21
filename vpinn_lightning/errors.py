"""What the package raises and warns with. A message names the cause, then the remedy."""

import warnings


class VpinnError(Exception):
    """A failure that has a short explanation, and needs no traceback."""


class InputError(VpinnError, ValueError):
    """The config, a mesh, a file or an argument cannot be used."""


class VpinnWarning(UserWarning):
    """The work goes on, but something is lost or was assumed."""


def warn(message: str) -> None:
    warnings.warn(message, VpinnWarning, stacklevel=3)


def printable(text: object) -> str:
    """A user's text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
