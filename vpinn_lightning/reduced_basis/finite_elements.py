"""The finite-element solutions from which a family's certificate is made, and their mesh."""

from dataclasses import dataclass, replace

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.estimators.bounds.majorant import Majorant
from vpinn_lightning.estimators.bounds.subgrid_features import (
    FunctionSize,
    resolve_features,
    resolve_weights,
)
from vpinn_lightning.estimators.correction import correction_degree
from vpinn_lightning.estimators.energy import function_norm
from vpinn_lightning.estimators.outputs.adjoints import fitted_to_outputs, why_no_adjoint
from vpinn_lightning.estimators.outputs.duality import solve_duals
from vpinn_lightning.estimators.residual_equation import residual_equation
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.estimators.shortfall import Shortfall, Target
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.mesh.refine import mark_bulk
from vpinn_lightning.mesh.refiner import Refiner, has_stalled
from vpinn_lightning.policies import AUDIT, CERTIFICATE, FAMILY
from vpinn_lightning.problem.family.parametric import ParametricProblem
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.reduced_basis.equations import Equations
from vpinn_lightning.reduced_basis.setting import Setting


@dataclass(frozen=True, eq=False)
class SolvedMember:
    """One member's equations, solved in the whole Lagrange space of a setting."""

    equations: Equations
    functions: list[Array]
    """The coefficients of each equation's solution, less its known part."""
    majorants: list[Majorant]
    norms: list[float]
    """The energy norm of each solution, or of an adjoint's regular part. One that is lost in
    rounding counts as infinite, since it has no error that is worth more work."""
    half_widths: list[Target]
    """Each output's half-width beside its tolerance, which is infinite if it has none."""

    @classmethod
    def of(cls, setting: Setting, member: Array) -> "SolvedMember":
        """Solve a member's equations, or raise InputError if it can have no bound."""
        equations, space = Equations(setting, member), setting.space
        equations.check_assumptions()
        equation = residual_equation(equations.form, space, equations.known, by_parts=False)
        phi = equations.form.normalized(Polynomial(space, equation.solve(FAMILY.solver_tolerance)))
        primal, duals = solve_duals(equation, phi, equations.adjoints)
        functions = [phi.coefficients, *(dual.regular_part.coefficients for dual in duals)]
        majorants = [primal, *(dual.majorant for dual in duals)]
        norms = [
            equations.norm_of(functions[0]),
            *(_energy(equations.problem, dual.residual) for dual in duals),
        ]
        for number, function in enumerate(functions):
            gross = np.sqrt(abs(function @ setting.inner_product @ function))
            error = float(np.linalg.norm(majorants[number].indicators))
            if max(error, norms[number]) <= AUDIT.noise_in_function * FAMILY.rounding * gross:
                norms[number] = np.inf
        return cls(equations, functions, majorants, norms, [dual.target for dual in duals])

    @property
    def remainders(self) -> Array:
        """The bound of each equation's residual, which no basis on this mesh can improve on."""
        return np.array([np.linalg.norm(majorant.indicators) for majorant in self.majorants])

    def shortfall(self, tolerance: float) -> Shortfall:
        """Return how far the mesh is from making its own error a small part of the tolerances."""
        mesh = self.equations.space.mesh
        is_cheap = len(mesh) <= FAMILY.cheap_cells[mesh.dim]
        share = FAMILY.cheap_mesh_share if is_cheap else FAMILY.mesh_share
        aims = [share * tolerance] + [FAMILY.adjoint_aim * tolerance**0.5] * len(self.half_widths)
        targets = [
            Target(eta / (aim * norm or np.finfo(float).tiny), majorant.indicators**2)
            for eta, aim, norm, majorant in zip(
                self.remainders, aims, self.norms, self.majorants, strict=True
            )
        ]
        targets += [
            Target(half_width.excess / FAMILY.mesh_share, half_width.cells)
            for half_width in self.half_widths
        ]
        return Shortfall(targets)


def _energy(problem: Problem, residual: list[Density]) -> float:
    """Return the norm of an adjoint, off the cells at a singular vertex."""
    return function_norm(problem, [density for density in residual if not density.block.tips])


def first_setting(parametric: ParametricProblem, tolerance: float) -> Setting:
    """Return a family's setting on its own mesh, fitted to the outputs that can have intervals."""
    problem = parametric.reference
    bounded = tuple(output for output in problem.outputs if not why_no_adjoint(problem, output))
    fitted = fitted_to_outputs(replace(problem, outputs=bounded))
    degree = correction_degree(problem.mesh, tolerance)
    return Setting(parametric, fitted.current.mesh, fitted.ancestors, degree)


def refined_for(
    setting: Setting, member: Array, tolerance: float, slack: float = 1.0
) -> SolvedMember:
    """Return a member's solution on a refinement of the setting that is fine enough for it.

    That is the setting itself, if it misses the aims by no more than the factor `slack`, or if a
    budget allows no better.
    """
    points_of_cell = len(gauss_rule(setting.mesh.dim, setting.form.precision).weights)
    most_cells = min(
        setting.parametric.config.adapt.max_cells, FAMILY.most_points // points_of_cell
    )
    refiner = Refiner(_with_features_resolved(setting, member, most_cells), most_cells)
    best, excesses = refiner.current, []
    while True:
        solved = SolvedMember.of(setting := refiner.current, member)
        shortfall = solved.shortfall(tolerance)
        excesses.append(shortfall.excess)
        best = setting if shortfall.excess == min(excesses) else best
        if has_stalled(excesses, FAMILY.refinement_patience):  # smaller cells only add rounding
            return solved if best is setting else SolvedMember.of(best, member)
        if shortfall.excess <= (1.0 if refiner.steps else slack) or is_time_up():
            return solved
        marked = mark_bulk(shortfall.indicators, FAMILY.bulk)
        if not refiner.bisect(marked, min(setting.mesh.dim, 2)):
            return solved


def _with_features_resolved(setting: Setting, member: Array, most_cells: int) -> Setting:
    """Return the setting on a mesh between whose points a member's data can hide nothing."""
    problem = setting.problem_at(member)
    most_cells = min(most_cells, len(problem.mesh) + CERTIFICATE.spare_cells[problem.mesh.dim])
    refiner = resolve_weights(problem, most_cells)
    for has_size in (True, False):  # for the residual, and then for the lift
        ones = np.ones(len(refiner.current.mesh))
        size = FunctionSize(ones, ones / problem.mesh.extent) if has_size else None
        refiner.follow(resolve_features(refiner.current, size, 0, most_cells))
    return setting.on(refiner.current.mesh, refiner.ancestors) if refiner.steps else setting
