"""The lift of a function over space and time, which acts only in the cells that have a mismatch.

It has the bubbles of `models/lift.py`. Its linear part is the mismatch at the vertices that have
one, and zero at the others. So it needs no solve, and any instant costs as little as any other.
"""

from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.torch_trees import evaluate_in_torch
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.mesh.topology import local_entities
from vpinn_lightning.models.constraints import Targets
from vpinn_lightning.models.differentiable.cells import (
    CellFunction,
    barycentric,
    constant,
    on_cells,
)
from vpinn_lightning.models.differentiable.lift import bubble_values
from vpinn_lightning.models.lift import Bubbles
from vpinn_lightning.problem.laws.linear import Curvature, dot
from vpinn_lightning.problem.time.evolution import with_time


class LocalLift:
    """The lift of `w`, at points (n, q, d + 1) that have one time along each row."""

    def __init__(self, bubbles: Bubbles, w: Field) -> None:
        self.bubbles, self.w, constraints = bubbles, w, bubbles.constraints
        order = np.argsort(np.ravel(local_entities(constraints.mesh.dim, 1)))
        self.targets = targets = Targets(*(each[:, order] for each in constraints.targets(1)))
        self.is_unmet = (targets.numbers != constraints.heads[:, None]) | targets.shifts.any(axis=2)
        """At which vertices of each cell there is a mismatch."""

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        mesh = self.bubbles.constraints.mesh
        lift = Sample(np.zeros(points.shape[:2]), np.zeros(points.shape))
        if not len(rows := np.flatnonzero(self.is_unmet[cells].any(axis=1))):
            return lift
        points, cells = points[rows], cells[rows]
        barycentric, stretch = mesh.pull_back(np.ascontiguousarray(points[..., :-1]), cells)
        values, rates = self._at_vertices(cells, points[:, 0, -1])
        gradient = (values[:, None] @ mesh.barycentric_gradients[cells]).repeat(
            points.shape[1], axis=1
        )
        total = Sample(
            dot(barycentric, values[:, None]),
            np.dstack([gradient, dot(barycentric, rates[:, None])]),
        )
        self.bubbles.add(total, self.w, points, cells, barycentric)
        total.gradient[..., :-1] = stretch.true_gradient(total.gradient[..., :-1])
        lift.value[rows], lift.gradient[rows] = total.value, total.gradient
        return lift

    def _at_vertices(self, cells: Indices, times: Array) -> tuple[Array, Array]:
        """Return the mismatch (n, d + 1) at each cell's vertices, and its rate."""
        constraints, (rows, corners) = self.bubbles.constraints, np.nonzero(self.is_unmet[cells])
        mesh, at = constraints.mesh, (cells[rows], corners)
        numbers, shifts, holders = (each[at] for each in self.targets)
        places = mesh.points[mesh.cells[at], None]
        own = self.w(with_time(places, times[rows]), at[0])
        images = with_time(places + shifts[:, None], times[rows])
        found = np.zeros((2, *mesh.cells[cells].shape))
        found[:, rows, corners] = -own.value[:, 0], -own.gradient[:, 0, -1]
        for number in np.unique(numbers):
            chosen = numbers == number
            if number < constraints.head_count:
                goal = self.w(images[chosen], holders[chosen])
            else:
                data = constraints.data[number - constraints.head_count]
                goal = Sample(data(images[chosen]), data.gradient(images[chosen]))
            found[:, rows[chosen], corners[chosen]] += [goal.value[:, 0], goal.gradient[:, 0, -1]]
        return found[0], found[1]

    def in_torch(self, w: CellFunction, points: Tensor, cells: Tensor) -> Tensor:
        """Return its values at points (n, d + 1), given w in torch."""
        constraints = self.bubbles.constraints
        values = bubble_values(self.bubbles, w, points, cells)
        mesh, numbers = constraints.mesh, self.targets.numbers
        for corner, number in product(range(mesh.dim + 1), np.unique(numbers[self.is_unmet])):
            if (chosen := self.is_unmet[:, corner] & (numbers[:, corner] == number)).any():
                values = values + on_cells(
                    mesh, chosen, partial(self._hat, w, corner, number), points, cells
                )
        return values

    def _hat(
        self, w: CellFunction, corner: int, number: int, points: Tensor, cells: Tensor
    ) -> Tensor:
        constraints, times = self.bubbles.constraints, points[:, -1:]
        mesh = constraints.mesh
        vertices = constraints.mesh.points[constraints.mesh.cells[:, corner]]
        places, images = (
            torch.cat([constant(each, points)[cells], times], dim=1)
            for each in (vertices, vertices + self.targets.shifts[:, corner])
        )
        if number < constraints.head_count:
            goal = w(images, constant(self.targets.holders[:, corner], points)[cells])
        else:
            goal = evaluate_in_torch(constraints.data[number - constraints.head_count].tree, images)
        return barycentric(mesh, points[:, :-1], cells)[:, corner] * (goal - w(places, cells))
