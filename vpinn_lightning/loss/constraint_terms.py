"""The terms of the loss that keep a model near its constraints, so that its lift is small."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Indices, Mask
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.loss.terms import NO_ROWS, Probe, Rows, Term
from vpinn_lightning.mesh.topology import unique_rows
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.policies.discretization import DISCRETIZATION
from vpinn_lightning.problem.problem import Problem


class Mismatch(Term):
    """What a model misses of its Dirichlet data, and of itself across interfaces and seams.

    It has a row for each head at each node where that has a target. A row is weighted by the energy
    of a basis function at its node, so the sum of squares stands for the energy of the lift.
    """

    def rows(self, trial: TrialSpace, about: Field | None) -> Rows:
        return self.rows_for(trial, trial.constraints)

    def data_probes(self, trial: TrialSpace, raised: Problem, u: Field) -> Iterable[Probe]:
        before = self.rows_for(trial, trial.constraints)
        change = (
            self.rows_for(trial, Constraints.of(raised, trial.constraints.heads)).data - before.data
        )
        if not change.any():
            return ()
        return [replace(before.probes[0], weights=change[:, None, None, None])]

    def rows_for(self, trial: TrialSpace, constraints: Constraints) -> Rows:
        """Return the rows for some constraints. The first probe has the model's value in each."""
        if not trial.is_blended:
            return NO_ROWS
        degree = trial.discretization.degree
        dim = constraints.mesh.dim
        degree = DISCRETIZATION.mismatch_degree_factor[dim] * degree + 1
        space = LagrangeSpace(constraints.mesh, degree)
        is_dirichlet, data = constraints.dirichlet_nodes(space)
        sources, dofs = constraints.sources(space), space.dofs
        owners = constraints.owners(space)[sources]
        is_foreign = is_dirichlet | (sources != np.arange(space.size))
        is_unmet = is_foreign[dofs] | (owners[dofs] != constraints.heads[:, None])
        jumps = [jump.vertex for jump in trial.discretization.problem.carried_jumps]
        cells, nodes = np.nonzero(is_unmet & ~np.isin(dofs, jumps))
        if not len(cells):
            return NO_ROWS
        pairs, row = unique_rows(np.column_stack([dofs[cells, nodes], constraints.heads[cells]]))
        dof, head = pairs.T
        p1_energy = np.einsum("nii->n", trial.blending.energy) / (dim + 1)
        weight = np.sqrt(np.bincount(row, p1_energy[cells]) * space.degree ** (2.0 - dim))

        def values(chosen: Mask, nodes: Indices, heads: Indices, sign: int) -> Probe:
            return Probe(
                space.points[nodes[chosen], None],
                heads[chosen, None],
                sign * weight[chosen, None, None, None],
                np.flatnonzero(chosen)[:, None],
            )

        probes = [
            values(dof >= 0, dof, head, 1),
            values(~is_dirichlet[dof], sources[dof], owners[dof], -1),
        ]
        return Rows(weight * data[dof], [probe for probe in probes if len(probe.rows)])


class MeanAnchor(Term):
    """A model's rough mean, where only fluxes are given and no other term holds that."""

    def rows(self, trial: TrialSpace, about: Field | None) -> Rows:
        problem = trial.discretization.problem
        if not problem.is_floating:
            return NO_ROWS
        mesh, cells = problem.mesh, np.arange(len(problem.mesh))
        energy = problem.diffusion(mesh.centroids, cells).mean_eigenvalue @ mesh.measures
        weights = mesh.measures / mesh.measures.sum() * energy**0.5 / mesh.extent
        heads, rows = trial.constraints.heads[:, None], 0 * cells[:, None]
        probe = Probe(mesh.centroids[:, None], heads, weights[:, None, None, None], rows, cells)
        return Rows(np.zeros(1), [probe], graded_probes=tuple)
