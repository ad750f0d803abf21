"""What quadrature can miss of the flux norm, in which a law mu(u) is certified.

That norm has mu at the function and at its improvement, so its integrand is no polynomial.
"""

from collections.abc import Sequence

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.energy_bounds import energies
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.expressions.functions import COORDINATES
from vpinn_lightning.expressions.roughness import roughness
from vpinn_lightning.expressions.sample_points import near_vertices
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.nonlinear.terms import at_value
from vpinn_lightning.problem.problem import Problem


def distance_disagreement(
    problem: Problem, samplings: Sequence[Sequence[Density]], phi: Polynomial, lift: Field | None
) -> Array:
    """Return each cell's share of how far two rules disagree on the distance that phi moves u."""
    first, second = (energies(problem, densities, phi, lift)[0] for densities in samplings)
    gaps = np.abs(first - second)
    return (
        np.sqrt(gaps / (gaps.sum() or 1))
        * gaps.sum()
        / (first.sum() ** 0.5 + second.sum() ** 0.5 or 1)
    )


def hidden_in_law(problem: Problem, densities: Sequence[Density]) -> Array:
    """Bound the flux on each cell that a narrow feature of m(u) hides between the samples of u."""
    hidden = np.zeros(len(problem.mesh))
    if not problem.nonlinear or problem.nonlinear.kirchhoff_factor is None:
        return hidden
    tree = at_value(problem.nonlinear.kirchhoff_factor, COORDINATES[0])
    for density in densities:
        if density.law is not None and not (block := density.block).is_on_facets:
            low, high = density.u.value.min(axis=1), density.u.value.max(axis=1)
            padding = NONLINEAR.range_padding * (high - low)
            ranges = np.stack([low - padding, high + padding], axis=1)[..., None]
            norms = np.sqrt(
                block.integrate(density.law.diffusion.energy_density(density.u.gradient))
            )
            hidden[block.cells] = norms * roughness(tree, ranges, np.zeros(len(low), dtype=bool))
    return hidden


def flux_scale(problem: Problem, field: Field) -> float:
    """Return the factor that takes a small margin from the energy norm to the flux norm."""
    if not problem.has_nonlinear_diffusion:
        return 1.0
    mesh, cells = problem.mesh, np.arange(len(problem.mesh))
    points = mesh.place(mesh.cells, near_vertices(mesh.dim))
    own, reference = (
        problem.diffusion(points, cells, u=field(points, cells)),
        problem.diffusion(points, cells),
    )
    return max(float((own.mean_eigenvalue / reference.mean_eigenvalue).max()), 1.0)
