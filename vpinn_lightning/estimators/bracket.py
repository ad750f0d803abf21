"""Two-sided bounds of the energy error on one mesh. docs/bounds.md has the theorem.

Solve a(phi, v) = R(v) in a high-order space, so that phi is nearly the error. What is left,
R' = R - a(phi, .), vanishes on P1, and flux equilibration bounds its dual norm by eta'. Then

    | |||e||| - |||phi||| |  <=  eta',

and for a symmetric problem, by Pythagoras,  0 <= |||e|||^2 - (2 R(phi) - |||phi|||^2) <= eta'^2.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask, scatter_sum
from vpinn_lightning.estimators.equilibration import Reference, Volume, equilibrate
from vpinn_lightning.estimators.functional import Density, residual_densities, tested
from vpinn_lightning.estimators.resolution import Moments, poincare_constants, trace_constants
from vpinn_lightning.fem.fields import Field, OnFinerMesh, Sum
from vpinn_lightning.fem.forms import WeakForm, cell_matrices, dot, energy_density
from vpinn_lightning.fem.lagrange import LagrangeSpace, orthonormal_basis
from vpinn_lightning.fem.quadrature import gauss_rule
from vpinn_lightning.fem.solvers import Solver
from vpinn_lightning.problem.model import Problem

ROUNDING = 16 * np.finfo(float).eps


@dataclass(frozen=True)
class Subject:
    """What is to be certified."""

    field: Field
    lift: Field | None = None
    """Needed if the field misses its Dirichlet data: field + lift must meet them."""
    by_parts: bool = True
    probes: int = 30_000
    """The second rule has at least this many points in all."""

    def on_finer_mesh(self, parents: Indices) -> "Subject":
        lift = None if self.lift is None else OnFinerMesh(self.lift, parents)
        return replace(self, field=OnFinerMesh(self.field, parents), lift=lift)


@dataclass(frozen=True)
class Bracket:
    """The bounds with exact integrals assumed, and what casts doubt on that."""

    lower: float
    upper: float
    norm: float
    """Of the function itself, sqrt(integral of mu |grad u|^2)."""
    cells: Array
    remainder: Array
    """eta' by cell."""
    disagreement: Array
    """Between the two rules, by cell."""
    doubt: float
    """How far the disagreement can move the bounds."""
    spikes: Mask
    rounding: float


def solve_residual_equation(
    problem: Problem, space: LagrangeSpace, densities: list[Density], tolerance: float
) -> tuple[Array, Solver]:
    terms = ((it.block, it.data) for it in densities if it.data is not None)
    free = space.off_facets(problem.dirichlet_facets)
    solver = Solver(space, cell_matrices(space, terms), free, symmetric=problem.is_symmetric)
    return solver.solve(tested(densities, space), tolerance), solver


def bracket(problem: Problem, subject: Subject, degree: int) -> Bracket:
    mesh, lift = problem.mesh, subject.lift
    field = subject.field if lift is None else Sum((subject.field, lift))
    form, space = WeakForm(problem, 2 * degree + 2), LagrangeSpace(mesh, degree)
    densities = list(residual_densities(form, field, by_parts=subject.by_parts))
    phi, solver = solve_residual_equation(problem, space, densities, tolerance=1e-4)

    facet_rule = gauss_rule(mesh.dim - 1, form.precision)
    jumps = np.zeros((len(mesh.facets), len(facet_rule.weights)))
    energy, norm, size, mean_mu = np.zeros((4, len(mesh)))
    least_mu = _diffusion_near_vertices(problem)
    volumes: list[tuple[Volume, Array]] = []
    for it in densities:
        block, data, scalar = it.block, it.data, it.scalar
        if data is not None:
            error, u = space.sample(phi, block), it.u.gradient
            scalar = scalar - dot(data.advection, error.gradient) - data.reaction * error.value
            if it.vector is not None:
                mu = data.diffusion
                volumes.append(((block, scalar, it.vector - mu[..., None] * error.gradient), mu))
                least_mu[block.cells] = np.minimum(least_mu[block.cells], mu.min(axis=1))
                mean_mu[block.cells], size[block.cells] = (
                    mu.mean(axis=1),
                    np.abs(it.u.value).max(axis=1),
                )
            if lift is not None:
                z = lift(block.points, block.cells)
                error, u = error + z, u - z.gradient
            energy[block.cells] += block.integrate(energy_density(data, error))
            norm[block.cells] += block.integrate(data.diffusion * dot(u, u))
        if it.vector is None:
            np.add.at(jumps, mesh.cell_facets[block.cells, block.side], scalar)
    remainder, imbalance = _remainder(problem, degree, volumes, jumps, mean_mu, least_mu)

    eta, found = float(np.linalg.norm(remainder)), max(float(energy.sum()), 0.0)
    if problem.is_symmetric and lift is None:
        found = 2 * float(tested(densities, space) @ phi) - found
        lower, upper = max(found, 0.0) ** 0.5, max(found + eta**2, 0.0) ** 0.5
    else:
        lower, upper = max(found**0.5 - eta, 0.0), found**0.5 + eta

    seen = Moments.of(densities, form, degree)
    second = _second_rule(form, subject.probes)
    checked = Moments.of(
        residual_densities(second, field, by_parts=subject.by_parts), second, degree
    )
    disagreement = seen.distance(checked) / np.sqrt(least_mu)
    # A cell's mean is out of the reach of Poincare's inequality. A P1 solve gives its effect.
    drift = solver.p1_dual_norm(checked.on_p1 - seen.on_p1) + solver.p1_dual_norm(imbalance)
    noise = ROUNDING * size * np.sqrt(mean_mu * mesh.volumes) / mesh.heights.min(axis=1)
    floor = (1e-5 * upper / np.sqrt(len(mesh)) + 1e3 * noise) * np.sqrt(least_mu)
    return Bracket(
        lower=lower,
        upper=upper,
        norm=float(norm.sum() ** 0.5),
        cells=np.sqrt(energy.clip(0) + remainder**2),
        remainder=remainder,
        disagreement=disagreement,
        doubt=float(np.linalg.norm(disagreement)) + drift,
        spikes=seen.spikes(checked, floor),
        rounding=float(np.linalg.norm(noise)),
    )


