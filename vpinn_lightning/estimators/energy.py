"""The integrals of energy that bounds and estimates are made of, over a residual's own points."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.fem.fields import Field, Sample, sample_on
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.problem.laws.linear import Law
from vpinn_lightning.problem.problem import Problem


def integrate_by_cell(
    problem: Problem, densities: Iterable[Density], integrand: Callable[[Density, Law], Array]
) -> Array:
    """Return each cell's integral of something, over the blocks on which the form has a term."""
    total = np.zeros(len(problem.mesh))
    for density in densities:
        if density.law is not None:
            total[density.block.cells] += density.block.integrate(integrand(density, density.law))
    return total


def function_norm(
    problem: Problem, densities: Iterable[Density], added: Polynomial | None = None
) -> float:
    """Return the norm that a relative error refers to, of a residual's function plus a polynomial.

    It is the root of the integral of mu |grad u|^2, less a ball about each point of infinite
    energy.
    """

    def integrand(density: Density, law: Law) -> Array:
        u = density.u if added is None else density.u + added.on(density.block)
        return problem.counts_in_norm(density.block.points) * law.flux_energy_density(u)

    in_cells = (density for density in densities if not density.block.is_on_facets)
    return float(integrate_by_cell(problem, in_cells, integrand).sum() ** 0.5)


def squared_distances(
    problem: Problem, densities: Iterable[Density], phi: Polynomial, lifts: Sequence[Sample] = ()
) -> Array:
    """Return |||phi + z|||^2 by cell. `lifts` has z on each block of the form, if there is one."""
    samples = iter(lifts)

    def integrand(density: Density, law: Law) -> Array:
        change = phi.on(density.block)
        return law.distance_density(density.u, change + next(samples) if lifts else change)

    return integrate_by_cell(problem, densities, integrand)


def without_lift(
    densities: Iterable[Density], lift: Field | None
) -> tuple[list[Density], list[Sample]]:
    """Return the densities on the form's blocks with a lift taken out of u, and that lift there."""
    on_form = [density for density in densities if density.law is not None]
    if lift is None:
        return on_form, []
    lifts = [sample_on(lift, density.block) for density in on_form]
    return [
        replace(density, u=density.u - z) for density, z in zip(on_form, lifts, strict=True)
    ], lifts
