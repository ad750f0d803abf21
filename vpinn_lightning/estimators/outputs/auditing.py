"""One round of the outputs' intervals: the theorem on one mesh, widened by its audit.

The dual norms are audited as those of a certificate are. But Q(v) + R(w) is a number of the first
order, and so is any error in it. It is therefore taken with two rules, and their disagreement on
each cell widens the interval. So does what narrow features and rounding can add to it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.estimators.audit import (
    Comparison,
    Moments,
    compare_rules,
    finer_rule,
    norm_solver,
    rounding_errors,
)
from vpinn_lightning.estimators.certificate import Subject
from vpinn_lightning.estimators.equation import ResidualEquation
from vpinn_lightning.estimators.flux_norm import hidden_in_law
from vpinn_lightning.estimators.functional import Density, residual_densities
from vpinn_lightning.estimators.hidden import FunctionSize, HiddenResidual
from vpinn_lightning.estimators.majorant import Majorant
from vpinn_lightning.estimators.outputs.adjoints import Adjoint, graded_for_outputs
from vpinn_lightning.estimators.outputs.duality import Dual, solve_duals
from vpinn_lightning.estimators.outputs.geometry import (
    misplaced_interfaces,
    misplaced_selection,
    moved_point,
)
from vpinn_lightning.estimators.outputs.nonlinear import solution_range
from vpinn_lightning.estimators.outputs.values import output_integrands, total_weight, value_at
from vpinn_lightning.fem.fields import Field, Remembered, Sum
from vpinn_lightning.fem.forms import KeptForm, WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.quadrature import Rule, place_rule
from vpinn_lightning.mesh.insertion import vertex_at
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import AUDIT, OUTPUTS
from vpinn_lightning.problem.law import dot
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.problem.outputs import BoundaryFlux, PointValue


@dataclass(frozen=True)
class Enclosure:
    """An output's interval from one round, and the cells that its width comes from."""

    lower: float
    upper: float
    theorem: Array
    """Each cell's part of the half-width that the theorem gives."""
    margins: Array
    """Each cell's part of the margins that refining can lower."""
    floor: float
    """The part of the half-width that it cannot, which is for rounding and for the geometry."""
    gross: float
    """The sum of the absolute values of all the terms of its value."""
    is_resolved: bool
    """Whether the two rules agree well enough for the interval to be claimed."""
    spikes: Mask


class OutputRound:
    """The intervals of a problem's outputs, from a function and polynomials of one degree.

    `doubt` is the energy by which the function may differ from what its samples show.
    """

    def __init__(self, problem: Problem, subject: Subject, degree: int, doubt: float) -> None:
        problem = graded_for_outputs(problem)
        self.problem, self.degree, self.doubt, mesh = problem, degree, doubt, problem.mesh
        self.field, self.by_parts = Remembered(subject.with_lift), subject.by_parts
        self.form = KeptForm(problem, 2 * degree + 2)
        points = AUDIT.foreign_check_points if subject.is_foreign else AUDIT.check_points
        self.finer = KeptForm(problem, *finer_rule(self.form, points))
        space = LagrangeSpace(mesh, degree)
        equation = ResidualEquation(self.form, space, self.field, by_parts=self.by_parts)
        self.phi = Polynomial(space, equation.solve(OUTPUTS.solver_tolerance))
        self.improved = Sum((self.field, Remembered(self.phi)))
        """The function v of the theorem."""
        majorant, duals = solve_duals(equation, self.phi)

        residual = [density.after_adding(self.phi) for density in equation.densities]
        self.solver = norm_solver(problem, residual) if problem.nonlinear else equation.solver
        self.size, self.mu = FunctionSize.of(mesh, residual), majorant.diffusion.mean
        self.rounding = rounding_errors(problem, equation.densities, self.mu)
        self.rounding += rounding_errors(problem, residual, self.mu)
        self.greatest_value = max(self.size.value.max(), subject.size_without_lift(mesh))
        self.hidden = HiddenResidual.of(problem, self.size)
        error = float(abs(equation.load @ self.phi.coefficients)) ** 0.5
        self.comparison, self.margin, self.is_resolved = self._audit(
            residual, self._residual(self.finer), majorant, self.hidden, error, self.rounding
        )
        self.doubt += float(np.linalg.norm(hidden_in_law(problem, residual)))
        graded = self.form.with_graded_facets(), self.finer.with_graded_facets()
        self.samplings = [(form, self._residual(form)) for form in graded]
        self.enclosures = [self._enclosure(dual) for dual in duals]

    def _residual(self, form: WeakForm) -> list[Density]:
        densities = residual_densities(form, self.field, by_parts=self.by_parts)
        return [density.after_adding(self.phi) for density in densities]

    def _audit(
        self,
        first: Iterable[Density],
        second: Iterable[Density],
        majorant: Majorant,
        hidden: HiddenResidual,
        energy: float,
        rounding: Array,
    ) -> tuple[Comparison, float, bool]:
        """Audit a residual under both rules, from which a function of this `energy` was taken.

        Return the comparison, the margin of its dual norm, and whether its integrals are resolved.
        """
        hidden_error = hidden.dual_norm(self.problem, self.solver)
        scale = energy + float(np.linalg.norm(majorant.indicators)) + hidden_error
        moments = (
            Moments.of(first, self.form, self.degree),
            Moments.of(second, self.finer, self.degree),
        )
        comparison = compare_rules(*moments, majorant, self.solver, scale, rounding)
        noise = float(np.linalg.norm(rounding))
        margin = AUDIT.safety_factor * comparison.quadrature_error + hidden_error + noise
        greatest = AUDIT.greatest_quadrature_error * scale + AUDIT.noise_in_bounds * noise
        return comparison, margin, comparison.quadrature_error <= greatest

    def _enclosure(self, dual: Dual) -> Enclosure:
        problem, mesh, output = self.problem, self.problem.mesh, dual.adjoint.output
        size = adjoint_size(mesh, dual.residual)
        energies = size.slope * np.sqrt(self.mu * mesh.measures)
        energy = float(np.linalg.norm(energies))
        of_weight = HiddenResidual.of_weights(problem, [output])
        hidden = HiddenResidual.of(problem, size, adjoint=True) + of_weight
        rounding = (
            AUDIT.rounding * size.value * np.sqrt(self.mu * mesh.measures) / mesh.heights.min(1)
        )
        scale = energy + OUTPUTS.flat_adjoint * self._diffusion_norm(dual.regular_part)
        comparison, margin, is_resolved = self._audit(
            dual.residual, dual.residual_under(self.finer), dual.majorant, hidden, scale, rounding
        )
        lowest, highest = dual.remainder_range(margin, self.margin + self.doubt)

        (rough, _), (parts, gross) = (
            first_order_value(form, dual.adjoint, dual.regular_part, self.improved, residual)
            for form, residual in self.samplings
        )
        value, fixed = float(parts.sum()), self.doubt * energy
        fixed += misplaced_selection(problem, output, self.size)
        fixed += misplaced_interfaces(problem, self.size, size)
        if isinstance(output, PointValue):
            at_point = value_at(mesh, mesh.points[vertex_at(mesh, output.point)], self.improved)
            value += at_point
            fixed += moved_point(problem, output.point, self.improved)
        gross += self.greatest_value * total_weight(self.form, output, absolute=True)
        fixed += OUTPUTS.rounding * gross + float(self.rounding @ energies)

        # The data on a flux's own facets count as if the adjoint were 1 there.
        is_read = np.isin(mesh.cell_facets, output.facets).any(axis=1) & isinstance(
            output, BoundaryFlux
        )
        margins = OUTPUTS.safety_factor * np.abs(parts - rough) + of_weight.masses * self.size.value
        margins += self.hidden.cells * energies + self.hidden.masses * (size.value + is_read)
        widening, theorem = fixed + float(margins.sum()), dual.half_widths
        # What the audit adds to the two norms is shared out as their disagreements are.
        doubts = sum(_shares(own.disagreement) for own in (comparison, self.comparison))
        margins += doubts * max((highest - lowest) / 2 - theorem.sum(), 0) / 2
        ends = value + lowest - widening, value + highest + widening
        if problem.has_nonlinear_diffusion and isinstance(output, PointValue):
            ends = solution_range(problem, at_point, *ends)
        return Enclosure(
            *ends,
            theorem,
            margins,
            fixed,
            gross,
            is_resolved and self.is_resolved,
            comparison.spikes | self.comparison.spikes,
        )

    def _diffusion_norm(self, w: Polynomial) -> float:
        total = 0.0
        for block, law in self.form.cell_terms:
            gradient = w.space.sample(w.coefficients, block).gradient
            total += block.integrate(law.diffusion.energy_density(gradient)).sum()
        return float(total**0.5)


