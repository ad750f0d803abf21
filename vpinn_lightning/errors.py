"""These are the package's errors and warnings. A message names the cause, then the remedy."""

import warnings


class VpinnError(Exception):
    """This failure has a short explanation, and needs no traceback."""


class InputError(VpinnError, ValueError):
    """The config, a mesh, a file or an argument cannot be used."""


class UnsolvedError(InputError):
    """A nonlinear problem has no solution that could be found, or none at which its law holds."""


class VpinnWarning(UserWarning):
    """The work goes on, but something is lost or was assumed."""


class PoorAnswerWarning(VpinnWarning):
    """A result that no tolerance was asked of may be wrong by more than a percent."""


class PlotWarning(VpinnWarning):
    """A plot could not be drawn, and the result is whole without it."""


def warn(message: str, kind: type[VpinnWarning] = VpinnWarning) -> None:
    """Issue a `VpinnWarning`, attributed to the caller of the function that warns."""
    warnings.warn(message, kind, stacklevel=3)


def describe_failure(error: Exception) -> str:
    """Return the kind and the message of a library's exception, as one short line."""
    message = " ".join(str(error).split())[:200].rstrip(".")
    return printable(f"{type(error).__name__}: {message}".removesuffix(": "))


def printable(text: object) -> str:
    """Return a user's text with control characters spelled out, so it cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))
