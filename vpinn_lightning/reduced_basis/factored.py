"""One equation of a separable family, in its certificate's basis and with no mesh left in it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.theorem import Remainder
from vpinn_lightning.policies import FAMILY
from vpinn_lightning.reduced_basis.affine_terms import Pieces
from vpinn_lightning.reduced_basis.bases import CertificateBasis
from vpinn_lightning.reduced_basis.empirical_interpolation import (
    independent_pieces,
    triangular_factor,
)
from vpinn_lightning.reduced_basis.points import Coefficients, PointResidual, Values


@dataclass(frozen=True)
class _Factor:
    """The triangular factor of some rows of a residual.

    Its columns are for the fluxes, for the operator's pieces on each function, and for the loads.
    """

    mixing: Array
    """The weights of the pieces that are independent on these rows, from those of all pieces."""
    of_fluxes: Array
    """The columns of the fluxes, which have only as many rows as there are fluxes."""
    of_rest: Array
    """The other columns."""

    @classmethod
    def of(cls, mixing: Array, fluxes: Array, rest: list[Array]) -> "_Factor":
        """Factorise the rows that the fluxes and the other columns have, each (columns, rows)."""
        count = len(fluxes)
        triangle = triangular_factor(np.concatenate([fluxes, *rest]).T)
        triangle = np.pad(triangle, ((0, triangle.shape[1] - len(triangle)), (0, 0)))
        return cls(mixing, triangle[:count, :count].T.copy(), triangle[:, count:].T.copy())


class FactoredEquation:
    """The Galerkin system of the equation with this number, and the bound of its residual."""

    def __init__(self, pieces: Pieces, number: int, basis: CertificateBasis) -> None:
        self._pieces, self._number, functions = pieces, number, basis.functions
        norm, loads = pieces.norm, pieces.loads[number]
        matrices = [matrix.T if number else matrix for matrix in pieces.matrices]
        self._matrices = np.array([functions @ (matrix @ functions.T) for matrix in matrices])
        self._loads = np.array([functions @ load.vector for load in loads])
        self._load_sizes = np.array([[load.quadrature_error, load.gross] for load in loads])
        self._matrix_doubts = np.array(
            [
                np.zeros(len(functions))
                if doubt is None
                else norm.of_loads(((doubt.T if number else doubt) @ functions.T).T)
                for doubt in pieces.matrix_doubts
            ]
        )
        values = _stacked(pieces, functions)
        factors = [self._flux_factor(basis, values, group) for group in np.unique(norm.groups)]
        factors.append(self._balance_factor(basis, values))
        self._mixing = _padded([factor.mixing for factor in factors])
        self._of_products = _padded([factor.of_rest[: -len(loads)] for factor in factors])
        self._of_loads = _padded([factor.of_rest[-len(loads) :] for factor in factors])
        self._of_fluxes = np.array([factor.of_fluxes for factor in factors])
        self._normal_matrices = self._of_fluxes @ self._of_fluxes.mT

    def _residuals(self, combinations: Array, values: Values) -> list[PointResidual]:
        """Return what each combination of the operator's pieces makes of the functions."""
        parts = [np.array(pieces) for pieces in zip(*self._pieces.operators, strict=True)]
        return [
            Coefficients(*(np.tensordot(combination, part, 1) for part in parts)).residual_of(
                values, is_adjoint=self._number > 0
            )
            for combination in combinations
        ]

    def _flux_factor(self, basis: CertificateBasis, values: Values, group: int) -> _Factor:
        norm, operators = self._pieces.norm, self._pieces.operators
        points = np.flatnonzero(norm.groups[: len(norm.points.cells)] == group)
        slots = [[operator.mu[points] for operator in operators]]
        slots += [[operator.beta[points] for operator in operators]] if self._number else []
        mixing, combinations = independent_pieces(_side_by_side(slots))
        width = len(points) * norm.points.places.shape[1]

        def own_rows(rows: Array) -> Array:
            return rows[:, points].reshape(len(rows), width)

        rest = [
            own_rows(norm.flux_rows(residual)) for residual in self._residuals(combinations, values)
        ]
        rest.append(
            own_rows(np.array([load.flux_rows for load in self._pieces.loads[self._number]]))
        )
        return _Factor.of(mixing, own_rows(basis.flux_rows), rest)

    def _balance_factor(self, basis: CertificateBasis, values: Values) -> _Factor:
        norm, operators = self._pieces.norm, self._pieces.operators
        names = ("sigma", "alpha") if self._number else ("beta", "sigma", "alpha")
        slots = [[getattr(operator, name) for operator in operators] for name in names]
        mixing, combinations = independent_pieces(_side_by_side(slots))
        rest = [norm.balance_rows(residual) for residual in self._residuals(combinations, values)]
        rest.append(np.array([load.balance_rows for load in self._pieces.loads[self._number]]))
        return _Factor.of(mixing, basis.balance_rows, rest)

    def load(self, loads: Array) -> Array:
        """Return some members' loads on the basis, given their pieces' weights."""
        return loads @ self._loads

    def solve(self, operator: Array, loads: Array, ratios: Array) -> tuple[Array, Remainder]:
        """Return some members' coordinates and their remainders, given their pieces' weights.

        `ratios` has a column for the diffusion of each group, and a last one for the whole energy.
        """
        coordinates = solve_each(combined(operator, self._matrices), self.load(loads))
        products = (operator @ self._mixing)[..., None] * coordinates[:, None]
        products = products.reshape(*products.shape[:2], self._of_products.shape[1])
        rows = products @ self._of_products + loads @ self._of_loads  # (factors, n, rows)
        reachable = rows[..., : self._of_fluxes.shape[1]]

        weights = 1 / ratios
        weights[:, -1] *= FAMILY.balance_weight
        forces = (weights.T[..., None] * (reachable @ self._of_fluxes.mT)).sum(axis=0)
        best = solve_each(combined(weights, self._normal_matrices), -forces)
        reachable += best @ self._of_fluxes
        squares = np.vecdot(rows, rows) / ratios.T
        eta = np.sqrt(squares[:-1].sum(axis=0)) + np.sqrt(squares[-1])

        doubt, gross = (np.abs(loads) @ self._load_sizes).T
        doubt = doubt + np.vecdot(np.abs(operator) @ self._matrix_doubts, np.abs(coordinates))
        root = np.sqrt(ratios[:, -1])
        return coordinates, Remainder(eta, doubt / root, 0 * eta, FAMILY.rounding * gross / root)


