"""What is known of some members: their coefficients, their bounds and their outputs' intervals.

Let u be the member, and v its approximation in the certificate's basis. Let eta bound the dual
norm of v's residual R, and eta* that of an adjoint w. Then, as for a single solve,

    | |||e||| - |||v - u||| |  <=  eta,          |Q(solution) - Q(v) - R(w)|  <=  eta eta*,

and for a symmetric problem  0 <= |||e|||^2 - |||v - u|||^2 - 2 R(v - u) <= eta^2.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.policies import AUDIT, FAMILY, OUTPUTS

UNRESOLVED = (
    "the family's mesh does not resolve its data, on which two quadrature rules disagree. Use "
    "`vpinn solve` for this member"
)
OVERFLOW = "its numbers are too large for floating point. Give values nearer to the ranges"


class Remainder(NamedTuple):
    """The bound eta of an equation's residual, and its margins. Each is a number by member."""

    eta: Array
    quadrature_error: Array
    hidden_error: Array
    """What narrow features of the data can add."""
    gross: Array
    """The size of the terms that cancel in it, which limits it through rounding."""

    @property
    def margin(self) -> Array:
        """What has to be added to eta, since the integrals are not exact."""
        rounding = FAMILY.rounding * self.gross
        return AUDIT.safety_factor * self.quadrature_error + self.hidden_error + rounding


class Rounded(NamedTuple):
    """A number by member, with the size of the terms that cancel in it.

    Those exceed it by the contrast of the materials, where a function is flat in the stiffer one.
    """

    value: Array
    gross: Array

    @property
    def least(self) -> Array:
        """The least that it can be without rounding."""
        return self.value - FAMILY.rounding * self.gross

    @property
    def greatest(self) -> Array:
        """The greatest that it can be without rounding."""
        return self.value + FAMILY.rounding * self.gross


class FirstOrder(NamedTuple):
    """An output's Q(v) + R(w), by member."""

    value: Array
    quadrature_margin: Array
    other_margin: Array
    """That for narrow features, and for a geometry that the mesh only comes near."""
    gross: Array
    """The sum of the absolute values of its terms."""


@dataclass
class Answers:
    """Arrays with a row for each member. One that has no bound has the widest there is."""

    coefficients: Array
    """Its coordinates (n, basis) among the trained solutions."""
    upper: Array
    lower: Array
    relative: Array
    reasons: Array
    """Why it has no bound, or None."""
    outputs: Array
    """The value, the two ends and the member's own value of each output, (n, outputs, 4)."""
    output_reasons: Array
    """Why an output (n, outputs) has no interval though the member has a bound, or None."""
    remainders: Array
    """Each equation's eta (n, equations), which is the certificate's own part of the bounds."""
    distance: Array
    """The member's part, which is |||v - u|||."""

    @classmethod
    def unknown(cls, count: int, size: int, outputs: int, equations: int) -> "Answers":
        """Return the answers of `count` members with `size` coefficients, that claim nothing."""
        row = _unknown_row(size, outputs, equations)
        return cls(*(own.repeat(count, axis=0) for own in vars(row).values()))

    def put(self, rows: Indices | slice, others: "Answers") -> None:
        """Take some rows from other answers."""
        for name, values in vars(others).items():
            getattr(self, name)[rows] = values

    @property
    def half_widths(self) -> Array:
        """Half the width of each output's interval, (n, outputs)."""
        return (self.outputs[..., 2] - self.outputs[..., 1]) / 2

    def bound_error(
        self, remainder: Remainder, square: Rounded, overlap: Rounded | None, norm: Array
    ) -> None:
        """Apply the theorem to the `square` of |||v - u|||.

        `overlap` is R(v - u), which only a symmetric problem may pass.
        """
        eta, margin, distance = remainder.eta, remainder.margin, _root(square.value)
        lower, upper = _root(square.least) - eta, _root(square.greatest) + eta
        if overlap is not None:
            least = square.least + 2 * overlap.least - 2 * margin * distance
            greatest = square.greatest + 2 * overlap.greatest + eta**2
            lower, upper = np.maximum(lower, _root(least)), np.minimum(upper, _root(greatest))
        lower, upper = lower - margin, upper + margin
        self.lower, self.upper = np.maximum(lower, 0), upper * (1 + AUDIT.relative_rounding)
        self.remainders[:, 0], self.distance = eta + margin, distance
        with np.errstate(all="ignore"):
            self.relative = self.upper / norm
        self.relative[is_constant(self.upper, norm, remainder.gross)] = 0
        tolerated = np.maximum(AUDIT.greatest_quadrature_error * upper, FAMILY.faint_doubt * norm)
        tolerated += AUDIT.noise_in_bounds * FAMILY.rounding * remainder.gross
        self._withdraw(~(remainder.quadrature_error <= tolerated), UNRESOLVED)
        self._withdraw(~np.isfinite(upper + lower + norm), OVERFLOW)

    def _withdraw(self, rows: Mask, reason: str) -> None:
        """Leave some members without a bound."""
        if np.count_nonzero(rows):
            self.lower[rows], self.reasons[rows] = 0, reason
            self.upper[rows] = self.relative[rows] = self.remainders[rows, 0] = np.inf

    def bound_output(self, place: int, number: int, adjoint: Remainder, first: FirstOrder) -> None:
        """Give the output at a place its interval, from the adjoint equation with this number."""
        self.remainders[:, number] = adjoint.eta + adjoint.margin
        with np.errstate(invalid="ignore"):
            reach = self.remainders[:, 0] * self.remainders[:, number]
            reach += first.quadrature_margin + first.other_margin + OUTPUTS.rounding * first.gross
            ends = first.value - reach, first.value + reach
            self.outputs[:, place, :3].T[:] = first.value, *ends
            is_lost = ~np.isfinite(ends[1] - ends[0])
        if np.count_nonzero(is_lost):
            self.outputs[is_lost, place, 1:3] = -np.inf, np.inf
            self.output_reasons[is_lost, place] = OVERFLOW


@cache
def _unknown_row(size: int, outputs: int, equations: int) -> Answers:
    return Answers(
        coefficients=np.full((1, size), np.nan),
        upper=np.full(1, np.inf),
        lower=np.zeros(1),
        relative=np.full(1, np.inf),
        reasons=np.full(1, None),
        outputs=np.full((1, outputs, 4), [np.nan, -np.inf, np.inf, np.nan]),
        output_reasons=np.full((1, outputs), None),
        remainders=np.zeros((1, equations)),
        distance=np.zeros(1),
    )


def is_constant(error: Array | float, norm: Array | float, gross: Array | float) -> Array:
    """Return whether a solution is a constant that was found to rounding, and so has no norm."""
    return np.maximum(error, norm) <= AUDIT.noise_in_function * FAMILY.rounding * gross


def _root(square: Array) -> Array:
    return np.sqrt(np.maximum(square, 0))
