"""One more test function for each singular function: that function times its corner's hat.

Polynomial tests cannot tell a singular function from a network's imitation of it. Without these,
training gives the amplitudes large values that the network cancels everywhere but at the corner,
and the error is tens of times the loss.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.problem.model import Coefficients
from vpinn_lightning.trial.singular import SingularFunctions

EXTRA_PRECISION = 8
SLACK = 1e-7
"""Added to each one's energy, relatively. A smooth one is nearly a polynomial already."""

Tests = tuple[Array, Indices]
"""Jets (n, q, i, 1 + d) on a block, and their degrees of freedom (n, i)."""


class CornerTests:
    """Their degrees of freedom follow the Lagrange space's. One more is padding."""

    def __init__(self, it: Discretization, singular: SingularFunctions) -> None:
        self.space, self.singular = it.space, singular
        mesh = it.mesh
        self.used = np.append(singular.terms[:, 1] > 0, False)
        self.terms: list[tuple[Block, Coefficients, Tests]] = []
        vertices = np.array(
            [np.abs(mesh.points - row[:2]).sum(axis=1).argmin() for row in singular.corners],
            dtype=int,
        )
        self.form = WeakForm(
            replace(it.problem, singular_vertices=vertices), it.precision + EXTRA_PRECISION
        )
        self._vertex_of_term = vertices[singular.terms[:, 0].astype(int)]
        for block, data in self.form.stream(graded_facets=True) if len(singular) else ():
            if len(rows := np.flatnonzero(np.isin(mesh.cells[block.cells], vertices).any(axis=1))):
                self.terms.append((block.rows(rows), data[rows], self._tests(block.rows(rows))))

    def _tests(self, block: Block) -> Tests:
        mesh, count = self.space.mesh, len(self.singular)
        is_at = mesh.cells[block.cells][:, None] == self._vertex_of_term[:, None]
        present = is_at.any(axis=2)
        chosen = np.argsort(~present, axis=1, kind="stable")[:, : present.sum(axis=1).max()]
        rows = np.arange(len(chosen))[:, None]
        places = is_at[rows, chosen].argmax(axis=2)
        jets = np.take_along_axis(
            self.singular.local_jets(block.points), chosen[:, None, None], axis=3
        ).mT
        hats = np.moveaxis(block.barycentric[:, places], 0, 1)[..., None]
        tests = hats * jets
        tests[..., 1:] += (
            jets[..., :1] * mesh.barycentric_gradients[block.cells[:, None], places][:, None]
        )
        return tests, self.space.size + np.where(present[rows, chosen], chosen, count)

    def load(self) -> Array:
        total = np.zeros(len(self.used))
        for block, data, (tests, dofs) in self.terms:
            local = np.einsum("nq,nqi->ni", block.weights * data.source, tests[..., 0])
            np.add.at(total, dofs - self.space.size, local)
        return total

    def extend(self, energy: sparse.csr_array) -> sparse.csr_array:
        """The Lagrange space's energy matrix, with rows and columns for these."""
        size = self.space.size + len(self.used)
        total = sparse.block_diag([energy, sparse.csr_array((len(self.used),) * 2)], format="csr")
        for block, data, (tests, dofs) in self.terms:
            count = len(self.space.nodes)
            both = np.concatenate([self.space.basis(block), tests], axis=2)
            numbers = np.hstack([self.space.dofs[block.cells], dofs])
            weights = (
                np.dstack([np.abs(data.absorption), data.diffusion, data.diffusion])
                * block.weights[..., None]
            )
            local = np.einsum("nqic,nqjc->nij", both * weights[:, :, None], both, optimize=True)
            local[:, :count, :count] = 0
            np.einsum("nii->ni", local)[:] *= 1 + SLACK
            rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
            total = total + sparse.coo_array(
                (local.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size)
            )
        return sparse.csr_array(total)
