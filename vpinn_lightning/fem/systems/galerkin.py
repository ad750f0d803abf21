"""The finite-element solution of a system, from no first guess of the user's.

Newton's method starts from the harmonic extension x0 of the Dirichlet data. If it fails, the
equations get an artificial stiffness,  R(x) = epsilon K (x - x0),  and epsilon is lowered to zero
step by step. With a large epsilon x stays near x0, and the term is a diffusion. So this one
continuation raises the loads gradually, and lowers a viscosity too.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.errors import InputError, UnsolvedError
from vpinn_lightning.fem.newton import NotConvergedError, newton
from vpinn_lightning.fem.operators import LinearSolve
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.solvers import (
    SingularMatrixError,
    SystemSolver,
    floating_unknowns,
    generic_state,
)
from vpinn_lightning.fem.systems.spaces import MixedPolynomial, MixedSpace
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.problem.systems.law import Tangent
from vpinn_lightning.problem.systems.system import System


class GalerkinSystem:
    """The discrete equations of a system in polynomials of one degree."""

    def __init__(self, system: System, degree: int) -> None:
        self.system, self.space = system, MixedSpace(system, degree)
        self.form = SystemForm(system, 2 * degree + 1)
        self._none_floats = np.zeros(len(system.is_constraint), dtype=bool)

    def solve(self, guess: Array | None = None) -> tuple[MixedPolynomial, SystemSolver]:
        """Return the solution and the solver at it, or refuse a system that has not exactly one."""
        start = self.first_guess if guess is None else guess
        if self.system.is_linear:
            solver = self.solver_at(start)
            solver.check_regular()
            return MixedPolynomial(self.space, start + solver.solve(self.residual(start))), solver
        if guess is None:
            self._check_determined()
        solution = self._newton(start, 0.0)
        if solution is None and (solution := self._continued()) is None:
            raise UnsolvedError(
                "No solution of the system was found: Newton's method fails, and so does raising "
                "its terms gradually. It may have none, as in a thermal runaway. Lower the loads, "
                "or refine the mesh if the solution has thin layers."
            )
        solver = self.solver_at(solution)
        return MixedPolynomial(self.space, solution), solver

    def jets(self, coefficients: Array) -> list[Array]:
        """Return the jets on the form's blocks of the function with these coefficients."""
        return self.form.sample(MixedPolynomial(self.space, coefficients))

    def residual(self, coefficients: Array) -> Array:
        """Return its residual, for each basis function."""
        return self.form.residual(self.space, self.jets(coefficients))

    def matrix(self, coefficients: Array) -> sparse.csr_array:
        """Return the derivative of minus that residual."""
        return self.space.matrix(self.form.tangents(self.jets(coefficients)))

    def solver_at(self, coefficients: Array) -> SystemSolver:
        """Return the solver with that derivative."""
        return SystemSolver(self.form, self.space, self.matrix(coefficients), self.floats)

    @cached_property
    def first_guess(self) -> Array:
        """The harmonic extension of the Dirichlet data. An unknown that has none is 0, or else
        1."""
        space, is_held = self.space, self._is_held
        start = space.dirichlet_data()
        if start.any() and not self.system.is_linear:
            laplace = self._stiffness(np.ones(len(is_held)), 1.0 * ~is_held)
            start -= SystemSolver(self.form, space, laplace, self._none_floats).solve(
                laplace @ start
            )
        for level in (0.0, 1.0):
            for part in compress(space.split(start), ~is_held):
                part[:] = level
            with np.errstate(all="ignore"):
                is_finite = [np.isfinite(part).all() for part in space.split(self.residual(start))]
            if all(is_finite):
                return start
        name = self.system.names.unknowns[int(np.argmin(is_finite))]
        raise InputError(
            f"The equation of {name} is not finite at the unknowns' boundary values. Look for a "
            "division by 0, or the root or logarithm of a negative number."
        )

    @cached_property
    def floats(self) -> Mask:
        """Which unknowns are determined only up to a constant."""
        return floating_unknowns(
            self.space, lambda: self.matrix(generic_state(self.space, self.first_guess))
        )

    @cached_property
    def _is_held(self) -> Mask:
        return np.array([len(each.dirichlet_facets) > 0 for each in self.system.components])

    def _check_determined(self) -> None:
        """Refuse a system whose matrix is singular both at a generic state and at the first."""
        for state in (self.first_guess, generic_state(self.space, self.first_guess)):
            try:
                return self.solver_at(state).check_regular()
            except SingularMatrixError as error:
                refusal = error
        raise refusal

    def _stiffness(self, diffusions: Array, reactions: Array) -> sparse.csr_array:
        """Return the matrix of a diffusion and a reaction for each unknown, each by itself."""
        dim, length = self.system.mesh.dim, self.system.mesh.extent

        def tangent(block: Block) -> Tangent:
            return {
                (k, k): np.tile(
                    np.diag([sigma / length**2, *[mu] * dim]), (*block.weights.shape, 1, 1)
                )
                for k, (mu, sigma) in enumerate(zip(diffusions, reactions, strict=True))
            }

        return self.space.matrix((block, tangent(block)) for block in self.form.cell_blocks)

    @cached_property
    def _artificial_stiffness(self) -> sparse.csr_array:
        """The matrix K, with each unknown's own diffusion at the first guess."""
        diffusions = np.zeros(len(self._is_held))
        for block, tangent in self.form.tangents(self.jets(self.first_guess)):
            for k in range(len(diffusions)):
                if (k, k) in tangent and not block.is_on_facets:
                    diffusions[k] = max(diffusions[k], np.abs(tangent[k, k][..., 1:, 1:]).mean())
        is_constraint = np.array(self.system.is_constraint)
        diffusions = np.where(diffusions > 0, diffusions, 1.0)
        is_own = np.array(
            [
                any((k, k, 0, 0) in each.tangent for each in self.system.materials)
                for k in range(len(diffusions))
            ]
        )
        reactions = diffusions * ~self.floats * (is_own | ~is_constraint)
        return self._stiffness(diffusions * ~is_constraint, reactions)

    def _continued(self) -> Array | None:
        """Return the solution at the end of the continuation, or None if that breaks off."""
        epsilon, ratio, solution = 1.0, SYSTEMS.first_relaxation, None
        for _ in range(SYSTEMS.most_relaxations):
            if solution is None:
                solution = self._newton(self.first_guess, epsilon)
                epsilon /= 1 if solution is not None else SYSTEMS.first_relaxation**2
                if epsilon > 1 / np.finfo(float).eps:
                    return None
            elif (following := self._newton(solution, ratio * epsilon)) is None:
                if (ratio := ratio**0.5) > SYSTEMS.slowest_relaxation:
                    return None
            else:
                change = np.abs(following - solution).max() / (
                    np.abs(following - self.first_guess).max() or 1
                )
                solution, epsilon = following, ratio * epsilon
                ratio = max(ratio**1.5, SYSTEMS.first_relaxation)
                if (
                    change < SYSTEMS.settled_change
                    and (last := self._newton(solution, 0.0)) is not None
                ):
                    return last
        return None

    def _newton(self, start: Array, epsilon: float) -> Array | None:
        """Return the solution with that much artificial stiffness, or None if none is found."""
        stiffness = epsilon * self._artificial_stiffness if epsilon else None

        def residual(x: Array) -> Array:
            found = self.residual(x)
            return found if stiffness is None else found - stiffness @ (x - self.first_guess)

        def solver_at(x: Array) -> SystemSolver:
            matrix = self.matrix(x) if stiffness is None else self.matrix(x) + stiffness
            return SystemSolver(self.form, self.space, matrix, self.floats)

        try:
            with np.errstate(all="ignore"):
                first = solver_at(start)
                scales = self._scales(start, first, residual)

                def factorize(y: Array) -> LinearSolve:
                    solver = first if y is scaled else solver_at(scales * y)
                    return lambda values: solver.solve(values) / scales

                scaled = start / scales
                found = newton(
                    lambda y: residual(scales * y), factorize, scaled, SYSTEMS.rough_tolerance
                )
        except (NotConvergedError, SingularMatrixError):
            return None
        return np.asarray(scales * found)

    def _scales(self, x: Array, solver: SystemSolver, residual: Callable[[Array], Array]) -> Array:
        """Return the size of each coefficient's unknown, in which Newton's steps are measured.

        One that stays at zero in the first step may be driven by another in the next.
        """
        units = solver.units()
        sizes = np.array([np.abs(part).max() for part in self.space.split(x)]) / units
        is_unknown = np.ones(len(sizes), dtype=bool)
        for _ in sizes:
            x = x + solver.solve(np.nan_to_num(residual(x), posinf=0, neginf=0))
            reached = np.array([np.abs(part).max() for part in self.space.split(x)]) / units
            sizes = np.where(is_unknown, np.fmax(sizes, reached), sizes)
            if not (is_unknown := sizes <= SYSTEMS.least_scale * sizes.max()).any():
                break
        sizes = units * sizes.clip(SYSTEMS.least_scale * (sizes.max() or 1))
        return np.asarray(sizes.repeat(np.diff(self.space.starts)))
