"""A function that is in a mixed space at each instant, and a polynomial in time on each step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.systems.spaces import InMixedSpace, MixedSpace
from vpinn_lightning.problem.laws.linear import Curvature


@cache
def radau_nodes(stages: int) -> Array:
    """Return 0, and then the nodes in (0, 1] of Radau's collocation method."""
    inner = roots_jacobi(stages - 1, 1, 0)[0]
    return np.concatenate([[0], (1 + inner) / 2, [1]])


def cardinal_polynomials(nodes: Array, points: Array) -> tuple[Array, Array]:
    """Return the values and the slopes (points, nodes) of the Lagrange basis on [0, 1]."""
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    series = coefficients, 2 * legendre.legder(coefficients)
    values, slopes = (legendre.legval(2 * points - 1, each).T for each in series)
    return values, slopes


@dataclass(frozen=True, eq=False)
class Trajectory(InMixedSpace):
    """Such a function as a field, whose gradient has the rate as its last entry.

    All the points of a row have to be at one instant. A knot belongs to the step that it ends.
    """

    space: MixedSpace
    knots: Array
    stages: Array
    """The coefficients (steps, nodes, size) at the `radau_nodes` of each step."""

    def at(self, times: Array) -> Array:
        """Return its coefficients (instants, size) at some times."""
        steps, weights, _ = self._weights(times)
        rises = self.stages[steps] - self.stages[steps, :1]
        return self.stages[steps, 0] + np.einsum("jl,jls->js", weights, rises)

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        inside = np.ascontiguousarray(points[..., :-1])
        jets = self._jets(
            points, cells, lambda space, own: space.evaluate_by_cell(own, inside, cells)
        )
        return Sample(jets[..., 0], jets[..., 1:])

    def on(self, block: Block) -> Array:
        return self._jets(
            block.points, block.cells, lambda space, own: space.sample_by_cell(own, block)
        )

    def _jets(
        self, points: Array, cells: Indices, sample: Callable[[LagrangeSpace, Array], Sample]
    ) -> Array:
        (steps, weights, slopes), jets = self._weights(points[:, 0, -1]), []
        for unknown, space in enumerate(self.space.spaces):
            local = self.stages[steps[:, None], :, self.space.dofs(unknown)[cells]]
            rises = local - local[..., :1]
            u = sample(space, local[..., 0] + (rises @ weights[..., None])[..., 0])
            jets.append(
                np.dstack(
                    [u.value, u.gradient, sample(space, (rises @ slopes[..., None])[..., 0]).value]
                )
            )
        return np.stack(jets, axis=2)

    def _weights(self, times: Array) -> tuple[Indices, Array, Array]:
        times, places = np.unique(times, return_inverse=True)
        steps = (np.searchsorted(self.knots, times) - 1).clip(0, len(self.stages) - 1)
        lengths = np.diff(self.knots)[steps]
        nodes = radau_nodes(self.stages.shape[1] - 1)
        values, slopes = cardinal_polynomials(nodes, (times - self.knots[steps]) / lengths)
        return steps[places], values[places], (slopes / lengths[:, None])[places]
