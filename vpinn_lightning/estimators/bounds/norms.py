"""The norm in which an error is bounded: that of the energy, or for a law mu(u) that of the flux.

The flux norm has mu at the function and at its improvement, so its integrand is no polynomial, and
quadrature can miss something of it. It is the energy norm of Kirchhoff's transform of u.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import sympy

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.energy import squared_distances, without_lift
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.expressions.enclosures import natural_range
from vpinn_lightning.expressions.functions import COORDINATES, SOLUTION
from vpinn_lightning.expressions.interval_arithmetic import Interval
from vpinn_lightning.expressions.roughness import roughness
from vpinn_lightning.expressions.sample_points import near_vertices
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.policies.nonlinear import NONLINEAR
from vpinn_lightning.problem.laws.nonlinear.terms import at_value
from vpinn_lightning.problem.problem import Problem


def norm_of(problem: Problem) -> "EnergyNorm":
    """Return the norm of a problem's bounds."""
    return FluxNorm(problem) if problem.has_nonlinear_diffusion else EnergyNorm(problem)


@dataclass(frozen=True)
class EnergyNorm:
    """The energy norm, which needs no margins of its own. Its transform of u is u itself."""

    problem: Problem
    bounds_integrals: ClassVar[bool] = True
    """Whether a bound in it also bounds an integral of u."""

    def scale(self, field: Field) -> float:
        """Return the factor that takes a small margin from the energy norm to this one."""
        return 1.0

    def hidden(self, densities: Sequence[Density]) -> Array:
        """Bound what a narrow feature of the law hides on each cell, between the samples of u."""
        return np.zeros(len(self.problem.mesh))

    def disagreement(
        self, samplings: Sequence[Sequence[Density]], phi: Polynomial, lift: Field | None
    ) -> Array:
        """Return by cell how far two rules disagree on the distance that phi moves u."""
        return np.zeros(len(self.problem.mesh))

    def slopes(self, values: Array, radius: float) -> Interval:
        """Enclose the slope of the transform, within a radius of each of some values of u."""
        return Interval(np.ones(values.shape), np.ones(values.shape))

    def range_of_u(self, value: float, lower: float, upper: float) -> tuple[float, float]:
        """Return the range of u at a point, if its transform has this range and is u at `value`."""
        return lower, upper


class FluxNorm(EnergyNorm):
    """The norm of the flux, for mu(x, u) = mu(x, u0) m(u). Its transform has the slope m(u)."""

    bounds_integrals = False

    @property
    def _factor(self) -> Any:
        """The tree m(u). A law that has none gets no bound."""
        assert self.problem.nonlinear is not None
        return self.problem.nonlinear.kirchhoff_factor or sympy.S.One

    def scale(self, field: Field) -> float:
        mesh, cells = self.problem.mesh, np.arange(len(self.problem.mesh))
        points = mesh.place(mesh.cells, near_vertices(mesh.dim))
        return float(
            np.max(self.problem.law(points, cells).flux_ratio(field(points, cells)), initial=1)
        )

    def hidden(self, densities: Sequence[Density]) -> Array:
        tree, hidden = at_value(self._factor, COORDINATES[0]), np.zeros(len(self.problem.mesh))
        for density in densities:
            if density.law is not None and not (block := density.block).is_on_facets:
                low, high = density.u.value.min(axis=1), density.u.value.max(axis=1)
                padding = NONLINEAR.range_padding * (high - low)
                ranges = np.stack([low - padding, high + padding], axis=1)[..., None]
                norms = np.sqrt(
                    block.integrate(density.law.diffusion.energy_density(density.u.gradient))
                )
                hidden[block.cells] = norms * roughness(
                    tree, ranges, np.zeros(len(low), dtype=bool)
                )
        return hidden

    def disagreement(
        self, samplings: Sequence[Sequence[Density]], phi: Polynomial, lift: Field | None
    ) -> Array:
        first, second = (
            squared_distances(self.problem, plain, phi, lifts)
            for plain, lifts in (without_lift(densities, lift) for densities in samplings)
        )
        gaps = np.abs(first - second)
        size = gaps.sum() / (first.sum() ** 0.5 + second.sum() ** 0.5 or 1)
        return np.sqrt(gaps / (gaps.sum() or 1)) * size

    def slopes(self, values: Array, radius: float) -> Interval:
        with np.errstate(all="ignore"):
            u = Interval(values - radius, values + radius)
            return natural_range(self._factor, {SOLUTION: u}, np.zeros(values.shape))

    def range_of_u(self, value: float, lower: float, upper: float) -> tuple[float, float]:
        """That is the whole line, unless m can be shown to stay away from zero over the range."""
        reach, at = max(upper - value, value - lower, 0.0), np.array([value])
        slope = self.slopes(at, 0.0).low[0]
        slopes = np.ravel(self.slopes(at, 2 * reach / slope)) if slope > 0 else np.zeros(2)
        if not slopes[0] > slope / 2 > 0:
            return -np.inf, np.inf
        return value + min((lower - value) / slopes), value + max((upper - value) / slopes)
