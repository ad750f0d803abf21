"""The audit of a bracket: how far quadrature and rounding can have moved it.

The theorem takes the residual's integrals as exact. Here they are taken again with a second, finer
rule. The difference between the two residuals is itself a functional, and its dual norm is bounded
by the same Poincare and trace inequalities. That is an estimate of the quadrature error and no
proof, since a feature that both rules miss leaves no difference. `hidden.py` bounds such features
in the data.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import ceil, comb
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.estimators.bracket import Bracket
from vpinn_lightning.estimators.certificate import Subject
from vpinn_lightning.estimators.equation import ResidualEquation
from vpinn_lightning.estimators.flux_norm import distance_disagreement, hidden_in_law
from vpinn_lightning.estimators.functional import Density, residual_densities
from vpinn_lightning.estimators.hidden import FunctionSize, HiddenResidual
from vpinn_lightning.estimators.inequalities import poincare_constants, trace_constants
from vpinn_lightning.estimators.majorant import Majorant
from vpinn_lightning.estimators.projection import project
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.forms import WeakForm, cell_matrices
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.quadrature import Rule, gauss_rule
from vpinn_lightning.fem.solvers import Solver
from vpinn_lightning.policies import AUDIT
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.problem.nonlinear.law import NonlinearLaw
from vpinn_lightning.problem.nonlinear.levels import is_held_by_linear_part


@dataclass(frozen=True)
class Audit:
    """What a bracket does not account for, in the units of the energy norm."""

    quadrature_error: float
    """How far the disagreement between the two rules can move the bounds."""
    disagreement: Array
    """Each cell's part of it."""
    spikes: Mask
    """The cells where only one of the rules sees an oscillation, however faint."""
    rounding_error: float
    """The energy of the rounding in the function's values."""
    hidden_error: float
    """How far features of the data that are too narrow for either rule can move the bounds."""
    hidden: Array
    """Each cell's part of it."""
    function_size: FunctionSize


class Comparison(NamedTuple):
    """What two quadrature rules make of one residual. See `Audit` for its parts."""

    quadrature_error: float
    disagreement: Array
    spikes: Mask


def finer_moments(form: WeakForm, subject: Subject, degree: int) -> "Moments":
    """Return the moments of a function's residual under the rule that audits a form's."""
    finer = _finer_form(form, subject)
    densities = residual_densities(finer, subject.with_lift, by_parts=subject.by_parts)
    return Moments.of(densities, finer, degree)


def _finer_form(form: WeakForm, subject: Subject) -> WeakForm:
    points = AUDIT.foreign_check_points if subject.is_foreign else AUDIT.check_points
    return WeakForm(form.problem, *finer_rule(form, points))


def audit_bracket(
    equation: ResidualEquation,
    bounds: Bracket,
    subject: Subject,
    phi: Polynomial,
    second: "Moments | None",
) -> Audit:
    """Audit the bracket of a function's residual equation.

    A linear law gives phi a polynomial residual, so `second` holds the function's `finer_moments`.
    A nonlinear one does not. There `second` is None, and the residual that phi leaves is audited.
    """
    form, degree, diffusion = equation.form, equation.space.degree, bounds.remainder.diffusion
    problem, first = form.problem, equation.densities
    rounding, in_norm = rounding_errors(problem, first, diffusion.mean), np.zeros(len(problem.mesh))
    if second is None:
        finer = _finer_form(form, subject)
        again: Iterable[Density] = residual_densities(
            finer, equation.field, by_parts=equation.by_parts
        )
        if problem.has_nonlinear_diffusion:
            again = list(again)
            in_norm += distance_disagreement(problem, (first, again), phi, subject.lift)
            in_norm += hidden_in_law(problem, first)
        first = equation.after_adding(phi.coefficients)
        second = Moments.of((own.after_adding(phi) for own in again), finer, degree)
        in_norm += hidden_in_law(problem, first)
    solver = norm_solver(problem, first) if problem.nonlinear else equation.solver
    error, disagreement, spikes = compare_rules(
        Moments.of(first, form, degree),
        second,
        bounds.remainder,
        solver,
        bounds.upper,
        rounding,
    )
    comparison = error + float(np.linalg.norm(in_norm)), disagreement + in_norm, spikes
    size = FunctionSize.of(problem.mesh, first)
    hidden = HiddenResidual.of(problem, size)
    hidden_error = hidden.dual_norm(problem, solver)
    return Audit(
        *comparison,
        rounding_error=float(np.linalg.norm(rounding)),
        hidden_error=hidden_error,
        hidden=hidden.cells * (hidden_error / (np.linalg.norm(hidden.cells) or 1)),
        function_size=size,
    )


def norm_solver(problem: Problem, densities: Iterable[Density]) -> Solver:
    """Return the solver in P1 that gives the effect of a small residual on a nonlinear problem."""
    space = LagrangeSpace(problem.mesh, 1)
    is_held = is_held_by_linear_part(problem)
    terms = (
        (own.block, own.law.energy_law() if is_held else own.law.norm_law(own.u))
        for own in densities
        if isinstance(own.law, NonlinearLaw)
    )
    return Solver(ConstrainedSpace(problem, space), cell_matrices(space, terms))


