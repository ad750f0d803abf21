"""The prior of an unknown field: a Sobolev norm of its network's output."""

from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.learned_fields import LearnedField
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies.inverse import INVERSE


class Roughness:
    """Rows whose squares add up to the mean of g^2 + L^2 |grad g|^2 + L^4 |Hessian of g|^2.

    L is the size of the domain. The mean is over random points, and the derivatives are
    differences.
    """

    def __init__(self, mesh: Mesh) -> None:
        random, count, dim = np.random.default_rng(0), INVERSE.prior_points, mesh.dim
        cells = random.choice(len(mesh), count, p=mesh.volumes / mesh.volumes.sum())
        barycentric = random.dirichlet(np.ones(dim + 1), size=(count, 1))
        self.points = mesh.place(mesh.cells[cells], barycentric)[:, 0]
        offsets = np.array(list(product((-1, 0, 1), repeat=dim)))
        self._stencil = self.points + INVERSE.prior_step * mesh.extent * offsets[:, None]
        ratio = INVERSE.prior_length / INVERSE.prior_step
        along_axis = (
            np.array([[0, 1, 0], [-1 / 2, 0, 1 / 2], [1, -2, 1]]) * ratio ** np.arange(3)[:, None]
        )
        orders = (each for each in product(range(3), repeat=dim) if sum(each) <= 2)
        self._differences = (
            np.array(
                [
                    # A mixed derivative stands twice in the Hessian.
                    reduce(np.kron, along_axis[list(order)])
                    * (2**0.5 if order.count(1) == 2 else 1)
                    for order in orders
                ]
            )
            / count**0.5
        )

    def rows(self, field: LearnedField) -> Array:
        """Return the rows of a field."""
        return self._differenced(field.output)[:, 0]

    def jacobian(self, field: LearnedField) -> Array:
        """Return their derivatives in its weights."""
        return self._differenced(field.jacobian)

    def _differenced(self, function: Callable[[Array], Array]) -> Array:
        values = function(self._stencil.reshape(-1, self._stencil.shape[-1]))
        rows = self._differences @ values.reshape(len(self._stencil), -1)
        return rows.reshape(len(rows) * len(self.points), -1)
