"""What depends on u in a material or a condition, and what is known of a problem that has it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy

from vpinn_lightning.expressions.functions import SOLUTION


class Limit(NamedTuple):
    """A law means what the user wrote only where the tree `margin`, in x and u, is not negative."""

    margin: Any
    key: str
    breach: str
    """What happens beyond it, as a clause for a message."""
    remedy: str = "Check the data, or write a law that holds for such values."
    is_strict: bool = False
    """Whether the law is singular at the limit itself, so that Dirichlet data may not be on it."""


@dataclass(frozen=True)
class Nonlinearity:
    """The terms of one material or condition that depend on u, as trees in x and u.

    They are defined for every u, and are the user's own within the `limits`.
    """

    source: Any = sympy.S.Zero
    """The term n(x, u) that joins the net source: f - sigma u, or g - alpha u on a facet."""
    diffusion: tuple[Any, ...] = ()
    """If mu depends on u, that scalar, or its d^2 entries in a problem that has any tensor."""
    limits: tuple[Limit, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.source != 0 or self.diffusion or self.limits)


NO_NONLINEARITY = Nonlinearity()
"""These are the terms of a material or a condition that is linear."""


@dataclass(frozen=True)
class NonlinearTraits:
    """What holds for a nonlinear problem as a whole."""

    reference: float
    """A typical value u0 of the solution. A material's linear part has mu(x, u0)."""
    has_diffusion: bool
    """Whether mu depends on u anywhere. The linear part then has no reaction and no alpha."""
    kirchhoff_factor: Any | None
    """The tree m(u), if mu(x, u) = mu(x, u0) m(u) in every material."""
    radiation: tuple[str, ...]
    """The keys of the data in which u^4 is taken as u^3 |u|."""
    is_held_by_linear_part: bool
    """Whether every part of the mesh has Dirichlet data, or a linear reaction or alpha."""

    def findings(self) -> dict[str, Any]:
        """Return the `nonlinear` entry of result.json."""
        return {
            "norm": "flux" if self.has_diffusion else "energy",
            "reference_value": self.reference,
            "physical_branch": list(self.radiation),
        }


def at_value(tree: Any, u: Any) -> Any:
    """Return a tree with a number or a tree in x in place of u."""
    return tree.xreplace({SOLUTION: sympy.sympify(u)})
