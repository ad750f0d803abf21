"""The error of a system against its exact solution. It is reported, and never used for anything."""

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.true_error import TrueError
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.norms import SystemNorms, own_energies, shared_energies


class SystemErrorMeter:
    """Measures the true error of many functions from their jets on a form's blocks.

    The energy norm is that of `fem/systems/norms.py`. The H1 seminorm leaves out the unknowns that
    have a constraint.
    """

    def __init__(self, form: SystemForm, norms: SystemNorms) -> None:
        self.form, self.norms = form, norms
        self._exact = [form.system.exact_jets(block.points, block.cells) for block in form.blocks]
        means = form.means(self._exact) * norms.floats
        for jets in self._exact:
            jets[..., 0] -= means
        self._energies = [norms.energy(block) for block in form.blocks]

    def __call__(self, samples: list[Array]) -> TrueError:
        """Return the error of the function that has these jets."""
        system = self.form.system
        h1, l2, own = np.zeros((3, len(system.mesh), len(system.is_constraint)))
        whole = 0.0
        for block, energy, exact, jets in zip(
            self.form.blocks, self._energies, self._exact, samples, strict=True
        ):
            error = exact - jets
            own[block.cells] += own_energies(block, energy, error)
            whole += shared_energies(block, self.norms.weighted(energy), error).sum()
            if not block.is_on_facets:
                squares = np.einsum("nq,nqmc->nmc", block.weights, error**2)
                l2[block.cells], h1[block.cells] = squares[..., 0], squares[..., 1:].sum(axis=-1)
        norms = np.sqrt([h1.sum(axis=0), l2.sum(axis=0), own.sum(axis=0)]).T.tolist()
        unknowns = {
            name: dict(zip(("h1", "l2", "energy"), each, strict=True))
            for name, each in zip(system.names.unknowns, norms, strict=True)
        }
        cells = np.sqrt(h1 @ ~np.array(system.is_constraint))
        return TrueError(
            float(np.linalg.norm(cells)), float(l2.sum() ** 0.5), float(whole**0.5), cells, unknowns
        )