def compare_rules(
    first: "Moments",
    second: "Moments",
    majorant: Majorant,
    solver: Solver,
    dual_norm: float,
    rounding: Array,
) -> Comparison:
    """Compare a residual under the majorant's rule and under a finer one.

    A spike has to stand out from its cell's share of `dual_norm`, and from that cell's `rounding`.
    """
    root_mu = np.sqrt(majorant.diffusion.least)
    disagreement = first.distance(second) / root_mu
    # Poincare's inequality does not reach a cell's mean. A P1 solve gives the effect of the means.
    of_means = solver.p1_dual_norm(second.on_hats - first.on_hats)
    of_means += solver.p1_dual_norm(majorant.imbalance)
    share = dual_norm / np.sqrt(len(disagreement))
    floor = AUDIT.faintest_spike * share + AUDIT.noise_in_function * rounding
    total = float(np.linalg.norm(disagreement)) + of_means
    return Comparison(total, disagreement, first.spikes(second, floor * root_mu))


def subdivisions(form: WeakForm, points: int) -> int:
    """Return into how many parts a form has to cut each edge, to have about so many points."""
    mesh = form.problem.mesh
    count = len(mesh) * len(gauss_rule(mesh.dim, form.precision).weights)
    return min(ceil((points / count) ** (1 / mesh.dim)), AUDIT.most_check_parts[mesh.dim])


def finer_rule(form: WeakForm, points: int) -> tuple[int, int]:
    """Return the precision and the parts of a rule with so many points, or else a higher degree."""
    parts = subdivisions(form, points)
    extra = AUDIT.check_extra_precision if parts == 1 else 0
    return form.precision + extra, parts


def rounding_errors(problem: Problem, densities: Iterable[Density], mean_diffusion: Array) -> Array:
    """Return the energy norm on each cell of a change in u, by its rounding, across the cell.

    At a distance r from a singular vertex, the rounding of a point itself changes the gradient by
    that rounding over r. A graded rule comes close enough for this to count. The pole of a point
    source is spared, since it cancels against its load at the very same points.
    """
    mesh, sources = problem.mesh, [source.vertex for source in problem.point_sources]
    heights, slopes = mesh.heights.min(axis=1), np.zeros(len(mesh))
    for density in densities:
        block, cells = density.block, density.block.cells
        if block.is_on_facets:
            continue
        slopes[cells] = AUDIT.rounding * np.abs(density.u.value).max(axis=1) / heights[cells]
        if density.law is not None and problem.has_nonlinear_diffusion:
            slopes[cells] *= np.broadcast_to(
                density.law.flux_ratio(density.u), block.weights.shape
            ).max(axis=1)
        for vertex, _ in block.tips:
            distances = np.outer(heights[cells], 1 - block.barycentric[:, vertex])
            shifts = np.finfo(float).eps * np.abs(block.points).max(axis=-1) / distances
            shifts[np.isin(mesh.cells[cells, vertex], sources)] = 0
            changes = shifts[..., None] * density.u.singular_gradient
            slopes[cells] += np.sqrt(block.square(changes) / mesh.measures[cells])
    return slopes * np.sqrt(mean_diffusion * mesh.measures)


@dataclass(frozen=True)
class Moments:
    """A residual as one rule sees it, scaled so that Euclidean norms bound it on |grad v| = 1.

    The last axis of `cells` and `facets` has the coefficients in an orthonormal basis of
    polynomials, and then the norm of the oscillation that those leave.
    """

    cells: Array
    """The moments of r and of each component of G, (cells, 1 + d, coefficients + 1)."""
    facets: Array
    """The moments of j, (cells, d + 1, coefficients + 1)."""
    on_hats: Array
    """The residual of each vertex's hat function."""

    @classmethod
    def of(cls, densities: Iterable[Density], form: WeakForm, degree: int) -> "Moments":
        """Take the moments up to this degree of a residual that was sampled with `form`."""
        mesh = form.problem.mesh
        rule, p1 = form.facet_rule, LagrangeSpace(mesh, 1)
        cells = np.zeros((len(mesh), 1 + mesh.dim, comb(degree + mesh.dim, degree) + 1))
        jumps, on_hats = np.zeros((len(mesh.facets), len(rule.weights))), np.zeros(p1.size)
        for density in densities:
            block = density.block
            on_hats += p1.test(block, density.scalar, density.vector)
            if density.vector is None:
                np.add.at(jumps, mesh.cell_facets[block.cells, block.side], density.scalar)
            else:
                values = np.concatenate([density.scalar[:, None], density.vector.mT], axis=1)
                cells[block.cells] = _moments_and_oscillation(degree, block.rule, values)
        jumps[mesh.axis_facets] = 0
        weight = mesh.greatest_density[:, None]
        cells *= np.sqrt(mesh.volumes[:, None] * weight)[..., None]
        cells[:, 0] *= poincare_constants(mesh)[:, None]
        facets = _moments_and_oscillation(degree, rule, jumps)[mesh.cell_facets]
        facets *= (trace_constants(mesh) * np.sqrt(mesh.facet_areas * weight))[..., None]
        return cls(cells, facets, on_hats)

    def distance(self, other: "Moments") -> Array:
        """Return the size of the difference on each cell, which takes half of each facet's."""
        inside = np.linalg.norm(self.cells - other.cells, axis=(1, 2))
        return inside + np.linalg.norm(self.facets - other.facets, axis=(1, 2)) / 2

    def spikes(self, other: "Moments", floor: Array) -> Mask:
        """Return the cells where only one of two rules sees an oscillation above `floor`."""
        seen = np.array([np.linalg.norm(rule.cells[..., -1], axis=1) for rule in (self, other)])
        return seen.max(axis=0) > AUDIT.spike_ratio * seen.min(axis=0) + floor


def _moments_and_oscillation(degree: int, rule: Rule, values: Array) -> Array:
    coefficients, rest = project(degree, rule, values)
    return np.concatenate([coefficients, np.sqrt(rest**2 @ rule.weights)[..., None]], axis=-1)
