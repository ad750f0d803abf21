"""A guaranteed bound of the dual norm of a residual that vanishes on P1.

For any broken flux tau, integrating by parts turns (r, v) + (G, grad v) + (j, v) into

    (G + tau, grad v) + sum over cells of (r + div tau, v) + sum over facets of (j - [tau . n], v).

The first term is bounded by the Cauchy-Schwarz inequality. If tau is equilibrated, the others have
mean zero, and Poincare's inequality and a trace inequality bound them with explicit constants. This
is the argument of Prager and Synge (1947), as localised by Ern and Vohralik (2015).

A curved mesh's residual comes pulled back to the flat mesh, where the same argument holds for the
diffusion  det F' F'^-1 mu F'^-T.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask, scatter_sum
from vpinn_lightning.estimators.bounds.equilibration import RaviartThomas, equilibrate
from vpinn_lightning.estimators.bounds.inequalities import (
    flat_diffusion_shares,
    oscillation_constants,
    trace_constants,
)
from vpinn_lightning.estimators.bounds.seams import balanced_across_seams
from vpinn_lightning.estimators.residual_functional import CellResidual, Functional
from vpinn_lightning.expressions.enclosures import Encloser, minimize
from vpinn_lightning.expressions.sample_points import near_vertices
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import orthonormal_basis
from vpinn_lightning.fem.quadrature import facet_weights
from vpinn_lightning.mesh.gauss_rules import Rule
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CERTIFICATE, ENCLOSURE
from vpinn_lightning.problem.laws.linear import Diffusion, dot
from vpinn_lightning.problem.materials import RobinCondition
from vpinn_lightning.problem.problem import Problem


@dataclass(frozen=True)
class CellDiffusion:
    """The size of mu on each cell of the flat mesh."""

    least: Array
    """A lower bound of its least eigenvalue. For a callable, it is the least among the samples."""
    mean: Array
    resistivity: Array
    """The inverse (d, d) of its mean."""

    @classmethod
    def of(cls, problem: Problem, residuals: list[CellResidual]) -> "CellDiffusion":
        """Gather it from the blocks of a residual, which cover every cell once."""
        least, mean = least_diffusion(problem), np.zeros(len(problem.mesh))
        shares = flat_diffusion_shares(problem.mesh)
        matrices = np.zeros((len(mean), dim := problem.mesh.dim, dim))
        for part in residuals:
            cells = part.block.cells
            sampled = part.diffusion.least_eigenvalue.min(axis=1) * shares[cells]
            least[cells] = np.minimum(least[cells], sampled)
            mean[cells] = part.diffusion.mean_eigenvalue.mean(axis=1)
            matrices[cells] = (
                part.diffusion.matrix(dim).mean(axis=1)
                if problem.has_tensor
                else Diffusion(mean[cells]).matrix(dim)
            )
            if stretch := part.image.stretch:
                central = np.s_[:, part.block.barycentric.min(axis=1).argmax()]
                matrices[cells] = stretch[central].pulled_tensor(matrices[cells])
                matrices[cells] *= np.asarray(part.image.ratios)[central][:, None, None]
        return cls(least, mean, np.linalg.inv(matrices))


def least_diffusion(problem: Problem) -> Array:
    """Return a lower bound of mu on each flat cell, from the enclosure of its expression.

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

        found = minimize(material.diffusion.tree, mesh.cell_simplices(cells), enough)
        problem.check_diffusion(found.value[:, None], found.point[:, None], cells)
        enclosed = Diffusion(np.where(found.bound > 0, found.bound, found.value))
        least[cells] = np.minimum(least[cells], enclosed.least_eigenvalue)
    return least * flat_diffusion_shares(mesh)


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
    """What rounding left of the means, which the argument takes as zero, by vertex."""
    facet_constants: Array
    """What takes the norm of j on each facet (cells, d + 1) to its share of the dual norm."""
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
    problem, mesh = form.problem, form.problem.mesh.flat
    diffusion = CellDiffusion.of(problem, functionals[0].cells)
    element, rule = RaviartThomas.of(mesh.dim, degree), form.facet_rule
    if mesh.seams:
        functionals = [
            balanced_across_seams(form, degree, functional, diffusion.mean)
            for functional in functionals
        ]
    absorption = np.minimum(functionals[0].absorption, _least_robin_coefficient(problem))
    is_stiff = _is_stiff(mesh, diffusion, absorption)
    open_facets = np.union1d(problem.dirichlet_facets, np.flatnonzero(is_stiff))
    taus = equilibrate(mesh, element, functionals, rule, open_facets, diffusion.resistivity)

    energies, overlaps, oscillations, means = np.zeros((4, len(functionals), len(mesh)))
    for parts in zip(*(functional.cells for functional in functionals), strict=True):
        for number, (block, scalar, vector, own_diffusion, image) in enumerate(parts):
            values, divergence = element.sample(mesh, taus[number], block)
            flux, place = image.pushed_vector(vector + values), (number, block.cells)
            if number == 0:
                first_gradient = own_diffusion.inverse(flux)
            energies[place] = image.integrate(own_diffusion.complementary_energy_density(flux))
            overlaps[place] = image.integrate(dot(flux, first_gradient))
            oscillations[place] = np.sqrt(block.square(scalar + divergence))
            means[place] = block.integrate(scalar + divergence)
    oscillations *= oscillation_constants(problem) / np.sqrt(diffusion.least)

    weights, majorants = facet_weights(mesh, rule), []
    constants, is_absorbed = _facet_constants(mesh, diffusion, absorption, is_stiff)
    for number, functional in enumerate(functionals):
        on_facets = functional.facets - normal_jumps(mesh, element, taus[number], rule)
        on_facets[problem.dirichlet_facets] = 0
        facet_norms = np.sqrt((weights * on_facets**2).sum(axis=1))[mesh.cell_facets]
        total = oscillations[number] + (constants * facet_norms).sum(axis=1)
        facet_means = (weights * on_facets).sum(axis=1) * ~is_absorbed
        imbalance = _on_vertices(mesh.facets, facet_means) + _on_vertices(mesh.cells, means[number])
        parts = energies[number], total, overlaps[number], imbalance
        majorants.append(Majorant(*parts, constants, diffusion, taus[number]))
    return majorants


