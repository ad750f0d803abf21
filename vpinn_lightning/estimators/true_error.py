"""The error against the exact solution. It is reported, and never used for anything."""

from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.forms import WeakForm, energy_density
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.problem.functions import Function
from vpinn_lightning.problem.model import Material, finite_values


@dataclass(frozen=True)
class TrueError:
    h1: float
    """The seminorm."""
    l2: float
    energy: float
    """NaN if a(e, e) is negative, which it can be when the problem is not coercive."""
    cells: Array
    """The H1 seminorm on each cell."""


class ErrorMeter:
    """Samples the exact solution once, at the points of a form."""

    def __init__(self, form: WeakForm) -> None:
        self.form = form
        self._exact = [self._sample(block) for block, _ in form.terms]

    def __call__(self, samples: list[Sample]) -> TrueError:
        """From a function's samples on the form's blocks."""
        cells = np.zeros(len(self.form.problem.mesh))
        l2 = energy = 0.0
        for (block, it), exact, u in zip(self.form.terms, self._exact, samples, strict=True):
            error = Sample(exact.value - u.value, exact.gradient - u.gradient)
            energy += block.integrate(energy_density(it, error)).sum()
            if block.side is None:
                cells[block.cells] = block.square(error.gradient)
                l2 += block.square(error.value).sum()
        energy = energy**0.5 if energy >= 0 else np.nan
        return TrueError(float(cells.sum() ** 0.5), float(l2**0.5), float(energy), np.sqrt(cells))

    def _sample(self, block: Block) -> Sample:
        def jet(material: Material, points: Array) -> Array:
            u = material.exact
            assert u is not None
            slopes = [Function(tree, u.dim, f"the gradient of {u.key}") for tree in u.partials]
            return finite_values([u, *slopes], points)

        values = self.form.problem.by_material(jet, block.points, block.cells)
        return Sample(values[..., 0], values[..., 1:])


def true_error(form: WeakForm, field: Field) -> TrueError:
    return ErrorMeter(form)(form.sample(field))
