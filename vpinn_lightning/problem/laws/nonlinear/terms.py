"""What depends on u in a material or a condition, and what is known of a problem that has it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import sympy

from vpinn_lightning.expressions.functions import GRADIENT, SOLUTION


class Limit(NamedTuple):
    """A law means what the user wrote only where the tree `margin` is not negative."""

    margin: Any
    key: str
    breach: str
    """What happens beyond it, as a clause for a message."""
    remedy: str = "Check the data, or write a law that holds for such values."
    is_strict: bool = False
    """Whether the law is singular at the limit itself, so that Dirichlet data may not be on it."""


class FluxTerm(NamedTuple):
    """A material's whole flux A(x, u, grad u), if that is more than mu(x, u) grad u."""

    components: tuple[Any, ...]
    secant: float
    """The size of the flux over that of the gradient, at a typical one."""
    is_affine: bool
    """Whether it is the linear part's own flux, plus a function of x."""


@dataclass(frozen=True)
class Nonlinearity:
    """The terms of one material or condition that depend on u, as trees in x, u and its gradient.

    They are defined for every u, and are the user's own within the `limits`.
    """

    source: Any = sympy.S.Zero
    """The term n that joins the net source: f - sigma u, or g - alpha u on a facet."""
    diffusion: tuple[Any, ...] = ()
    """If mu depends on u, that scalar, or its d^2 entries in a problem that has any tensor."""
    limits: tuple[Limit, ...] = ()
    flux: FluxTerm | None = None

    def __bool__(self) -> bool:
        return bool(self.source != 0 or self.diffusion or self.limits or self.flux)

    @property
    def trees(self) -> tuple[Any, ...]:
        """All that its terms are made of."""
        return self.source, *self.diffusion, *(self.flux.components if self.flux else ())

    @property
    def ignores_level(self) -> bool:
        """Whether it has no source, and stays the same when a constant is added to u."""
        return self.source == 0 and not any(tree.has(SOLUTION) for tree in self.trees)

    def mapped(self, change: Callable[[Any], Any]) -> "Nonlinearity":
        """Return it with each of its `trees` changed."""
        flux = self.flux and self.flux._replace(components=tuple(map(change, self.flux.components)))
        diffusion = tuple(map(change, self.diffusion))
        return replace(self, source=change(self.source), diffusion=diffusion, flux=flux)


NO_NONLINEARITY = Nonlinearity()
"""These are the terms of a material or a condition that is linear."""


@dataclass(frozen=True)
class NonlinearTraits:
    """What holds for a nonlinear problem as a whole."""

    reference: float
    """A typical value u0 of the solution. A material's linear part has mu(x, u0)."""
    has_diffusion: bool
    """Whether mu depends on u, with no `FluxTerm` anywhere. The linear part then has no
    reaction and no alpha."""
    kirchhoff_factor: Any | None
    """The tree m(u), if mu(x, u) = mu(x, u0) m(u) in every material."""
    radiation: tuple[str, ...]
    """The keys of the data in which u^4 is taken as u^3 |u|."""
    is_held_by_linear_part: bool
    """Whether every part of the mesh has Dirichlet data, or a linear reaction or alpha."""
    has_flux: bool = False
    """Whether any material has a `FluxTerm`."""
    stand_ins: tuple[tuple[str, float], ...] = ()
    """The key of each flux that is not affine, with the constant mu that its linear part has."""

    def findings(self) -> dict[str, Any]:
        """Return the `nonlinear` entry of result.json."""
        return {
            "norm": "flux" if self.has_diffusion else "energy",
            "reference_value": self.reference,
            "physical_branch": list(self.radiation),
            "norm_diffusion": dict(self.stand_ins),
        }


def at_value(tree: Any, u: Any, gradient: Iterable[Any] = ()) -> Any:
    """Return a tree with numbers or other trees in place of u, and of any `gradient`."""
    given = zip((SOLUTION, *GRADIENT), (u, *gradient), strict=False)
    return tree.xreplace({symbol: sympy.sympify(value) for symbol, value in given})