def combined(weights: Array, pieces: Array) -> Array:
    """Return the combinations (n, ...) of pieces (m, ...) that have these weights (n, m)."""
    return weights.dot(pieces.reshape(len(pieces), pieces.size // len(pieces))).reshape(
        len(weights), *pieces.shape[1:]
    )


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Return the solutions (n, m) of n systems."""
    if len(vectors) == 1 and vectors.size:  # NumPy's checks would take longer than the solve
        *_, solution, failure = dgesv(matrices[0], vectors[0])
        if not failure:
            return solution[None]
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def _padded(matrices: list[Array]) -> Array:
    """Return some matrices along a first axis, with zeros below and beside the smaller ones."""
    shape = np.max([matrix.shape for matrix in matrices], axis=0)
    return np.array(
        [np.pad(matrix, [(0, gap) for gap in shape - matrix.shape]) for matrix in matrices]
    )


def _stacked(pieces: Pieces, functions: Array) -> Values:
    """Return the values of some polynomials, along a first axis."""
    points = pieces.norm.points
    zero = points.of_polynomial(np.zeros(functions.shape[1]))
    values = Values(*(np.empty((len(functions), *part.shape)) for part in zero))
    for number, function in enumerate(functions):
        for whole, part in zip(values, points.of_polynomial(function), strict=True):
            whole[number] = part
    return values


def _side_by_side(slots: list[list[Array]]) -> Array:
    """Return several coefficients of each piece as one row, each in units of its greatest value."""
    arrays = [np.array([item.ravel() for item in slot]) for slot in slots]
    return np.hstack([array / (np.abs(array).max(initial=0) or 1) for array in arrays])
