"""The terms of eta(E) that live inside the cells: the bulk residual and the oscillations.

Each of the law's terms is projected on polynomials, and what the projection leaves is measured
twice: by a fine rule, which stands for the exact integral, and by the training rule.

    the term          projection    fine rule    training rule
    flux              Pi_k          coef_1       coef_4
    advection term    Pi_(k-1)      coef_2       coef_5
    reaction term     Pi_(k-1)      coef_3       coef_6
    source            Pi_(k-1)      rhs_1        rhs_2

On curved cells the terms are pulled back to the flat mesh, where the test functions are
polynomials.
"""

from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.projection import Interpolant
from vpinn_lightning.fem.quadrature import Block, cell_rule, place_rule
from vpinn_lightning.mesh.gauss_rules import Rule
from vpinn_lightning.problem.laws.linear import Jet


class CellEstimate(NamedTuple):
    """What one block of cells gives to the estimator."""

    terms: dict[str, Array]
    """The bulk part of `res`, and the oscillation terms, each by cell."""
    outflow: Array
    """The projected flux's normal component at the points of each facet, (n, d + 1, q)."""
    residuals: Array
    """These cells' share of the residual r_h of every basis function."""


class CellTerms:
    """Evaluates the terms on one block of the fine rule, and keeps what no function changes.

    A quantity is an array (..., cells, points). Its points are the fine rule's, then the training
    rule's, then the nodes of Pi_k, then those of Pi_(k-1).
    """

    def __init__(
        self, discretization: Discretization, degree: int, fine: Block, facet_rule: Rule
    ) -> None:
        problem, mesh = discretization.problem, discretization.mesh
        self.space, self.fine, self.cells = discretization.space, fine.flat, fine.cells
        self.h = mesh.diameters[self.cells]
        training_rule = cell_rule(mesh.dim, discretization.precision, 1, fine.tips)
        self.training = place_rule(mesh.flat, self.cells, training_rule)
        self.high, self.low = (
            Interpolant.of(mesh.dim, k, bool(fine.tips)) for k in (degree, degree - 1)
        )
        sets = fine.barycentric, self.training.barycentric, self.high.nodes, self.low.nodes
        ends = np.cumsum([0, *map(len, sets)])
        self.at_fine, self.at_training, at_high, at_low = map(slice, ends, ends[1:])
        self.at_rules = slice(self.at_training.stop)
        self.at_nodes = {self.high.degree: at_high, self.low.degree: at_low}
        self.tables = {pi.degree: pi.table(np.vstack(sets[:2])) for pi in (self.high, self.low)}
        sides = [np.insert(facet_rule.barycentric, side, 0, axis=1) for side in range(mesh.dim + 1)]
        self.traces = np.array([self.high.table(side)[0] for side in sides])

        nodes = np.vstack(sets)
        everywhere = place_rule(mesh, self.cells, Rule(nodes, np.ones(len(nodes))))
        points = everywhere.points
        law = problem.law(points, self.cells)
        self.source, *self.source_oscillations = self._project_lower_order(
            everywhere.pulled_scalar(law.source)
        )
        self.has_lower_order_terms = law.has_lower_order_terms
        # Without lower-order terms, only the source is ever needed at the nodes of Pi_(k-1).
        end = at_low.stop if self.has_lower_order_terms else at_low.start
        self.law = law[:, :end]
        self.used = everywhere.columns(slice(end))
        others = nodes[self.at_training.start : end]
        self.other_points = place_rule(mesh, self.cells, Rule(others, np.ones(len(others)))).points
        self.problem, self.rule_points = problem, points[:, self.at_rules]
        self.diffusion = problem.diffusion(self.rule_points, self.cells, with_gradient=True)

    def evaluate(self, field: Field, on_fine: Sample) -> CellEstimate:
        """Return these cells' part of a field's estimate, given its sample on the fine rule."""
        samples = on_fine, field(self.other_points, self.cells)
        value = np.hstack([part.value for part in samples])
        u = Jet(value, np.hstack([part.gradient for part in samples]))
        regular = Jet(
            value, np.hstack([part.gradient - part.singular_gradient for part in samples])
        )
        # A singular function is harmonic, so the divergence of its flux needs no projection.
        singular_gradient = (u.gradient - regular.gradient)[:, self.at_rules]
        hessian: Array | float = 0.0
        laplacian: Array | float = 0.0
        if not np.isscalar(on_fine.singular_hessian):  # but only in its own material's plane
            hessian = np.hstack([np.asarray(part.singular_hessian) for part in samples])[
                :, self.at_rules
            ]
            laplacian = np.einsum("...ii->...", hessian)
        diffusion = self.diffusion
        if self.problem.has_nonlinear_diffusion and on_fine.has_singular_part:
            on_rules = Jet(u.value[:, self.at_rules], u.gradient[:, self.at_rules])
            diffusion = self.problem.diffusion(
                self.rule_points, self.cells, with_gradient=True, u=on_rules
            )
        singular_divergence = diffusion.flux_divergence(singular_gradient, laplacian, hessian)

        singular_divergence = self.used.columns(self.at_rules).pulled_scalar(singular_divergence)
        terms = dict(zip(("rhs_1", "rhs_2"), self.source_oscillations, strict=True))
        flux = self.used.pulled_vector(self.law.flux(regular))
        pi_flux, terms["coef_1"], terms["coef_4"] = self._project(
            self.high, np.moveaxis(flux, -1, 0)
        )
        pi_net_source = self.source
        if self.has_lower_order_terms:
            advection = self.used.pulled_scalar(self.law.advection_term(u))
            reaction = self.used.pulled_scalar(self.law.reaction_term(u))
            advection, terms["coef_2"], terms["coef_5"] = self._project_lower_order(advection)
            reaction, terms["coef_3"], terms["coef_6"] = self._project_lower_order(reaction)
            pi_net_source = pi_net_source - advection - reaction
        bulk = self._bulk_residual(pi_flux, pi_net_source) + singular_divergence[:, self.at_fine]
        terms["res"] = self.h * np.sqrt(self.fine.square(bulk))

        normals = self.space.mesh.normals[self.cells]
        outflow = np.einsum("nsd,dni->sni", normals, pi_flux) @ self.traces
        at = np.s_[:, self.at_training]
        net_source = self.law[at].net_source(Jet(u.value[at], u.gradient[at]))
        net_source = self.used.columns(self.at_training).pulled_scalar(net_source)
        residuals = self.space.test(self.training, net_source + singular_divergence[at], -flux[at])
        return CellEstimate(terms, outflow.swapaxes(0, 1), residuals)

    def _bulk_residual(self, pi_flux: Array, pi_net_source: Array) -> Array:
        """Return the paper's bulk_E on the fine rule, from the projections' coefficients."""
        inverse_jacobians = self.space.mesh.barycentric_gradients[self.cells, 1:]
        reference_flux = np.einsum("nad,dni->ani", inverse_jacobians, pi_flux)
        divergence = reference_flux @ self.tables[self.high.degree][1:, :, self.at_fine]
        net_source = pi_net_source @ self.tables[self.low.degree][0, :, self.at_fine]
        along_x = pi_flux[0] @ self.tables[self.high.degree][0, :, self.at_fine]
        net_source += self.space.mesh.radial_divergence(along_x, self.fine.points)
        return divergence.sum(axis=0) + net_source

    def _project_lower_order(self, values: Array) -> tuple[Array, Array, Array]:
        """Return Pi_(k-1) of a scalar term, and its two oscillations, weighted as in the paper."""
        projection, exact, discrete = self._project(self.low, values[None])
        _, _, higher = self._project(self.high, values[None])
        return projection[0], self.h * exact, self.h * discrete + higher

    def _project(self, pi: Interpolant, values: Array) -> tuple[Array, Array, Array]:
        """Project a vector (components, cells, points).

        Return its coefficients, and the norms of the rest by the fine rule and the training rule.
        """
        at_nodes, at_fine = values[..., self.at_nodes[pi.degree]], values[..., self.at_fine]
        projection = pi.coefficients(at_nodes, at_fine, self.fine.rule)
        rest = values[..., self.at_rules] - projection @ self.tables[pi.degree][0]
        squares = (rest**2).sum(axis=0)
        exact = self.fine.integrate(squares[:, self.at_fine])
        discrete = self.training.integrate(squares[:, self.at_training])
        return projection, np.sqrt(exact), np.sqrt(discrete)
