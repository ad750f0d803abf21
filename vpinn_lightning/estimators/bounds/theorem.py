"""The theorems' inequalities and their margins, for a solve and for a family alike.

Let v be a finite-element improvement of the function u_NN, and let eta bound the dual norm of v's
residual R. Then the error e of u_NN satisfies

    | |||e||| - |||v - u_NN||| |  <=  eta,

and for a symmetric problem, by Pythagoras,

    0  <=  |||e|||^2 - |||v - u_NN|||^2 - 2 R(v - u_NN)  <=  eta^2.

Let w approximate an output's adjoint, and leave the residual R*. Then Q(u) - Q(v) - R(w) is R* of
v's error, and for any kappa > 0 that lies between

    -|R* - kappa R|^2 / (4 kappa)    and    |R* + kappa R|^2 / (4 kappa),

in the dual energy norm (Pares, Bonet, Huerta and Peraire, 2006).
docs/theory/bounds.md has the proofs.
Each number here may be an array, with an entry for each member of a family.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.policies import AUDIT, OUTPUTS

Numbers = Any
"""One float, or an array of them."""


class Remainder(NamedTuple):
    """The bound eta of a residual's dual norm, with what its integrals can have missed."""

    eta: Numbers
    quadrature_error: Numbers = 0.0
    """The dual norm of what two quadrature rules disagree by."""
    hidden_error: Numbers = 0.0
    """What features of the data that are too narrow for either rule can add."""
    rounding_error: Numbers = 0.0
    imbalance: Numbers = 0.0
    """The dual norm of what an inexact solve has left of the means that eta takes as zero."""

    @property
    def margin(self) -> Numbers:
        """What has to be added to eta, since the integrals are not exact."""
        measured = self.quadrature_error + self.imbalance
        return AUDIT.safety_factor * measured + self.hidden_error + self.rounding_error

    @property
    def widened(self) -> Numbers:
        """The bound with that margin."""
        return self.eta + self.margin

    @property
    def noise(self) -> Numbers:
        """The size below which refining cannot lower a gap or a disagreement."""
        return AUDIT.noise_in_bounds * self.rounding_error

    def is_resolved(self, size: Numbers) -> Numbers:
        """Return whether the rules agree well enough to claim a bound of about this size."""
        greatest = AUDIT.greatest_quadrature_error * (size + self.hidden_error) + self.noise
        return self.quadrature_error <= greatest

    def may_be_constant(self, upper: Numbers, norm: Numbers) -> Numbers:
        """Return whether a function of this norm and bound may be a constant but for rounding.

        Only the data can tell whether the solution is one.
        """
        noise = AUDIT.noise_in_function * self.rounding_error
        return (norm <= AUDIT.safety_factor * upper) & (upper <= noise)


class Rounded(NamedTuple):
    """A sum, with how far rounding can have moved it."""

    value: Numbers
    error: Numbers = 0.0


def energy_bounds(
    eta: Numbers, square: Rounded, overlap: Rounded | None
) -> tuple[Numbers, Numbers]:
    """Return the lower and the upper bound of |||e|||, if the integrals are exact.

    `square` is that of |||v - u_NN|||. `overlap` is R(v - u_NN), which only a symmetric problem may
    pass, and only if u_NN has its Dirichlet data.
    """
    least, greatest = square.value - square.error, square.value + square.error
    lower, upper = np.maximum(_root(least) - eta, 0), _root(greatest) + eta
    if overlap is None:
        return lower, upper
    least = least + 2 * (overlap.value - overlap.error)
    greatest = greatest + 2 * (overlap.value + overlap.error)
    return np.maximum(lower, _root(least)), np.minimum(upper, _root(greatest + eta**2))


def widened_bounds(lower: Numbers, upper: Numbers, remainder: Remainder) -> tuple[Numbers, Numbers]:
    """Return those bounds with their margins."""
    margin = remainder.margin + AUDIT.relative_rounding * upper
    return np.maximum(lower - margin, 0), upper + margin


def duality_range(
    primal: Remainder, adjoint: Remainder, combined: Callable[[float], float] | None = None
) -> tuple[Numbers, Numbers]:
    """Return the least and the greatest value of Q(u) - Q(v) - R(w).

    `combined(kappa)` bounds the dual norm of R* + kappa R without any margin. If that is not
    known, the triangle inequality stands for it, and the half-width is the product of the bounds.
    """
    product = primal.widened * adjoint.widened
    if combined is None or not 0 < product < np.inf:
        return -product, product
    kappa = float(adjoint.widened / primal.widened)
    margin = adjoint.margin + kappa * primal.margin
    below, above = (combined(factor) + margin for factor in (-kappa, kappa))
    return -(below**2) / (4 * kappa), above**2 / (4 * kappa)


class FirstOrder(NamedTuple):
    """An output's Q(v) + R(w). It is a number of the first order, and so is any error in it."""

    value: Numbers
    disagreement: Numbers
    """The sum over the cells of what two quadrature rules disagree by."""
    unseen: Numbers
    """What narrow features, rounding, and a geometry that the mesh only comes near can add."""
    gross: Numbers
    """The sum of the absolute values of its terms."""

    @property
    def margin(self) -> Numbers:
        """How far it can be from its exact value."""
        rounding = OUTPUTS.rounding * self.gross
        return OUTPUTS.safety_factor * self.disagreement + self.unseen + rounding

    def interval(self, lowest: Numbers, highest: Numbers) -> tuple[Numbers, Numbers]:
        """Return the output's interval, given the range of what it has beyond this."""
        margin = self.margin
        return self.value + lowest - margin, self.value + highest + margin


def _root(square: Numbers) -> Numbers:
    return np.sqrt(np.maximum(square, 0))