def normal_jumps(mesh: Mesh, element: RaviartThomas, tau: Array, rule: Rule) -> Array:
    """Return the sum of tau . n over each facet's cells, at the points of a facet rule."""
    moments = (tau @ element.outflow.T).reshape(len(mesh), mesh.dim + 1, -1)
    areas = mesh.facet_areas[mesh.facet_sides]
    coefficients = scatter_sum(mesh.cell_facets, moments, len(areas)) / areas[:, None]
    return coefficients @ orthonormal_basis(element.degree, rule.barycentric).T


def _on_vertices(simplices: Indices, amounts: Array) -> Array:
    """Share out an amount on each simplex among its vertices."""
    size = simplices.shape[1]
    return np.bincount(simplices.ravel(), (amounts / size).repeat(size))


def _least_robin_coefficient(problem: Problem) -> Array:
    """Return a lower bound of alpha on each flat facet, from its enclosure. A callable's is 0."""
    mesh, least = problem.mesh, np.zeros(len(problem.mesh.facets))
    for number, condition in enumerate(problem.conditions):
        if isinstance(condition, RobinCondition) and condition.coefficient.tree != 0:
            facets = np.flatnonzero(problem.facet_conditions == number)
            enclose = Encloser(mesh.simplices(mesh.facets[facets]))
            least[facets] = np.fmax(enclose(condition.coefficient.tree).range.low, 0)
    least[mesh.axis_facets] = 0
    stretch = mesh.stretch_bounds
    return least * (stretch.least_volume / stretch.greatest)[mesh.facet_sides[0]]


def _is_stiff(mesh: Mesh, diffusion: CellDiffusion, absorption: Array) -> Mask:
    """Return the facets whose absorption holds u so firmly that any flux may cross them."""
    conductances = diffusion.mean[:, None] / mesh.heights
    beside = np.bincount(mesh.cell_facets.ravel(), conductances.ravel())
    return absorption > CERTIFICATE.stiff_robin * beside


def _facet_constants(
    mesh: Mesh, diffusion: CellDiffusion, absorption: Array, is_stiff: Mask
) -> tuple[Array, Mask]:
    """Return the `facet_constants` of a majorant, and the facets whose absorption gives them.

    The trace inequality bounds v on a facet from either cell, and the one with the smaller constant
    takes more of it. A Robin term of the energy bounds v there directly, and its mean too.
    """
    traces = trace_constants(mesh) / np.sqrt(diffusion.least)[:, None]
    claims = np.bincount(mesh.cell_facets.ravel(), traces.ravel() ** -2)
    constants = 1 / (traces * claims[mesh.cell_facets])
    is_absorbed = is_stiff | (absorption > claims)
    constants[is_absorbed[mesh.cell_facets]] = 0
    holders = tuple(by_facet[is_absorbed] for by_facet in mesh.facet_sides)
    constants[holders] = absorption[is_absorbed] ** -0.5
    return constants, is_absorbed
