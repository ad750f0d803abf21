"""Members of a family whose data separate, many at once and at a cost that no mesh enters.

Every form is projected on the bases once for each piece. The rows of a residual are linear in a few
hundred numbers, and a QR factorisation leaves as many rows with the same lengths. Unlike the Gram
matrix, it keeps the digits of a small residual (Buhr, Engwer, Ohlberger and Rave, 2014).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, qr

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.estimators.bounds.theorem import FirstOrder, Remainder, Rounded
from vpinn_lightning.policies import AUDIT, FAMILY
from vpinn_lightning.problem.laws.linear import Diffusion, TensorDiffusion
from vpinn_lightning.reduced_basis.affine_terms import Pieces, Weights
from vpinn_lightning.reduced_basis.answers import Answers
from vpinn_lightning.reduced_basis.assembled import Assembled, Predictor
from vpinn_lightning.reduced_basis.bases import Bases, CertificateBasis, extended
from vpinn_lightning.reduced_basis.empirical_interpolation import distinct_columns
from vpinn_lightning.reduced_basis.equations import Equations
from vpinn_lightning.reduced_basis.factored import FactoredEquation, combined, solve_each
from vpinn_lightning.reduced_basis.norms import least_eigenvalues


class _EnergyRatio:
    """By how much each member's energy can be below the reference member's."""

    def __init__(self, pieces: Pieces) -> None:
        norm = pieces.norm
        relative = np.array([norm.relative_diffusion(operator.mu) for operator in pieces.operators])
        groups = [distinct_columns(relative[:, norm.groups == n]) for n in np.unique(norm.groups)]
        self._diffusion = np.concatenate(groups, axis=1)
        self._starts = np.cumsum([0, *(group.shape[1] for group in groups[:-1])])
        absorption = np.array([operator.absorption for operator in pieces.operators])
        counts = norm.counts_absorption
        self._absorption = distinct_columns(absorption[:, absorption.any(axis=0)])
        self._held = distinct_columns(absorption[:, counts] / norm.absorption[counts])
        self.size = self._diffusion[0].size + self._absorption.shape[1]
        reference = abs(norm.points.setting.inner_product).sum(axis=1)
        self._magnitudes = np.array(
            [(abs(matrix).sum(axis=1) / reference).max() for matrix in pieces.matrices]
        )

    def magnitudes(self, weights: Array) -> Array:
        """Return the size of the terms of a(v, w), for v and w of unit gross norm."""
        return np.abs(weights) @ self._magnitudes

    def __call__(self, weights: Array) -> tuple[Array, Mask]:
        """Return those ratios for each group's mu and then for the whole energy, (n, groups + 1).

        Return too for which members they are positive, and the problem is coercive.
        """
        least = least_eigenvalues(combined(weights, self._diffusion))
        groups = np.minimum.reduceat(least, self._starts, axis=1)
        whole = np.concatenate([groups, weights @ self._held], axis=1).min(axis=1, keepdims=True)
        is_coercive = whole[:, 0] > FAMILY.least_ratio * self.magnitudes(weights)
        if self._absorption.size:
            noise = FAMILY.rounding * np.abs(weights) @ np.abs(self._absorption)
            is_coercive &= (weights @ self._absorption >= -noise).all(axis=1)
        return np.concatenate([groups, whole], axis=1), is_coercive


class _ProjectedOutput(NamedTuple):
    """An output's terms, projected on the bases. Each has a row for each of its pieces."""

    numbers: Array
    """The `numbers` of its `OutputTerms`, and then their disagreement and their two sizes."""
    own_functional: Array
    """Its own value on the trained basis."""


class _Coupling(NamedTuple):
    """The terms of Q(v) + R(w) that have v or w, each with a first axis for its pieces."""

    loads: Array
    """Two diagonal blocks: the member's load on the adjoint's basis, and the other way round."""
    matrices: Array
    """The form a(v, w), for v and w in the two bases."""

    @classmethod
    def of(cls, pieces: Pieces, bases: Bases, number: int, *, of_doubts: bool) -> "_Coupling":
        """Project the pieces, or what a finer rule adds to them, for the adjoint with a number."""
        primal, adjoint = bases.certificate[0].functions, bases.certificate[number].functions
        primal_loads, adjoint_loads = (
            np.array([load.doubt if of_doubts else load.vector for load in pieces.loads[equation]])
            for equation in (0, number)
        )
        matrices = pieces.matrix_doubts if of_doubts else pieces.matrices
        projected = [adjoint @ (matrix @ primal.T) for matrix in matrices if matrix is not None]
        return cls(
            block_diag(primal_loads @ adjoint.T, adjoint_loads @ primal.T), np.array(projected)
        )


