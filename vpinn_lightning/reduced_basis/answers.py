"""What is known of some members: their coefficients, their bounds and their outputs' intervals.

The theorems and their margins are those of a single solve, in `estimators/bounds/theorem.py`. There
v is a member's approximation in the certificate's basis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.estimators.bounds.constant_solution import is_solved_by_constant
from vpinn_lightning.estimators.bounds.theorem import (
    FirstOrder,
    Remainder,
    Rounded,
    duality_range,
    energy_bounds,
    widened_bounds,
)
from vpinn_lightning.problem.problem import Problem

UNRESOLVED = (
    "the family's mesh does not resolve its data, on which two quadrature rules disagree. Use "
    "`vpinn solve` for this member"
)
OVERFLOW = "its numbers are too large for floating point. Give values nearer to the ranges"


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
    may_be_constant: Mask
    """Whether rounding could explain both its norm and its bound, so that its data must decide."""

    @classmethod
    def unknown(cls, count: int, size: int, outputs: int, equations: int) -> "Answers":
        """Return the answers of `count` members with `size` coefficients, that claim nothing."""
        row = _unknown_row(size, outputs, equations)
        return cls(*(column.repeat(count, axis=0) for column in vars(row).values()))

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
        lower, upper = energy_bounds(remainder.eta, square, overlap)
        self.lower, self.upper = widened_bounds(lower, upper, remainder)
        self.remainders[:, 0] = remainder.widened
        self.distance = np.sqrt(np.maximum(square.value, 0))
        with np.errstate(all="ignore"):
            self.relative = self.upper / norm
        self.may_be_constant = remainder.may_be_constant(self.upper, norm)
        self._withdraw(~remainder.is_resolved(upper), UNRESOLVED)
        self._withdraw(~np.isfinite(upper + lower + norm), OVERFLOW)

    def settle_constants(self, problem_of_row: Callable[[int], Problem]) -> None:
        """Give the relative bound 0 to each member that has found the constant which solves it."""
        for row in self.may_be_constant.nonzero()[0].tolist():
            if self.reasons[row] is None and is_solved_by_constant(problem_of_row(row)):
                self.relative[row] = 0

    def _withdraw(self, rows: Mask, reason: str) -> None:
        """Leave some members without a bound."""
        if np.count_nonzero(rows):
            self.lower[rows], self.reasons[rows] = 0, reason
            self.upper[rows] = self.relative[rows] = self.remainders[rows, 0] = np.inf

    def bound_output(
        self, place: int, number: int, adjoint: Remainder, size: Array, first: FirstOrder
    ) -> None:
        """Give the output at a place its interval, from the adjoint equation with this number.

        `size` is the energy norm of that adjoint.
        """
        self.remainders[:, number] = adjoint.widened
        with np.errstate(invalid="ignore"):
            ends = first.interval(*duality_range(Remainder(self.remainders[:, 0]), adjoint))
            self.outputs[:, place, :3].T[:] = first.value, *ends
            is_unresolved = ~adjoint.is_resolved(size + adjoint.eta)
            has_overflowed = ~np.isfinite(ends[1] - ends[0])
        for rows, reason in ((is_unresolved, UNRESOLVED), (has_overflowed, OVERFLOW)):
            if np.count_nonzero(rows):
                self.outputs[rows, place, 1:3] = -np.inf, np.inf
                self.output_reasons[rows, place] = reason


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
        may_be_constant=np.zeros(1, dtype=bool),
    )
