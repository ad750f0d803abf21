"""These are the package's errors and warnings. A message names the cause, then the remedy."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches

MIN_SIMILARITY = 0.5
"""A known name is suggested only if difflib rates it this similar, so that a hint is plausible."""


MAX_NAMES_SHOWN = 60
"""A message lists at most this many known names, since a mesh can have thousands of groups."""


class VpinnError(Exception):
    """This failure has a short explanation, which is its one argument, and needs no traceback.

    Example:
        >>> import vpinn_lightning as vp
        >>> try:
        ...     vp.load("nowhere")
        ... except vp.VpinnError as error:
        ...     print(str(error).split(". ")[0])
        nowhere holds no solution.npz
    """


class InputError(VpinnError, ValueError):
    """The config, a mesh, a file or an argument cannot be used. The message names the remedy.

    Example:
        >>> import vpinn_lightning as vp
        >>> try:
        ...     vp.load_config("rod", {"model.widht": 8})
        ... except vp.InputError as error:
        ...     print("width" in str(error))
        True
    """


class UnsolvedError(InputError):
    """A nonlinear problem has no solution that could be found, or none at which its law holds."""


class VpinnWarning(UserWarning):
    """The work goes on, but something is lost or was assumed. The message says what.

    Example:
        >>> import vpinn_lightning as vp
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     values = vp.VPINN("rod").solution()([[2.0]])
        >>> caught[0].category is vp.VpinnWarning, values
        (True, array([nan]))
    """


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


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """Return the message for a name that is not among the `known` ones, with the nearest match.

    `kind` says what the name stands for, such as "key" or "function".
    """
    names = [str(option) for option in known]
    nearest = get_close_matches(str(name)[:80], names, n=1, cutoff=MIN_SIMILARITY)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(names[:MAX_NAMES_SHOWN]) + (", ..." if len(names) > MAX_NAMES_SHOWN else "")
    return f"unknown {kind} {str(name)[:80]!r}.{hint} Known {kind}s: {listed or 'none'}."


def describe_point(point: Iterable[float]) -> str:
    """Return a point's coordinates as a message shows them."""
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def as_clause(error: Exception) -> str:
    """Return an error's message as the reason why something is not claimed."""
    return str(error)[0].lower() + str(error)[1:].rstrip(".")
