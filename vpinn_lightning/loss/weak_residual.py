"""The training residual as linear functionals of the model, with their weights precomputed.

A *probe* is such a functional: a weighted sum of the model's values and gradients at some points.
The residual's rows are the weak residuals F_h(v) - a_h(u, v) of the test functions, and then, if
the model needs a lift, its mismatch at the nodes of the constrained facets. A mismatch is weighted
by the energy of a basis function at its node, so the sum of squares stands for the lift's energy.
The part of the solution that is carried exactly is taken out of the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices, Mask, scatter_sum
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import Field, Remembered
from vpinn_lightning.fem.forms import WeakForm, cell_matrices
from vpinn_lightning.fem.lagrange import LagrangeSpace, lagrange_basis, orthonormal_basis
from vpinn_lightning.fem.operators import Stiffness, shifted
from vpinn_lightning.fem.quadrature import Block, gauss_rule
from vpinn_lightning.loss.dual_norm import dissection_blocks
from vpinn_lightning.loss.singular_tests import LocalTests, SingularTests
from vpinn_lightning.mesh.topology import unique_rows
from vpinn_lightning.models.trial_spaces import Interpolation, TrialSpace
from vpinn_lightning.policies import DISCRETIZATION
from vpinn_lightning.problem.laws.linear import Law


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
        """Return the `size` rows of the probe of k functions, from their jets (n, q, c, k)."""
        n, q, i, c = self.weights.shape
        weights = self.weights.swapaxes(1, 2).reshape(n, i, q * c)
        return scatter_sum(self.rows, weights @ jets[:, :, :c].reshape(n, q * c, -1), size)


class Rows:
    """The rows of a trial space's residual, which is  data - probes(model).

    A last row collects what belongs to no test function, and is dropped in the end. A nonlinear law
    is linearised `about` a field. The test functions' energy is then that at the rough solution, so
    that the loss stays one function of the model.
    """

    def __init__(self, trial: TrialSpace, about: Field | None = None) -> None:
        self.trial, self.about = trial, None if about is None else Remembered(about)
        space, form = trial.discretization.space, trial.discretization.form
        self.singular_tests = SingularTests(trial.discretization, trial.layout)
        rough = None if about is None else trial.rough_solution
        terms = form.linearized(rough).energy_terms
        energy = self.singular_tests.extend(space.assemble(cell_matrices(space, terms)), rough)
        if Stiffness(form.problem, terms).is_ill_conditioned:
            energy = shifted(energy)
        form = self.form = form.linearized(self.about)
        orbits = np.append(space.orbits, np.arange(space.size, energy.shape[0]))
        if space.mesh.seams:  # the basis functions of an orbit add up to one test function
            glue = sparse.csr_array(
                (np.ones(len(orbits)), (orbits, np.arange(len(orbits)))), energy.shape
            )
            energy = sparse.csr_array(glue @ energy @ glue.T)
        free = np.flatnonzero(np.concatenate([trial.discretization.free, self.singular_tests.used]))
        blocks = dissection_blocks(space.mesh.centroids, orbits[space.dofs], len(orbits))
        free = free[np.argsort(blocks[free], kind="stable")]
        self.blocks = blocks[free]
        """The number of each test function's block, by which K is factorised."""
        self.energy = energy[free][:, free]
        """The test functions' energy matrix K, in the order of the rows."""
        self.test_count = len(free)
        self.mismatch, targets = self._mismatch() if trial.is_blended else ([], np.empty(0))
        self.anchor = self._anchor(self.test_count + len(targets))
        targets = np.append(targets, np.zeros(len(self.anchor)))
        self.size = self.test_count + len(targets) + 1
        self.row_of_dof = np.full(energy.shape[0], self.size - 1)
        self.row_of_dof[free] = np.arange(self.test_count)
        self.row_of_dof = self.row_of_dof[orbits]
        if trial.interpolation is None:
            load = form.load(space)
        else:
            load = form.residual(space, trial.interpolation.of_values(0.0))
        load = np.bincount(orbits, np.concatenate([load, self.singular_tests.load(self.about)]))
        self.data = np.concatenate([load[free], targets, [0]])
        for probe in self._graded_probes() if trial.carried else ():
            assert trial.carried is not None
            known = trial.carried(probe.points, probe.rows[:, 0])
            self.data -= probe.apply(
                np.dstack([known.value, known.gradient])[..., None], self.size
            )[:, 0]

    def probes(self) -> list[Probe]:
        """Return the probes of the network."""
        discretization, interpolation = self.trial.discretization, self.trial.interpolation
        weak = list(self._network_probes())
        if interpolation is not None:
            return [_at_nodes(interpolation, probe) for probe in weak + self.anchor]
        singular = [
            _condensed(discretization, self._weak(block, law, tests), block)
            for block, law, tests in self.singular_tests.terms_at(self.about)
        ]
        return weak + singular + self.mismatch + self.anchor

    def _network_probes(self) -> Iterator[Probe]:
        """Yield those of the Lagrange basis. The network is smooth, so no rule is graded.

        But a linearised law is as singular as its field, and needs the rule that its load had.
        """
        discretization = self.trial.discretization
        if self.about is None:
            problem = discretization.problem
            smooth = replace(problem, singular_vertices=problem.singular_vertices[:0])
            yield from (
                self._weak(*term) for term in WeakForm(smooth, discretization.precision).stream()
            )
            return
        for block, law in self.form.terms:
            probe, is_graded = self._weak(block, law), block.tips and not self.trial.interpolation
            yield _condensed(discretization, probe, block) if is_graded else probe

    def singular_columns(self) -> Array:
        """Return the rows' probes of each singular function, by a rule graded at every corner."""
        singular = self.trial.singular
        columns = np.zeros((self.size, len(singular)))
        for probe in self._graded_probes() if len(singular) else ():
            columns += probe.apply(singular.jets(probe.points, probe.heads), self.size)
        return columns

    def _graded_probes(self) -> Iterator[Probe]:
        tests = self.singular_tests
        form = tests.form.linearized(self.about)
        yield from (self._weak(*term) for term in form.stream(graded_facets=True))
        yield from (self._weak(*term) for term in tests.terms_at(self.about))
        yield from self.mismatch

    def _anchor(self, row: int) -> list[Probe]:
        """Return a probe of the model's rough mean, if no other row would hold its constant."""
        problem = self.trial.discretization.problem
        if not problem.is_floating:
            return []
        mesh, cells = problem.mesh, np.arange(len(problem.mesh))
        energy = problem.diffusion(mesh.centroids, cells).mean_eigenvalue @ mesh.measures
        weights = mesh.measures / mesh.measures.sum() * energy**0.5 / mesh.extent
        heads, rows = self.trial.constraints.heads[:, None], np.full((len(mesh), 1), row)
        return [Probe(mesh.centroids[:, None], heads, weights[:, None, None, None], rows, cells)]

    def _weak(self, block: Block, law: Law, tests: LocalTests | None = None) -> Probe:
        """Return the probe of a(u, v) on a block, for the Lagrange basis or for other `tests`."""
        space = self.trial.discretization.space
        jets, dofs = tests or (space.basis(block), space.dofs[block.cells])
        tangent = law.tangent() * block.weights[..., None, None]
        if block.is_on_facets:  # the law there involves values only
            jets, tangent = jets[..., :1], tangent[..., :1, :1]
        heads = np.broadcast_to(
            self.trial.constraints.heads[block.cells, None], block.weights.shape
        )
        return Probe(block.points, heads, jets @ tangent, self.row_of_dof[dofs], block.cells)

    def _mismatch(self) -> tuple[list[Probe], Array]:
        """Return the probes and data of a row for each head at each node where it has a target."""
        constraints, degree = self.trial.constraints, self.trial.discretization.degree
        dim = constraints.mesh.dim
        degree = DISCRETIZATION.mismatch_degree_factor[dim] * degree + 1
        space = LagrangeSpace(constraints.mesh, degree)
        is_dirichlet, data = constraints.dirichlet_nodes(space)
        sources, dofs = constraints.sources(space), space.dofs
        owners, is_foreign = (
            constraints.owners(space)[sources],
            is_dirichlet | (sources != np.arange(space.size)),
        )
        is_unmet = is_foreign[dofs] | (owners[dofs] != constraints.heads[:, None])
        jumps = [jump.vertex for jump in self.trial.discretization.problem.carried_jumps]
        cells, nodes = np.nonzero(is_unmet & ~np.isin(dofs, jumps))
        if not len(cells):
            return [], np.empty(0)
        pairs, row = unique_rows(np.column_stack([dofs[cells, nodes], constraints.heads[cells]]))
        dof, head = pairs.T
        p1_energy = np.einsum("nii->n", self.trial.blending.energy) / (dim + 1)
        weight = np.sqrt(np.bincount(row, p1_energy[cells]) * space.degree ** (2.0 - dim))

        def values(chosen: Mask, nodes: Indices, heads: Indices, sign: int) -> Probe:
            return Probe(
                space.points[nodes[chosen], None],
                heads[chosen, None],
                sign * weight[chosen, None, None, None],
                self.test_count + np.flatnonzero(chosen)[:, None],
            )

        probes = [
            values(dof >= 0, dof, head, 1),
            values(~is_dirichlet[dof], sources[dof], owners[dof], -1),
        ]
        return [probe for probe in probes if len(probe.rows)], weight * data[dof]


