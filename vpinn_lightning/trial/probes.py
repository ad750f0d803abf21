"""The training residual as linear functionals of the trial function's core.

Its rows are the weak residuals F_h(v) - a_h(u, v) of the test functions, and then, if the core
needs a lift, its mismatch at the nodes of the constrained facets. A mismatch is weighted by the
energy of a basis function at its node, so the sum of squares stands for the lift's energy.
"""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask, scatter_sum
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, lagrange_basis, orthonormal_basis
from vpinn_lightning.fem.quadrature import Block, gauss_rule
from vpinn_lightning.fem.whitening import banded_order
from vpinn_lightning.mesh.topology import unique_rows
from vpinn_lightning.problem.model import Coefficients
from vpinn_lightning.trial.corner_tests import CornerTests, Tests
from vpinn_lightning.trial.spaces import Interpolation, TrialSpace


@dataclass(frozen=True)
class Probe:
    """Adds  sum over q and c of  weights[n, q, i, c] jet_c(u)(points[n, q])  to row rows[n, i].

    The jet is the value alone, or the value and the gradient, of head heads[n, q].
    """

    points: Array
    heads: Indices
    weights: Array
    rows: Indices
    cells: Indices | None = None

    def apply(self, jets: Array, size: int) -> Array:
        """To the jets (n, q, c, k) of k functions."""
        n, q, i, c = self.weights.shape
        local = self.weights.swapaxes(1, 2).reshape(n, i, q * c) @ jets[:, :, :c].reshape(
            n, q * c, -1
        )
        return scatter_sum(self.rows, local, size)


class Rows:
    """The residual is  data - probes(core).  A last row takes what belongs to no test."""

    def __init__(self, trial: TrialSpace) -> None:
        self.trial = trial
        it = trial.discretization
        self.corner_tests = CornerTests(it, trial.singular)
        energy = self.corner_tests.extend(it.space.assemble(it.form.energy(it.space)))
        free = np.flatnonzero(np.concatenate([it.free, self.corner_tests.used]))
        free = free[banded_order(energy[free][:, free])]
        self.energy = energy[free][:, free]
        """K, in the order of the rows."""
        self.tests = len(free)
        self.mismatch, data = self._mismatch() if trial.is_blended else ([], np.empty(0))
        self.size = self.tests + len(data) + 1
        self.row_of_dof = np.full(energy.shape[0], self.size - 1)
        self.row_of_dof[free] = np.arange(self.tests)
        if trial.interpolation is None:
            load = it.form.load(it.space)
        else:
            load = it.form.residual(it.space, trial.interpolation.of_values(0.0))
        self.data = np.concatenate(
            [np.concatenate([load, self.corner_tests.load()])[free], data, [0]]
        )

    def probes(self) -> list[Probe]:
        """With plain rules, since the network is smooth at corners."""
        it, interpolation = self.trial.discretization, self.trial.interpolation
        smooth = replace(it.problem, singular_vertices=it.problem.singular_vertices[:0])
        weak = [self._weak(*term) for term in WeakForm(smooth, it.precision).stream()]
        if interpolation is not None:
            return [_at_nodes(interpolation, probe) for probe in weak]
        corners = [_condensed(it, self._weak(*term), term[0]) for term in self.corner_tests.terms]
        return weak + corners + self.mismatch

    def singular_columns(self) -> Array:
        """The probes of each singular function, by a finer rule that is graded at every corner."""
        singular, tests = self.trial.singular, self.corner_tests
        columns = np.zeros((self.size, len(singular)))
        if len(singular):
            weak = (self._weak(*term) for term in tests.form.stream(graded_facets=True))
            for probe in chain(weak, (self._weak(*term) for term in tests.terms), self.mismatch):
                columns += probe.apply(singular.jets(probe.points), self.size)
        return columns

    def _weak(self, block: Block, it: Coefficients, tests: Tests | None = None) -> Probe:
        """a(u, v) on a block, for the Lagrange basis or for other test functions."""
        space = self.trial.discretization.space
        basis, dofs = tests or (space.basis(block), space.dofs[block.cells])
        v, grad_v = basis[..., :1], basis[..., 1:]
        weights = it.reaction[..., None, None] * v
        if block.side is None:
            flux = it.diffusion[..., None, None] * grad_v + it.advection[:, :, None] * v
            weights = np.concatenate([weights, flux], axis=-1)
        weights *= block.weights[..., None, None]
        heads = np.broadcast_to(
            self.trial.constraints.heads[block.cells, None], block.weights.shape
        )
        return Probe(block.points, heads, weights, self.row_of_dof[dofs], block.cells)

    def _mismatch(self) -> tuple[list[Probe], Array]:
        """A row for each head at each node where the head is not its own target."""
        it, constraints = self.trial.discretization, self.trial.constraints
        dim = it.mesh.dim
        # Nodes are cheap on a curve, and too few let the network stray between them.
        space = LagrangeSpace(it.mesh, 2 * it.degree + 1 if dim == 2 else it.degree + 1)
        is_dirichlet, data = constraints.dirichlet_nodes(space)
        owners, dofs = constraints.owners(space), space.dofs
        cells, nodes = np.nonzero(is_dirichlet[dofs] | (owners[dofs] != constraints.heads[:, None]))
        pairs, row = unique_rows(np.column_stack([dofs[cells, nodes], constraints.heads[cells]]))
        dof, head = pairs.T
        p1_energy = np.einsum("nii->n", self.trial.blending.energy) / (dim + 1)
        weight = np.sqrt(np.bincount(row, p1_energy[cells]) * space.degree ** (2.0 - dim))

        def values(chosen: Mask, heads: Indices, sign: int) -> Probe:
            return Probe(
                space.points[dof[chosen], None],
                heads[chosen, None],
                sign * weight[chosen, None, None, None],
                self.tests + np.flatnonzero(chosen)[:, None],
            )

        probes = [values(dof >= 0, head, 1), values(~is_dirichlet[dof], owners[dof], -1)]
        return [probe for probe in probes if len(probe.rows)], weight * data[dof]


