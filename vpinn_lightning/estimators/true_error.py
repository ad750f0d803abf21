"""The error against the exact solution. It is reported, and never used for anything."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Field, Sample, sample_on
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.problem.laws.linear import Curvature
from vpinn_lightning.problem.materials import Material
from vpinn_lightning.problem.problem import Problem


@dataclass(frozen=True)
class TrueError:
    """The norms of the difference between a function and the exact solution."""

    h1: float
    """The H1 seminorm."""
    l2: float
    energy: float
    """It is NaN if a(e, e) is negative, which it can be when the problem is not coercive."""
    cells: Array
    """The H1 seminorm on each cell."""

    unknowns: dict[str, dict[str, float]] = field(default_factory=dict)
    """In a system, the three norms of each unknown."""

    def numbers(self) -> dict[str, Any]:
        """Return the `error` entry of result.json."""
        norms = {"h1": self.h1, "l2": self.l2, "energy": self.energy}
        return norms | ({"unknowns": self.unknowns} if self.unknowns else {})


class ErrorMeter:
    """Measures the true error of many functions, and samples the exact solution only once."""

    def __init__(self, form: WeakForm) -> None:
        self.form = form
        mean, exact = exact_mean(form), partial(_sample_exact, form.problem)
        samples = (sample_on(exact, term_block) for term_block, _ in form.terms)
        self._exact = [
            Sample(sample.value - mean * (block.across is None), sample.gradient)
            for (block, _), sample in zip(form.terms, samples, strict=True)
        ]

    def __call__(self, samples: list[Sample]) -> TrueError:
        """Return the error of the function that has these samples on the form's blocks."""
        cells = np.zeros(len(self.form.problem.mesh))
        l2 = energy = 0.0
        for (block, law), exact, u in zip(self.form.terms, self._exact, samples, strict=True):
            error = exact - u
            energy += block.integrate(law.distance_density(u, error)).sum()
            if not block.is_on_facets:
                cells[block.cells] = block.square(error.gradient)
                l2 += block.square(error.value).sum()
        energy = energy**0.5 if energy >= 0 else np.nan
        return TrueError(float(cells.sum() ** 0.5), float(l2**0.5), float(energy), np.sqrt(cells))


def exact_mean(form: WeakForm) -> float:
    """Return the constant that takes `exact` to the solution with mean zero, if that is wanted."""
    return form.free_constant(partial(_sample_exact, form.problem))


def _sample_exact(
    problem: Problem, points: Array, cells: Indices, *, curvature: Curvature = False
) -> Sample:
    jets = problem.by_material(Material.exact_jet, points, cells)
    return Sample(jets[..., 0], jets[..., 1:])


def true_error(form: WeakForm, field: Field) -> TrueError:
    """Return a field's true error, integrated with the form's rule."""
    return ErrorMeter(form)(form.sample(field))