def _condensed(discretization: Discretization, probe: Probe, block: Block) -> Probe:
    """Move a probe from a graded rule to the far fewer points of a plain one.

    A smooth function is projected on polynomials from those points, and the projection is probed.
    """
    mesh, graded = discretization.mesh, block.rule
    degree = discretization.precision // 2 + DISCRETIZATION.condensed_extra_degree
    plain = gauss_rule(graded.barycentric.shape[1] - 1, 2 * degree)
    projection = orthonormal_basis(degree, plain.barycentric) * plain.weights[:, None]
    transfer = projection @ orthonormal_basis(degree, graded.barycentric).T
    barycentric = plain.barycentric
    if block.side is not None:
        barycentric = np.insert(barycentric, block.side, 0, axis=1)
    points = mesh.place(mesh.cells[block.cells], barycentric)
    weights = np.einsum("pq,nqic->npic", transfer, probe.weights, optimize=True)
    return Probe(points, np.broadcast_to(probe.heads[:, :1], points.shape[:2]), weights, probe.rows)


def _at_nodes(interpolation: Interpolation, probe: Probe) -> Probe:
    """Turn a probe of the interpolant into one of the values at the free coarse nodes."""
    space, parents = interpolation.space, interpolation.parents[probe.cells]
    table = lagrange_basis(space.degree, space.mesh.barycentric(probe.points, parents))
    inverse = space.mesh.barycentric_gradients[parents, 1:]
    jets = np.concatenate(
        [table[0, :, :, None], np.einsum("anqj,nad->nqdj", table[1:], inverse)], axis=2
    )
    weights = np.einsum("nqic,nqcj->nji", probe.weights, jets[:, :, : probe.weights.shape[-1]])
    dofs = space.dofs[parents]
    weights[interpolation.is_dirichlet[dofs]] = 0
    return Probe(
        interpolation.points[dofs], interpolation.owners[dofs], weights[..., None], probe.rows
    )
