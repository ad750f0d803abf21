"""The error over time against the exact solution. It is reported, and never used for anything."""

from collections.abc import Iterable

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.time.norm import InstantNorms, NormOverTime
from vpinn_lightning.estimators.true_error import TrueError
from vpinn_lightning.fem.systems.norms import SystemNorms
from vpinn_lightning.fem.time.forms import SlabForm


def error_over_time(
    norms: SystemNorms, runs: Iterable[tuple[SlabForm, Array, list[Array]]]
) -> TrueError:
    """Return the error of a function, from runs of steps with their weights and its jets there.

    The H1 seminorm and the L2 norm are over space and time. The energy is the greatest value of the
    norm in `norm.py`.
    """
    system, energy = norms.system, NormOverTime()
    squares = np.zeros((len(system.mesh), len(system.components), 2 + system.mesh.dim))
    for slab, weights, samples in runs:
        exact = [system.exact_jets(block.points, block.cells) for block in slab.blocks]
        errors = [ours - theirs for ours, theirs in zip(exact, samples, strict=True)]
        if norms.floats.any():
            means = slab.means_by_instant(errors) * norms.floats
            for error in errors:
                slab.by_instant(error)[..., 0] -= means[:, None, None]
        energy.add(InstantNorms(slab, exact), errors, weights)
        pairs = zip(slab.cell_blocks, errors, strict=False)
        by_row = [np.einsum("nq,nqmc->nmc", block.weights, error**2) for block, error in pairs]
        squares += np.tensordot(weights.ravel(), slab.by_cell(by_row), 1)

    h1 = squares[..., 1:-1].sum(axis=-1)
    l2 = squares[..., 0].sum(axis=0)
    own = energy.at_knots.max(axis=0)
    unknowns = {
        name: {
            "h1": float(h1[:, k].sum() ** 0.5),
            "l2": float(l2[k] ** 0.5),
            "energy": float(own[k]),
        }
        for k, name in enumerate(system.names.unknowns)
        if len(own) > 1
    }
    cells = np.sqrt(h1 @ ~np.array(system.is_constraint))
    figures = np.linalg.norm(cells), l2.sum() ** 0.5, np.linalg.norm(norms.weights * own)
    return TrueError(*map(float, figures), cells, unknowns)  # type: ignore[call-arg, arg-type]
