"""Writing any member's data as an exact combination of a few members' data.

Suppose that a quantity depends linearly on some factors, which are functions of the parameters. If
a member's factors are a combination of those of a few chosen members, then its quantity is the same
combination of theirs. The members are chosen by a pivoted QR factorisation, as in the Q-DEIM of
Drmac and Gugercin (2016), which keeps the weights small.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.policies import FAMILY
from vpinn_lightning.problem.family.separation import NotSeparableError


class EmpiricalInterpolation:
    """The chosen `members`, among candidates (m, k) that have these factors (m, f)."""

    def __init__(self, candidates: Array, factors: Array) -> None:
        is_finite = np.isfinite(factors).all(axis=1)
        candidates, factors = candidates[is_finite], factors[is_finite]
        self._is_constant = factors.shape[1] == 1 and bool((factors == 1).all())
        sizes = np.sqrt(np.mean(factors**2, axis=0))
        self._sizes = np.where(sizes > 0, sizes, 1)
        left, values, right = np.linalg.svd(factors / self._sizes, full_matrices=False)
        rank = int((values > FAMILY.least_singular_value * values[0]).sum())
        if rank > FAMILY.most_factors:
            raise NotSeparableError
        chosen = qr(left[:, :rank].T, mode="r", pivoting=True)[1][:rank]
        self.members: Array = candidates[chosen]
        self._factors = factors[chosen] / self._sizes
        # Their product would lose the digits that the small singular values have.
        self._to_coordinates = right[:rank].T / values[:rank]
        self._to_weights = np.linalg.inv(left[chosen, :rank])

    def __call__(self, factors: Array) -> tuple[Array, Mask]:
        """Return the weights (n, members) for factors (n, f), and for which rows they are exact.

        They may not be for a member outside the ranges, where a factor can take a new course.
        """
        if self._is_constant:
            return factors, factors[:, 0] == 1
        factors = factors / self._sizes
        weights = factors.dot(self._to_coordinates).dot(self._to_weights)
        gaps = factors - weights.dot(self._factors)
        weights += gaps.dot(self._to_coordinates).dot(self._to_weights)
        gaps = factors - weights.dot(self._factors)
        squares = np.vecdot(gaps, gaps), np.vecdot(factors, factors)
        return weights, (squares[0] <= FAMILY.exact_interpolation**2 * squares[1]) & (
            squares[1] < np.inf
        )


def check_combination(
    weights: Array, pieces: Sequence[Array] | Array, direct: Array, floor: float = 0
) -> None:
    """Raise NotSeparableError unless the weighted sum of the pieces is the `direct` result."""
    gap = np.abs(
        sum(weight * piece for weight, piece in zip(weights, pieces, strict=True)) - direct
    )
    size = np.abs(weights) @ [np.abs(piece).max(initial=floor) for piece in pieces]
    if not gap.max(initial=0) <= FAMILY.same_combination * size:
        raise NotSeparableError


def triangular_factor(matrix: Array) -> Array:
    """Return the R of a matrix's QR factorisation, which has no more rows than columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def independent_pieces(pieces: Array) -> tuple[Array, Array]:
    """Return weights (m, r), and the r combinations (r, m) of m pieces that they multiply.

    `pieces` has a row for each. On one material most of them are multiples of each other.
    """
    sizes = np.linalg.norm(pieces, axis=1)
    sizes = np.where(sizes > 0, sizes, 1)[:, None]
    triangle = triangular_factor((pieces / sizes).T)
    left, values, _ = np.linalg.svd(triangle.T, full_matrices=False)
    left = left[:, values > FAMILY.least_singular_value]
    return left * sizes, (left / sizes).T


def distinct_columns(pieces: Array) -> Array:
    """Return pieces (m, points, ...) with only one of the points at which they are all the same."""
    flat = np.moveaxis(pieces, 1, 0).reshape(
        pieces.shape[1], len(pieces) * int(np.prod(pieces.shape[2:]))
    )
    sizes = np.abs(flat).max(axis=0, initial=np.finfo(float).tiny)
    keys = flat / sizes @ np.random.default_rng(0).uniform(1, 2, (flat.shape[1], 2))
    return pieces[:, np.unique((keys @ [1, 1j]).astype(np.complex64), return_index=True)[1]]
