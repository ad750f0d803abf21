"""Members that each get the whole certificate of a solve, as those of a nonlinear family do."""

from contextlib import suppress
from functools import partial

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, UnsolvedError
from vpinn_lightning.estimators.balance import check_balance
from vpinn_lightning.estimators.bounds.certificate import Subject
from vpinn_lightning.estimators.bounds.certification import certify_subject
from vpinn_lightning.estimators.outputs.certification import certify_outputs
from vpinn_lightning.estimators.residual_equation import load_vector
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.fem.forms import form_matrix
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.fem.newton import NotConvergedError, newton
from vpinn_lightning.fem.operators import LinearSolve
from vpinn_lightning.policies import FAMILY
from vpinn_lightning.reduced_basis.answers import Answers
from vpinn_lightning.reduced_basis.assembled import OneByOne
from vpinn_lightning.reduced_basis.equations import Equations

UNSOLVED = "Newton's method found no solution among the combinations of the trained ones"


class Unreduced(OneByOne):
    """The members by Newton's method in the trained basis, each certified by finite elements."""

    def coefficients(self, equations: Equations, member: Array) -> Array:
        basis, space, problem = self.bases.trained, equations.space, equations.problem

        if not len(basis):
            return np.zeros(0)

        def residual(coordinates: Array) -> list[Density]:
            added = Polynomial(space, coordinates @ basis)
            return [density.after_adding(added) for density in equations.residual(0)]

        def tangent(coordinates: Array) -> LinearSolve:
            laws = (
                (density.block, density.law.linearized(density.u))
                for density in residual(coordinates)
                if density.law
            )
            matrix = basis @ (form_matrix(space, laws) @ basis.T)
            return partial(_solve, matrix)

        for guess in self._guesses(member):
            with suppress(NotConvergedError):
                return newton(
                    lambda coordinates: basis @ load_vector(space, residual(coordinates)),
                    tangent,
                    guess,
                    FAMILY.solver_tolerance,
                    is_monotone=problem.is_strongly_monotone,
                )
        raise UnsolvedError(UNSOLVED)

    def _guesses(self, member: Array) -> Array:
        """Return the coordinates of the trained members that are nearest to this one."""
        ranges = self.setting.parametric.ranges
        trained, coordinates = np.split(self.bases.guesses, [len(ranges)], axis=1)
        inside = ranges.to_unit(member.clip(ranges.low, ranges.high))
        distances = np.linalg.norm(ranges.to_unit(trained) - inside, axis=1)
        return coordinates[np.argsort(distances)[: FAMILY.newton_guesses]]

    def answer(self, equations: Equations, member: Array, answers: Answers) -> None:
        problem = equations.problem
        check_balance(problem)
        answers.coefficients[0] = self.coefficients(equations, member)
        subject = Subject(equations.known.plus(answers.coefficients[0] @ self.bases.trained))
        certificate, _ = certify_subject(problem, subject, equations.space.degree + 1)
        if certificate.reason is not None or certificate.error_field is None:
            raise InputError(certificate.reason)
        answers.upper[0], answers.lower[0] = certificate.upper, certificate.lower
        answers.relative[0], answers.distance[0] = certificate.relative, certificate.upper
        if problem.outputs:
            error = certificate.error_field
            intervals = certify_outputs(problem, subject, error, meets_tolerances=True)
            for place, interval in enumerate(intervals):
                numbers = np.array(
                    [interval.value, interval.lower, interval.upper, interval.own_value],
                    dtype=float,
                )
                np.copyto(answers.outputs[0, place], numbers, where=~np.isnan(numbers))
                answers.output_reasons[0, place] = interval.reason


def _solve(matrix: Array, load: Array) -> Array:
    """Solve a small system. A singular one gives its least solution, for Newton's method to try."""
    if not np.isfinite(matrix).all():
        return np.full(len(load), np.inf)
    return np.linalg.lstsq(matrix, load)[0]
