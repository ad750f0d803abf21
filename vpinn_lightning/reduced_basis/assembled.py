"""Linear members one at a time, with their data sampled on the whole mesh. It takes any data.

Only small dense systems are solved, but the cost still grows with the mesh.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.bounds.theorem import FirstOrder, Remainder, Rounded
from vpinn_lightning.estimators.bounds.unseen import Unseen
from vpinn_lightning.estimators.residual_equation import load_vector
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.policies import FAMILY
from vpinn_lightning.problem.family.separation import has_parameters
from vpinn_lightning.reduced_basis.answers import Answers
from vpinn_lightning.reduced_basis.bases import Bases
from vpinn_lightning.reduced_basis.equations import Equations
from vpinn_lightning.reduced_basis.norms import NOTHING_HOLDS, least_eigenvalues, times

Predictor = Callable[[Array], Array]
"""It maps members (n, k) to their values (n, m) at some fixed points."""


class OneByOne:
    """The members of a family, each from its own equations. Subclasses solve and certify those."""

    def __init__(self, bases: Bases) -> None:
        self.bases, self.setting = bases, bases.setting

    def blank(self, count: int) -> Answers:
        """Return the answers of so many members, which claim nothing yet."""
        bases = self.bases
        outputs, equations = len(self.setting.why_unbounded), 1 + len(self.setting.bounded)
        return Answers.unknown(count, len(bases.trained), outputs, equations)

    def __call__(self, members: Array) -> Answers:
        """Return the answers of members (n, k). One that is ill posed gets only a reason."""
        answers = self.blank(len(members))
        for row, member in enumerate(members):
            answer = self.blank(1)
            try:
                self.answer(Equations(self.setting, member), member, answer)
            except InputError as error:
                answer.reasons[0] = str(error).rstrip(".")
            answers.put(slice(row, row + 1), answer)
        return answers

    def coefficients(self, equations: Equations, member: Array) -> Array:
        """Return a member's coordinates among the trained solutions, or raise InputError."""
        raise NotImplementedError

    def answer(self, equations: Equations, member: Array, answers: Answers) -> None:
        """Fill in the answers of a single member, as far as an InputError allows."""
        raise NotImplementedError

    def basis_at(self, points: Array, cells: Indices) -> Array:
        """Return the values (basis, m) of the trained basis at points (m, d) in cells (m,)."""
        functions = (Polynomial(self.setting.space, function) for function in self.bases.trained)
        values = [function(points[:, None], cells).value[:, 0] for function in functions]
        return np.reshape(values, (len(values), len(points)))

    def predictor(self, points: Array, cells: Indices) -> Predictor:
        """Return the map from members to their values at some points. It certifies nothing."""
        basis = self.basis_at(points, cells)

        def predict(members: Array) -> Array:
            values = np.full((len(members), len(points)), np.nan)
            for row, member in enumerate(members):
                with suppress(InputError):
                    equations = Equations(self.setting, member)
                    known = equations.known(points[:, None], cells).value[:, 0]
                    values[row] = known + self.coefficients(equations, member) @ basis
            return values

        return predict


class _ReducedOperator:
    """What a member's operator gives on the bases. Each part is computed when it is needed."""

    def __init__(self, bases: Bases, equations: Equations) -> None:
        assert bases.norm is not None
        self.bases, self.norm, self.form = bases, bases.norm, equations.form
        self.matrix = equations.matrix()
        self._projections: dict[int, Array] = {}
        self._normal_matrices: dict[int, tuple[Array, Array]] = {}

    def solve(self, basis: Array, load: Array, *, is_adjoint: bool = False) -> Array:
        """Return the coordinates of the Galerkin solution in a basis."""
        if id(basis) not in self._projections:
            self._projections[id(basis)] = basis @ (self.matrix @ basis.T)
        matrix = self._projections[id(basis)]
        try:
            return np.linalg.solve(matrix.T if is_adjoint else matrix, basis @ load)
        except np.linalg.LinAlgError:
            raise InputError("it has no unique solution") from None

    @cached_property
    def _comparison(self) -> tuple[Array, float]:
        norm = self.norm
        coefficients = norm.points.of_operator(self.form)
        relative, counts = norm.relative_diffusion(coefficients.mu), norm.counts_absorption
        ratios = coefficients.absorption[counts] / norm.absorption[counts]
        ratio = float(min(least_eigenvalues(relative).min(), ratios.min(initial=np.inf)))
        if not ratio > 0:
            raise InputError(NOTHING_HOLDS)
        relative = relative[: len(coefficients.sigma)]
        is_scalar = relative.shape[-1] == 1
        return relative**-0.5 if is_scalar else np.linalg.inv(np.linalg.cholesky(relative)), ratio

    @property
    def ratio(self) -> float:
        """The member's energy of any function is at least this times the reference energy."""
        return self._comparison[1]

    def majorant(self, number: int, residual: Sequence[Density]) -> float:
        """Return the bound of a residual's dual norm, with the best flux of an equation's basis."""
        (rescaling, ratio), basis = self._comparison, self.bases.certificate[number]
        weight = FAMILY.balance_weight / ratio
        if number not in self._normal_matrices:
            fluxes = times(rescaling, basis.flux_rows)
            fluxes = fluxes.reshape(len(fluxes), self.norm.points.places.size)
            normal = fluxes @ fluxes.T + weight * basis.balance_products
            self._normal_matrices[number] = fluxes, normal
        fluxes, normal = self._normal_matrices[number]
        densities = self.norm.points.of_densities(residual)
        flux = times(rescaling, self.norm.flux_rows(densities)).ravel()
        balance = self.norm.balance_rows(densities)
        best = -np.linalg.solve(normal, fluxes @ flux + weight * (basis.balance_rows @ balance))
        imbalance = np.linalg.norm(balance + best @ basis.balance_rows)
        return float(np.linalg.norm(flux + best @ fluxes) + imbalance / ratio**0.5)


