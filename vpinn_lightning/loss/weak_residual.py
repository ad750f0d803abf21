"""The paper's loss: the weak residuals  F_h(v) - a_h(u, v)  of the test functions v."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.dissection import dissection_blocks
from vpinn_lightning.fem.fields import Field, Remembered, sample_on
from vpinn_lightning.fem.forms import FormTerm, WeakForm, form_matrix
from vpinn_lightning.fem.lagrange import orthonormal_basis
from vpinn_lightning.fem.operators import Stiffness, shifted
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.loss.singular_tests import LocalTests, SingularTests
from vpinn_lightning.loss.terms import NO_ROW, Energy, Probe, Rows, Term
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.policies.discretization import DISCRETIZATION
from vpinn_lightning.problem.laws.linear import Law, density_change
from vpinn_lightning.problem.problem import Problem


class WeakResidual(Term):
    """The term that has a residual for each test function.

    A nonlinear law is linearised about the field that is given. The test functions' energy is then
    that at the rough solution, so that the loss stays one function of the model.
    """

    def is_linear(self, trial: TrialSpace) -> bool:
        return trial.discretization.problem.is_linear

    def rows(self, trial: TrialSpace, about: Field | None) -> Rows:
        tests = _TestFunctions(trial, None if about is None else Remembered(about))
        return Rows(tests.load(), list(tests.probes()), tests.graded_probes, tests.energy())

    def data_probes(self, trial: TrialSpace, raised: Problem, u: Field) -> Iterable[Probe]:
        return _TestFunctions(trial, None).data_probes(raised, u)


class _TestFunctions:
    """The Lagrange basis and the singular test functions, in the order of their rows."""

    def __init__(self, trial: TrialSpace, about: Field | None) -> None:
        self.trial, self.about = trial, about
        space, form = trial.discretization.space, trial.discretization.form
        self.singular = SingularTests(trial.discretization, trial.layout)
        self.form = form.linearized(about)
        # The basis functions of a periodic orbit add up to one test function.
        further = space.size + np.arange(len(self.singular.used))
        self.orbits = orbits = np.append(space.orbits, further)
        free = np.flatnonzero(np.concatenate([trial.discretization.free, self.singular.used]))
        parts = None if trial.layout.inputs is None else trial.layout.heads
        blocks = dissection_blocks(
            space.mesh.centroids, orbits[space.coupled_dofs], len(orbits), parts
        )
        self.free = free = free[np.argsort(blocks[free], kind="stable")]
        self._blocks = blocks[free]
        rows = np.full(len(orbits), NO_ROW)
        rows[free] = np.arange(len(free))
        self.row_of_dof = rows[orbits]

    def energy(self) -> Energy:
        """Return their energy matrix."""
        space, form = self.trial.discretization.space, self.trial.discretization.form
        rough = None if self.about is None else self.trial.rough_solution
        extent, count = space.mesh.extent, len(self.orbits)
        terms = [
            (block, law.test_energy_law(extent)) for block, law in form.linearized(rough).terms
        ]
        energy = self.singular.extend(form_matrix(space, terms), rough)
        if Stiffness(form.problem, terms).is_ill_conditioned:
            energy = shifted(energy)
        glue = sparse.csr_array((np.ones(count), (self.orbits, np.arange(count))), energy.shape)
        return Energy(sparse.csr_array(glue[self.free] @ energy @ glue[self.free].T), self._blocks)

    def data_probes(self, raised: Problem, u: Field) -> Iterator[Probe]:
        """Yield by how much another problem's law changes the residuals of u, by point."""
        space = self.trial.discretization.space
        terms: list[tuple[Block, Law, LocalTests | None]] = [
            (*term, None) for term in self.form.terms
        ]
        for block, law, tests in [*terms, *self.singular.terms]:
            change = density_change(law, raised.law_on(block), sample_on(u, block))
            if change.any():
                jets, dofs = tests or (space.basis(block), space.dofs[block.cells])
                weights = jets @ (change * block.weights[..., None])[..., None]
                heads = np.zeros(block.weights.shape, dtype=np.int64)
                yield Probe(block.points, heads, weights, self.row_of_dof[dofs])

    def load(self) -> Array:
        """Return F_h(v) for each of them."""
        loads = self.form.load(self.trial.discretization.space), self.singular.load(self.about)
        return np.bincount(self.orbits, np.concatenate(loads))[self.free]

    def probes(self) -> Iterator[Probe]:
        """Yield the probes of a_h(u, v) for a smooth u, which needs no graded rule.

        But a linearised law is as singular as its field, and needs the rule that its load had.
        """
        discretization = self.trial.discretization
        terms: Iterable[FormTerm]
        if self.about is None:
            problem = discretization.problem
            smooth = replace(problem, singular_vertices=problem.singular_vertices[:0])
            terms = WeakForm(smooth, discretization.precision).stream()
        else:
            terms = self.form.terms
        for block, law in terms:
            is_graded = block.tips and not self.trial.interpolation
            for probe in self._probes(block, law):
                yield _condensed(discretization, probe, block) if is_graded else probe
        for block, law, tests in self.singular.terms_at(self.about):
            for probe in self._probes(block, law, tests):
                yield _condensed(discretization, probe, block)

    def graded_probes(self) -> Iterator[Probe]:
        """Yield them by a rule that is graded at every corner and point source."""
        form = self.singular.form.linearized(self.about)
        for block, law in form.stream(graded_facets=True):
            yield from self._probes(block, law)
        for term in self.singular.terms_at(self.about):
            yield from self._probes(*term)

    def _probes(self, block: Block, law: Law, tests: LocalTests | None = None) -> Iterator[Probe]:
        """Yield the probes of a(u, v) on a block, for the Lagrange basis or for other `tests`.

        On a joint there is one for each side of the jump.
        """
        space = self.trial.discretization.space
        jets, dofs = tests or (space.basis(block), space.dofs[block.cells])
        tangent = law.tangent() * block.weights[..., None, None]
        if block.is_on_facets:  # the law there involves values only
            jets, tangent = jets[..., :1], tangent[..., :1, :1]
        heads, rows = self.trial.constraints.heads[:, None], self.row_of_dof[dofs]
        own = np.broadcast_to(heads[block.cells], block.weights.shape)
        yield Probe(block.points, own, jets @ tangent, rows, block.cells)
        if block.across is not None:
            beyond = np.broadcast_to(heads[block.across], block.weights.shape)
            yield Probe(block.points, beyond, -jets @ tangent, rows, block.across)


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
