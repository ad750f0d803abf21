"""Sparse solves in a constrained Lagrange space."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, splu

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import check_time
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.policies import HELMHOLTZ, RESOURCES
from vpinn_lightning.problem.wavenumbers import is_helmholtz

Solve = Callable[[Array], Array]


def factorize(matrix: sparse.csr_array, space: ConstrainedSpace) -> Solve:
    """Return a function that solves in a constrained space, by a sparse LU factorisation.

    The matrix, the right-hand side and the solution are all in the whole Lagrange basis.
    """
    solve = factorize_reduced(space.restrict(matrix))
    return lambda rhs: space.expand(solve(space.gather(rhs)))


def factorize_reduced(matrix: sparse.csr_array) -> Solve:
    """Return a function that solves with a matrix that has only the unknowns."""
    if not matrix.shape[0]:
        return np.zeros_like
    try:
        factors = splu(
            matrix.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=RESOURCES.pivot_threshold,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise InputError(
            "The problem has no unique solution: its finite-element matrix is singular. "
            "Check problem.reaction and the boundary conditions."
        ) from None
    return factors.solve


class Solver:
    """Solves with the matrix of given cell matrices, for any number of right-hand sides.

    A small system is factorised, once. A large one is iterated by conjugate gradients or BiCGStab,
    with a two-level additive preconditioner: Jacobi's, plus a direct solve in P1. However far that
    gets, the residual that it leaves is orthogonal to P1, which is all that the bounds need.
    """

    def __init__(self, space: ConstrainedSpace, local: Array) -> None:
        self.space, problem, lagrange = space, space.problem, space.space
        self.is_definite = problem.is_symmetric and not is_helmholtz(problem)
        if problem.nonlinear:
            self.is_definite &= not (problem.has_nonlinear_diffusion or problem.failed_assumptions)
        self.linear = ConstrainedSpace(problem, LagrangeSpace(lagrange.mesh, 1))
        self.matrix = space.restrict(lagrange.assemble(local))
        self.embedding = sparse.csr_array(lagrange.embedding()[space.free] @ self.linear.basis)
        is_easy = self.is_definite and lagrange.mesh.frames is None
        limits = RESOURCES.direct_unknowns if is_easy else RESOURCES.advective_direct_unknowns
        limits = HELMHOLTZ.direct_unknowns if is_helmholtz(problem) else limits
        self.is_direct = space.free.sum() <= limits[lagrange.mesh.dim]
        self._solve_coarse = factorize_reduced(self.embedding.T @ self.matrix @ self.embedding)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Return the solution. `tolerance` is the relative residual at which an iteration ends."""
        rhs = self.space.gather(rhs)
        solution = self._solve_directly(rhs) if self.is_direct else self._iterate(rhs, tolerance)
        return self.space.expand(solution + self._solve_in_p1(rhs - self.matrix @ solution))

    def relative_residual(self, solution: Array, rhs: Array) -> float:
        """Return the fraction of a right-hand side that a solution leaves."""
        rhs = self.space.gather(rhs)
        left = rhs - self.matrix @ solution[self.space.free]
        return float(np.linalg.norm(left) / (np.linalg.norm(rhs) or 1))

    def p1_dual_norm(self, functional: Array) -> float:
        """Return the dual energy norm on P1 of a functional that is given on the hat functions."""
        functional = self.linear.gather(functional)
        return float(abs(functional @ self._solve_coarse(functional)) ** 0.5)

    def _solve_in_p1(self, rhs: Array) -> Array:
        """Return the Galerkin solution among the piecewise linear functions."""
        return self.embedding @ self._solve_coarse(self.embedding.T @ rhs)

    @cached_property
    def _solve_directly(self) -> Solve:
        return factorize_reduced(self.matrix)

    def _iterate(self, rhs: Array, tolerance: float) -> Array:
        """Iterate on the system scaled to a unit diagonal, where no material outweighs another."""
        scale = 1 / np.sqrt(np.abs(self.matrix.diagonal()))
        size = np.linalg.norm(scale * rhs)
        if size == 0:
            return np.zeros_like(rhs)
        scaled = LinearOperator(self.matrix.shape, lambda x: scale * (self.matrix @ (scale * x)))
        two_level = LinearOperator(
            self.matrix.shape, lambda r: r + self._solve_in_p1(r / scale) / scale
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