@dataclass(frozen=True)
class _ReducedSolution:
    """An equation's solution in the certificate's basis, less its known part."""

    residual: Unseen
    load: Array
    """That residual on every basis function."""
    remainder: Remainder


class Assembled(OneByOne):
    """The members of a linear family, with the reduced certificate."""

    def __init__(self, bases: Bases) -> None:
        super().__init__(bases)
        self._has_one_operator = not any(
            map(has_parameters, self.setting.parametric.operator_trees)
        )
        self._operator: _ReducedOperator | None = None

    def _operator_of(self, equations: Equations) -> _ReducedOperator:
        if self._operator is None or not self._has_one_operator:
            self._operator = _ReducedOperator(self.bases, equations)
        return self._operator

    def coefficients(self, equations: Equations, member: Array) -> Array:
        return self._operator_of(equations).solve(self.bases.trained, equations.load(0))

    def answer(self, equations: Equations, member: Array, answers: Answers) -> None:
        self.measure(equations, answers)

    def measure(self, equations: Equations, answers: Answers) -> tuple[Remainder, list[FirstOrder]]:
        """Fill in the answers of a single member, and return what they were made of."""
        operator, problem = self._operator_of(equations), equations.problem
        answers.coefficients[0] = operator.solve(self.bases.trained, equations.load(0))
        u = answers.coefficients[0] @ self.bases.trained
        for place, output in enumerate(problem.outputs):
            answers.outputs[0, place, [0, 3]] = equations.own_value(output, equations.known.plus(u))
        equations.check_assumptions()

        v = self._solved(equations, operator, 0)
        hidden_error = v.remainder.hidden_error + equations.hidden_lift
        remainder = v.remainder._replace(hidden_error=hidden_error)
        change = v.residual.added.coefficients - u
        square = _rounded_product(change, operator.matrix, change)
        overlap = Rounded(np.array([v.load @ change]))  # it is summed from densities
        norm = np.array([equations.norm_of(u)])
        answers.bound_error(remainder, square, overlap if problem.is_symmetric else None, norm)
        answers.settle_constants(lambda _: problem)

        first_orders = []
        for number, place in enumerate(self.setting.bounded, 1):
            w = self._solved(equations, operator, number)
            first_order = equations.first_order(number, v.residual, w.residual)
            first_orders.append(FirstOrder(*np.array(first_order)[:, None]))
            size = np.linalg.norm(w.residual.energies[None], axis=1)
            answers.bound_output(place, number, w.remainder, size, first_orders[-1])
        return remainder, first_orders

    def _solved(
        self, equations: Equations, operator: _ReducedOperator, number: int
    ) -> _ReducedSolution:
        """Solve an equation in its basis, and bound and audit the residual."""
        space, norm, root = equations.space, operator.norm, operator.ratio**0.5
        basis, load = self.bases.certificate[number].functions, equations.load(number)
        coefficients = operator.solve(basis, load, is_adjoint=number > 0) @ basis
        residual = equations.residual_after(number, coefficients)
        finer = (
            density.after_adding(residual.added)
            for density in equations.residual(number, finer=True)
        )
        left = load_vector(space, residual.densities)
        quadrature_error, gross = norm.of_loads(np.array([load_vector(space, finer) - left, load]))

        def on_hats(loads: Array) -> float:
            return norm.on_hats(loads) / root

        parts = (
            operator.majorant(number, residual.densities),
            quadrature_error / root,
            residual.hidden.dual_norm(space.mesh, on_hats),
            residual.rounding.total(on_hats) + FAMILY.rounding * gross / root,
        )
        return _ReducedSolution(residual, left, Remainder(*np.array(parts)[:, None]))


def _rounded_product(left: Array, matrix: sparse.csr_array, right: Array) -> Rounded:
    value, gross = left @ (matrix @ right), np.abs(left) @ (abs(matrix) @ np.abs(right))
    return Rounded(np.array([value]), np.array([FAMILY.rounding * gross]))