def _condensed(it: Discretization, probe: Probe, block: Block) -> Probe:
    """For a smooth function, a probe on a graded rule needs only the points of a plain one.

    The function is projected on polynomials from those, and the projection is probed.
    """
    own, degree = block.rule, it.precision // 2 + 2
    plain = gauss_rule(own.barycentric.shape[1] - 1, 2 * degree)
    transfer = (
        orthonormal_basis(degree, plain.barycentric) * plain.weights[:, None]
    ) @ orthonormal_basis(degree, own.barycentric).T
    barycentric = (
        plain.barycentric
        if block.side is None
        else np.insert(plain.barycentric, block.side, 0, axis=1)
    )
    points = it.mesh.place(it.mesh.cells[block.cells], barycentric)
    weights = np.einsum("pq,nqic->npic", transfer, probe.weights, optimize=True)
    return Probe(points, np.broadcast_to(probe.heads[:, :1], points.shape[:2]), weights, probe.rows)


def _at_nodes(interpolation: Interpolation, probe: Probe) -> Probe:
    """The same functional of the interpolant, as one of the values at the free coarse nodes."""
    space, parents = interpolation.space, interpolation.parents[probe.cells]
    table = lagrange_basis(space.degree, space.mesh.barycentric(probe.points, parents))
    inverse = space.mesh.barycentric_gradients[parents, 1:]
    jets = np.concatenate(
        [table[0, :, :, None], np.einsum("anqj,nad->nqdj", table[1:], inverse)], axis=2
    )
    weights = np.einsum("nqic,nqcj->nji", probe.weights, jets[:, :, : probe.weights.shape[-1]])
    dofs = space.dofs[parents]
    weights[interpolation.is_dirichlet[dofs]] = 0
    return Probe(space.points[dofs], interpolation.owners[dofs], weights[..., None], probe.rows)
