"""The norm of an error over time, whose square at the time s is

    |e(s)|^2 + the integral up to s of |||e|||^2.

Here |.| is the L2 norm with the capacity as its weight, and |||.||| is the energy norm of an
unknown's own equation. That has its diffusion, and as much of its absorption as is positive and
does not depend on the unknowns. An unknown with a constraint has the L2 norm in its place.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.time.forms import SlabForm
from vpinn_lightning.policies.time import TIME_BOUND
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.time.dissipation import absorptions, boundary_absorptions
from vpinn_lightning.problem.time.evolution import Evolution


class InstantNorms:
    """Those two norms at the instants of a form. A nonlinear law is taken at the jets `state`."""

    def __init__(self, slab: SlabForm, state: Sequence[Array]) -> None:
        system, self.slab = slab.system, slab
        self.capacities: list[Array] = []
        self.diffusions: list[Array] = []
        """On each block of cells, those are (n, q, m) and (n, q, m, d, d)."""
        self.absorptions: list[Array] = []
        """On every block they are (n, q, m), with either sign."""
        for (block, law), jets in zip(slab.terms, state, strict=True):
            self.absorptions.append(law.sample(_given_absorptions(system)[block.is_on_facets]))
            if not block.is_on_facets:
                tangent, dim = law.tangent(jets), system.mesh.dim
                zero = np.zeros((*block.weights.shape, 1 + dim, 2 + dim))
                own = np.stack([tangent.get((k, k), zero) for k in range(jets.shape[2])], axis=2)
                self.capacities.append(own[..., 0, -1].clip(0))
                self.diffusions.append(own[..., 1:, 1:-1])
                self.absorptions[-1][..., np.array(system.is_constraint)] = 1

    def stored(self, jets: Sequence[Array]) -> Array:
        """Return |e|^2 (instants, cells, m), from the jets of e."""
        return self._integrals(
            c * e[..., 0] ** 2 for c, e in zip(self.capacities, jets, strict=False)
        )

    def diffused(self, jets: Sequence[Array]) -> Array:
        """Return the same for the integral of mu grad e . grad e."""
        pairs = ((mu, e[..., 1:-1]) for mu, e in zip(self.diffusions, jets, strict=False))
        return self._integrals(np.abs(dot(g, dot(mu, g[..., None, :]))) for mu, g in pairs)

    def dissipated(self, jets: Sequence[Array]) -> Array:
        """Return the same for |||e|||^2."""
        pairs = zip(self.absorptions, jets, strict=True)
        return self.diffused(jets) + self._integrals(a.clip(0) * e[..., 0] ** 2 for a, e in pairs)

    def _integrals(self, densities: Iterable[Array]) -> Array:
        pairs = zip(self.slab.blocks, densities, strict=False)
        return self.slab.by_cell(
            [np.einsum("nq,nqm->nm", block.weights, each) for block, each in pairs]
        )


def _given_absorptions(system: Evolution) -> list[list[list[Any]]]:
    """Return each unknown's tree on each material, and then the same on each condition."""
    if "absorptions" not in system.remembered:
        unknowns = range(len(system.components))
        system.remembered["absorptions"] = [
            [
                [own.given for own in row]
                for row in zip(*(of(system, k) for k in unknowns), strict=True)
            ]
            for of in (absorptions, boundary_absorptions)
        ]
    return list(system.remembered["absorptions"])


class NormOverTime:
    """Adds up that norm of one function, from its samples on consecutive runs of steps."""

    def __init__(self) -> None:
        self._stored: list[Array] = []
        self._dissipated: list[Array] = []
        self.cells: Any = None
        """The parts (cells, m) of the square at the start and of the integral."""

    def add(self, norms: InstantNorms, jets: Sequence[Array], weights: Array) -> None:
        """Take in the next steps, whose instants have these weights (steps, instants)."""
        stored, dissipated = (
            each.reshape(*weights.shape, *each.shape[1:])
            for each in (norms.stored(jets), norms.dissipated(jets))
        )
        by_step = np.einsum("sj,sjnm->snm", weights, dissipated)
        self.cells = (stored[0, 0] if self.cells is None else self.cells) + by_step.sum(axis=0)
        self._stored.append(stored.sum(axis=2))
        self._dissipated.append(by_step.sum(axis=1))

    @property
    def at_knots(self) -> Array:
        """The norm (steps + 1, m) at the start and at the end of each step."""
        stored = np.concatenate(self._stored)
        return np.asarray(np.sqrt(np.vstack([stored[0, 0], stored[:, -1] + self._integrals])))

    @property
    def on_steps(self) -> Array:
        """An upper bound (steps, m) of it on each step."""
        stored = np.concatenate(self._stored).max(axis=1)
        return np.asarray(np.sqrt(TIME_BOUND.between_samples * stored + self._integrals))

    @property
    def _integrals(self) -> Array:
        return np.concatenate(self._dissipated).cumsum(axis=0)
