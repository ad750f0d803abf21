"""The audit of a bracket: how far quadrature and rounding can have moved it.

The theorem takes the residual's integrals as exact. Here they are taken again with a second, finer
rule. The difference between the two residuals is itself a functional, and its dual norm is bounded
by the same Poincare and trace inequalities. That is an estimate of the quadrature error and no
proof, since a feature that both rules miss leaves no difference. `subgrid_features.py` bounds such
features in the data.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import ceil, comb

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.estimators.bounds.certificate import Subject
from vpinn_lightning.estimators.bounds.energy_bounds import Bracket
from vpinn_lightning.estimators.bounds.inequalities import oscillation_constants
from vpinn_lightning.estimators.bounds.majorant import Majorant
from vpinn_lightning.estimators.bounds.norms import norm_of
from vpinn_lightning.estimators.bounds.subgrid_features import FunctionSize
from vpinn_lightning.estimators.bounds.theorem import Remainder
from vpinn_lightning.estimators.bounds.unseen import Unseen
from vpinn_lightning.estimators.residual_equation import ResidualEquation
from vpinn_lightning.estimators.residual_functional import Density, residual_densities
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.projection import project
from vpinn_lightning.fem.solvers import Solver
from vpinn_lightning.mesh.gauss_rules import Rule, gauss_rule
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import AUDIT
from vpinn_lightning.policies.geometry import CURVES


@dataclass(frozen=True)
class Audit:
    """What the bound of a residual does not account for, in the units of the energy norm."""

    remainder: Remainder
    """That bound with its margins."""
    disagreement: Array
    """Each cell's part of what the two rules disagree by."""
    spikes: Mask
    """The cells where only one of the rules sees an oscillation, however faint."""
    hidden: Array
    """Each cell's part of what narrow features of the data can add."""
    function_size: FunctionSize

    @classmethod
    def of(
        cls,
        first: "Moments",
        second: "Moments",
        majorant: Majorant,
        unseen: Unseen,
        solver: Solver,
        size: float,
    ) -> "Audit":
        """Compare a residual under the majorant's rule and under a finer one.

        A spike has to stand out from its cell's share of a bound of this `size`, and from rounding.
        """
        root_mu, on_hats = np.sqrt(majorant.diffusion.least), solver.p1_dual_norm
        inside, on_facets = first.distances(second)
        disagreement = inside / root_mu + np.linalg.norm(
            majorant.facet_constants * on_facets, axis=1
        )
        # Poincare's inequality does not reach a cell's mean. A P1 solve gives the effect of those.
        quadrature_error = np.linalg.norm(disagreement) + on_hats(second.on_hats - first.on_hats)
        hidden_error = unseen.hidden.dual_norm(unseen.problem.mesh, on_hats)
        rounding_error, imbalance = unseen.rounding.total(on_hats), on_hats(majorant.imbalance)
        eta = float(np.linalg.norm(majorant.indicators))
        floor = AUDIT.faintest_spike * (size + hidden_error) / np.sqrt(len(disagreement))
        floor += AUDIT.noise_in_function * unseen.rounding.cells
        return cls(
            Remainder(eta, float(quadrature_error), hidden_error, rounding_error, imbalance),
            disagreement,
            first.spikes(second, floor * root_mu),
            unseen.hidden.cells * (hidden_error / (np.linalg.norm(unseen.hidden.cells) or 1)),
            unseen.size,
        )


def finer_moments(form: WeakForm, subject: Subject, degree: int) -> "Moments":
    """Return the moments of a function's residual under the rule that audits a form's."""
    finer = WeakForm(form.problem, *finer_rule(form, subject.check_points))
    densities = residual_densities(finer, subject.with_lift, by_parts=subject.by_parts)
    return Moments.of(densities, finer, degree)


