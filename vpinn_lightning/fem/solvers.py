"""Sparse solves in a constrained Lagrange space."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, cg

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import check_time
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.forms import FormTerm
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.operators import Operator
from vpinn_lightning.policies import CERTIFICATE, HELMHOLTZ, RESOURCES
from vpinn_lightning.problem.laws.wavenumbers import has_definite_form, is_helmholtz


class Solver:
    """Solves with the form of some linear terms, for any number of right-hand sides.

    A small system is factorised, once. A large one is iterated by conjugate gradients or BiCGStab,
    with a two-level additive preconditioner: Jacobi's, plus a direct solve in P1. However far that
    gets, the residual that it leaves is orthogonal to P1, which is all that the bounds need.
    """

    def __init__(self, space: ConstrainedSpace, terms: Iterable[FormTerm], loads: int = 1) -> None:
        """Prepare for so many `loads`. The more there are, the larger a factorisation pays."""
        self.space, problem, lagrange = space, space.problem, space.space
        self.is_definite = has_definite_form(problem)
        self.operator = Operator(space, terms)
        linear = ConstrainedSpace(problem, LagrangeSpace(lagrange.mesh, 1))
        self.embedding = sparse.csr_array(lagrange.embedding()[space.free] @ linear.basis)
        self.in_p1 = self.operator.in_subspace(linear, self.embedding)
        dim, is_easy = lagrange.mesh.dim, self.is_definite and lagrange.mesh.frames is None
        limit = RESOURCES.advective_direct_unknowns[dim]
        if is_helmholtz(problem):
            limit = HELMHOLTZ.direct_unknowns[dim]
        elif is_easy and lagrange.mesh.aspect_ratios.max() <= CERTIFICATE.greatest_aspect:
            limit = min(limit, loads * RESOURCES.direct_unknowns[dim])
        self.is_direct = space.free.sum() <= limit

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Return the solution. `tolerance` is the relative residual at which an iteration ends."""
        rhs = self.space.gather(rhs)
        solution = self.operator.solve(rhs) if self.is_direct else self._iterate(rhs, tolerance)
        left = self.embedding.T @ (rhs - self.operator @ solution)
        return self.space.expand(solution + self.embedding @ self.in_p1.solve(left))

    def relative_residual(self, solution: Array, rhs: Array) -> float:
        """Return the fraction of a right-hand side that a solution leaves."""
        rhs = self.space.gather(rhs)
        left = rhs - self.operator @ solution[self.space.free]
        return float(np.linalg.norm(left) / (np.linalg.norm(rhs) or 1))

    def p1_dual_norm(self, functional: Array) -> float:
        """Return the dual energy norm on P1 of a functional that is given on the hat functions."""
        functional = self.in_p1.space.gather(functional)
        return float(abs(functional @ self.in_p1.solve(functional)) ** 0.5)

    def _iterate(self, rhs: Array, tolerance: float) -> Array:
        """Iterate on the system scaled to a unit diagonal, where no material outweighs another."""
        matrix, embedding = self.operator.matrix, self.embedding
        scale, solve_in_p1 = 1 / np.sqrt(np.abs(matrix.diagonal())), self.in_p1.solve_with_matrix
        size = np.linalg.norm(scale * rhs)
        if size == 0:
            return np.zeros_like(rhs)
        scaled = LinearOperator(matrix.shape, lambda x: scale * (matrix @ (scale * x)))
        two_level = LinearOperator(
            matrix.shape, lambda r: r + embedding @ solve_in_p1(embedding.T @ (r / scale)) / scale
        )
        method, limit = cg if self.is_definite else bicgstab, RESOURCES.most_iterations
        solution, _ = method(
            scaled,
            scale * rhs / size,
            rtol=tolerance,
            maxiter=limit,
            M=two_level,
            callback=lambda _: check_time(),
        )
        return np.nan_to_num(scale * solution * size, posinf=0, neginf=0)
