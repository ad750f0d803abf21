"""From a config's list of formulas to the components of a vector field."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.callables import column_of
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.expressions.parser import parse_function


def read_vector(given: Sequence[Any], key: str, dim: int, names: Names) -> tuple[Function, ...]:
    """Return d components, from d formulas, a single zero, or one callable that gives them all."""
    if len(given) == 1 and given[0] in (0, "0"):
        given = [0] * dim
    elif len(given) == 1 and callable(whole := given[0]) and dim > 1:
        given = [partial(column_of, whole, dim, key, axis) for axis in range(dim)]
    if len(given) != dim:
        raise InputError(
            f"{key} has length {len(given)}, but the mesh is {dim}D. Give {dim} component(s)."
        )
    return tuple(parse_function(component, dim, key, names) for component in given)