def first_order_value(
    form: WeakForm, adjoint: Adjoint, w: Polynomial, v: Field, residual: list[Density]
) -> tuple[Array, float]:
    """Return the integrals of Q(v) + R(w) by cell, and the sum of their absolute values.

    `residual` is R on the form's blocks, and `w` is what the adjoint has beside its known part. A
    point value of v is no integral, and is left out. The part of w that has Dirichlet data meets
    the weak residual, since the one that was integrated by parts holds only for functions that
    vanish there.
    """
    integrands = list(output_integrands(form, adjoint.output, v))
    sink = adjoint.sink(form)
    for density in residual:
        block = density.block
        if sink and not block.is_on_facets:
            integrands.append((block, -sink * density.u.value))
        free_part = w.space.sample(w.coefficients, block) + adjoint.poles(block)
        integrands.append((block, density.times(free_part)))
        if density.law is not None and adjoint.linear is not None:
            scalar, vector = density.law.residual_density(density.u)
            held = adjoint.boundary_part(block)
            integrands.append((block, scalar * held.value + dot(vector, held.gradient)))
    mesh = form.problem.mesh
    parts, gross = np.zeros(len(mesh)), 0.0
    for block, values in integrands:
        cells = block.cells
        if block.is_on_facets:  # both sides go to one cell, since they nearly cancel
            cells = mesh.facet_sides[0][mesh.cell_facets[cells, block.side]]
        np.add.at(parts, cells, block.integrate(values))
        gross += float(block.integrate(np.abs(values)).sum())
    for vertex, strength in form.problem.point_sources if adjoint.linear else ():
        cell = np.flatnonzero((mesh.cells == vertex).any(axis=1))[:1]
        point = place_rule(mesh, cell, Rule(1.0 * (mesh.cells[cell] == vertex), np.ones(1)))
        parts[cell] += strength * adjoint.boundary_part(point).value[0]
        gross += abs(strength)
    return parts, gross


def adjoint_size(mesh: Mesh, residual: Iterable[Density]) -> FunctionSize:
    """Return the size of an adjoint. At singular vertices, mean absolute values stand for it."""
    size = FunctionSize.of(mesh, residual)
    for density in residual:
        if (block := density.block).tips:
            volumes, z = mesh.measures[block.cells], density.u
            size.value[block.cells] = block.integrate(np.abs(z.value)) / volumes
            size.slope[block.cells] = block.integrate(np.linalg.norm(z.gradient, axis=-1)) / volumes
    return size


def _shares(indicators: Array) -> Array:
    return indicators**2 / (np.sum(indicators**2) or 1)
