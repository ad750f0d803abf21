"""Sparse solves in a Lagrange space, for functions that vanish on the Dirichlet facets."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, splu

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.clock import check_time
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.policies import HELMHOLTZ, RESOURCES

Solve = Callable[[Array], Array]


def factorize(matrix: sparse.csr_array, free: Mask) -> Solve:
    """Return a function that solves with the `free` rows and columns, by a sparse LU factorisation.

    Vectors keep their full length, and the solution is zero where it is not free.
    """
    if not free.any():
        return np.zeros_like
    try:
        factors = splu(
            matrix[free][:, free].tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=RESOURCES.pivot_threshold,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise InputError(
            "The problem has no unique solution: its finite-element matrix is singular. "
            "Check problem.reaction and the boundary conditions."
        ) from None

    def solve(rhs: Array) -> Array:
        solution = np.zeros_like(rhs)
        solution[free] = factors.solve(rhs[free])
        return solution

    return solve


class Solver:
    """Solves with the matrix of given cell matrices, for any number of right-hand sides.

    A small system is factorised, once. A large one is iterated by conjugate gradients or BiCGStab,
    with a two-level additive preconditioner: Jacobi's, plus a direct solve in P1. However far that
    gets, the residual that it leaves is orthogonal to P1, which is all that the bounds need.
    """

    def __init__(
        self,
        space: LagrangeSpace,
        local: Array,
        free: Mask,
        *,
        symmetric: bool,
        indefinite: bool = False,
    ) -> None:
        self.matrix, self.free, self.symmetric = space.assemble(local), free, symmetric
        self.symmetric &= not indefinite  # which conjugate gradients cannot solve
        self.embedding = space.embedding()
        limits = RESOURCES.direct_unknowns if symmetric else RESOURCES.advective_direct_unknowns
        limits = HELMHOLTZ.direct_unknowns if indefinite else limits
        self.is_direct = free.sum() <= limits[space.mesh.dim]
        coarse = self.embedding.T @ self.matrix @ self.embedding
        self._solve_coarse = factorize(coarse.tocsr(), free[: len(space.mesh.points)])

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Return the solution. `tolerance` is the relative residual at which an iteration ends."""
        solution = self._solve_directly(rhs) if self.is_direct else self._iterate(rhs, tolerance)
        return solution + self.solve_in_p1(rhs - self.matrix @ solution)

    def solve_in_p1(self, rhs: Array) -> Array:
        """Return the Galerkin solution among the piecewise linear functions, in the full basis."""
        return self.embedding @ self._solve_coarse(self.embedding.T @ rhs)

    def p1_dual_norm(self, functional: Array) -> float:
        """Return the dual energy norm on P1 of a functional that is given on the hat functions."""
        return float(abs(functional @ self._solve_coarse(functional)) ** 0.5)

    @cached_property
    def _solve_directly(self) -> Solve:
        return factorize(self.matrix, self.free)

    def _iterate(self, rhs: Array, tolerance: float) -> Array:
        """Iterate on the system scaled to a unit diagonal, where no material outweighs another."""
        scale = self.free / np.sqrt(np.abs(self.matrix.diagonal()))
        size = np.linalg.norm(scale * rhs)
        if size == 0:
            return np.zeros_like(rhs)
        unscale = np.divide(1, scale, out=np.zeros_like(scale), where=self.free)
        scaled = LinearOperator(self.matrix.shape, lambda x: scale * (self.matrix @ (scale * x)))
        two_level = LinearOperator(
            self.matrix.shape, lambda r: r + unscale * self.solve_in_p1(unscale * r)
        )
        method, limit = cg if self.symmetric else bicgstab, RESOURCES.most_iterations
        solution, _ = method(
            scaled,
            scale * rhs / size,
            rtol=tolerance,
            maxiter=limit,
            M=two_level,
            callback=lambda _: check_time(),
        )
        return np.nan_to_num(scale * solution * size, posinf=0, neginf=0)
