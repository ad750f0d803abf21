"""One more test function for each singular function: that function times its corner's hat.

Polynomial test functions cannot tell a singular function from a network's imitation of it. Without
these, training gives the amplitudes large values that the network cancels everywhere but at the
corner, and the error is tens of times the loss.
"""

from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import Field, sample_on
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.quadrature import Block, place_rule
from vpinn_lightning.mesh.gauss_rules import Rule
from vpinn_lightning.models.trial_spaces import Layout
from vpinn_lightning.policies import DISCRETIZATION
from vpinn_lightning.problem.laws.linear import Jet, Law, dot


class LocalTests(NamedTuple):
    """The test functions that live on each cell of a block."""

    jets: Array
    """Their values and gradients, (n, q, i, 1 + d)."""
    dofs: Indices
    """Their degrees of freedom, (n, i)."""


class SingularTests:
    """The singular test functions, whose degrees of freedom follow those of the Lagrange space.

    One more degree of freedom is padding, for the cells that have fewer of them than others.
    """

    def __init__(self, discretization: Discretization, layout: Layout) -> None:
        self.space, self.heads = discretization.space, layout.heads
        self._dirichlet_facets = discretization.problem.dirichlet_facets
        singular = self.singular = layout.singular
        mesh = discretization.mesh
        self.used = np.append(singular.exponents > 0, False)
        """Which of them are test functions. One for a jump in the data has infinite energy."""
        vertices = np.unique(singular.vertices)
        problem = discretization.problem
        sources = np.array(
            [vertex for vertex, _ in problem.point_sources + problem.carried_jumps], dtype=np.int64
        )
        self.form = WeakForm(
            replace(problem, singular_vertices=np.union1d(vertices, sources)),
            discretization.precision + DISCRETIZATION.singular_extra_precision,
        )
        """A form with a finer rule, which is graded at every corner and point source."""
        self.terms: list[tuple[Block, Law, LocalTests]] = []
        """That form's terms on the cells at the corners, with the test functions there."""
        for block, law in self.form.stream(graded_facets=True) if len(singular) else ():
            if len(rows := np.flatnonzero(np.isin(mesh.cells[block.cells], vertices).any(axis=1))):
                self.terms.append((block.rows(rows), law[rows], self._on_block(block.rows(rows))))

    def _on_block(self, block: Block) -> LocalTests:
        """Return the test functions that live on each of a block's cells."""
        mesh, padding = self.space.mesh, len(self.singular)
        is_at = mesh.cells[block.cells][:, None] == self.singular.vertices[:, None]
        present = is_at.any(axis=2)
        chosen = np.argsort(~present, axis=1, kind="stable")[:, : present.sum(axis=1).max()]
        rows = np.arange(len(chosen))[:, None]
        corners = is_at[rows, chosen].argmax(axis=2)
        jets = self._times_hats(block, chosen, corners)
        is_held = np.isin(mesh.cell_facets[block.cells], self._dirichlet_facets)
        is_held &= mesh.is_curved[block.cells, None]
        for corner, end, side in permutations(range(3)):
            is_own = present[rows, chosen] & (corners == corner) & is_held[:, side, None]
            if len(some := np.flatnonzero(is_own.any(axis=1))):
                traces = self._traces(block.rows(some), chosen[some], corners[some], corner, end)
                jets[some] -= np.where(is_own[some, None, :, None], traces, 0)
        return LocalTests(jets, self.space.size + np.where(present[rows, chosen], chosen, padding))

    def _times_hats(self, block: Block, chosen: Indices, corners: Indices) -> Array:
        """Multiply each cell's `chosen` functions by the hats of their `corners`."""
        mesh = self.space.mesh
        all_jets = self.singular.local_jets(block.points, self.heads[block.cells, None])
        jets = np.take_along_axis(all_jets, chosen[:, None, None], axis=3).mT
        hats = np.moveaxis(block.barycentric[:, corners], 0, 1)[..., None]
        hat_gradients = mesh.barycentric_gradients[block.cells[:, None], corners][:, None]
        hat_gradients = block.stretch[:, :, None].true_gradient(hat_gradients)
        products = hats * jets
        products[..., 1:] += jets[..., :1] * hat_gradients
        return products

    def _traces(
        self, block: Block, chosen: Indices, corners: Indices, corner: int, end: int
    ) -> Array:
        """Return the jets of those products' values on the side from a `corner` to an `end`.

        A singular function vanishes on the tangent of a curved Dirichlet side, and a test function
        must do so on the side itself. Its trace t(s) is extended as t(s) times the share of the
        `end` in s, where s is one less the corner's hat. That is zero on the other two sides.
        """
        mesh, cells = self.space.mesh, block.cells
        s = np.delete(block.barycentric, corner, axis=1).sum(axis=1)
        on_side = np.zeros(block.barycentric.shape)
        on_side[:, corner], on_side[:, end] = 1 - s, s
        side = place_rule(mesh, cells, Rule(on_side, np.ones(len(s))))
        jets = self._times_hats(side, chosen, corners)
        chords = np.diff(mesh.flat_points[mesh.cells[cells][:, [corner, end]]], axis=1)
        tangents = side.stretch.pushed(np.broadcast_to(chords, side.points.shape))
        trace, slope = jets[..., :1], dot(jets[..., 1:], tangents[:, :, None])[..., None]

        share, hats = block.barycentric[:, end] / s, mesh.barycentric_gradients[cells, None, None]
        s, share, of_s = s[:, None, None], share[:, None, None], -hats[..., corner, :]
        gradients = slope * share * of_s + trace / s * (hats[..., end, :] - share * of_s)
        return np.concatenate(
            [trace * share, block.stretch[:, :, None].true_gradient(gradients)], 3
        )

    def terms_at(self, field: Field | None) -> list[tuple[Block, Law, LocalTests]]:
        """Return those terms, with a nonlinear law linearised at a field."""
        if field is None:
            return self.terms
        return [
            (block, law.linearized(sample_on(field, block)), tests)
            for block, law, tests in self.terms
        ]

    def load(self, about: Field | None) -> Array:
        """Return F(v) for each of these test functions, of the law linearised `about` a field."""
        total = np.zeros(len(self.used))
        for block, law, (jets, dofs) in self.terms_at(about):
            zero = Jet(np.zeros(block.weights.shape), np.zeros(block.points.shape))
            density = np.dstack(law.residual_density(zero))
            local = np.einsum("nq,nqc,nqic->ni", block.weights, density, jets)
            np.add.at(total, dofs - self.space.size, local)
        return total

    def extend(self, energy: sparse.csr_array, about: Field | None) -> sparse.csr_array:
        """Return the Lagrange space's energy matrix, with rows and columns for these added."""
        size, count = self.space.size + len(self.used), len(self.space.nodes)
        total = sparse.block_diag([energy, sparse.csr_array((len(self.used),) * 2)], format="csr")
        for block, law, (jets, dofs) in self.terms_at(about):
            if block.across is not None:  # Their norm does without their jumps.
                continue
            both = np.concatenate([self.space.basis(block), jets], axis=2)
            numbers = np.hstack([self.space.dofs[block.cells], dofs])
            tangent = law.energy_law().tangent() * block.weights[..., None, None]
            local = np.einsum("nqic,nqjc->nij", both @ tangent, both, optimize=True)
            local[:, :count, :count] = 0
            np.einsum("nii->ni", local)[:] *= 1 + DISCRETIZATION.singular_test_shift
            rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
            entries = local.ravel(), (rows.ravel(), columns.ravel())
            total = total + sparse.coo_array(entries, shape=(size, size))
        return sparse.csr_array(total)
