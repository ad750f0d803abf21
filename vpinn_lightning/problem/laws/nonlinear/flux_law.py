"""The law of a flux A(x, u, grad u) that may be any function, and its linearisation.

The linear part that it inherits gives the norm. Its mu is A's constant of monotonicity where that
is established, and else a typical ratio of the flux to the gradient.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import sympy

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.functions import GRADIENT, SOLUTION
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.linear import Diffusion, Jet, Law, TensorDiffusion
from vpinn_lightning.problem.laws.nonlinear.law import NonlinearLaw, Sites, TangentLaw, partial_tree
from vpinn_lightning.problem.laws.nonlinear.terms import Nonlinearity


def flux_at(sites: Sites, diffusion: Diffusion, u: Jet) -> Array:
    """Return the flux (..., d). A material with no term for it has that of the `diffusion`."""
    return sites.sample(
        lambda term: term.flux.components if term.flux else (), u, diffusion.flux(u.gradient)
    )


@dataclass(frozen=True)
class FluxLaw(NonlinearLaw):
    """A nonlinear law whose flux is given outright."""

    may_cancel: ClassVar[bool] = True

    def flux(self, u: Jet) -> Array:
        """Return A at u."""
        return flux_at(self.sites, self.diffusion, u)

    def _flux_increment(self, u: Jet, change: Jet) -> Array:
        return self.flux(Jet(u.value + change.value, u.gradient + change.gradient)) - self.flux(u)

    def flux_ratio(self, u: Jet) -> Array:
        """Return the size of A's derivative by the gradient, over that of the linear part's mu."""
        sizes = np.abs(self._flux_jacobian(u)[..., 1:]).sum(axis=-1).max(axis=-1)
        return np.fmax(sizes / (self.diffusion.mean_eigenvalue + np.finfo(float).tiny), 1)

    def _flux_jacobian(self, u: Jet) -> Array:
        """Return the derivatives (..., d, 1 + d) of A, by u and by its gradient."""
        dim = self.advection.shape[-1]

        def slopes(term: Nonlinearity) -> list[Any]:
            components = term.flux.components if term.flux else ()
            return [
                partial_tree(tree, by) for tree in components for by in (SOLUTION, *GRADIENT[:dim])
            ]

        linear = np.zeros((*self.advection.shape, 1 + dim))
        linear[..., 1:] = self.diffusion.matrix(dim)
        return self.sites.sample(slopes, u, linear)

    def linearized(self, u: Jet) -> "FluxTangent":
        """Return the affine law that has this one's value and derivative at u.

        A slight slope is added, since the p-Laplacian's flux has none where u is level.
        """
        jacobian, dim = self._flux_jacobian(u), self.advection.shape[-1]
        slight = NONLINEAR.least_slope * self.diffusion.mean_eigenvalue
        matrices = jacobian[..., 1:] + slight[..., None, None] * np.eye(dim)
        tangent = replace(
            super().linearized(u), diffusion=TensorDiffusion(matrices), drift=jacobian[..., 0]
        )
        tangent = replace(tangent, flux_source=tangent.flux(u) - self.flux(u))
        floor = NONLINEAR.regularization * self.diffusion.mean_eigenvalue
        return FluxTangent(**vars(tangent), least_diffusion=floor)

    def first_law(self, level: float) -> Law:
        """Return the law whose mu is the secant at a typical gradient, with its sources at rest."""
        rest = Jet(np.full(self.source.shape, level), np.zeros(self.advection.shape))
        secants = self.sites.sample(
            lambda term: (
                [sympy.Float(term.flux.secant)] if term.flux and not term.flux.is_affine else []
            ),
            rest,
            np.zeros(self.source.shape),
        )
        dim, energy = self.advection.shape[-1], self.energy_law()
        matrices = np.where(
            secants[..., None, None] > 0, Diffusion(secants).matrix(dim), self.diffusion.matrix(dim)
        )
        source, flux = np.nan_to_num(self.net_source(rest)), np.nan_to_num(self.flux(rest))
        return TangentLaw(
            TensorDiffusion(matrices),
            self.advection,
            energy.reaction + np.nan_to_num(np.abs(self.sites.source_slope(rest)), posinf=0),
            source,
            energy.absorption,
            drift=rest.gradient,
            flux_source=-flux,
        )


@dataclass(frozen=True)
class FluxTangent(TangentLaw):
    """A linearised flux, whose matrix need be neither symmetric nor definite."""

    least_diffusion: Array
    """The eigenvalues of its energy product are held above this."""

    def energy_law(self) -> Law:
        """Return the law of the energy product, with the matrix made symmetric and definite."""
        matrices = self.diffusion.mu
        values, vectors = np.linalg.eigh(matrices + matrices.mT)
        values = np.maximum(np.abs(values) / 2, self.least_diffusion[..., None])
        definite = TensorDiffusion(vectors * values[..., None, :] @ vectors.mT)
        return Law.symmetric(definite, np.abs(self.absorption), self.advection.shape[-1])
