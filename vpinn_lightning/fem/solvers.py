"""Sparse solves in a Lagrange space, for functions that vanish on the Dirichlet facets."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, splu

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.lagrange import LagrangeSpace

DIRECT_LIMIT = {1: 10**7, 2: 30_000, 3: 8_000}
MAX_ITERATIONS = 300


def factorize(matrix: sparse.csr_array, free: Mask) -> Callable[[Array], Array]:
    """A solver for the `free` rows and columns. Vectors keep their full length."""
    if not free.any():
        return np.zeros_like
    try:
        factors = splu(
            matrix[free][:, free].tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.001,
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
    """Direct when small. When large, Krylov with a direct P1 solve and Jacobi as preconditioner.

    However far the iteration gets, the residual that it leaves is orthogonal to P1.
    """

    def __init__(self, space: LagrangeSpace, local: Array, free: Mask, *, symmetric: bool) -> None:
        self.matrix, self.free, self.symmetric = space.assemble(local), free, symmetric
        self.embedding = space.embedding()
        self.is_direct = free.sum() <= DIRECT_LIMIT[space.mesh.dim]
        coarse = self.embedding.T @ self.matrix @ self.embedding
        self._solve_coarse = factorize(coarse.tocsr(), free[: len(space.mesh.points)])

    def solve_in_p1(self, rhs: Array) -> Array:
        return self.embedding @ self._solve_coarse(self.embedding.T @ rhs)

    def p1_dual_norm(self, functional: Array) -> float:
        """Of a functional given on the hat functions."""
        return float(abs(functional @ self._solve_coarse(functional)) ** 0.5)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        solution = (
            factorize(self.matrix, self.free)(rhs)
            if self.is_direct
            else self._iterate(rhs, tolerance)
        )
        return solution + self.solve_in_p1(rhs - self.matrix @ solution)

    def _iterate(self, rhs: Array, tolerance: float) -> Array:
        scale = self.free / np.sqrt(np.abs(self.matrix.diagonal()))
        size = np.linalg.norm(scale * rhs)
        if size == 0:
            return np.zeros_like(rhs)
        unscale = np.divide(1, scale, out=np.zeros_like(scale), where=self.free)
        scaled = LinearOperator(self.matrix.shape, lambda x: scale * (self.matrix @ (scale * x)))
        two_level = LinearOperator(
            self.matrix.shape, lambda r: r + unscale * self.solve_in_p1(unscale * r)
        )
        method = cg if self.symmetric else bicgstab
        solution, _ = method(
            scaled, scale * rhs / size, rtol=tolerance, maxiter=MAX_ITERATIONS, M=two_level
        )
        return np.nan_to_num(scale * solution * size, posinf=0, neginf=0)
