"""What is known of some members: their coefficients, their bounds and their outputs' intervals.

Let u be the member, and v its approximation in the certificate's basis. Let eta bound the dual
norm of v's residual R, and eta* that of an adjoint w. Then, as for a single solve,

    | |||e||| - |||v - u||| |  <=  eta,          |Q(solution) - Q(v) - R(w)|  <=  eta eta*,

and for a symmetric problem  0 <= |||e|||^2 - |||v - u|||^2 - 2 R(v - u) <= eta^2.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.policies import AUDIT, FAMILY, OUTPUTS

UNRESOLVED = (
    "the family's mesh does not resolve its data, on which two quadrature rules disagree. Build a "
    "family whose ranges hold this member"
)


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
        return cls(
            np.full((count, size), np.nan),
            np.full(count, np.inf),
            np.zeros(count),
            np.full(count, np.inf),
            np.full(count, None),
            np.full((count, outputs, 4), [np.nan, -np.inf, np.inf, np.nan]),
            np.full((count, outputs), None),
            np.zeros((count, equations)),
            np.zeros(count),
        )

    def put(self, rows: Indices | slice, others: "Answers") -> None:
        """Take some rows from other answers."""
        for name, values in vars(others).items():
            getattr(self, name)[rows] = values

    @property
    def half_widths(self) -> Array:
        """Half the width of each output's interval, (n, outputs)."""
        return (self.outputs[..., 2] - self.outputs[..., 1]) / 2

    def bound_error(
        self, remainder: Remainder, distance: Array, overlap: Array | None, norm: Array
    ) -> None:
        """Apply the theorem. `overlap` is R(v - u), which only a symmetric problem may pass."""
        eta, margin = remainder.eta, remainder.margin
        if overlap is None:
            lower, upper = distance - eta - margin, distance + eta + margin
        else:
            least_square = distance**2 + 2 * overlap
            lower = np.sqrt(np.maximum(least_square - 2 * margin * distance, 0)) - margin
            upper = np.sqrt(np.maximum(least_square + eta**2, 0)) + margin
        self.lower, self.upper = np.maximum(lower, 0), upper * (1 + AUDIT.relative_rounding)
        self.remainders[:, 0], self.distance = eta + margin, distance
        with np.errstate(all="ignore"):
            self.relative = self.upper / norm
        self.relative[is_constant(self.upper, norm, remainder.gross)] = 0
        tolerated = np.maximum(AUDIT.greatest_quadrature_error * upper, FAMILY.faint_doubt * norm)
        tolerated += AUDIT.noise_in_bounds * FAMILY.rounding * remainder.gross
        if (is_unresolved := ~(remainder.quadrature_error <= tolerated)).any():
            self.lower[is_unresolved], self.reasons[is_unresolved] = 0, UNRESOLVED
            self.upper[is_unresolved] = self.relative[is_unresolved] = np.inf
            self.remainders[is_unresolved, 0] = np.inf

    def bound_output(self, place: int, number: int, adjoint: Remainder, first: FirstOrder) -> None:
        """Give the output at a place its interval, from the adjoint equation with this number."""
        self.remainders[:, number] = adjoint.eta + adjoint.margin
        with np.errstate(invalid="ignore"):
            reach = np.fmin(self.remainders[:, 0] * self.remainders[:, number], np.inf)
        reach += first.quadrature_margin + first.other_margin + OUTPUTS.rounding * first.gross
        self.outputs[:, place, :3] = first.value[:, None]
        self.outputs[:, place, 1] -= reach
        self.outputs[:, place, 2] += reach


def is_constant(error: Array | float, norm: Array | float, gross: Array | float) -> Array:
    """Return whether a solution is a constant that was found to rounding, and so has no norm."""
    is_flat = np.less_equal(norm, FAMILY.flat_norm * gross)
    return is_flat & (error <= AUDIT.noise_in_function * FAMILY.rounding * gross)
