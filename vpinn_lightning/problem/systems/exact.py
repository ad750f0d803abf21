"""What the exact solution of a system makes of its trees, from which data are derived."""

from collections.abc import Sequence
from typing import Any

from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.functions import (
    BRACKET,
    COORDINATES,
    Function,
    divergence,
    state_symbols,
)
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.mesh.topology import Mesh


def at_exact(tree: Any, exact: Sequence[Function | None], names: Names, key: str) -> Any:
    """Return a tree with the exact solutions in place of the unknowns. `key` is what needs it."""
    known: dict[Any, Any] = {}
    for number, function in enumerate(exact):
        symbols = state_symbols(number)
        if function is not None:
            known |= dict(
                zip(symbols, map(BRACKET, (function.tree, *function.partials)), strict=False)
            )
        elif tree.has(*symbols):
            raise InputError(
                f"{key} is derived from the exact solution, but {names.unknowns[number]} has no "
                "`exact`. Give that, or give these data."
            )
    return tree.xreplace(known)


def strong_residual(
    source: Any,
    flux: Sequence[Any],
    exact: Sequence[Function | None],
    names: Names,
    mesh: Mesh,
    key: str,
) -> Any:
    """Return the tree of  source + div flux  at the exact solution."""
    source, *flux = (
        at_exact(tree, exact, names, f"The source of {key}") for tree in (source, *flux)
    )
    radial = mesh.radial_power * flux[0] / COORDINATES[0]
    return BRACKET(source + divergence(flux) + radial)
