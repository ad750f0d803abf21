"""The paper's estimator for each equation of a system.

With Pi the L2 projection on the polynomials of a cell, an equation -div A = s has the terms

    res      h/p |Pi s + div Pi A|, and the root of h/p times the jumps of Pi A . n
    loss     the dual norm of the residuals of its test functions
    coef_1   |A - Pi A|
    coef_2   h/p times the same for the part of s that depends on the unknowns
    rhs_1    h/p times the same for the rest of s

All are divided by the root of the equation's diffusion, and weighted as in the loss. The paper's
other terms are zero, since the residuals are taken by the fine rule. A constraint has no derivative
on its test functions, so its terms have no power of h. On curved cells everything is pulled back to
the flat mesh, where the test functions are polynomials.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.estimators.eta.estimator import COEF, RHS, Estimate, Estimator
from vpinn_lightning.estimators.systems.true_error import SystemErrorMeter
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.lagrange import lagrange_basis
from vpinn_lightning.fem.operators import LinearSolve
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.systems.discretization import SystemDiscretization
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.norms import mean_diffusion, shared_energies
from vpinn_lightning.fem.systems.solvers import BalancedFactors
from vpinn_lightning.fem.systems.spaces import MixedPolynomial
from vpinn_lightning.policies.discretization import DISCRETIZATION


class SystemEstimator(Estimator):
    """Estimates the solutions of a system on one discretisation."""

    discretization: SystemDiscretization
    fine: SystemForm  # type: ignore[assignment]

    def __init__(self, discretization: SystemDiscretization) -> None:
        self.discretization, system = discretization, discretization.problem
        mesh, norms, precision = system.mesh, discretization.norms, discretization.precision
        self.degree = min(
            precision - discretization.degree + 1,
            DISCRETIZATION.highest_projection_degree[mesh.dim],
        )
        self.fine = SystemForm(system, max(2 * self.degree + 2, precision + 2))
        self._energies = [discretization.test_energy(block) for block in self.fine.blocks]
        self._lengths = (
            mesh.heights.min(axis=1) ** 0.5 * mesh.diameters**0.5 / discretization.degree
        )

        # What takes the L2 norm of a flux, or of a source, on a flat cell to its dual norm.
        self._of_flux, self._of_source = np.zeros((2, len(mesh), len(norms.groups)))
        for block, energy in zip(self.fine.cell_blocks, self._energies, strict=False):
            cells = block.cells
            for k in range(len(norms.groups)):
                mu, sigma = (
                    block.integrate(each) / mesh.volumes[cells]
                    for each in (mean_diffusion(energy[k, k]), energy[k, k][..., 0, 0])
                )
                self._of_source[cells, k] = (mu / self._lengths[cells] ** 2 + sigma) ** -0.5
                self._of_flux[cells, k] = 0 if system.is_constraint[k] else mu**-0.5

    def error_meter(self) -> Any:
        return SystemErrorMeter(self.fine, self.discretization.norms)

    def __call__(self, field: Field, samples: list[Array] | None = None) -> Estimate:  # type: ignore[override]
        """Return a field's estimate. A caller that has its jets on `fine` may pass them."""
        form = self.fine
        densities = form.densities(samples or form.sample(field))
        terms = self.local_terms(densities, [law.loads() for _, law in form.terms])
        terms["loss"] = self.dual_norms(form.tested(self.discretization.mixed, densities))
        return estimate_of(terms, form.system.names.unknowns)

    def local_terms(self, densities: Sequence[Array], loads: Sequence[Array]) -> dict[str, Array]:
        """Return all the terms (cells, m) but the loss, from a residual on the blocks of `fine`."""
        form, mesh, count = self.fine, self.discretization.mesh, self._of_flux.shape[1]
        terms = {name: np.zeros(self._of_flux.shape) for name in ("res", "loss", *COEF, *RHS)}
        outflow = np.zeros((*mesh.cells.shape, len(form.facet_rule.weights), count))
        for block, density, load in zip(form.blocks, densities, loads, strict=True):
            if block.is_on_facets:
                areas = np.outer(mesh.facet_areas[block.cells, block.side], block.reference_weights)
                ratios = (block.weights / areas)[..., None]
                outflow[block.cells, block.side] -= ratios * density[..., 0]
            else:
                found, fluxes = self._in_cells(block, density, load)
                outflow[block.cells] += fluxes
                for name, values in found.items():
                    terms[name][block.cells] = values
        terms["res"] += self._jump_terms(outflow)
        return terms

    def _in_cells(
        self, block: Block, density: Array, loads: Array
    ) -> tuple[dict[str, Array], Array]:
        """Return a block's terms (n, m), and the outflow (n, d + 1, q, m) of its projected
        fluxes."""
        mesh, cells, weights = self.discretization.mesh, block.cells, block.reference_weights
        table, volumes = lagrange_basis(self.degree, block.barycentric), mesh.volumes[cells]
        projection = np.linalg.pinv(table[0] * weights[:, None] ** 0.5) * weights**0.5
        ratios = (block.weights / np.outer(volumes, weights))[..., None]
        flux = -ratios[..., None] * block.stretch[:, :, None].pulled(density[..., 1:])

        def projected(values: Array) -> tuple[Array, Array]:
            """Return the coefficients (n, nodes, ...) of Pi, and the norms (n, m) of the rest."""
            flat = values.reshape(*values.shape[:2], -1)
            coefficients = projection @ flat
            rest = (flat - table[0] @ coefficients).reshape(*values.shape[:3], -1)
            return coefficients.reshape(len(cells), -1, *values.shape[2:]), norms(rest)

        def norms(vectors: Array) -> Array:
            return np.asarray(np.sqrt(volumes[:, None] * (weights @ (vectors**2).sum(axis=-1))))

        pi_flux, of_flux = projected(flux)
        pi_load, of_load = projected(ratios * loads)
        pi_rest, of_rest = projected(ratios * (density[..., 0] - loads))
        in_reference = np.einsum("nad,nimd->anim", mesh.barycentric_gradients[cells, 1:], pi_flux)
        bulk = table[0] @ (pi_load + pi_rest) + (table[1:, None] @ in_reference).sum(axis=0)
        terms = {"res": norms(bulk[..., None]), "coef_2": of_rest, "rhs_1": of_load}
        terms = {name: self._of_source[cells] * values for name, values in terms.items()}

        rule = self.fine.facet_rule.barycentric
        traces = [
            lagrange_basis(self.degree, np.insert(rule, s, 0, axis=1))[0]
            for s in range(mesh.dim + 1)
        ]
        outflow = np.array(traces) @ np.einsum("nsd,nimd->nsim", mesh.normals[cells], pi_flux)
        return terms | {"coef_1": self._of_flux[cells] * of_flux}, outflow

    def _jump_terms(self, outflow: Array) -> Array:
        system, mesh = self.discretization.problem, self.discretization.mesh
        jumps = scatter_sum(mesh.cell_facets, outflow, len(mesh.facets))
        for first, second in mesh.twin_facets:  # Their points may run in opposite ways.
            order = self._twin_order(first, second)
            jumps[first] += jumps[second, order]
            jumps[second] = jumps[first]
        squares = self.fine.facet_rule.weights @ jumps**2
        for unknown, component in enumerate(system.components):
            squares[component.dirichlet_facets, unknown] = 0
        on_sides = np.sqrt(squares[mesh.cell_facets] * mesh.facet_areas[..., None])
        return np.asarray(on_sides.sum(axis=1) * np.sqrt(self._of_flux * self._of_source) / 2)

    def _twin_order(self, first: int, second: int) -> Indices:
        mesh = self.discretization.mesh
        points = self.fine.facet_rule.barycentric @ mesh.flat_points[mesh.facets[[first, second]]]
        points -= points.mean(axis=1, keepdims=True)
        return np.asarray(np.linalg.norm(points[0, :, None] - points[1], axis=-1).argmin(axis=1))

    def dual_norms(self, residuals: Array) -> Array:
        """Return the norm (cells, m) of the test function that represents some residuals."""
        space = self.discretization.mixed
        representer = MixedPolynomial(space, space.basis @ self._solve(space.basis.T @ residuals))
        squares = np.zeros(self._of_flux.shape)
        for block, energy in zip(self.fine.blocks, self._energies, strict=True):
            squares[block.cells] += shared_energies(block, energy, representer.on(block))
        return np.sqrt(squares)

    @cached_property
    def _solve(self) -> LinearSolve:
        tests = self.discretization
        return BalancedFactors(tests.energy, np.argsort(tests.mixed.blocks, kind="stable")).solve


def estimate_of(terms: Mapping[str, Array], unknowns: Sequence[str]) -> Estimate:
    """Return the estimate that has some terms (cells, m). Several unknowns each get a part."""

    def of(chosen: Any) -> Estimate:
        by_cell = {name: np.linalg.norm(each[:, chosen], axis=1) for name, each in terms.items()}
        return Estimate(by_cell, float(np.linalg.norm(by_cell["loss"])))

    parts = {name: of([k]) for k, name in enumerate(unknowns) if len(unknowns) > 1}
    return replace(of(slice(None)), unknowns=parts)