def audit_bracket(
    equation: ResidualEquation,
    bounds: Bracket,
    subject: Subject,
    unseen: Unseen,
    second: "Moments | None",
) -> Audit:
    """Audit the bracket of a function's residual equation. `unseen` is of what phi leaves of it.

    A linear law on straight cells gives phi a polynomial residual, so `second` holds the function's
    `finer_moments`. Elsewhere `second` is None, and the residual that phi leaves is audited.
    """
    form, degree, phi = equation.form, equation.space.degree, unseen.added
    problem, in_norm = form.problem, np.zeros(len(form.problem.mesh))
    first: Sequence[Density] = equation.densities
    if second is None:
        finer = WeakForm(problem, *finer_rule(form, subject.check_points))
        norm = norm_of(problem)
        again = list(residual_densities(finer, equation.field, by_parts=equation.by_parts))
        in_norm += norm.disagreement((first, again), phi, subject.lift) + norm.hidden(first)

        first = unseen.densities
        second = Moments.of((repeated.after_adding(phi) for repeated in again), finer, degree)
        in_norm += norm.hidden(first)
    solver = equation.norm_solver(first)
    moments = Moments.of(first, form, degree), second
    audit = Audit.of(*moments, bounds.remainder, unseen, solver, bounds.upper)
    error = audit.remainder.quadrature_error + float(np.linalg.norm(in_norm))
    remainder = audit.remainder._replace(quadrature_error=error)
    return replace(audit, remainder=remainder, disagreement=audit.disagreement + in_norm)


def flux_precision(mesh: Mesh, degree: int) -> int:
    """Return the precision that is exact for a squared Raviart-Thomas field on flat cells."""
    return (
        2 * degree + 2 + CURVES.extra_precision * (mesh.curving is not None) + mesh.is_spherical * 2
    )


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


@dataclass(frozen=True)
class Moments:
    """A residual as one rule sees it, scaled so that Euclidean norms bound it on |grad v| = 1.

    The last axis of `cells` and `facets` has the coefficients in an orthonormal basis of
    polynomials, and then the norm of the oscillation that those leave.
    """

    cells: Array
    """The moments of r and of each component of G, (cells, 1 + d, coefficients + 1)."""
    facets: Array
    """The moments of j, (cells, d + 1, coefficients + 1), whose norm is that of j."""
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
            block, scalar = density.block, density.block.pulled_scalar(density.scalar)
            on_hats += p1.test(block, density.scalar, density.vector)
            if density.vector is None:
                np.add.at(jumps, mesh.cell_facets[block.cells, block.side], scalar)
            else:
                vector = block.pulled_vector(density.vector)
                values = np.concatenate([scalar[:, None], vector.mT], axis=1)
                cells[block.cells] = _moments_and_oscillation(degree, block.rule, values)
        jumps[mesh.axis_facets] = 0
        weight = mesh.greatest_density[:, None]
        cells *= np.sqrt(mesh.volumes[:, None] * weight)[..., None]
        cells[:, 0] *= oscillation_constants(form.problem)[:, None]
        facets = _moments_and_oscillation(degree, rule, jumps)[mesh.cell_facets]
        facets *= np.sqrt(mesh.facet_areas * weight)[..., None]
        return cls(cells, facets, on_hats)

    def distances(self, other: "Moments") -> tuple[Array, Array]:
        """Return the size of the difference in each cell, and on each of its facets."""
        inside = np.linalg.norm(self.cells - other.cells, axis=(1, 2))
        return inside, np.linalg.norm(self.facets - other.facets, axis=2)

    def spikes(self, other: "Moments", floor: Array) -> Mask:
        """Return the cells where only one of two rules sees an oscillation above `floor`."""
        seen = np.array([np.linalg.norm(rule.cells[..., -1], axis=1) for rule in (self, other)])
        return seen.max(axis=0) > AUDIT.spike_ratio * seen.min(axis=0) + floor


def _moments_and_oscillation(degree: int, rule: Rule, values: Array) -> Array:
    coefficients, rest = project(degree, rule, values)
    return np.concatenate([coefficients, np.sqrt(rest**2 @ rule.weights)[..., None]], axis=-1)
