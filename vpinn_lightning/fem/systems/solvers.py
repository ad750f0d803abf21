"""Sparse direct solves with the matrix of a system, whatever the units of its unknowns."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.operators import sparse_lu
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.spaces import MixedSpace
from vpinn_lightning.policies.resources import RESOURCES
from vpinn_lightning.policies.systems import SYSTEMS


class SingularMatrixError(InputError):
    """A matrix has no inverse. Its null vector lies mostly in the unknowns `involved`."""

    def __init__(self, involved: Sequence[str]) -> None:
        super().__init__(
            f"The system has no unique solution: its equations do not determine "
            f"{' and '.join(involved)}. Look for a missing boundary condition, an unknown that no "
            "equation holds, or two equations that say the same."
        )


class BalancedFactors:
    """The LU factors of a matrix whose rows and columns are scaled alike (Ruiz, 2001).

    They are eliminated in the `order` given, which has to keep a zero off the first pivots. It
    raises RuntimeError if the matrix is exactly singular.
    """

    def __init__(self, matrix: sparse.csr_array, order: Indices) -> None:
        self._order, entries = order, sparse.coo_array(matrix[order][:, order])
        self._type = matrix.dtype
        self._rows, self._columns = np.ones((2, len(order)))
        for _ in range(SYSTEMS.balancing_sweeps):
            for scales, places in ((self._rows, entries.row), (self._columns, entries.col)):
                greatest = np.zeros(len(order))
                np.maximum.at(greatest, places, np.abs(entries.data))
                factors = np.where(greatest > 0, greatest, 1) ** -0.5
                entries.data, scales[:] = entries.data * factors[places], scales * factors
        self._factors = sparse_lu(entries, "NATURAL", RESOURCES.pivot_threshold, Equil=False)

    @property
    def units(self) -> Array:
        """The size that each entry of a solution has, if they are all alike once balanced."""
        return self._columns[np.argsort(self._order)]

    def solve(self, rhs: Array) -> Array:
        """Return the solution for a vector."""
        solution = np.empty(len(rhs), dtype=np.result_type(rhs, self._type))
        solution[self._order] = self._columns * self._factors.solve(self._rows * rhs[self._order])
        return solution

    def softest_mode(self) -> tuple[float, Array]:
        """Return about the least singular value of the balanced matrix, and its vector."""
        mode = np.random.default_rng(0).normal(size=len(self._order))
        with np.errstate(all="ignore"):
            mode = self._factors.solve(mode, "T")
            mode = self._factors.solve(mode / np.linalg.norm(mode))
        return float(np.nan_to_num(1 / np.linalg.norm(mode))), mode[np.argsort(self._order)]


class SystemSolver:
    """Solves with a matrix of a mixed space, for a function that vanishes on the Dirichlet facets.

    An unknown that `floats` is determined only up to a constant, and gets the mean zero. Its
    equation then has a solution only after a constant is taken from its source. That constant is
    its *imbalance*, which the data have to make zero.
    """

    def __init__(
        self, form: SystemForm, space: MixedSpace, matrix: sparse.csr_array, floats: Mask
    ) -> None:
        self.space, self._floating = space, np.flatnonzero(floats)
        self._masses = form.masses(space) if floats.any() else np.zeros(space.size)
        self._pins = np.searchsorted(space.owners, self._floating)
        matrix = space.restrict(matrix)
        self._pinned_rows = matrix[self._pins]
        is_late = np.array(space.system.is_constraint)[space.owners]
        order = np.lexsort((is_late, space.blocks))
        self._kept = np.setdiff1d(np.arange(len(order)), self._pins)
        order = np.searchsorted(self._kept, order[~np.isin(order, self._pins)])
        self._matrix, self._order = matrix[self._kept][:, self._kept], order
        try:
            self.factors = BalancedFactors(self._matrix, order)
        except RuntimeError:
            raise self._singular() from None
        masses = space.basis.T @ self._masses
        self._sources = [masses * (space.owners == unknown) for unknown in self._floating]
        self._responses = [self._pinned(source) for source in self._sources]

    def check_regular(self) -> None:
        """Refuse a matrix that only rounding keeps from being singular."""
        if not self.factors.softest_mode()[0] > SYSTEMS.least_singular_value:
            raise self._singular()

    def units(self) -> Array:
        """Return the size of each unknown at which all of them weigh alike in the matrix."""
        owners, units = self.space.owners[self._kept], self.factors.units
        parts = (units[owners == unknown] for unknown in range(len(self.space.spaces)))
        return np.array([np.median(part) if len(part) else 1.0 for part in parts])

    def solve(self, load: Array) -> Array:
        """Return the solution for a load, where both are in the whole basis."""
        return self.solve_with_imbalances(load)[0]

    def solve_with_imbalances(self, load: Array) -> tuple[Array, Array]:
        """Return that solution, and each unknown's imbalance."""
        space = self.space
        free, left = self._pinned(space.basis.T @ load)
        imbalances = np.zeros(len(space.spaces), dtype=free.dtype)
        if len(self._floating):
            responses, lefts = map(np.array, zip(*self._responses, strict=True))
            try:
                imbalances[self._floating] = np.linalg.solve(lefts.T, left)
            except np.linalg.LinAlgError:
                raise self._singular() from None
            free -= imbalances[self._floating] @ responses
        solution = space.basis @ free
        for unknown in self._floating:
            part, masses = space.split(solution)[unknown], space.split(self._masses)[unknown]
            part -= part @ masses / masses.sum()
        return solution, imbalances

    def _pinned(self, load: Array) -> tuple[Array, Array]:
        """Return the solution that is zero at the pins, and what it leaves of the load there."""
        solution = np.zeros(len(load), dtype=np.result_type(load, self._matrix.dtype))
        solution[self._kept] = self.factors.solve(load[self._kept])
        return solution, load[self._pins] - self._pinned_rows @ solution

    def _singular(self) -> SingularMatrixError:
        """Return the refusal, which names the unknowns of the softest mode of a nearby matrix."""
        names, owners = self.space.system.names.unknowns, self.space.owners[self._kept]
        sizes = abs(self._matrix)
        rows, columns = (sizes.max(axis=axis).toarray().ravel() for axis in (1, 0))
        is_involved = np.bincount(owners, (rows == 0) | (columns == 0), len(names)) > 0
        if not is_involved.any():
            shift = SYSTEMS.least_singular_value * np.minimum(rows, columns)
            with suppress(RuntimeError):
                nearby = BalancedFactors(self._matrix + sparse.diags_array(shift), self._order)
                squares = np.bincount(owners, nearby.softest_mode()[1] ** 2, len(names))
                is_involved = squares > SYSTEMS.least_share**2 * squares.max()
        return SingularMatrixError([*compress(names, is_involved)] or names)


