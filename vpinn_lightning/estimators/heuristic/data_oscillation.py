"""How well a mesh resolves a problem's data. That needs no network, and is known before training.

The measure is the paper's eta_rhs: the oscillation of the source and of the Neumann and Robin data.
Here it is weighted by mu, and divided by the energy norm of a cheap finite-element solution, so
that it can be compared with a relative error. What the data can hide from quadrature joins it.
A nonlinear source counts as data too, with that cheap solution for u.
"""

from dataclasses import dataclass, replace

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.estimators.bounds.audit import subdivisions
from vpinn_lightning.estimators.bounds.subgrid_features import (
    FunctionSize,
    HiddenResidual,
    hidden_lift,
)
from vpinn_lightning.estimators.eta.estimator import Estimator
from vpinn_lightning.expressions.states import States
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.galerkin import galerkin_solution
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.policies import AUDIT, DESIGN
from vpinn_lightning.policies.inputs import INPUTS


@dataclass(frozen=True)
class DataOscillation:
    """The relative oscillation of the data on each cell."""

    cells: Array
    spikes: Mask
    """The cells where only one of two rules sees it, as at the tail of a narrow peak."""
    hides_most: bool
    """Whether most of it is in features that are still too narrow for any rule to see."""
    is_layer: bool
    """Whether most of it is in a nonlinear source, as in a layer that the solution itself makes."""

    @property
    def total(self) -> float:
        """The root of the sum of the cells' squares."""
        return float(np.linalg.norm(self.cells))

    def across_stretched_cells(self, mesh: Mesh) -> "DataOscillation":
        """Return what counts of it if the data vary across the cells of a layer, and not along."""
        shares = (INPUTS.unstretched_aspect / mesh.aspect_ratios).clip(max=1)
        return replace(self, cells=self.cells * shares, spikes=self.spikes & (shares == 1))


def data_oscillation(tests: Discretization) -> DataOscillation:
    """Return the data's oscillation on a discretisation, by a plain and a subdivided rule."""
    problem, mesh = tests.problem, tests.mesh
    estimator = Estimator(tests)
    oscillations = [estimator.data_oscillation()]
    if (parts := subdivisions(estimator.fine, AUDIT.check_points)) > 1:
        estimator = Estimator(tests, parts)
        oscillations.append(estimator.data_oscillation())

    space = LagrangeSpace(mesh, min(tests.degree, 2))
    u = galerkin_solution(estimator.fine, space, Constraints.of(problem).dirichlet_nodes(space)[1])
    energies = np.zeros(len(mesh))
    for block, law in estimator.fine.cell_terms:
        energies[block.cells] = block.integrate(law.flux_energy_density(space.sample(u, block)))
    mu = problem.diffusion(mesh.centroids, np.arange(len(mesh))).least_eigenvalue
    is_layer = False
    if problem.nonlinear:
        terms = estimator(Polynomial(space, u)).terms
        of_law = np.hypot(terms["coef_3"], terms["coef_6"])
        is_layer = bool(np.linalg.norm(of_law) > np.linalg.norm(oscillations[-1]))
        oscillations = [np.hypot(of_data, of_law) for of_data in oscillations]
    seen = np.array(oscillations) / np.sqrt(mu)
    # A solution may be constant, or zero but for what this mesh misses.
    floor = (
        DESIGN.faintest_oscillation * np.abs(u).max() * (mu @ mesh.measures) ** 0.5 / mesh.extent
    )
    values, slopes = u[space.dofs], np.sqrt(energies / mu / mesh.measures)
    ends = np.column_stack([values.min(axis=1), values.max(axis=1)])
    gradients = np.multiply.outer(slopes, np.outer([-1, 1], np.ones(mesh.dim)))
    size = FunctionSize(np.abs(values).max(axis=1), slopes, States.around(ends, gradients))
    hidden = np.hypot(
        HiddenResidual.of(problem, size).cells, hidden_lift(replace(problem, carried_jumps=()))
    )
    largest = max(np.linalg.norm(seen[-1]), np.linalg.norm(hidden))
    scale = max(energies.sum() ** 0.5, floor, largest * DESIGN.faintest_oscillation) or 1.0
    seen, hidden = seen / scale, hidden / scale
    spikes = seen.max(axis=0) > AUDIT.spike_ratio * seen.min(axis=0) + DESIGN.faintest_oscillation
    hides_most = bool(np.linalg.norm(hidden) > np.linalg.norm(seen.max(axis=0)))
    return DataOscillation(
        np.maximum(seen.max(axis=0), hidden), spikes, hides_most, is_layer and not hides_most
    )