@dataclass(eq=False)
class SeparatedParts:
    """What is kept while a family's bases grow on one setting, since it is dear to make."""

    pieces: Pieces

    def __post_init__(self) -> None:
        self.comparison = _EnergyRatio(self.pieces)
        self._factored: dict[int, tuple[CertificateBasis, FactoredEquation]] = {}

    def factored(self, number: int, basis: CertificateBasis) -> FactoredEquation:
        """Return an equation in a basis."""
        if number not in self._factored or self._factored[number][0] is not basis:
            self._factored[number] = basis, FactoredEquation(self.pieces, number, basis)
        return self._factored[number][1]


class Separated:
    """The members of a family by its pieces. Any that these do not give are assembled instead."""

    def __init__(self, bases: Bases, parts: SeparatedParts) -> None:
        self.bases, self.pieces, self._comparison = bases, parts.pieces, parts.comparison
        self._assembled, pieces = Assembled(bases), parts.pieces
        self._equations = [parts.factored(*pair) for pair in enumerate(bases.certificate)]
        self._is_symmetric = bases.setting.parametric.is_symmetric
        trained, certifying = bases.trained, bases.certificate[0].functions

        # In an orthonormal basis of both, the small difference v - u loses no digits.
        joint, product = certifying, bases.setting.inner_product
        for function in trained:
            joint = extended(joint, function, product, independence=FAMILY.rounding)
        self._trained_in_joint = (product @ trained.T).T @ joint.T
        self._joint_matrices = np.array([joint @ (matrix @ joint.T) for matrix in pieces.matrices])
        self._joint_loads = self._loads(0, joint)
        self._joint_sizes = _gross_norms(joint, product)
        self._sizes = [_gross_norms(basis.functions, product) for basis in bases.certificate]
        self._defects = _gross_norms(trained - self._trained_in_joint @ joint, product)
        self._matrices = self._trained_in_joint @ self._joint_matrices @ self._trained_in_joint.T
        self._trained_loads = self._loads(0, trained)
        self._to_norm_basis, self._norm_matrices = self._project_norm()
        self._outputs = [
            _ProjectedOutput(
                np.array([[*term.numbers, *term[2:]] for term in terms]),
                np.array([trained @ term.own_functional for term in terms]),
            )
            for terms in pieces.outputs
        ]
        self._couplings = [
            [
                _Coupling.of(pieces, bases, number, of_doubts=of_doubts)
                for of_doubts in (False, True)
            ]
            for number in range(1, len(bases.certificate))
        ]
        self._peaks = np.abs(certifying).max(axis=1, initial=0)
        self._margin_shares = self._measure_other_margins()

    def _loads(self, number: int, basis: Array) -> Array:
        return np.array([basis @ load.vector for load in self.pieces.loads[number]])

    def _project_norm(self) -> tuple[Array, Array]:
        """Return the pieces of the integral of mu |grad u|^2, after the map to their basis.

        That is an orthonormal one of the known parts and the trained basis. Those cancel where u is
        nearly constant, and their own products would keep only half of the digits.
        """
        points = self.pieces.norm.points
        trained = [points.of_polynomial(function).gradient for function in self.bases.trained]
        gradients = np.array([*self.pieces.known_gradients, *trained])
        weights = points.weights * self.bases.setting.reference.counts_in_norm(points.true_places)
        weighted = (gradients * np.sqrt(weights)[:, None]).reshape(len(gradients), -1)
        columns, triangle = qr(weighted.T, mode="economic", overwrite_a=True, check_finite=False)
        gradients, matrices = columns.T.reshape(-1, *gradients.shape[1:]), []
        for operator in self.pieces.operators:
            mu = operator.mu[: len(weights)]
            fluxes = (Diffusion(mu) if mu.ndim == 1 else TensorDiffusion(mu)).flux(gradients)
            matrices.append(fluxes.reshape(len(gradients), -1) @ columns)
        return triangle.T, np.array(matrices)

    def _measure_other_margins(self) -> Array:
        """Return the margins for jumps and for geometry, as shares of the sizes of their terms.

        They are estimates for a solve too. Here each is the greatest of some members', doubled.
        """
        setting, shares = self.bases.setting, np.zeros(len(self._equations))
        if not setting.has_inexact_geometry:
            return shares
        members = np.vstack(
            [self.pieces.probes, setting.parametric.ranges.corners(FAMILY.probes, 0)]
        )
        weights = self.pieces.weights(members)
        self._margin_shares = shares
        _, remainder, first_orders = self._answer(weights, self._comparison(weights.operator)[0])
        sizes = np.array(
            [remainder.rounding_error, *(first_order.gross for first_order in first_orders)]
        ).T
        for member, size in zip(members, sizes, strict=True):
            assembled, firsts = self._assembled.measure(Equations(setting, member), self.blank(1))
            unseen = assembled.hidden_error + assembled.rounding_error
            margins = np.ravel([unseen, *(first.unseen for first in firsts)])
            shares = np.maximum(shares, AUDIT.safety_factor * margins / np.where(size > 0, size, 1))
        return shares

    def blank(self, count: int) -> Answers:
        """Return the answers of so many members, which claim nothing yet."""
        return self._assembled.blank(count)

    def __call__(self, members: Array) -> Answers:
        """Return the answers of members (n, k). One that is ill posed gets only a reason."""
        if len(members) <= self._batch:
            return self._of_batch(members)
        answers = self.blank(len(members))
        for start in range(0, len(members), self._batch):
            rows = slice(start, start + self._batch)
            answers.put(rows, self._of_batch(members[rows]))
        return answers

    @cached_property
    def _batch(self) -> int:
        """So many members' matrices fit in the processor's cache together."""
        entries = max(self._joint_matrices[0].size, self._comparison.size, 1)
        return max(FAMILY.batch_entries // entries, FAMILY.least_batch)

    def _of_batch(self, members: Array) -> Answers:
        weights = self.pieces.weights(members)
        operator = np.where(weights.is_exact[:, None], weights.operator, 0)
        ratios, is_coercive = self._comparison(operator)
        if is_coercive.all():
            answers = self._answer(weights, ratios)[0]
        else:
            answers, rows = self.blank(len(members)), np.flatnonzero(is_coercive)
            if len(rows):
                answers.put(rows, self._answer(self.pieces.weights(members[rows]), ratios[rows])[0])
            answers.put(np.flatnonzero(~is_coercive), self._assembled(members[~is_coercive]))
        answers.settle_constants(lambda row: self.bases.setting.problem_at(members[row]))
        return answers

    def _coefficients(self, weights: Weights) -> Array:
        matrices = combined(weights.operator, self._matrices)
        return solve_each(matrices, weights.loads[0] @ self._trained_loads)

    def _answer(
        self, weights: Weights, ratios: Array
    ) -> tuple[Answers, Remainder, list[FirstOrder]]:
        """Return the answers of some well-posed members, and what those were made of."""
        answers, operator = self.blank(len(ratios)), weights.operator
        u = answers.coefficients = self._coefficients(weights)
        root = np.sqrt(self._comparison.magnitudes(operator))
        v, remainder, v_size = self._solve(0, weights, ratios, root)
        rounding_error = (1 + self._margin_shares[0]) * remainder.rounding_error
        rounding_error += root * (np.abs(u) @ self._defects)
        remainder = remainder._replace(rounding_error=rounding_error)

        change = -u @ self._trained_in_joint
        change[:, : v.shape[1]] += v
        applied = _applied(operator, self._joint_matrices, change)
        size = root * (np.abs(change) @ self._joint_sizes)
        square, overlap = Rounded(np.vecdot(change, applied), AUDIT.rounding * size**2), None
        if self._is_symmetric:
            of_load = np.vecdot(weights.loads[0] @ self._joint_loads, change)
            of_v = np.vecdot(v, applied[:, : v.shape[1]])
            overlap = Rounded(of_load - of_v, AUDIT.rounding * v_size * size)
        whole = np.concatenate([weights.known, u], axis=1) @ self._to_norm_basis
        energy = np.vecdot(whole, _applied(operator, self._norm_matrices, whole))
        answers.bound_error(remainder, square, overlap, np.sqrt(np.maximum(energy, 0)))

        for place, (output, of_output) in enumerate(
            zip(self._outputs, weights.outputs, strict=True)
        ):
            value = of_output @ output.numbers[:, 1] + np.vecdot(
                of_output @ output.own_functional, u
            )
            answers.outputs[:, place, 0] = answers.outputs[:, place, 3] = value
        first_orders = []
        for number, place in enumerate(self.bases.setting.bounded, 1):
            w, adjoint, w_size = self._solve(number, weights, ratios, root)
            in_form = AUDIT.rounding * v_size * w_size
            first_orders.append(self._first_order(number, place, weights, v, w, in_form))
            energy = np.vecdot(self._equations[number].load(weights.loads[number]), w)
            answers.bound_output(place, number, adjoint, np.sqrt(np.abs(energy)), first_orders[-1])
        return answers, remainder, first_orders

    def _solve(
        self, number: int, weights: Weights, ratios: Array, root: Array
    ) -> tuple[Array, Remainder, Array]:
        """Return some members' coordinates for an equation, their remainders and their gross norms.

        `root` is that of the size of each member's matrix, in units of the reference one.
        """
        equation = self._equations[number]
        coordinates, remainder = equation.solve(weights.operator, weights.loads[number], ratios)
        size = root * (np.abs(coordinates) @ self._sizes[number])
        rounding_error = remainder.rounding_error + AUDIT.rounding * size
        return coordinates, remainder._replace(rounding_error=rounding_error), size

    def _first_order(
        self, number: int, place: int, weights: Weights, v: Array, w: Array, in_form: Array
    ) -> FirstOrder:
        """Return Q(v) + R(w), expanded about the two known parts.

        `in_form` is the rounding of a(v, w).
        """
        (coupling, doubts), numbers = self._couplings[number - 1], self._outputs[place].numbers
        of_output = weights.outputs[place]
        loads = weights.loads[0]
        adjoint_loads = weights.loads[number]
        both, loads = np.concatenate([w, v], axis=1), np.concatenate([loads, adjoint_loads], axis=1)
        of_known, of_loads = of_output @ numbers[:, 0], np.vecdot(loads @ coupling.loads, both)
        of_form = np.vecdot(w, _applied(weights.operator, coupling.matrices, v))
        sizes = np.abs(both)
        doubt = np.vecdot(np.abs(loads @ doubts.loads), sizes)
        if len(doubts.matrices):
            doubt += np.vecdot(np.abs(_applied(weights.operator, doubts.matrices, v)), np.abs(w))
        disagreement, gross, total_weight = (np.abs(of_output) @ numbers[:, 2:]).T
        gross = gross + np.abs(of_known) + np.abs(of_loads) + np.abs(of_form)
        gross += total_weight * (sizes[:, w.shape[1] :] @ self._peaks)
        # The pieces cancel where a source vanishes, and the bases do in a stiff material.
        cancelled = np.vecdot(np.abs(loads) @ np.abs(coupling.loads), sizes)
        unseen = in_form + FAMILY.rounding * cancelled + self._margin_shares[number] * gross
        return FirstOrder(of_known + of_loads - of_form, disagreement + doubt, unseen, gross)

    def predictor(self, points: Array, cells: Indices) -> Predictor:
        """Return the map from members to their values at some points. It certifies nothing."""
        basis = self._assembled.basis_at(points, cells)
        known = np.array([piece(points[:, None], cells).value[:, 0] for piece in self.pieces.known])

        def predict(members: Array) -> Array:
            weights = self.pieces.weights(members)
            return weights.known @ known + self._coefficients(weights) @ basis

        return predict


def _gross_norms(functions: Array, inner_product: sparse.csr_array) -> Array:
    """Return the norms that some functions would have, if no terms of the product cancelled.

    A matrix is rounded entry by entry, so it is these that its rounding goes with. They are far
    above the true norms on a fine mesh, and for a function that is level where mu is large.
    """
    sizes = np.abs(functions)
    return np.sqrt(np.vecdot(sizes, (abs(inner_product) @ sizes.T).T))


def _applied(weights: Array, matrices: Array, vectors: Array) -> Array:
    """Return each member's combination of matrices (pieces, m, l), times its vector (n, l)."""
    pieces, rows, columns = matrices.shape
    products = vectors @ matrices.reshape(pieces * rows, columns).T
    return (weights[:, None] @ products.reshape(len(vectors), pieces, rows))[:, 0]