def floating_unknowns(space: MixedSpace, generic_matrix: Callable[[], sparse.csr_array]) -> Mask:
    """Return which unknowns have no effect on any residual, if a constant is added to them."""
    system, floats = space.system, np.zeros(len(space.spaces), dtype=bool)
    keys = [key for each in (*system.materials, *system.conditions) for key in each.tangent]
    in_sources = {
        k for _, k, row, column in keys if row == 0 and column in (0, 1 + system.mesh.dim)
    }
    for unknown, component in enumerate(system.components):
        if not (len(component.dirichlet_facets) or unknown in in_sources):
            matrix, ones = space.basis.T @ generic_matrix(), np.zeros(space.size)
            space.split(ones)[unknown][:] = 1
            # A constant in a flux cancels only as exactly as curved cells are integrated.
            terms, sums = (
                np.bincount(space.owners, each)
                for each in (abs(matrix) @ ones, np.abs(matrix @ ones))
            )
            floats[unknown] = terms.any() and (sums <= SYSTEMS.least_hold * terms).all()
    return floats


def generic_state(space: MixedSpace, coefficients: Array) -> Array:
    """Return a function moved at random, so that no term of the tangent vanishes by chance."""
    random, state = np.random.default_rng(0), coefficients.copy()
    for part in space.split(state):
        size = np.ptp(part) or np.abs(part).max() or 1.0
        part += SYSTEMS.least_share * size * random.random(len(part))
    return state
