"""The terms of eta(E) that live inside the cells: the bulk residual and the oscillations."""

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.projection import Interpolant
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.forms import dot, residual_density
from vpinn_lightning.fem.quadrature import Block, Rule, cell_rule, place_rule


class CellTerms:
    """For one block of the fine rule.

    A quantity is an array (..., cells, points). Its points are the fine rule's, then the training
    rule's, then the nodes of Pi_k, then those of Pi_(k-1).
    """

    def __init__(self, it: Discretization, degree: int, fine: Block, facet_rule: Rule) -> None:
        mesh, self.space, self.fine, self.cells = it.mesh, it.space, fine, fine.cells
        self.h = mesh.diameters[self.cells]
        self.training = place_rule(
            mesh, self.cells, cell_rule(mesh.dim, it.precision, 1, fine.tips)
        )
        self.high, self.low = (
            Interpolant.of(mesh.dim, k, bool(fine.tips)) for k in (degree, degree - 1)
        )
        sets = fine.barycentric, self.training.barycentric, self.high.nodes, self.low.nodes
        ends = np.cumsum([0, *map(len, sets)])
        self.at_fine, self.at_training, at_high, at_low = map(slice, ends, ends[1:])
        self.at_nodes = {self.high.degree: at_high, self.low.degree: at_low}
        self.tables = {pi.degree: pi.table(np.vstack(sets[:2])) for pi in (self.high, self.low)}
        sides = [np.insert(facet_rule.barycentric, side, 0, axis=1) for side in range(mesh.dim + 1)]
        self.traces = np.array([self.high.table(side)[0] for side in sides])

        self.points = mesh.place(mesh.cells[self.cells], np.vstack(sets[1:]))
        self.data = it.problem.coefficients(np.hstack([fine.points, self.points]), self.cells)
        self.has_low_order_terms = bool(self.data.advection.any() or self.data.reaction.any())
        if not self.has_low_order_terms:  # then only f is ever needed at the last nodes
            self.points = self.points[:, : -len(self.low.nodes)]
        self.source, *self.source_norms = self._low_order(self.data.source)
        both_rules = np.hstack([fine.points, self.training.points])
        self.mu_gradient = it.problem.by_material(
            lambda material, at: material.diffusion.gradient(at), both_rules, self.cells
        )

    def evaluate(self, field: Field, on_fine: Sample) -> tuple[dict[str, Array], Array, Array]:
        """The terms by name, Pi(mu grad u) . n on each facet, and these cells' share of r_h."""
        mesh, data, samples = self.space.mesh, self.data, (on_fine, field(self.points, self.cells))
        value = np.hstack([it.value for it in samples])
        gradient = np.hstack([it.gradient for it in samples])
        regular = np.hstack([it.gradient - it.singular_gradient for it in samples])
        # div(mu grad s) of a harmonic s is known, and needs no projection.
        singular_bulk = dot(self.mu_gradient, (gradient - regular)[:, : self.at_training.stop])

        terms = dict(zip(("rhs_1", "rhs_2"), self.source_norms, strict=True))
        flux = data.diffusion[:, : value.shape[1]] * np.moveaxis(regular, -1, 0)
        flux, terms["coef_1"], terms["coef_4"] = self._project(self.high, flux)
        lower_order = self.source
        if self.has_low_order_terms:
            transport, reaction = dot(data.advection, gradient), data.reaction * value
            transport, terms["coef_2"], terms["coef_5"] = self._low_order(transport)
            reaction, terms["coef_3"], terms["coef_6"] = self._low_order(reaction)
            lower_order = lower_order - transport - reaction

        at, inverse = self.at_fine, mesh.barycentric_gradients[self.cells, 1:]
        pulled = np.einsum("nad,dni->ani", inverse, flux)
        bulk = (pulled @ self.tables[self.high.degree][1:, :, at]).sum(axis=0)
        bulk += lower_order @ self.tables[self.low.degree][0, :, at] + singular_bulk[:, at]
        terms["res"] = self.h * np.sqrt(self.fine.square(bulk))
        outflow = np.einsum("nsd,dni->sni", mesh.normals[self.cells], flux) @ self.traces

        at = self.at_training
        scalar, _ = residual_density(data[:, at], Sample(value[:, at], gradient[:, at]))
        vector = -data.diffusion[:, at, None] * regular[:, at]
        tested = self.space.test(self.training, scalar + singular_bulk[:, at], vector)
        return terms, outflow.swapaxes(0, 1), tested

    def _low_order(self, values: Array) -> tuple[Array, Array, Array]:
        """Pi_(k-1) of f, beta . grad u or sigma u, and its two terms: as rhs_1, and as rhs_2."""
        projection, exact, discrete = self._project(self.low, values[None])
        _, _, higher = self._project(self.high, values[None])
        return projection[0], self.h * exact, self.h * discrete + higher

    def _project(self, pi: Interpolant, values: Array) -> tuple[Array, Array, Array]:
        """Of a vector (components, cells, points), with the L2 and discrete norms of the rest."""
        at_nodes, at_fine = values[..., self.at_nodes[pi.degree]], values[..., self.at_fine]
        projection = pi.coefficients(at_nodes, at_fine, self.fine.rule)
        left = values[..., : self.at_training.stop] - projection @ self.tables[pi.degree][0]
        squares = (left**2).sum(axis=0)
        exact = self.fine.integrate(squares[:, self.at_fine])
        return (
            projection,
            np.sqrt(exact),
            np.sqrt(self.training.integrate(squares[:, self.at_training])),
        )
