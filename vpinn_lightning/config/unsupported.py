"""Kinds of problem that are not supported are refused by their name, and not as bad syntax."""

import re
from collections.abc import Mapping
from numbers import Complex, Real
from typing import Any

TIME = (
    "the time is t. It needs problem.time, and may then stand in the data and the conditions. "
    "There is no time step to choose."
)
RATE = "the equation has its first derivative in time already. Give its factor as `capacity`."
SECOND_RATE = (
    "a second derivative in time is not supported, and so neither are waves or vibrations."
)
SEVERAL_EQUATIONS = (
    "each equation of a system has its own entry, under its unknown in problem.equations."
)
COMPLEX = "complex numbers are not supported. The data and the solution must be real."

UNBOUNDED = (
    "an unbounded domain (`.inf`) is not supported. Cut it off far from what matters, give that "
    "side the far value or a Robin condition, and move it further out until the outputs settle."
)

TIME_NAMES = ("t", "time", "dt", "u_t", "ut", "dudt")
"""In an expression, these names stand for time unless the config declares them."""

IMAGINARY_NAMES = ("i", "j")
"""Likewise, these stand for the imaginary unit."""

_KEYS = (
    dict.fromkeys(
        ("system", "systems", "unknowns", "variables", "components", "species"), SEVERAL_EQUATIONS
    )
    | dict.fromkeys(("time", "transient", "dt", "time_step", "t_end"), TIME)
    | dict.fromkeys(("inertia", "initial_velocity", "initial_rate", "u_tt"), SECOND_RATE)
)
"""These keys belong to no section, and show what the user is after."""

_SCALARS = (
    "equations",
    "problem",
    "source",
    "reaction",
    "initial",
    "exact",
    "dirichlet",
    "neumann",
    "robin",
    "value",
)
"""A list under one of these keys has an entry for each equation of a system."""

_INFINITY = re.compile(r"[-+]?(\.?inf(inity|ty)?|∞)", re.IGNORECASE)

_IMAGINARY = re.compile(r"[-+*.\d\s()e]*\b[\d.e]*[ij]\b[-+*.\d\s()e]*", re.IGNORECASE)
"""This matches a complex number as people write it, such as 1 + 2i."""


def refuse_unknown_key(name: str, value: Any) -> None:
    """Raise `ValueError` if a key that its section lacks asks for time or for a system."""
    if reason := _KEYS.get("system" if name == "equation" and _is_list(value) else name):
        raise ValueError(f"`{name}`: {reason}")


def refuse_list(name: str, value: Any) -> None:
    """Raise `ValueError` if a key that takes one equation's datum is given a list of them."""
    is_by_unknown = isinstance(value, Mapping) and name in ("source", "exact", "dirichlet")
    if name == "robin" and _is_list(value) and not all(isinstance(v, Mapping) for v in value):
        return  # more likely the coefficient and the value, without their keys
    if name in _SCALARS and _is_list(value):
        raise ValueError(f"`{name}` is a list, but {SEVERAL_EQUATIONS}")
    if is_by_unknown and {"u", "v"} <= set(value):
        raise ValueError(f"`{name}` names several unknowns, but {SEVERAL_EQUATIONS}")


def refuse_complex(value: Any) -> None:
    """Raise `ValueError` if a value that should be a real number is a complex one."""
    is_written = isinstance(value, str) and len(value) < 100 and _IMAGINARY.fullmatch(value)
    if is_written or (isinstance(value, Complex) and not isinstance(value, Real)):
        raise ValueError(COMPLEX)


def refuse_unbounded(value: Any) -> Any:
    """Return the value of `mesh`, or raise `ValueError` if an infinity is among its numbers."""
    if isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            if str(key).lower() not in ("name", "file", "packed", "size", "cells"):
                refuse_unbounded(item)
    elif isinstance(value, str | float) and _INFINITY.fullmatch(str(value)):
        raise ValueError(UNBOUNDED)
    return value


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)