def _remainder(
    problem: Problem,
    degree: int,
    volumes: list[tuple[Volume, Array]],
    jumps: Array,
    mean_mu: Array,
    least_mu: Array,
) -> tuple[Array, Array]:
    """eta' by cell, and by vertex the mean jumps that rounding left unbalanced."""
    mesh, dirichlet = problem.mesh, problem.dirichlet_facets
    reference, rule = Reference.of(mesh.dim, degree), gauss_rule(mesh.dim - 1, 2 * degree + 2)
    tau = equilibrate(mesh, reference, [it for it, _ in volumes], jumps, rule, dirichlet, mean_mu)

    flux, oscillation = np.zeros((2, len(mesh)))
    for (block, r, vector), mu in volumes:
        values, divergence = reference.sample(mesh, tau, block)
        flux[block.cells] = block.square((vector + values) / np.sqrt(mu)[..., None])
        oscillation[block.cells] = block.square(r + divergence)
    oscillation = poincare_constants(mesh) * np.sqrt(oscillation)

    moments = (tau @ reference.outflow.T).reshape(len(mesh), mesh.dim + 1, -1)
    areas = mesh.facet_areas[mesh.facet_sides]
    outflow = scatter_sum(mesh.cell_facets, moments, len(areas)) / areas[:, None]
    left = jumps - outflow @ orthonormal_basis(degree, rule.barycentric).T
    left[dirichlet] = 0
    # The cell that conducts better takes more of a facet's oscillation.
    shares = (
        least_mu[:, None]
        / scatter_sum(mesh.cell_facets, least_mu[:, None].repeat(mesh.dim + 1, 1), len(areas))[
            mesh.cell_facets
        ]
    )
    norms = np.sqrt(areas * (left**2 @ rule.weights))[mesh.cell_facets]
    oscillation += (shares * trace_constants(mesh) * norms).sum(axis=1)
    unbalanced = (areas * (left @ rule.weights) / mesh.dim).repeat(mesh.dim)
    return np.sqrt(flux) + oscillation / np.sqrt(least_mu), np.bincount(
        mesh.facets.ravel(), unbalanced
    )


def _diffusion_near_vertices(problem: Problem) -> Array:
    mesh = problem.mesh
    corners = mesh.place(mesh.cells, np.eye(mesh.dim + 1) * (1 - 1e-6) + 1e-6 / (mesh.dim + 1))
    return problem.diffusion(corners, np.arange(len(mesh))).min(axis=1)


def _second_rule(form: WeakForm, points: int) -> WeakForm:
    mesh = form.problem.mesh
    count = len(mesh) * len(gauss_rule(mesh.dim, form.precision).weights)
    parts = min(ceil((points / count) ** (1 / mesh.dim)), {1: 1000, 2: 24, 3: 6}[mesh.dim])
    return WeakForm(form.problem, form.precision + (3 if parts == 1 else 0), parts)
