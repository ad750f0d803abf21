"""A guaranteed bound of the dual norm of a residual that vanishes on P1.

For any broken flux tau, integrating by parts turns (r, v) + (G, grad v) + (j, v) into

    (G + tau, grad v) + sum over cells of (r + div tau, v) + sum over facets of (j - [tau . n], v).

The first term is bounded by the Cauchy-Schwarz inequality. If tau is equilibrated, the others have
mean zero, and Poincare's inequality and a trace inequality bound them with explicit constants. This
is the argument of Prager and Synge (1947), as localised by Ern and Vohralik (2015).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.estimators.equilibration import RaviartThomas, equilibrate
from vpinn_lightning.estimators.functional import CellResidual, Functional
from vpinn_lightning.estimators.inequalities import poincare_constants, trace_constants
from vpinn_lightning.estimators.seams import balanced_across_seams
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import orthonormal_basis
from vpinn_lightning.fem.quadrature import Rule, facet_weights
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import ENCLOSURE
from vpinn_lightning.problem.enclosures import minimize
from vpinn_lightning.problem.law import Diffusion, dot
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.problem.sampling import near_vertices


@dataclass(frozen=True)
class CellDiffusion:
    """The size of mu on each cell."""

    least: Array
    """A lower bound of its least eigenvalue. For a callable, it is the least among the samples."""
    mean: Array
    resistivity: Array
    """The inverse (d, d) of its mean."""

    @classmethod
    def of(cls, problem: Problem, residuals: list[CellResidual]) -> "CellDiffusion":
        """Gather it from the blocks of a residual, which cover every cell once."""
        least, mean = least_diffusion(problem), np.zeros(len(problem.mesh))
        matrices = np.zeros((len(mean), dim := problem.mesh.dim, dim))
        for part in residuals:
            cells = part.block.cells
            least[cells] = np.minimum(least[cells], part.diffusion.least_eigenvalue.min(axis=1))
            mean[cells] = part.diffusion.mean_eigenvalue.mean(axis=1)
            matrices[cells] = (
                part.diffusion.matrix(dim).mean(axis=1)
                if problem.has_tensor
                else Diffusion(mean[cells]).matrix(dim)
            )
        return cls(least, mean, np.linalg.inv(matrices))


def least_diffusion(problem: Problem) -> Array:
    """Return a lower bound of mu on each cell, from the enclosure of its expression.

    Where that shows nothing, as for a callable or for sin(x) / x, it is the least value found.
    """
    mesh = problem.mesh
    corners = mesh.place(mesh.cells, near_vertices(mesh.dim))
    least = problem.diffusion(corners, np.arange(len(mesh))).least_eigenvalue.min(axis=1)
    for number, material in enumerate(problem.materials):
        if material.diffusion.tree.is_Number or not material.diffusion.is_expression:
            continue
        cells = np.flatnonzero(problem.cell_materials == number)
        sampled = material.diffusion(corners[cells]).min(axis=1)

        def enough(values: Array, owners: Indices, sampled: Array = sampled) -> Array:
            return ENCLOSURE.diffusion_slack * np.minimum(values, sampled[owners])

        found = minimize(material.diffusion.tree, mesh.points[mesh.cells[cells]], enough)
        problem.check_diffusion(found.value[:, None], found.point[:, None], cells)
        enclosed = Diffusion(np.where(found.bound > 0, found.bound, found.value))
        least[cells] = np.minimum(least[cells], enclosed.least_eigenvalue)
    return least


@dataclass(frozen=True)
class Majorant:
    """The bound eta_K on each cell. The root of their sum of squares bounds the dual norm."""

    flux_energies: Array
    """The square of |mu^-1/2 (G + tau)| on each cell."""
    oscillations: Array
    """What the oscillations of r and j add to its root."""
    overlaps: Array
    """The product of G + tau with that of the first functional that was bounded along with it."""
    imbalance: Array
    """What rounding left of the facets' means, which the argument takes as zero, by vertex."""
    diffusion: CellDiffusion
    flux: Array
    """The coefficients (cells, basis) of the equilibrated flux tau."""

    @property
    def indicators(self) -> Array:
        """The bound eta_K."""
        return np.sqrt(self.flux_energies) + self.oscillations

    def bound_with(self, first: "Majorant", factor: float) -> float:
        """Bound the dual norm of this functional plus `factor` times the first of its batch.

        Equilibration is linear, so the same combination of the two fluxes serves.
        """
        energies = self.flux_energies + 2 * factor * self.overlaps + factor**2 * first.flux_energies
        oscillations = self.oscillations + abs(factor) * first.oscillations
        return float(np.linalg.norm(np.sqrt(energies.clip(0)) + oscillations))


def bound_dual_norms(
    form: WeakForm, degree: int, functionals: Sequence[Functional]
) -> list[Majorant]:
    """Equilibrate a flux of this degree for each functional, and return the bounds that they give.

    The functionals must have been sampled with `form`.
    """
    mesh, dirichlet = form.problem.mesh, form.problem.dirichlet_facets
    diffusion = CellDiffusion.of(form.problem, functionals[0].cells)
    element, rule = RaviartThomas.of(mesh.dim, degree), form.facet_rule
    if mesh.seams:
        functionals = [
            balanced_across_seams(form, degree, own, diffusion.mean) for own in functionals
        ]
    taus = equilibrate(mesh, element, functionals, rule, dirichlet, diffusion.resistivity)

    energies, overlaps, oscillations = np.zeros((3, len(functionals), len(mesh)))
    for parts in zip(*(functional.cells for functional in functionals), strict=True):
        for number, (block, scalar, vector, own_diffusion) in enumerate(parts):
            values, divergence = element.sample(mesh, taus[number], block)
            flux, place = vector + values, (number, block.cells)
            if number == 0:
                first_gradient = own_diffusion.inverse(flux)
            energies[place] = block.integrate(own_diffusion.complementary_energy_density(flux))
            overlaps[place] = block.integrate(dot(flux, first_gradient))
            oscillations[place] = np.sqrt(block.square(scalar + divergence))
    oscillations *= poincare_constants(mesh)

    weights, majorants = facet_weights(mesh, rule), []
    facet_constants = _facet_shares(mesh, diffusion) * trace_constants(mesh)
    for number, functional in enumerate(functionals):
        on_facets = functional.facets - normal_jumps(mesh, element, taus[number], rule)
        on_facets[dirichlet] = 0
        facet_norms = np.sqrt((weights * on_facets**2).sum(axis=1))[mesh.cell_facets]
        total = oscillations[number] + (facet_constants * facet_norms).sum(axis=1)
        means = (weights * on_facets).sum(axis=1)
        imbalance = np.bincount(mesh.facets.ravel(), (means / mesh.dim).repeat(mesh.dim))
        total /= np.sqrt(diffusion.least)
        majorants.append(
            Majorant(energies[number], total, overlaps[number], imbalance, diffusion, taus[number])
        )
    return majorants


def normal_jumps(mesh: Mesh, element: RaviartThomas, tau: Array, rule: Rule) -> Array:
    """Return the sum of tau . n over each facet's cells, at the points of a facet rule."""
    moments = (tau @ element.outflow.T).reshape(len(mesh), mesh.dim + 1, -1)
    areas = mesh.facet_areas[mesh.facet_sides]
    coefficients = scatter_sum(mesh.cell_facets, moments, len(areas)) / areas[:, None]
    return coefficients @ orthonormal_basis(element.degree, rule.barycentric).T


def _facet_shares(mesh: Mesh, diffusion: CellDiffusion) -> Array:
    """Share each facet's oscillation between its cells. The better conductor takes more of it."""
    claims = diffusion.least[:, None].repeat(mesh.dim + 1, axis=1)
    return claims / scatter_sum(mesh.cell_facets, claims, len(mesh.facets))[mesh.cell_facets]
